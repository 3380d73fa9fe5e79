"""Selecting, scanning and mapping return exactly what the sort does, in bounded memory."""

import math
import subprocess
import sys
import threading
import tracemalloc

import numpy as np
import pytest
from checks import assert_same
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra import numpy as hnp

import quantboot as qb
from quantboot._select import scan

pytestmark = pytest.mark.usefixtures("quiet")


def peak_bytes(call):
    tracemalloc.start()
    try:
        return call(), tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


@st.composite
def columns(draw):
    """Values of any dtype: a few extreme ones, perhaps heavily tied, among ordinary ones."""
    dtype = np.dtype(draw(st.sampled_from(["f8", "f4", "f2", ">f8", "i8", "u8", "i4", "i1", "?"])))
    special = draw(hnp.arrays(dtype, st.integers(1, 6)))
    rng, n = np.random.default_rng(draw(st.integers(0, 999))), draw(st.integers(4100, 20_000))
    x = (rng.random(n) * draw(st.sampled_from([2, 120]))).astype(dtype)
    tied = rng.random(n) < draw(st.sampled_from([0.001, 0.3, 0.99]))
    x[tied] = rng.choice(special, tied.sum())
    return np.sort(x) if draw(st.booleans()) else x


@given(columns(), st.lists(st.sampled_from([0.001, 0.25, 0.5, 0.51, 0.99]), min_size=1, max_size=5))
def test_partitioning_equals_sorting(x, q):
    x = x[x == x]
    if x.size:
        ordered = qb.Sorted(np.sort(x))
        assert_same(
            qb.quantile_diff_ci(x, x, q, rng=0), qb.quantile_diff_ci(ordered, ordered, q, rng=0)
        )


@pytest.mark.parametrize("nans", [1, 300_000, 600_000])
def test_nan_in_a_long_column(nans):
    x = np.random.default_rng(0).normal(size=600_000)
    x[-nans:] = np.nan
    assert np.isnan(qb.quantile_ci(x).confidence_interval).all()
    with pytest.raises(ValueError, match="x holds NaN"):
        qb.quantile_ci(x, nan_policy="raise")
    expected = qb.quantile_ci(
        qb.Sorted(np.sort(x[: max(x.size - nans, 0)])) if nans < x.size else [np.nan]
    )
    assert_same(qb.quantile_ci(x, nan_policy="omit"), expected)
    assert_same(qb.quantile_ci(np.ma.masked_invalid(x), nan_policy="raise"), expected)


def test_long_columns_of_durations_and_many_quantiles():
    x = np.random.default_rng(0).integers(10**6, size=600_000).astype("m8[us]")
    for q in (0.5, np.linspace(0.01, 0.99, 99)):
        assert_same(qb.quantile_ci(x, q), qb.quantile_ci(qb.Sorted(np.sort(x)), q))


@pytest.mark.parametrize("cap", [1, 3])
def test_threads_can_be_capped(monkeypatch, cap):
    x, seen, original = np.random.default_rng(0).random(2**23), set(), scan.count_and_keep
    expected = qb.quantile_ci(qb.Sorted(np.sort(x)))
    all_started = threading.Barrier(cap, timeout=30)

    def count_and_keep(*arguments):
        if threading.get_ident() not in seen:
            seen.add(threading.get_ident())
            all_started.wait()
        return original(*arguments)

    monkeypatch.setattr(scan, "count_and_keep", count_and_keep)
    monkeypatch.setenv("QUANTBOOT_NUM_THREADS", str(cap))
    assert_same(qb.quantile_ci(x), expected)
    assert len(seen) == cap
    assert (threading.get_ident() in seen) == (cap == 1)
    monkeypatch.setenv("QUANTBOOT_NUM_THREADS", "0")
    with pytest.raises(ValueError, match="QUANTBOOT_NUM_THREADS must be a positive integer"):
        qb.quantile_ci(x)


@pytest.mark.parametrize("shape", [(100_000, 20), (2_200_000, 3), (50_000, 2, 9)])
def test_interleaved_columns_equal_contiguous_ones(shape):
    x = np.random.default_rng(0).random(shape, np.float32)
    ordered = qb.Sorted(np.sort(x, axis=0))
    assert_same(qb.quantile_ci(x, [0.5, 0.9]), qb.quantile_ci(ordered, [0.5, 0.9]))


def test_working_memory_does_not_grow_with_the_batch(monkeypatch):
    monkeypatch.setenv("QUANTBOOT_NUM_THREADS", "1")
    x = np.random.default_rng(0).random((2000, 2000))

    def peak(columns):
        arm = x[:, :columns]
        return peak_bytes(lambda: qb.quantile_diff_ci(arm, arm, rng=0, keep_distribution=False))[1]

    assert peak(2000) < 1.2 * peak(200)


@pytest.mark.parametrize("shape", [(700_000,), (600_000, 2), (3000, 200)])
@pytest.mark.parametrize("options", [{"q": np.arange(1, 40) / 40}, {"n_resamples": math.inf}])
def test_a_memory_map_equals_the_array(tmp_path, shape, options):
    x = np.random.default_rng(0).integers(5000, size=shape).astype(np.float32)
    x.flat[::1001] = np.nan
    np.save(tmp_path / "x.npy", x)
    mapped = np.load(tmp_path / "x.npy", mmap_mode="r")
    options = {"n_resamples": 99, "nan_policy": "omit", "rng": 0, **options}
    assert_same(
        qb.quantile_diff_ci(mapped, mapped, **options), qb.quantile_diff_ci(x, x, **options)
    )


UNDER_A_CAP = """
import resource, sys
import numpy as np, scipy.special, quantboot as qb

x = np.memmap(sys.argv[1], np.float64, "r")
with open("/proc/self/status") as status:
    used = next(int(line.split()[1]) for line in status if line.startswith("VmData")) * 1024
resource.setrlimit(resource.RLIMIT_DATA, (used + x.nbytes // 8,) * 2)
try:
    np.empty(x.size // 4)
except MemoryError:
    print(*qb.quantile_ci(x, 0.9).confidence_interval)
"""


@pytest.mark.skipif(sys.platform != "linux", reason="needs Linux's limit on a process's own memory")
@pytest.mark.slow
def test_a_file_larger_than_the_process_may_grow(tmp_path, monkeypatch):
    block, repeats, path = np.random.default_rng(0).random(10**6), 80, tmp_path / "x.bin"
    with path.open("wb") as file:
        for _ in range(repeats):
            block.tofile(file)
    monkeypatch.setenv("QUANTBOOT_NUM_THREADS", "2")
    printed = subprocess.check_output([sys.executable, "-c", UNDER_A_CAP, path], text=True)
    path.unlink()
    expected = qb.quantile_ci(qb.Counts(block, np.full(block.size, repeats)), 0.9)
    assert tuple(map(float, printed.split())) == expected.confidence_interval
