"""`paired=True`, against literal paired resampling and against SciPy."""

import math

import numpy as np
import pytest
from checks import assert_same, fields, interval, rounding
from scipy import stats

import quantboot as qb

pytestmark = pytest.mark.usefixtures("quiet")
Q = [0.5, 0.9]


def pairs(n, correlation, seed=0):
    first, other = np.random.default_rng(seed).normal(size=(2, n))
    return first, correlation * first + math.sqrt(1 - correlation**2) * other


def as_ranks(x):
    return stats.rankdata(x, "ordinal").astype(float)


def assert_same_spread(found, literal):
    """Replicates that are differences of ranks, alike in centre and spread.

    The method is a large-sample one, so the spread has 3% to spare beyond Monte Carlo error.
    """
    count, deviation = min(found.shape[-1], literal.shape[-1]), literal.std(axis=-1)
    error = 4 * deviation * math.sqrt(2 / count)
    assert (error < 0.9).all()  # so a rank that is off by one fails
    assert (np.abs(found.mean(axis=-1) - literal.mean(axis=-1)) < error).all()
    np.testing.assert_allclose(found.std(axis=-1), deviation, rtol=0.03 + 4 / math.sqrt(count))


@pytest.mark.parametrize("correlation", [-0.5, 0.9])
def test_rows_against_literal_resampling(lib, correlation):
    arms = [as_ranks(x) for x in pairs(400, correlation)]
    options = {"q": Q, "paired": True, "n_resamples": 20_000, "rng": 0}
    found = qb.quantile_diff_ci(*map(lib.asarray, arms), **options).bootstrap_distribution
    literal = qb.reference.quantile_diff_ci(*arms, **options).bootstrap_distribution
    unpaired = qb.quantile_diff_ci(*arms, Q, rng=0).bootstrap_distribution
    # A few pairs near each quantile decide the literal spread, so compare it over many data sets
    # below. Here it has to be far nearer than the unpaired one.
    gaps = [
        np.abs(x.std(axis=-1) / literal.std(axis=-1) - 1)[0] for x in (lib.numpy(found), unpaired)
    ]
    assert gaps[0] < 0.08 < gaps[1]


@pytest.mark.parametrize("correlation", [-0.5, 0, 0.9])
@pytest.mark.slow
def test_rows_against_scipy_and_the_reference_over_many_data_sets(correlation):
    def effect(control, treatment, axis):
        return np.median(treatment, axis) - np.median(control, axis)

    found, literal, scipys = [], [], []
    for seed in range(20):
        arms = [as_ranks(x) for x in pairs(401, correlation, seed)]
        options = {"paired": True, "n_resamples": 1000}
        found.append(qb.quantile_diff_ci(*arms, rng=seed, **options))
        literal.append(qb.reference.quantile_diff_ci(*arms, rng=seed, **options))
        scipys.append(
            stats.bootstrap(arms, effect, method="percentile", random_state=seed, **options)
        )
    found, literal, scipys = (
        np.concatenate([each.bootstrap_distribution for each in results])
        for results in (found, literal, scipys)
    )
    assert_same_spread(found, literal)
    assert_same_spread(found, scipys)


def users(seed):
    """Two arms of events, from users of whom a fifth are in one arm only."""
    rng = np.random.default_rng(seed)
    level, arms = rng.normal(size=1000), []
    for first in (0, 100):
        ids = rng.permutation(np.repeat(np.arange(first, first + 900), rng.geometric(1 / 4, 900)))
        arms.append((2 * level[ids] + rng.normal(size=ids.size), ids))
    return arms


def test_clusters_against_literal_resampling(lib):
    arms = [(as_ranks(x), ids) for x, ids in users(0)]
    options = {"q": Q, "paired": True, "n_resamples": 2000, "rng": 0}
    literal = qb.reference.quantile_diff_ci(*(qb.Clustered(*arm) for arm in arms), **options)
    samples = [qb.Clustered(*map(lib.asarray, arm)) for arm in arms]
    found = lib.numpy(qb.quantile_diff_ci(*samples, **options).standard_error)
    np.testing.assert_allclose(found, literal.standard_error, rtol=0.1)
    unpaired = lib.numpy(qb.quantile_diff_ci(*samples, Q, rng=0).standard_error)
    assert (unpaired > 1.2 * literal.standard_error).all()


def test_an_id_means_the_same_in_both_arms_however_it_is_written():
    arms, options = users(1), {"q": Q, "paired": True, "rng": 0}
    expected = qb.quantile_diff_ci(*(qb.Clustered(*arm) for arm in arms), **options)
    for first, second in [
        (lambda ids: ids.astype(str), lambda ids: ids.astype(str).tolist()),
        (lambda ids: ids + 2**62, lambda ids: (ids + 2**62).astype(np.uint64)),
    ]:
        samples = (
            qb.Clustered(x, as_ids(ids))
            for (x, ids), as_ids in zip(arms, (first, second), strict=True)
        )
        assert_same(qb.quantile_diff_ci(*samples, **options), expected)


@pytest.mark.parametrize("resolution", [None, 0.25])
def test_rows_are_clusters_of_one_also_where_some_are_missing(lib, resolution):
    control, treatment = (np.round(4 * x) / 4 + 9 for x in pairs(500, 0.7))
    control[:40] = treatment[30:90] = np.nan
    options = {"q": Q, "relative": True, "nan_policy": "omit", "n_resamples": 499, "rng": 0}
    options |= {"paired": True, "resolution": resolution}
    rows = qb.quantile_diff_ci(lib.asarray(control), lib.asarray(treatment), **options)
    kept = [np.flatnonzero(x == x)[::-1] for x in (control, treatment)]
    samples = (
        qb.Clustered(lib.asarray(x[ids]), lib.asarray(ids))
        for x, ids in zip((control, treatment), kept, strict=True)
    )
    assert_same(qb.quantile_diff_ci(*samples, **options), rows, lib.numpy, rounding(lib))


@pytest.mark.parametrize("clustered", [False, True])
def test_identical_arms_differ_by_no_more_than_a_few_ranks(lib, clustered):
    x, ids = users(2)[0]
    sample = qb.Clustered(lib.asarray(x), lib.asarray(ids)) if clustered else lib.asarray(x)
    result = qb.quantile_diff_ci(sample, sample, Q, paired=True, rng=0)
    # A pair that disagrees could have been missed, so the interval is narrow but no point.
    low, high = np.array(interval(result, lib.numpy))
    unpaired = np.ptp(interval(qb.quantile_diff_ci(sample, sample, Q, rng=0), lib.numpy), axis=0)
    assert np.all((low < 0) & (high > 0) & (high - low < 0.3 * unpaired))
    assert lib.numpy(result.estimate).tolist() == [0, 0]
    assert lib.numpy(result.pvalue).tolist() == [1, 1]


def test_a_batch_equals_its_columns(lib, monkeypatch):
    control = pairs(300, 0)[0]
    treatments = np.column_stack([pairs(300, correlation)[1] for correlation in (-0.9, 0, 0.9)])
    options = {"q": Q, "paired": True, "n_resamples": 299, "rng": 0}
    monkeypatch.setattr("quantboot._backends.HOST.block_size", 1300)
    batch = fields(
        qb.quantile_diff_ci(*map(lib.asarray, (control, treatments)), **options), lib.numpy
    )
    for column in range(3):
        alone = qb.quantile_diff_ci(*map(lib.asarray, (control, treatments[:, column])), **options)
        found = {name: array[:, column] for name, array in batch.items()}
        assert_same(found, fields(alone, lib.numpy), rtol=rounding(lib))
    assert (np.diff(batch["standard_error"][0]) < 0).all()


def test_flattening_keeps_the_pairs_whatever_the_memory_order():
    control, treatment = pairs(600, 0.9)
    tables = control.reshape(20, 30), np.asfortranarray(treatment.reshape(20, 30))
    assert_same(
        qb.quantile_diff_ci(*tables, axis=None, paired=True, rng=0),
        qb.quantile_diff_ci(control, treatment, paired=True, rng=0),
    )


X, IDS = np.arange(50.0), np.arange(50)


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ({"treatment": X[1:]}, ValueError, r"a row in each arm .* \(49,\)"),
        ({"treatment": X.reshape(5, 10), "axis": None}, ValueError, "a row in each arm"),
        ({"treatment": qb.Sorted(X)}, TypeError, "treatment is Sorted"),
        ({"control": qb.Counts(X, IDS % 2)}, TypeError, "control is Counts"),
        ({"control": qb.Histogram([50], [0, 1])}, TypeError, "control is Histogram"),
        ({"control": qb.Grouped(X, IDS % 2)}, TypeError, "only one arm is Grouped"),
        ({"control": qb.Clustered(X, IDS)}, TypeError, "only one arm is Clustered"),
        (
            {"control": qb.Clustered(X, IDS), "treatment": qb.Clustered(X, IDS.astype(str))},
            ValueError,
            "share none",
        ),
        ({"n_resamples": math.inf}, ValueError, "finite n_resamples"),
        ({"method": "poisson"}, ValueError, "resamples single, independent values"),
        ({"paired": "yes"}, TypeError, "paired must be True or False"),
    ],
)
def test_what_cannot_be_paired(arguments, error, message):
    with pytest.raises(error, match=message):
        qb.quantile_diff_ci(**{"control": X, "treatment": X, "paired": True, **arguments})


def test_clustered_batches_broadcast_against_each_other():
    (x, ids), options = users(3)[0], {"paired": True, "n_resamples": 99, "rng": 0}
    wide = qb.Clustered(np.column_stack([x, -x]), np.column_stack([ids, ids]))
    found = qb.quantile_diff_ci(qb.Clustered(x[:, None], ids), wide, **options)
    alone = qb.quantile_diff_ci(qb.Clustered(x, ids), qb.Clustered(-x, ids), **options)
    same = qb.quantile_diff_ci(qb.Clustered(x, ids), qb.Clustered(x, ids), **options)
    expected = [same.standard_error, alone.standard_error]
    assert found.standard_error.tolist() == pytest.approx(expected)


def test_missing_ids_are_not_shared_ids():
    arms = (qb.Clustered(X, np.where(IDS < 5, np.nan, IDS + shift)) for shift in (0, 1000))
    with pytest.raises(ValueError, match="share none"):
        qb.quantile_diff_ci(*arms, paired=True, nan_policy="omit")


@pytest.mark.parametrize("shape", [(20_000,), (20_000, 2)])
@pytest.mark.parametrize("resolution", [None, 1])
def test_counting_the_kinds_of_pair_equals_scoring_each(monkeypatch, quiet, shape, resolution):
    rng = np.random.default_rng(0)
    control = rng.lognormal(5, 1, shape).round()
    treatment = (control * rng.lognormal(0, 0.3, shape)).round()
    control[:900], treatment[500:2000] = np.nan, np.nan
    options = {"paired": True, "nan_policy": "omit", "resolution": resolution, "rng": 0}
    arguments = control, np.ma.masked_greater(treatment, 3000), [0.1, 0.5, 0.6, 0.9, 0.99]
    counted = qb.quantile_diff_ci(*arguments, **options)
    monkeypatch.setattr("quantboot._designs.pairs.MIN_TO_COUNT", np.inf)
    scored = qb.quantile_diff_ci(*arguments, **options)
    np.testing.assert_array_equal(counted.bootstrap_distribution, scored.bootstrap_distribution)
