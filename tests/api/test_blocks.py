"""Work that is split into blocks gives the same answer when the blocks are tiny."""

import math
import re
import threading
import tracemalloc

import narwhals.stable.v2 as nw
import numpy as np
import polars as pl
import pytest
from checks import assert_close
from polars.testing import assert_frame_equal

import quantboot as qb
from quantboot._backends import HOST, Backend
from quantboot._designs import aggregation
from quantboot._frames import labels
from quantboot._intervals import percentile

pytestmark = pytest.mark.usefixtures("quiet")
RNG = np.random.default_rng(0)
N, Q = 1200, [0.1, 0.3, 0.5, 0.8, 0.9]
USERS = RNG.integers(0, 300, N)
X = RNG.lognormal(3, 0.5, (N, 3)) + RNG.lognormal(2, 1, 300)[USERS, None]
X[::50, 1] = np.nan

BLOCKS = {
    "_designs.balance.ROWS_IN_CACHE": 11,
    "_designs.pairs.FLAGS_IN_CACHE": 101,
    "_designs.pairs.MIN_TO_COUNT": 1,
    "_designs.scoring.ROWS_A_CALL": 101,
    "_designs.scoring._SCORES_IN_CACHE": 100,
    "_designs.series.ROWS_IN_CACHE": 101,
    "_designs.series._MIN_TO_SCAN": 1,
    "_designs.series._VALUES_A_TASK": 101,
    "_designs.slots._MAX_TO_SUM_TOGETHER": 101,
    "_designs.totals.ROWS_A_CALL": 101,
    "_designs.ids._BLOCK": 101,
    "_designs.ids._FEW_TO_SORT": 50,
    "_designs.ids._FIRST_TABLE_SIZE": 4,
    "_designs.ids._ROWS_A_STEP": 7,
    "_frames.figures._CELLS_A_STEP": 2,
    "_groups._LONG": 10,
    "_select.scan._BLOCK": 101,
    "_sources.grouped._BLOCK": 101,
    "_sources.grouped._LONG": 30,
    "_sources.grouped._VALUES_A_TASK": 101,
}
SAMPLES = {
    "array": lambda x: x,
    "two batch axes": lambda x: np.stack([x, 2 * x], axis=1),
    "sorted": lambda x: qb.Sorted(np.sort(x, axis=0)),
    "counts": lambda x: qb.Counts(x, USERS % 4),
    "histogram": lambda x: qb.Histogram(np.nan_to_num(x[:40]).round(), np.arange(41)),
    "few groups": lambda x: qb.Grouped(x[:, 1], USERS % 3),
    "many groups": lambda x: qb.Grouped(x[:, 1], USERS % 40),
    "clustered": lambda x: qb.Clustered(x, USERS * 10**12),
    "one clustered column": lambda x: qb.Clustered(x[:, 0], USERS),
    "series": lambda x: qb.TimeSeries(x),
    "shuffled series": lambda x: qb.TimeSeries(x, USERS),
    "weighted": lambda x: qb.Weighted(x, USERS % 4),
    "clusters in strata": lambda x: qb.Stratified(qb.Clustered(x, USERS), np.arange(N) % 3),
    "runs": lambda x: qb.Runs(np.split(x, 4)),
}
ONE_SAMPLE = [{}, {"method": "binomial"}, {"sequential_size": 1000}]
TWO_SAMPLES = [{}, {"n_resamples": math.inf}, {"simultaneous": True}, {"paired": True}]
POISSON = {"method": "poisson"}
DESIGNS = [kind for kind in SAMPLES if re.search("cluster|series|weighted|runs", kind)]
#: The kinds of sample that refuse each option. docs/combinations.md says why.
REFUSED = {
    "poisson": DESIGNS,
    "sequential_size": ["series", "shuffled series", "runs"],
    "simultaneous": ["series", "shuffled series", "runs"],
    "paired": ["sorted", "counts", "histogram", "series", "shuffled series"],
}


def check(monkeypatch, block_size, call, is_refused):
    if is_refused:
        with pytest.raises((TypeError, ValueError), match=r"cannot be used with|does not keep"):
            call()
    else:
        assert_close(*usual_and_tiny(monkeypatch, block_size, call))


def refuses(kind, options):
    return any(kind in REFUSED.get(word, ()) for word in (*options, *options.values()))


def usual_and_tiny(monkeypatch, block_size, call):
    usual = call()
    for owner in (Backend, HOST):
        monkeypatch.setattr(owner, "block_size", block_size)
    for name, size in BLOCKS.items():
        monkeypatch.setattr(f"quantboot.{name}", size)
    return usual, call()


@pytest.mark.parametrize("block_size", [16, 700])
@pytest.mark.parametrize("options", [*ONE_SAMPLE, POISSON], ids=str)
@pytest.mark.parametrize("kind", SAMPLES)
@pytest.mark.quick_cases(6)
def test_one_sample(monkeypatch, kind, options, block_size):
    def call():
        return qb.quantile_ci(SAMPLES[kind](X), Q, nan_policy="omit", **options)

    check(monkeypatch, block_size, call, refuses(kind, options) or "strata" in kind)


@pytest.mark.parametrize("options", [*TWO_SAMPLES, POISSON], ids=str)
@pytest.mark.parametrize("kind", SAMPLES)
@pytest.mark.quick_cases(9)
def test_two_samples(monkeypatch, kind, options):
    def call():
        arms = SAMPLES[kind](X), SAMPLES[kind](X[::-1])
        return qb.quantile_diff_ci(*arms, Q, nan_policy="omit", rng=0, **options)

    check(monkeypatch, 16, call, refuses(kind, options))


@pytest.mark.parametrize("path", ["", "numpy"])
@pytest.mark.parametrize("dtype", ["f8", ">f4", "m8[us]"])
@pytest.mark.quick_cases(4)
def test_a_column_that_is_long_enough_to_scan(monkeypatch, tmp_path, dtype, path):
    monkeypatch.setenv("QUANTBOOT_KERNEL", path)
    x = np.memmap(tmp_path / "x", dtype, "w+", shape=600_000)
    x[:] = np.random.default_rng(0).lognormal(9, 1, x.size).astype(dtype)
    usual, tiny = usual_and_tiny(monkeypatch, 16, lambda: qb.quantile_ci(x, Q))
    np.testing.assert_array_equal(usual.confidence_interval, tiny.confidence_interval)


@pytest.mark.parametrize("lazy", [False, True])
@pytest.mark.parametrize(
    "design", [{}, {"cluster": "user"}, {"time": "t"}, {"run": "run"}], ids=str
)
def test_tables(monkeypatch, design, lazy):
    rows = np.arange(N)
    columns = {"x": X[:, 0], "user": USERS, "t": rows, "run": rows % 4, "n": 1 + rows % 3}
    frame = pl.DataFrame(columns | {"arm": USERS % 2, "site": USERS % 3})
    frame = frame.lazy() if lazy else frame
    options = {"value": "x", "by": "site", "q": Q, "count": "n", **design}

    def call():
        compared = qb.compare(frame, variant="arm", control=0, rng=0, **options)
        return compared, qb.summarize(frame, **options)

    for usual, tiny in zip(*usual_and_tiny(monkeypatch, 16, call), strict=True):
        assert_frame_equal(usual, tiny)


@pytest.mark.parametrize("options", [{}, {"simultaneous": True}], ids=str)
@pytest.mark.parametrize("strata", [None, "day"])
@pytest.mark.parametrize("units", [{}, {"cluster": "user", "paired": True}], ids=str)
@pytest.mark.quick_cases(3)
def test_weighted_groups_together_and_one_by_one(monkeypatch, units, strata, options):
    rows = np.arange(N)
    columns = {"x": X[:, 0], "user": USERS, "w": 1 + USERS % 7, "day": rows // 3 % 4}
    frame = pl.DataFrame(columns | {"arm": rows % 3, "site": USERS % 2})
    options = options | units | {"by": "site", "weight": "w", "strata": strata, "rng": 0}

    def call():
        return qb.compare(frame, value="x", variant="arm", control=1, q=Q, **options)

    assert_frame_equal(*usual_and_tiny(monkeypatch, 16, call))


@pytest.mark.parametrize("design", [{}, {"cluster": "user"}])
def test_a_billion_counted_events_at_three_quantiles(design):
    frame = pl.DataFrame({"x": X[:, 0], "user": USERS, "n": np.full(N, 10**9 // N)})
    options = {"value": "x", "count": "n", **design}
    together = qb.summarize(frame, q=[0.5, 0.9, 0.99], **options)
    assert_frame_equal(
        together, pl.concat(qb.summarize(frame, q=q, **options) for q in (0.5, 0.9, 0.99))
    )


@pytest.mark.parametrize("paired", [False, True])
def test_clusters_in_groups_that_lack_values_or_a_control(monkeypatch, paired):
    arm, site = (np.arange(N) if paired else USERS) % 3, USERS // 3 % 7
    x = np.where((site == 6) | ((site == 2) & (arm == 1)), np.nan, X[:, 0])
    frame = pl.DataFrame({"x": x, "user": USERS, "arm": arm, "site": site})
    frame = frame.filter((pl.col("site") != 4) | (pl.col("arm") != 2))
    options = {"value": "x", "variant": "arm", "control": 2, "by": "site", "cluster": "user"}

    def call(frame=frame):
        return qb.compare(frame, q=Q, paired=paired, rng=0, **options)

    with pytest.warns(UserWarning, match="Left out"):
        in_engine, (usual, tiny) = call(frame.lazy()), usual_and_tiny(monkeypatch, 16, call)
    assert usual["low"].is_not_nan().sum() == 9 * len(Q)
    assert_frame_equal(usual, tiny)
    assert_frame_equal(usual, in_engine)


@pytest.mark.parametrize("by", [None, "site", "arrays"])
@pytest.mark.quick_cases(1)
def test_the_memory_for_clusters_does_not_grow_with_the_quantiles(monkeypatch, by):
    monkeypatch.setenv("QUANTBOOT_NUM_THREADS", "1")
    rng, n = np.random.default_rng(0), 400_000
    x, users = rng.lognormal(size=n), rng.integers(n // 2, size=n)
    frame = pl.DataFrame({"x": x, "user": users, "site": users % 3})

    def peak(q):
        tracemalloc.start()
        try:
            if by == "arrays":
                qb.quantile_ci(qb.Clustered(x, users), q)
            else:
                qb.summarize(frame, value="x", q=q, by=by, cluster="user")
            return tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()

    assert peak(np.arange(1, 49) / 49) < 1.5 * peak(np.arange(1, 9) / 9)


@pytest.mark.parametrize("kind", ["batch", "segments", "clusters"])
def test_batches_and_segments_are_shared_among_threads(monkeypatch, kind):
    """Each thread waits for the other, which times out if all the work goes to one."""
    monkeypatch.setenv("QUANTBOOT_NUM_THREADS", "2")
    module, name = (aggregation, "_sum_up") if kind == "clusters" else (percentile, "summarise")
    original, barrier, seen = getattr(module, name), threading.Barrier(2, timeout=30), set()

    def meet(*arguments, **named):
        if threading.current_thread() not in seen:
            seen.add(threading.current_thread())
            barrier.wait()
        return original(*arguments, **named)

    monkeypatch.setattr(module, name, meet)
    rows = np.arange(200_000)
    x = np.random.default_rng(0).lognormal(size=rows.size)
    if kind == "batch":
        qb.quantile_diff_ci(*x.reshape(2, 100, -1), axis=-1, rng=0)
    else:
        frame = pl.DataFrame({"x": x, "arm": rows % 2, "site": rows // 2 % 100, "user": rows % 998})
        cluster = "user" if kind == "clusters" else None
        qb.compare(frame, value="x", variant="arm", control=0, by="site", cluster=cluster, rng=0)
    assert len(seen) == 2


@pytest.mark.parametrize("collide", [False, True])
@pytest.mark.parametrize("dtype", [pl.String, pl.Binary, pl.UInt64, pl.Int128])
def test_many_ids_share_a_code_exactly_when_they_are_equal(monkeypatch, dtype, collide):
    monkeypatch.setattr(labels, "_MANY_LABELS", 10)
    if collide:
        monkeypatch.setattr(labels, "numeric_codes", lambda x: (x % 7).astype(np.int64))
    ids = pl.Series(
        [None if user < 9 else 2**63 + 999 * user for user in USERS.tolist()], dtype=pl.UInt64
    )
    ids = ids.cast(pl.String).cast(dtype)
    codes, bound = labels.encode(nw.from_native(ids, series_only=True))
    assert codes.max() < bound
    np.testing.assert_array_equal(codes == 0, USERS < 9)
    known = USERS >= 9
    np.testing.assert_array_equal(codes[known, None] == codes, USERS[known, None] == USERS)


@pytest.mark.parametrize("dtype", ["i8", "u8"])
@pytest.mark.parametrize("spacing", [1, 7, 2**52])
def test_many_64_bit_ids_with_no_nulls_share_a_code_when_equal(monkeypatch, dtype, spacing):
    monkeypatch.setattr(labels, "_MANY_LABELS", 10)
    ids = pl.Series((2**62 + spacing * USERS).astype(dtype))
    codes, bound = labels.encode(nw.from_native(ids, series_only=True))
    assert 0 < codes.min() <= codes.max() < bound
    np.testing.assert_array_equal(codes[:, None] == codes, USERS[:, None] == USERS)
