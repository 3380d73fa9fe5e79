"""`Weighted` and `Stratified`, against NumPy, R's survey, literal resampling and simulation."""

import math
import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
from checks import assert_same, fields, interval
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import quantboot as qb
from quantboot._backends import HOST
from quantboot._sources import Request, weighted
from quantboot._sources.arrays import ArraySample
from studies import weights as study

Q = [0.5, 0.9]
EXACT = {"n_resamples": math.inf}
RNG = np.random.default_rng(0)
X = RNG.lognormal(size=3000).astype(np.float32).astype(float)
W = RNG.integers(1, 20, X.size)
DAY = (np.log(X) + RNG.normal(size=X.size)).clip(-1.9, 1.9).astype(int) + 1
USER = np.argsort(np.argsort(X + RNG.random(X.size))) // 5


@pytest.mark.usefixtures("quiet")
@given(
    st.lists(st.tuples(st.integers(-5, 5), st.integers(0, 6)), min_size=1, max_size=40),
    st.sampled_from([1, 0.1, 3, 1e-200, 7e200]),
)
def test_the_estimate_is_numpys_at_any_scale(rows, scale):
    x, w = np.array([(9, 1), *rows]).T
    q = [0.1, 0.25, 0.5, 0.75, 0.9]
    expected = np.quantile(x, q, weights=w, method="inverted_cdf")
    found = qb.quantile_ci(qb.Weighted(x, w * scale), q)
    np.testing.assert_array_equal(found.estimate, expected)
    assert_same(found, qb.quantile_ci(qb.Weighted(x[w > 0], w[w > 0]), q))


def test_against_survey(lib):
    """R's survey 4.5 gives 357 (324, 394) and 840 (799, 878). It centres a little differently."""
    i = np.arange(1, 501)
    x = 7919 * i % 1009
    sample = qb.Weighted(lib.asarray(x), lib.asarray(1 + i % 5 + 4 * (x < 500)))
    found = fields(qb.quantile_ci(sample, Q), lib.numpy)
    assert found["estimate"].tolist() == [357, 840]
    ranks = np.sort(x).searchsorted([[found["low"], found["high"]], [[324, 799], [394, 878]]])
    assert np.abs(ranks[0] - ranks[1]).max() <= 3


@pytest.mark.parametrize(("n", "q"), [(30, 0.5), (100, 0.95), (3000, 0.05), (3000, 0.5)])
def test_equal_weights_give_the_plain_interval_within_two_ranks(n, q):
    ranks = np.arange(n)
    found = interval(qb.quantile_ci(qb.Weighted(ranks, np.full(n, 0.3)), q))
    np.testing.assert_allclose(found, interval(qb.quantile_ci(ranks, q)), atol=2)


@pytest.mark.parametrize("clustered", [False, True])
def test_against_literal_resampling(lib, clustered):
    ranks, count = np.argsort(np.argsort(X)) * 1.0, 4000

    def sample(put):
        values = qb.Clustered(put(ranks), put(USER)) if clustered else put(ranks)
        return qb.Weighted(values, put(W))

    literal = qb.reference.quantile_ci(sample(np.asarray), Q, n_resamples=count, rng=0)
    found = fields(qb.quantile_ci(sample(lib.asarray), Q), lib.numpy)
    np.testing.assert_array_equal(found["estimate"], literal.estimate)
    # A 2.5% point of normal draws has this standard error. Ranks are rounded outward, by a row.
    error = 2.67 * literal.standard_error / math.sqrt(count) + literal.standard_error / 25
    for end, expected in zip(("low", "high"), literal.confidence_interval, strict=True):
        assert np.all(np.abs(found[end] - expected) < 3 * error + 2 * (5 if clustered else 1))


@pytest.mark.parametrize("kind", ["rows", "clusters", "strata", "all three"])
def test_the_formula_written_out(lib, kind):
    """One arm is a constant, so the difference has the standard error of the other's rank."""
    put, ranks = lib.asarray, np.argsort(np.argsort(X)) * 1.0
    weights = np.ones(X.size) if kind == "strata" else W * 1.0
    strata = DAY if kind in ("strata", "all three") else 0 * DAY
    units = USER if kind in ("clusters", "all three") else np.arange(X.size)
    # With these values, a weighted quantile is its own share of the weight.
    order = np.argsort(ranks)
    values = np.empty(X.size)
    values[order] = np.cumsum(weights[order]) / weights.sum()

    def sample(x):
        x = qb.Clustered(put(x), put(units)) if units is USER else put(x)
        x = x if kind == "strata" else qb.Weighted(x, put(weights))
        return qb.Stratified(x, put(strata), 3) if strata is DAY else x

    signs = np.where(
        values >= np.quantile(values, 0.7, weights=weights, method="inverted_cdf"), 1, -1
    )
    totals = np.bincount(strata, weights)
    means = np.bincount(strata, weights * signs) / totals
    scores = np.bincount(units, weights * (signs - means[strata]))
    scores /= 1 - np.bincount(units, weights / totals[strata])
    freedom = 3 * np.sum(scores**2) ** 2 / np.sum(scores**4)
    expected = np.linalg.norm(scores) / 2 / weights.sum() * stats.t.isf(0.025, freedom) / 1.96
    found = qb.quantile_diff_ci(sample(0 * values), sample(values), 0.7, **EXACT)
    assert lib.numpy(found.standard_error) == pytest.approx(expected, rel=0.02)


@pytest.mark.usefixtures("quiet")
@pytest.mark.slow
def test_a_sampled_log_covers_and_keeps_the_precision_of_its_tail():
    rng, count, q = np.random.default_rng(0), 600, [0.5, 0.99]
    results = [qb.quantile_ci(qb.Weighted(*study.sampled_log(rng, 3000)), q) for _ in range(count)]
    low, high = np.transpose([x.confidence_interval for x in results], (1, 0, 2))
    truth = study.LATENCY.ppf(q)
    missed = np.mean((low > truth) | (high < truth), axis=0)
    assert np.all(np.abs(missed - 0.05) < 3.5 * math.sqrt(0.05 * 0.95 / count))
    assert np.mean([x.reliable for x in results]) > 0.95
    every_row = qb.quantile_ci(rng.lognormal(0, 0.6, (30_000, 50)), 0.99).confidence_interval
    assert np.mean(high - low, axis=0)[1] < 1.5 * np.mean(np.ptp(every_row, axis=0))


@pytest.mark.usefixtures("quiet")
@pytest.mark.slow
def test_strata_remove_the_bias_of_a_ramp_up_and_narrow_the_interval():
    rng, count = np.random.default_rng(0), 300
    for draw, most_width in ((study.ramp_up, 1.5), (study.with_covariate, 0.8)):
        alarms, widths = [], []
        for arms in (draw(rng) for _ in range(count)):
            found = qb.quantile_diff_ci(
                *(qb.Stratified(*x) for x in arms), n_resamples=999, rng=rng
            )
            plain = qb.quantile_diff_ci(*(values for values, _ in arms), n_resamples=999, rng=rng)
            alarms.append([found.pvalue <= 0.05, plain.pvalue <= 0.05])
            widths.append([np.ptp(x.confidence_interval) for x in (found, plain)])
        assert abs(np.mean(alarms, axis=0)[0] - 0.05) < 3.5 * math.sqrt(0.05 * 0.95 / count)
        assert np.divide(*np.mean(widths, axis=0)) < most_width
        assert draw is not study.ramp_up or np.mean(alarms, axis=0)[1] > 0.9


def test_each_arm_is_weighted_to_the_mix_of_both(lib):
    strata = DAY, np.where(np.arange(X.size) % 3, DAY, 2)
    arms = (qb.Stratified(lib.asarray(X), lib.asarray(own)) for own in strata)
    found = fields(qb.quantile_diff_ci(*arms, Q, relative=True, **EXACT), lib.numpy)
    for name, own in zip(("control", "treatment"), strata, strict=True):
        weights = (np.bincount(np.concatenate(strata)) / np.bincount(own))[own]
        expected = np.quantile(X, Q, weights=weights, method="inverted_cdf")
        np.testing.assert_array_equal(found[name], expected)


@pytest.mark.usefixtures("quiet")
@pytest.mark.parametrize("stratified", [False, True])
@pytest.mark.parametrize("options", [{}, {"resolution": 1}], ids=str)
def test_a_batch_with_gaps_equals_its_columns(lib, monkeypatch, stratified, options):
    batch = np.round(20 * np.stack([X, X[::-1], 2 * X]))
    batch[0, :500] = batch[1, ::7] = np.nan

    def sample(x, rows=slice(None)):
        x = qb.Weighted(lib.asarray(x[..., rows]), lib.asarray(W[rows]))
        return qb.Stratified(x, lib.asarray(DAY[rows])) if stratified else x

    options = {"q": Q, "axis": -1, "n_resamples": 199, "rng": 0} | options
    monkeypatch.setattr("quantboot._backends.HOST.block_size", 4000)
    arms = sample(np.round(20 * X)), sample(batch)
    found = fields(qb.quantile_diff_ci(*arms, nan_policy="omit", **options), lib.numpy)
    for at, column in enumerate(batch):
        alone = qb.quantile_diff_ci(arms[0], sample(column, column == column), **options)
        for name, expected in fields(alone, lib.numpy).items():
            np.testing.assert_allclose(
                found[name][:, at], expected, 1e-9 if lib.x64 else 0.02, 0.3 * (not lib.x64)
            )
    propagated = lib.numpy(qb.quantile_diff_ci(*arms, **options).estimate)
    assert np.isnan(propagated).tolist() == [[True, True, False]] * 2


PATTERNS = {
    "smooth": lambda rng, n: rng.lognormal(size=n),
    "tied": lambda rng, n: rng.poisson(3, n),
    "sorted": lambda rng, n: np.arange(n, dtype="f4"),
    "extreme": lambda rng, n: rng.choice([-np.inf, 0, 1, np.inf, np.nan], n),
}


@pytest.mark.parametrize("pattern", PATTERNS)
@given(seed=st.integers(0, 99), q=st.sampled_from([(0.5,), (0.001, 0.999), (0.9, 0.3, 0.31)]))
@pytest.mark.quick_cases(2)
def test_brackets_give_exactly_what_the_sort_does(pattern, seed, q):
    rng, n = np.random.default_rng(seed), 20_000
    weights = rng.lognormal(size=n) * (rng.random(n) < 0.9)
    sample = ArraySample(values=PATTERNS[pattern](rng, n), weights=weights)
    request = Request(q, omit_nan=True, resolution=seed % 2 or None, reach=1)
    with pytest.MonkeyPatch.context() as patch, HOST.context():
        by_sort = weighted.WeightedSource(HOST, sample, request)
        assert by_sort._brackets is None
        patch.setattr(weighted, "_MIN_TO_BRACKET", 1)
        patch.setattr(weighted, "_MAX_SHARE_TO_BRACKET", 9)
        patch.setattr(weighted, "ROWS_IN_CACHE", 3000)
        for spread in (1e-4, 0.05, 1):
            source = weighted.WeightedSource(HOST, sample, request)
            shares = np.clip(np.array(q)[:, None] + spread * rng.uniform(-1, 1, (len(q), 9)), 0, 1)
            ranks = (shares * by_sort.size).astype(int).clip(1, by_sort.size)
            values = by_sort.values_at(ranks, n)
            np.testing.assert_array_equal(source.values_at(ranks, n), values)
            for edges in (values * 1.0, values + 0.5):
                np.testing.assert_array_equal(source.count_below(edges), by_sort.count_below(edges))
            assert source._brackets is not None


def test_a_long_column_is_not_sorted(monkeypatch):
    x, weights = np.random.default_rng(0).lognormal(size=(2, 300_000))
    expected = np.quantile(x, Q, weights=weights, method="inverted_cdf")
    monkeypatch.delattr(weighted.WeightedSource, "_ordered")
    sample = qb.Weighted(x, weights)
    np.testing.assert_array_equal(qb.quantile_diff_ci(sample, sample, Q, rng=0).control, expected)


def test_durations_masks_and_labels_of_any_type():
    ms, names = np.round(1000 * X), np.array(["mon", "tue", "wed"])[DAY]
    expected = qb.quantile_diff_ci(qb.Stratified(ms, DAY), qb.Stratified(ms[9:], DAY[9:]), **EXACT)
    is_kept = np.arange(X.size) >= 9
    for values, strata in (
        (ms, pd.Series(names).where(is_kept)),
        (np.ma.MaskedArray(ms, ~is_kept), list(names)),
        (qb.Weighted(ms, is_kept), pd.Categorical(names)),
    ):
        arms = qb.Stratified(ms, names), qb.Stratified(values, strata)
        arms = pickle.loads(pickle.dumps(arms))
        assert_same(qb.quantile_diff_ci(*arms, nan_policy="omit", **EXACT), expected, rtol=1e-9)
    found = qb.quantile_ci(qb.Weighted(ms.astype("m8[ms]"), W)).estimate
    assert found == np.timedelta64(int(qb.quantile_ci(qb.Weighted(ms, W)).estimate), "ms")


@pytest.mark.parametrize("n_kept", [0, 4])
def test_a_thin_stratum_is_flagged_by_name(lib, n_kept):
    kept = np.flatnonzero((DAY != 2) | (np.cumsum(DAY == 2) <= n_kept))
    names = np.array(["mon", "tue", "wed"])[DAY]
    with pytest.warns(qb.UnreliableIntervalWarning, match="treatment has too few in stratum 'wed'"):
        qb.quantile_diff_ci(qb.Stratified(X, names), qb.Stratified(X[kept], names[kept]))
    arms = (qb.Stratified(lib.asarray(X[x]), lib.asarray(DAY[x]), 5) for x in (slice(None), kept))
    with warnings.catch_warnings(action="ignore", category=qb.UnreliableIntervalWarning):
        assert not lib.numpy(qb.quantile_diff_ci(*arms, rng=0).reliable)


def test_a_few_huge_weights_are_flagged():
    with pytest.warns(qb.UnreliableIntervalWarning, match="a few have most of the weight"):
        assert not qb.quantile_ci(qb.Weighted(X, np.where(USER == 9, 1e4, 1)), 0.95).reliable


@pytest.mark.parametrize(
    ("weight", "words"), [(-1, "negative"), (np.inf, "finite"), (np.nan, "missing")]
)
def test_bad_weights_are_refused_or_give_nan(lib, weight, words):
    sample = qb.Weighted(lib.asarray(X), lib.asarray(np.append(W[1:], weight)))
    if lib.checks_values:
        with pytest.raises(ValueError, match=f"x's weights must.*{words}"):
            qb.quantile_ci(sample)
    else:  # To look at them would be to wait for the device.
        assert np.isnan(lib.numpy(qb.quantile_ci(sample).estimate))


BY_DAY = qb.Stratified(X, DAY)


@pytest.mark.parametrize(
    ("call", "error", "words"),
    [
        (lambda: qb.quantile_ci(qb.Weighted(X, 0 * W)), ValueError, "all zero"),
        (lambda: qb.quantile_ci(qb.Weighted(X, [None, *W[1:]])), ValueError, "missing"),
        (lambda: qb.quantile_ci(qb.Weighted(X, W[1:])), ValueError, "weights of shape"),
        (lambda: qb.quantile_ci(qb.Weighted(X, W.astype(str))), TypeError, "weights must hold"),
        (
            lambda: qb.quantile_ci(qb.Weighted(qb.Sorted(X), W)),
            TypeError,
            "takes an array, not Sorted",
        ),
        (lambda: qb.quantile_ci(qb.Weighted(qb.Weighted(X, W), W)), TypeError, "both give"),
        (lambda: qb.quantile_ci(BY_DAY), ValueError, "cancels only in a difference"),
        (lambda: qb.quantile_diff_ci(X, BY_DAY), TypeError, "Only one arm is Stratified"),
        (lambda: qb.quantile_diff_ci(qb.Stratified(X, DAY, 2), BY_DAY), ValueError, "n_strata"),
        (lambda: qb.Stratified(X, DAY, 0), ValueError, "at least 1"),
        (lambda: qb.Counts(X, W / 3), ValueError, "use Weighted"),
    ],
)
def test_bad_input(call, error, words):
    with pytest.raises(error, match=words):
        call()


@pytest.mark.usefixtures("quiet")
def test_heavy_rows_that_happen_to_miss_the_tail_do_not_mislead():
    """Taken at its own variance, this sample is reliable and wrong 28% of the time."""
    count, draw = 1000, study.huge_weights(0.01, 100)
    x, weights = draw(np.random.default_rng(0), (1000, count))
    result, truth = qb.quantile_ci(qb.Weighted(x, weights), 0.95), study.LATENCY.ppf(0.95)
    low, high = result.confidence_interval
    wrong = np.mean(result.reliable & ((low > truth) | (high < truth)))
    assert wrong < 0.05 + 3 * math.sqrt(0.05 * 0.95 / count)


@pytest.mark.usefixtures("quiet")
@pytest.mark.parametrize(("n_users", "is_reliable"), [(1, False), (4, False), (5, True)])
def test_a_stratum_needs_five_clusters_however_many_rows_they_have(lib, n_users, is_reliable):
    """The score of a stratum's only cluster is centred away, and its variance with it."""
    ids = np.where(np.arange(X.size) < 100, np.arange(X.size) % n_users - 9, np.arange(X.size) // 4)
    sample = qb.Stratified(
        qb.Clustered(lib.asarray(X), lib.asarray(ids)), lib.asarray(1 * (ids < 0))
    )
    assert lib.numpy(qb.quantile_diff_ci(sample, sample, rng=0).reliable) == is_reliable


def test_arms_that_share_no_stratum_are_told_which_they_lack():
    days = DAY.astype("M8[D]").astype("M8[ns]")
    arms = qb.Stratified(X, days), qb.Stratified(X, days + np.timedelta64(9, "D"))
    words = "control has too few in stratum '1970-01-1.*treatment has too few in stratum '1970-01-0"
    with pytest.warns(qb.UnreliableIntervalWarning, match=words):
        assert qb.quantile_diff_ci(*arms, rng=0).estimate == 0


@pytest.mark.parametrize("stratified", [False, True])
def test_weights_whose_sum_would_overflow(lib, stratified):
    x, weights = np.random.default_rng(0).lognormal(size=2000), 1.0 + np.arange(2000) % 3

    def result(scale):
        sample = qb.Weighted(lib.asarray(x), lib.asarray(weights * scale))
        sample = (
            qb.Stratified(sample, lib.asarray(np.arange(2000) % 2), 2) if stratified else sample
        )
        return qb.quantile_diff_ci(sample, sample, rng=0)

    found, expected = result(2.0**1013 if lib.x64 else 2.0**120), result(1.0)
    assert found.reasons == ""
    assert interval(found, lib.numpy) == interval(expected, lib.numpy)
