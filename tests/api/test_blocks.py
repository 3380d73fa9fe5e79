"""Work that is split into blocks gives the same answer when the blocks are tiny."""

import math
import re

import numpy as np
import polars as pl
import pytest
from checks import assert_close
from polars.testing import assert_frame_equal

import quantboot as qb
from quantboot._backends import HOST, Backend

pytestmark = pytest.mark.usefixtures("quiet")
RNG = np.random.default_rng(0)
N, Q = 1200, [0.1, 0.3, 0.5, 0.8, 0.9]
USERS = RNG.integers(0, 300, N)
X = RNG.lognormal(3, 0.5, (N, 3)) + RNG.lognormal(2, 1, 300)[USERS, None]
X[::50, 1] = np.nan

BLOCKS = {
    "_designs.counting._BLOCK": 101,
    "_designs.counting._MIN_TO_SCAN_STRETCHES": 1,
    "_designs.ids._BLOCK": 101,
    "_designs.ids._FIRST_TABLE_SIZE": 4,
    "_designs.ids._ROWS_A_STEP": 7,
    "_frames.figures._CELLS_A_STEP": 2,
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
    "runs": lambda x: qb.Runs(np.split(x, 4)),
}
ONE_SAMPLE = [{}, {"method": "binomial"}, {"sequential_size": 1000}]
TWO_SAMPLES = [{}, {"n_resamples": math.inf}, {"simultaneous": True}, {"paired": True}]
POISSON = {"method": "poisson"}


def usual_and_tiny(monkeypatch, block_size, call):
    try:
        usual = call()
    except (TypeError, ValueError) as error:
        if not re.search("support|Use the default method|paired=True needs", str(error)):
            raise
        pytest.skip("the sample does not support this option")
    for owner in (Backend, HOST):
        monkeypatch.setattr(owner, "block_size", block_size)
    for name, size in BLOCKS.items():
        monkeypatch.setattr(f"quantboot.{name}", size)
    return usual, call()


@pytest.mark.parametrize("block_size", [16, 700])
@pytest.mark.parametrize("options", [*ONE_SAMPLE, POISSON], ids=str)
@pytest.mark.parametrize("kind", SAMPLES)
def test_one_sample(monkeypatch, kind, options, block_size):
    def call():
        return qb.quantile_ci(SAMPLES[kind](X), Q, nan_policy="omit", **options)

    assert_close(*usual_and_tiny(monkeypatch, block_size, call))


@pytest.mark.parametrize("options", [*TWO_SAMPLES, POISSON], ids=str)
@pytest.mark.parametrize("kind", SAMPLES)
def test_two_samples(monkeypatch, kind, options):
    def call():
        arms = SAMPLES[kind](X), SAMPLES[kind](X[::-1])
        return qb.quantile_diff_ci(*arms, Q, nan_policy="omit", rng=0, **options)

    assert_close(*usual_and_tiny(monkeypatch, 16, call))


@pytest.mark.parametrize("path", ["", "numpy"])
@pytest.mark.parametrize("dtype", ["f8", ">f4", "m8[us]"])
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


@pytest.mark.parametrize("design", [{}, {"cluster": "user"}])
def test_a_billion_counted_events_at_three_quantiles(design):
    frame = pl.DataFrame({"x": X[:, 0], "user": USERS, "n": np.full(N, 10**9 // N)})
    options = {"value": "x", "count": "n", **design}
    together = qb.summarize(frame, q=[0.5, 0.9, 0.99], **options)
    assert_frame_equal(
        together, pl.concat(qb.summarize(frame, q=q, **options) for q in (0.5, 0.9, 0.99))
    )
