"""The distributions of ranks, with no data, against SciPy's distributions."""

import json
import math
from fractions import Fraction

import numpy as np
import pytest
import scipy
from checks import interval
from scipy import stats

import quantboot as qb
from quantboot._backends import HOST, backend_for
from quantboot._backends.random import UniformDraws
from quantboot._ranks import quantiles_for
from quantboot._ranks.binomial import Binomial
from quantboot._ranks.draws import bootstrap_ranks, draw_noise
from quantboot._settings import Settings

DRAWS = 200_000
SIZES = [1, 2, 7, 100, 10**4, 10**6, 2**24 + 1, 10**8, 10**9, 2 * 10**9]
LEVELS = (0.01, 0.5, 0.9)
# Dvoretzky, Kiefer and Wolfowitz: a right sampler exceeds this once in a million tests.
KOLMOGOROV = math.sqrt(math.log(2e6) / (2 * DRAWS))


def _drawing(backend, settings, seed, n):
    noise = draw_noise(backend.random(seed), settings)
    return {"ranks": bootstrap_ranks(backend, settings, noise, n, max(SIZES)).listed(backend)}


def drawn(lib, method, n, q):
    """Ranks from the backend's own generator. The size is an array, so JAX compiles once."""
    backend = backend_for(lib.asarray([0.0]))
    settings = Settings(q, False, method, "propagate", n_resamples=DRAWS)
    with backend.context():
        found = backend.run(_drawing, settings, backend.seed(n), backend.indexes([[n]]))
    return lib.numpy(found["ranks"]).astype(np.int64)


def exact_cdf(method, n, q, ranks):
    """A rank is at most r when enough of the resample falls on the first r values."""
    if method == "binomial":
        cdf = stats.binom.cdf(ranks, n + 1, q)
    elif method == "multinomial":
        cdf = stats.binom.sf(math.floor(q * (n - 1)), n, ranks / n)
    else:
        spaced = np.round(n + math.sqrt(n) * np.linspace(-4, 4, 11))
        sizes = (np.arange(1, 3 * n + 30) if n <= 100 else spaced)[:, None]
        weights = stats.poisson.pmf(sizes, n)
        whole, fraction = np.divmod(np.round(q * (sizes + 1), 5), 1)
        down, up = (
            stats.binom.sf(np.clip(k, 1, sizes) - 1, sizes, ranks / n) for k in (whole, whole + 1)
        )
        cdf = np.average(down * (1 - fraction) + up * fraction, axis=0, weights=weights[:, 0])
    return np.where(ranks < 1, 0, np.where(ranks >= n, 1, cdf))


def distance(method, n, q, ranks):
    ordered = np.sort(ranks)
    points = np.unique(np.clip(ordered[:: DRAWS // 25, None] - [0, 1], 0, n))
    empirical = ordered.searchsorted(points, "right") / DRAWS
    return np.abs(empirical - exact_cdf(method, n, q, points)).max()


@pytest.mark.parametrize("n", SIZES)
@pytest.mark.parametrize("method", ["binomial", "poisson", "multinomial"])
@pytest.mark.quick_cases(12)
def test_draws_follow_the_exact_cdf(lib, method, n):
    for q, ranks in zip(LEVELS, drawn(lib, method, n, LEVELS)[:, :DRAWS], strict=True):
        assert 1 <= ranks.min() <= ranks.max() <= n
        assert distance(method, n, q, ranks) < KOLMOGOROV
        if n <= 100:
            assert distance(method, n, q, ranks + 1) > KOLMOGOROV
            assert distance(method, n, q, ranks - 1) > KOLMOGOROV
        if n >= 10**6:  # ranks that had passed through float32 would come in steps
            assert stats.chisquare(np.bincount(ranks % 16, minlength=16)).pvalue > 1e-6


def needs_an_exact_oracle(n):
    if n >= 10**9 and np.lib.NumpyVersion(scipy.__version__) < "1.17.0":
        pytest.skip("SciPy 1.14's binomial CDF is itself off by 1e-8 at this size")


def _inverting(backend, constants, n, z):
    q, known_n = constants
    n, max_n = (known_n, known_n) if known_n else (n, max(SIZES))
    binomial = Binomial.of_rank(quantiles_for(backend, q, n), n, max_n, plus=1)
    return {"ranks": binomial.invert(backend, UniformDraws(backend, normal=z)).listed(backend)}


@pytest.mark.parametrize("on_host", [False, True], ids=["planned on the device", "on the host"])
@pytest.mark.parametrize("n", SIZES)
def test_the_binomial_is_inverted_to_the_rank(lib, n, on_host):
    """At a large N no number of draws could show an error of one rank, but this does."""
    needs_an_exact_oracle(n)
    z = np.linspace(-3.01, 3, 2500).astype(np.float32).astype(float)
    backend = backend_for(lib.asarray([0.0]))
    with backend.context():
        constants = LEVELS, n * on_host
        found = backend.run(_inverting, constants, backend.indexes([[n]]), backend.reals(z))
    expected = stats.binom.ppf(stats.norm.cdf(z), n + 1, np.c_[list(LEVELS)])
    errors = lib.numpy(found["ranks"]) - expected.clip(1, n)
    # Rounding can tip a point that lies within that much of a step of the CDF.
    assert np.abs(errors).max() <= 1
    assert np.mean(errors != 0) <= (0 if lib.x64 else 0.02)


@pytest.mark.parametrize("n", [1, 5, 99, 10**4, 10**9])
@pytest.mark.parametrize("q", [0.001, 0.07, 0.5, 0.99])
def test_the_binomial_table(n, q):
    needs_an_exact_oracle(n)
    law = qb.rank_distribution(n, q)
    assert (np.diff(law.ranks) == 1).all()
    step = max(1, law.ranks.size // 500)
    expected = exact_cdf("binomial", n, q, law.ranks[::step])
    np.testing.assert_allclose(law.pmf.cumsum()[::step], expected, rtol=0, atol=1e-10)


@pytest.mark.parametrize(("q", "n"), [(0.07, 99), (0.29, 99), (0.999, 10**15 - 1), (1 / 3, 8)])
def test_products_are_those_of_exact_arithmetic(q, n):
    whole, fraction = quantiles_for(HOST, (q,), n).times(np.array([[n]]), plus=1)
    assert (whole.item(), fraction.item()) == (Fraction(q).limit_denominator(1000) * (n + 1), 0)


@pytest.mark.usefixtures("quiet")
@pytest.mark.parametrize("alternative", ["two-sided", "less", "greater"])
@pytest.mark.parametrize("n", [1, 6, 23, 100, 1001, 300_000])
def test_order_statistics_agree_with_scipy(lib, n, alternative):
    x, levels = np.random.default_rng(n).permutation(n).astype(float), [0.02, 0.07, 0.5, 0.9, 0.99]
    expected = [
        stats.quantile_test(x, p=q, alternative=alternative).confidence_interval(0.925)
        for q in levels
    ]
    expected = np.where(np.isnan(expected), [-np.inf, np.inf], expected).T
    options = {"confidence_level": 0.925, "alternative": alternative}
    assert (
        interval(qb.quantile_ci(lib.asarray(x), levels, **options), lib.numpy) == expected.tolist()
    )
    padded = lib.asarray(np.append(x, [np.nan] * 3))  # where the size is not known in advance
    found = qb.quantile_ci(padded, levels, nan_policy="omit", **options)
    assert interval(found, lib.numpy) == expected.tolist()


def test_a_tail_that_equals_the_level_is_enough(lib):
    x = lib.asarray(np.arange(1.0, 5))  # all four lie above the median once in 16
    assert interval(qb.quantile_ci(x, confidence_level=0.875), lib.numpy) == [1, 4]


@pytest.mark.usefixtures("quiet")
@pytest.mark.parametrize("method", ["binomial", "poisson"])
@pytest.mark.parametrize(("n", "q"), [(100, 0.5), (1000, 0.99), (5000, 0.1)])
def test_corollary_1(lib, method, n, q):
    law = qb.rank_distribution(n, q, method=method)
    cdf = law.pmf.cumsum()
    expected = [law.ranks[cdf <= 0.025].max(), law.ranks[cdf >= 0.975].min()]
    for padding in (0, 3):
        x = lib.asarray(np.append(np.arange(1.0, n + 1), [np.nan] * padding))
        assert (
            interval(qb.quantile_ci(x, q, method=method, nan_policy="omit"), lib.numpy) == expected
        )


@pytest.mark.usefixtures("quiet")
def test_published_answers(lib, shared_data):
    published = json.loads((shared_data / "known_answers.json").read_text())
    assert published["cases"]
    for case in published["cases"]:
        x = lib.asarray(np.array(published["datasets"][case["data"]]["values"], float))
        alternative = {"upper": "less", "lower": "greater"}.get(case["side"], "two-sided")
        result = qb.quantile_ci(
            x, case["p"], confidence_level=case["confidence"], alternative=alternative
        )
        expected = [
            sign * math.inf if case[end] is None else float(case[end])
            for sign, end in ((-1, "lower"), (1, "upper"))
        ]
        assert interval(result, lib.numpy) == pytest.approx(expected, 1e-6, case["abs_tol"]), case
