"""The k-th value from each end of many replicates: the bounds of a percentile interval."""

import math

import numpy as np

from quantboot._compiled import kernel_path
from quantboot._select.dtypes import next_above
from quantboot._select.kernel import count_and_keep
from quantboot._types import Array

_PILOT = 256
_MIN_TO_BRACKET = 2**12
_MIN_VALUES_TO_BRACKET = 2**15
_MAX_SHARE = 0.2
_DEVIATIONS = 4.0


def host_kth_from_each_end(x: Array, k: int) -> Array:
    """The k-th smallest and k-th largest of floats with no NaN, in an array of ``(..., 2)``."""
    n = x.shape[-1]
    expected = _PILOT * k / n
    depth = int(expected + _DEVIATIONS * math.sqrt(expected)) + 3
    is_large = n >= _MIN_TO_BRACKET and x.size >= _MIN_VALUES_TO_BRACKET
    if is_large and depth < _MAX_SHARE * _PILOT and kernel_path() != "numpy":
        tails = _tails(x.reshape(-1, n), k, depth)
        if tails is not None:
            return _by_partition(tails, k).reshape(*x.shape[:-1], 2)
    return _by_partition(x.copy(), k)


def _tails(rows: Array, k: int, depth: int) -> Array | None:
    """Shorter rows with the same k values at each end, or None if the pilot sample misled."""
    # Replicates are independent, so the first few are a random sample.
    edges = np.sort(rows[:, :_PILOT]).take([0, depth, _PILOT - 1 - depth], axis=1)
    filler = edges[:, 1].copy()
    edges[:, 0], edges[:, 1] = -np.inf, next_above(edges[:, 1])
    if np.any(edges[:, 1] >= edges[:, 2]):
        return None
    counts, kept = count_and_keep(rows, edges, np.array([True, False, True]), 2.2 * depth / _PILOT)
    if counts[:, ::2].min() < k:
        return None
    sizes = counts[:, 0] + counts[:, 2]
    kept = kept[:, : sizes.max()]
    for row, size, value in zip(kept, sizes.tolist(), filler.tolist(), strict=True):
        row[size:] = value  # which lies between the tails, and so changes neither
    return kept


def _by_partition(x: Array, k: int) -> Array:
    # NumPy vectorises a partition only at a single position.
    last = x.shape[-1] - k
    first, second = sorted([k - 1, last])
    x.partition(first)
    if second > first:
        x[..., first + 1 :].partition(second - first - 1)
    return x.take([k - 1, last], -1)
