"""Every kind of sample, crossed with every method and option: it equals the array, or refuses."""

import math

import numpy as np
import pytest
from checks import assert_same, fields, rounding

import quantboot as qb

pytestmark = pytest.mark.usefixtures("quiet")

VALUES, COUNTS = np.random.default_rng(0).integers(1, [[999], [5]], size=(2, 120))
VALUES = np.append(VALUES, np.nan)
COUNTS = np.append(COUNTS, 3)
X = np.random.default_rng(0).permutation(np.repeat(VALUES, COUNTS))
Q = [0.5, 0.875]


def difference(**options):
    options = {"n_resamples": 199, "nan_policy": "omit", "rng": 0, **options}
    return lambda x: qb.quantile_diff_ci(x, x, Q, **options)


def one_sample(**options):
    return lambda x: qb.quantile_ci(x, Q, nan_policy="omit", **options)


def replicates(**options):
    return lambda x: qb.bootstrap_quantiles(
        x, Q, n_resamples=199, nan_policy="omit", rng=0, **options
    )


# Each call, and whether it serves clusters.
CALLS = {
    "order-statistic": (one_sample(), True),
    "corollary-binomial": (one_sample(method="binomial", alternative="less"), True),
    "corollary-poisson": (one_sample(method="poisson", alternative="greater"), False),
    "binomial": (difference(relative=True, alternative="less"), True),
    "propagate": (difference(nan_policy="propagate"), True),
    "poisson": (difference(method="poisson", alternative="greater"), False),
    "multinomial": (difference(method="multinomial", relative=True), False),
    "exact-binomial": (difference(n_resamples=math.inf, relative=True), True),
    "exact-poisson": (
        difference(n_resamples=math.inf, method="poisson", alternative="less"),
        False,
    ),
    "band-binomial": (difference(simultaneous=True, alternative="greater"), False),
    "band-poisson": (difference(simultaneous=True, method="poisson", relative=True), False),
    "band-multinomial": (difference(simultaneous=True, method="multinomial"), False),
    "replicates-binomial": (replicates(method="binomial"), False),
    "replicates-poisson": (replicates(method="poisson"), False),
    "replicates-multinomial": (replicates(), False),
}


def outcome(result, to_numpy):
    return fields(result, to_numpy) if hasattr(result, "estimate") else {"draws": to_numpy(result)}


@pytest.mark.parametrize("name", CALLS)
def test_samples_on_every_backend(lib, name):
    call, serves_clusters = CALLS[name]
    expected = outcome(call(lib.asarray(X)), lib.numpy)
    assert np.isnan(next(iter(expected.values()))).any() == (name == "propagate")
    samples = [qb.Sorted(lib.asarray(np.sort(X))), qb.Counts(*map(lib.asarray, (VALUES, COUNTS)))]
    if name != "propagate":
        samples.append(qb.Sorted(lib.asarray(np.sort(X)[:-3].astype(int))))
    clustered = qb.Clustered(lib.asarray(X), lib.asarray(np.arange(X.size)))
    if serves_clusters:
        samples.append(clustered)
    else:
        with pytest.raises(ValueError, match="is Clustered"):
            call(clustered)
    for sample in samples:
        assert_same(outcome(call(sample), lib.numpy), expected, rtol=rounding(lib))


@pytest.mark.parametrize("name", CALLS)
def test_samples_on_the_host(name, tmp_path, monkeypatch):
    da = pytest.importorskip("dask.array")
    call, _ = CALLS[name]
    expected = outcome(call(X), np.asarray)
    X.tofile(tmp_path / "x")
    monkeypatch.setattr("quantboot._select.host._MIN_TO_SCAN", 1)
    mapped, chunked = np.memmap(tmp_path / "x", float, "r"), da.from_array(X, 70)
    for sample in (mapped, chunked, qb.Sorted(da.from_array(np.sort(X), 70))):
        assert_same(outcome(call(sample), np.asarray), expected)
    with pytest.raises(TypeError, match="Clustered, which needs arrays in memory"):
        call(qb.Clustered(chunked, np.arange(X.size)))
