"""Intervals hold the true value as often as they claim. `python -m studies` does this at scale."""

import itertools
import math

import numpy as np
import pytest
from scipy import stats

import quantboot as qb

METHODS = ["binomial", "poisson", "multinomial"]
Q = np.array([0.1, 0.5, 0.9])
Z = stats.norm.isf(1e-4 / 2)

# An 80% level shows a wrong width in fewer replications than 95% does.
LEVEL = 0.8
# The columns of a batch share random numbers, so each batch takes a seed of its own.
BATCHES, COLUMNS = 40, 50
REPLICATIONS = BATCHES * COLUMNS


def slack(replications, level=LEVEL):
    return Z * math.sqrt(level * (1 - level) / replications)


def covers(result, truth):
    low, high = result.confidence_interval
    return (low <= truth) & (truth <= high)


def lognormal_batches():
    """Unequal arms, in which treatment lifts every quantile by half.

    They have to be large: with a few hundred values, the exact bootstrap itself covers 82%.
    """
    rng = np.random.default_rng(0)
    for seed in range(BATCHES):
        control, treatment = (rng.lognormal(size=(COLUMNS, n)).T for n in (3_000, 2_000))
        yield control, 1.5 * treatment, seed


def true_quantiles(q):
    return np.exp(stats.norm.ppf(q))[:, None]


@pytest.mark.parametrize("relative", [False, True])
@pytest.mark.parametrize("method", METHODS)
@pytest.mark.quick_cases(1)
def test_difference(method, relative):
    truth = 0.5 if relative else 0.5 * true_quantiles(Q)
    options = {"method": method, "relative": relative, "confidence_level": LEVEL}
    hits = [
        covers(qb.quantile_diff_ci(c, t, Q, n_resamples=999, rng=seed, **options), truth)
        for c, t, seed in lognormal_batches()
    ]
    assert np.abs(np.mean(hits, axis=(0, 2)) - LEVEL).max() < slack(REPLICATIONS)


@pytest.mark.usefixtures("quiet")  # 20 values are a thin tail for `multinomial`
@pytest.mark.parametrize("method", METHODS)
def test_difference_misses_both_sides_alike(method):
    """On symmetric data, missing low at q is as likely as missing high at 1 - q.

    Total coverage hardly notices a rank that is off by one. With one small arm, this balance does.
    """
    rng, q, misses = np.random.default_rng(0), [0.25, 0.5, 0.75], []
    options = {"method": method, "confidence_level": LEVEL, "n_resamples": 999}
    for seed in range(BATCHES):
        arms = rng.normal(size=(300, COLUMNS)), rng.normal(size=(20, COLUMNS))
        low, high = qb.quantile_diff_ci(*arms, q, rng=seed, **options).confidence_interval
        misses.append([high < 0, low[::-1] > 0])
    below, above = np.mean(misses, axis=(0, 3))
    assert (np.abs(below - above) < Z * np.sqrt((below + above) / REPLICATIONS)).all()


@pytest.mark.parametrize("n", [60, 100, 1_000, 10_000])
def test_order_statistics_cover_and_have_no_rank_to_spare(n):
    """On continuous data the chance that a rank misses is known, and needs no simulation."""
    low, high = qb.quantile_ci(np.arange(1, n + 1), Q).confidence_interval
    count = stats.binom(n, Q)  # of the values below the true quantile
    assert ((count.cdf(low - 1) <= 0.025) & (count.cdf(low) > 0.025)).all()
    assert ((count.sf(high - 1) <= 0.025) & (count.sf(high - 2) > 0.025)).all()


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.slow
def test_simultaneous_band(method):
    q = np.arange(1, 10) / 10
    options = {"method": method, "confidence_level": LEVEL, "n_resamples": 999}
    hits = {True: [], False: []}
    for c, t, seed in itertools.islice(lognormal_batches(), 20):
        for simultaneous, found in hits.items():
            result = qb.quantile_diff_ci(c, t, q, simultaneous=simultaneous, rng=seed, **options)
            found.extend(covers(result, 0.5 * true_quantiles(q)).all(axis=0))
    assert abs(np.mean(hits[True]) - LEVEL) < slack(len(hits[True]))
    assert np.mean(hits[False]) < LEVEL - slack(len(hits[False]))


@pytest.mark.slow
def test_clustered():
    rng = np.random.default_rng(0)
    q, replications = np.array([0.5, 0.9]), 800
    truth = math.sqrt(2) * stats.norm.ppf(q)

    def arm(shift):
        ids = np.repeat(np.arange(300), rng.geometric(1 / 6, 300))
        return shift + rng.normal(size=300)[ids] + rng.normal(size=ids.size), ids

    hits = []
    for seed in range(replications):
        control, treatment = qb.Clustered(*arm(0)), qb.Clustered(*arm(1))
        two = qb.quantile_diff_ci(
            control, treatment, q, confidence_level=LEVEL, n_resamples=999, rng=seed
        )
        one, plain = (
            qb.quantile_ci(x, q, confidence_level=LEVEL) for x in (control, control.values)
        )
        hits.append([covers(one, truth), covers(two, 1), covers(plain, truth)])
    coverage = np.mean(hits, axis=0)
    assert np.abs(coverage[:2] - LEVEL).max() < slack(replications)
    assert coverage[2].max() < LEVEL - slack(replications)
