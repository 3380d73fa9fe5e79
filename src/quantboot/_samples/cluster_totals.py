"""The pass over the data that counts, in each cluster, the values on either side of a quantile."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from quantboot._backends import HOST, Backend, elementwise
from quantboot._compiled import compiled, kernel_path
from quantboot._samples.base import Sample
from quantboot._select import kernel
from quantboot._select.sort import to_sortable
from quantboot._types import Array

_MIN_FOR_KERNEL = 2**9  # a shorter column does not repay a call of its own
_BLOCK = 2**22  # values at a time, so that Ctrl-C is heard


class ClusterTotals(NamedTuple):
    """Counts with a slot for each cluster on the last axis. Unused slots hold zero.

    Which slot a cluster has depends on the sample's ids alone. Missing values are not counted.
    """

    sizes: Array  # (*batch, 1, slots)
    above: Array  # (*batch, Q, slots)
    below: Array


def cluster_totals(backend: Backend, sample: Sample, limits: Array, unit: Any) -> ClusterTotals:
    """Count the values above ``limits[..., 0]`` and those below ``limits[..., 1]``."""
    xp, x = backend.xp, to_sortable(backend, sample.values, unit)
    if backend is HOST and _should_use_kernel(sample):
        return _by_kernel(x, sample, limits)
    present = x == x
    if (left_out := sample.left_out()) is not None:
        present = present & ~left_out
    n_quantiles = limits.shape[-2]
    flags = [present]
    flags += [present & (x > limits[..., at, :1]) for at in range(n_quantiles)]
    flags += [present & (x < limits[..., at, 1:]) for at in range(n_quantiles)]
    if backend is HOST:
        sizes, *sides = _by_bincount(sample.ids, flags)
    else:
        sizes, *sides = _by_sorting(backend, sample.ids, flags)
    above, below = xp.stack(sides[:n_quantiles], axis=-2), xp.stack(sides[n_quantiles:], axis=-2)
    return ClusterTotals(sizes[..., None, :], above, below)


def _should_use_kernel(sample: Sample) -> bool:
    return sample.shape[-1] >= _MIN_FOR_KERNEL and kernel_path() != "numpy"


def _by_kernel(x: Array, sample: Sample, limits: Array) -> ClusterTotals:
    """One pass over each column, which finds all of a cluster's counts in one place."""
    shapes = [array.shape[:-1] for array in sample.arrays.values()]
    batch, n = np.broadcast_shapes(*shapes, limits.shape[:-2]), sample.shape[-1]
    slots, width = int(sample.ids.max()) + 1, 1 + 2 * limits.shape[-2]
    counts = np.zeros((*batch, width, slots), np.int64)
    x, ids = np.broadcast_to(x, (*batch, n)), np.broadcast_to(sample.ids, (*batch, n))
    limits = np.broadcast_to(limits, (*batch, *limits.shape[-2:]))
    left_out = sample.left_out()
    for column in np.ndindex(batch):
        own_limits = np.ascontiguousarray(limits[column], x.dtype)
        recent = np.zeros((slots, width), np.uint8)  # which overflows into `counts`
        for start in range(0, n, _BLOCK):
            part = (*column, slice(start, start + _BLOCK))
            present = ... if left_out is None else ~np.broadcast_to(left_out, x.shape)[part]
            values = np.ascontiguousarray(x[part][present])
            codes = np.ascontiguousarray(ids[part][present], np.int64)
            dtype = kernel.DTYPES[x.dtype]
            compiled.cluster_totals(dtype, values, codes, own_limits, recent, counts[column])
        counts[column] += recent.T
    return ClusterTotals(counts[..., :1, :], counts[..., 1::2, :], counts[..., 2::2, :])


def _by_bincount(ids: Array, flags: Sequence[Array]) -> list[Array]:
    """On the host, the ids are codes from zero up."""
    slots = int(ids.max()) + 1
    totals = []
    for flag in flags:
        flag, bins = HOST.rows.broadcast(flag, ids)
        batch = flag.shape[:-1]
        if (columns := math.prod(batch)) > 1:
            bins = bins + slots * np.arange(columns).reshape(*batch, 1)
        totals.append(np.bincount(bins.ravel(), flag.ravel(), slots * columns).reshape(*batch, -1))
    return totals


def _by_sorting(backend: Backend, ids: Array, flags: Sequence[Array]) -> list[Array]:
    """The standard has no scatter. In the order of the ids, a cluster's slot is its last row."""
    xp, rows = backend.xp, backend.rows
    order = xp.argsort(ids, axis=-1, stable=False)
    ids, order = rows.gather(ids, order)[..., None, :], order[..., None, :]
    ones = backend.indexes(rows.gather(xp.stack(rows.broadcast(*flags), axis=-2), order))
    running = xp.cumulative_sum(ones, axis=-1, dtype=backend.index)
    starts, stops = (rows.searchsorted(ids, ids, side) for side in ("left", "right"))
    totals = _at_last_rows(backend, running, starts, stops, backend.arange(0, ids.shape[-1]))
    return [totals[..., at, :] for at in range(len(flags))]


@elementwise
def _at_last_rows(
    backend: Backend, running: Array, starts: Array, stops: Array, row: Array
) -> Array:
    """How much the `running` totals grow from a cluster's start to its last row, and else zero."""
    xp, rows = backend.xp, backend.rows
    before = xp.where(starts > 0, rows.gather(running, backend.clip(starts - 1, 0)), 0)
    return xp.where(row == stops - 1, rows.gather(running, stops - 1) - before, 0)
