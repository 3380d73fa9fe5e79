"""Order statistics of data that is read in passes, after Floyd and Rivest (1975).

A pilot sample suggests values that bracket the ranks. One pass counts what lies below them and
keeps what lies between. The counts prove whether the brackets held, so the answer is exact.
"""

import math
import threading
from collections.abc import Sequence
from dataclasses import replace
from itertools import groupby
from typing import NamedTuple

import numpy as np

from quantboot._compiled import kernel_path
from quantboot._ranks import rank_window
from quantboot._select.base import Request, Source
from quantboot._select.bins import Bins
from quantboot._select.dask import ChunkedArray, scan_chunks
from quantboot._select.dtypes import extremes, round_up, sortable_dtype
from quantboot._select.kernel import N_CELLS, grid_over
from quantboot._select.ordered import common_size
from quantboot._select.scan import Plan, column_histogram, pilot_sample, scan_columns
from quantboot._types import Array

_MAX_PASSES = 24
# A histogram pass takes as long as keeping and sorting this share of a column.
_HISTOGRAM_COST = 0.06


class Column(NamedTuple):
    array: Array  # or a ChunkedArray
    #: Its index along the batch axes.
    place: tuple[int, ...]


def scan_arrays(arrays: Sequence[Array | ChunkedArray], request: Request) -> list[Source]:
    """Find the windows around the quantiles, in passes that all the arrays share."""
    columns = [Column(x, place) for x in arrays for place in np.ndindex(x.shape[:-1])]
    with np.errstate(all="ignore"):
        found = _search(columns, _pilot_samples(columns, request), request)
    sources: list[Source] = []
    for x in arrays:
        count = math.prod(x.shape[:-1])
        sources.append(ScanSource(x, found[:count], request))
        found = found[count:]
    return sources


class ScanSource(Source):
    """Reads what the passes kept, and makes more of them for what they did not."""

    def __init__(self, x: Array | ChunkedArray, found: list[Bins], request: Request) -> None:
        self._batch, self._dtype = x.shape[:-1], sortable_dtype(x.dtype)
        self._columns = [Column(x, place) for place in np.ndindex(self._batch)]
        self._found, self._request, self._lock = found, request, threading.Lock()
        sizes = np.array([bins.size for bins in found], np.int64)
        self.size, self.max_n = common_size(sizes.reshape(self._batch))
        if any(bins.nans for bins in found):
            self.has_nan = np.reshape([bins.nans > 0 for bins in found], (*self._batch, 1, 1))

    def values_at(self, ranks: Array, span: int) -> Array:
        ranks, rows = self._by_column(ranks)
        values = np.zeros(ranks.shape, self._dtype)
        if not ranks.size:
            return values
        windows = [row_windows(ranks[row]) for row in rows]
        with self._lock, np.errstate(all="ignore"):
            self._found = found = _search(self._columns, self._found, self._request, windows)
        for row, bins, own in zip(rows, found, windows, strict=True):
            if _is_wanted(bins, self._request):
                values[row] = bins.values_at(ranks[row], own.clip(1, bins.size))
        return values

    def count_below(self, edges: Array) -> Array:
        edges, rows = self._by_column(edges)
        edges, too_high = round_up(edges, self._dtype)
        found, plans = self._found, {}
        counts = np.empty(edges.shape, np.int64)
        for at, row in enumerate(rows):
            if (known := found[at].count_below(edges[row])) is not None:
                counts[row] = known
            else:
                unique = np.union1d(edges[row], extremes(self._dtype)[:1])
                plans[at] = Plan(unique, np.zeros(unique.size, bool), 1, self._request.unit)
        for at, bins in _run_pass(self._columns, plans, found).items():
            counts[rows[at]] = bins.count_below(edges[rows[at]])
        return np.where(too_high, self.size, counts)

    def _by_column(self, x: Array) -> tuple[Array, list[tuple[int | slice, ...]]]:
        """`x` broadcast against the batch, and the index of each column's part of it."""
        batch = np.broadcast_shapes(self._batch, x.shape[:-2])
        own = (1,) * (len(batch) - len(self._batch)) + self._batch
        rows = [
            tuple(at if length > 1 else slice(None) for at, length in zip(place, own, strict=True))
            for place in np.ndindex(own)
        ]
        return np.broadcast_to(x, (*batch, *x.shape[-2:])), rows


def _pilot_samples(columns: list[Column], request: Request) -> list[Bins]:
    """A sample of each column. Arrays are indexed for it, and chunks need a pass."""
    plans, found = {}, {}
    for at, (x, place) in enumerate(columns):
        plan = Plan(extremes(sortable_dtype(x.dtype))[:1], np.array([True]), None, request.unit)
        if isinstance(x, ChunkedArray):
            plans[at] = plan
        else:
            found[at] = Bins(plan, pilot_sample(x[place], request.unit))
    found |= _run_pass(columns, plans, None)
    return [found[at] for at in range(len(columns))]


def _search(
    columns: list[Column], found: list[Bins], request: Request, windows: list[Array] | None = None
) -> list[Bins]:
    """Make passes until each column's `windows` are known: by default, those of the quantiles."""
    found = list(found)
    for _ in range(_MAX_PASSES):
        plans = {}
        for at, bins in enumerate(found):
            if _is_wanted(bins, request):
                wanted = quantile_windows(bins.size, request) if windows is None else windows[at]
                wanted = merge_windows(wanted.clip(1, bins.size))
                if not bins.covers(wanted):
                    plans[at] = _next_plan(columns[at], bins, wanted, request)
        if not plans:
            return found
        for at, bins in _run_pass(columns, plans, found).items():
            found[at] = bins
    raise RuntimeError(f"The data did not keep its order through {_MAX_PASSES} passes over it.")


def _next_plan(column: Column, bins: Bins, windows: Array, request: Request) -> Plan:
    plan = bins.plan_to_keep(*bins.brackets(windows), windows, request.resolution)
    in_margins = plan.share - np.sum(windows[:, 1] - windows[:, 0]) / bins.size
    is_cheap = kernel_path() != "numpy" and not isinstance(column.array, ChunkedArray)
    if not (bins.is_pilot and is_cheap and in_margins > _HISTOGRAM_COST):
        return plan
    narrower = bins.plan_to_keep(*_by_histogram(column, plan, request), windows, request.resolution)
    return narrower if narrower.share < plan.share else plan


def _by_histogram(column: Column, plan: Plan, request: Request) -> tuple[Array, Array]:
    """Brackets with next to no margin, from a pass that counts the values in many cells."""
    grid, dtype = grid_over(plan.edges[1:]), plan.edges.dtype
    ends = column_histogram(column.array[column.place], grid, request.unit)[:-1].cumsum()
    cells = ends.searchsorted(merge_windows(quantile_windows(int(ends[-1]), request)))
    cells += [-1, 2]  # a cell to spare on each side, since where one starts is rounded
    bounds = np.where(cells < 1, -np.inf, np.where(cells > N_CELLS - 2, np.inf, grid.starts(cells)))
    bounds, too_high = round_up(bounds, dtype)
    bounds[too_high] = extremes(dtype)[1]
    return bounds[:, 0], bounds[:, 1]


def _is_wanted(bins: Bins, request: Request) -> bool:
    return bins.size > 0 and (request.omit_nan or not bins.nans)


def _run_pass(
    columns: list[Column], plans: dict[int, Plan], earlier: list[Bins] | None
) -> dict[int, Bins]:
    """Scan the columns that have a plan. Those of Dask arrays are computed together."""
    found: dict[int, Bins] = {}
    chunked: dict[int, tuple[ChunkedArray, tuple[int, ...], Plan]] = {}
    for _, group in groupby(plans, lambda at: id(columns[at].array)):
        ats = list(group)
        x = columns[ats[0]].array
        if isinstance(x, ChunkedArray):
            chunked |= {at: (x, columns[at].place, plans[at]) for at in ats}
            continue
        tallies = scan_columns([x[columns[at].place] for at in ats], [plans[at] for at in ats])
        found |= {at: Bins(plans[at], tally) for at, tally in zip(ats, tallies, strict=True)}
    if chunked:
        for at, tally in zip(chunked, scan_chunks(list(chunked.values())), strict=True):
            # The values are sorted in place, and a scheduler may hand them over read-only.
            found[at] = Bins(plans[at], replace(tally, kept=tally.kept.copy()))
            if earlier is not None:
                _check_unchanged(earlier[at], found[at])
    return found


def _check_unchanged(earlier: Bins, later: Bins) -> None:
    modulus = 1 << 8 * earlier.plan.edges.itemsize
    before, after = ((bins.size, bins.nans, bins.checksum % modulus) for bins in (earlier, later))
    if before != after:
        raise RuntimeError(
            "The data changed between two passes over it. Its chunks must come out the same each "
            "time they are computed, and sums of floats, as from a groupby, can differ in the last "
            "bit between runs. Call .persist() on it first, or seed it, or write it to disk."
        )


def quantile_windows(n: int, request: Request) -> Array:
    """The first and last rank that may be read for each quantile, with shape ``(Q, 2)``."""
    return np.array([rank_window(max(n, 1), q) for q in request.q])


def row_windows(ranks: Array) -> Array:
    """The first and last rank in each row of ``(..., Q, K)`` ranks, with shape ``(Q, 2)``."""
    others = (*range(ranks.ndim - 2), -1)
    return np.array([ranks.min(others), ranks.max(others)]).T


def merge_windows(windows: Array) -> Array:
    """The same ranks as windows that are in order and do not touch."""
    if len(windows) == 1:
        return windows
    first, last = np.sort(windows.astype(np.int64), axis=0).T
    gaps = first[1:] > last[:-1] + 1
    return np.stack([first[np.append(True, gaps)], last[np.append(gaps, True)]], axis=-1)
