"""One pass over a column: count the values in each bin, and keep those of some bins.

For a Dask array, a pass is an ordinary graph, run by whichever scheduler the caller has set up.
"""

import math
import threading
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple
from uuid import uuid4

import numpy as np

from quantboot._backends.numpy import scan_path
from quantboot._notices import require
from quantboot._select.kernel import N_CELLS, Grid, count_and_keep, histogram, values_in_cells
from quantboot._sources.arrays import ChunkedArray
from quantboot._sources.dtypes import SCANNABLE, sortable_dtype, to_host_sortable, to_scannable
from quantboot._threads import thread_count, thread_map

_BLOCK = 2**18  # Values that must be copied are scanned this many at a time.
# Bytes at a time where they are not. Strided columns have to stay in the cache for their turns.
_CONTIGUOUS_BLOCK, _STRIDED_BLOCK = 2**25, 2**23
_MIN_FOR_A_THREAD = 2**21
_PILOT_RANGE = 2**12, 2**22
_PILOT_BLOCK = 2**13

_FAN_IN = 8

Place = tuple[int, ...]


class Plan(NamedTuple):
    """Bin ``i`` holds the values from ``edges[i]`` up to, but not including, the next edge."""

    #: They rise from the least value of the sortable dtype, so every value but NaN has a bin.
    edges: np.ndarray
    #: For each bin, whether its values are kept.
    keep: np.ndarray
    #: How many values may be kept before they are thinned. None asks for a pilot sample.
    limit: int | None
    #: For durations, the dtype in whose unit they are counted.
    unit: np.dtype | None
    #: Roughly what part of the column will be kept.
    share: float = 0.0
    #: A plan with some of the edges, which keeps all values that the others could divide.
    brackets: "Plan | None" = None


@dataclass
class Tally:
    """What a pass has found so far."""

    counts: np.ndarray
    #: One in every `stride` of the values in the bins to keep, in no order.
    kept: np.ndarray
    stride: int = 1
    nans: int = 0
    checksum: int = 0
    is_sorted: bool = False


class Kept:
    """An array that is appended to. It starts empty, in some `room` that grows as needed."""

    def __init__(self, room: np.ndarray) -> None:
        self._room, self.values = room, room[:0]

    def append(self, values: np.ndarray) -> None:
        start, stop = self.values.size, self.values.size + values.size
        if stop > self._room.size:
            self._room = np.empty(stop + stop // 4, values.dtype)
            self._room[:start] = self.values
        self._room[start:stop] = values
        self.values = self._room[:stop]


class RunningTally:
    """Adds up the tallies of the parts of a column, and thins what it keeps to the plan's limit."""

    def __init__(self, plan: Plan, expected: int) -> None:
        """`expected` is how many values to make room for at first."""
        self._plan, self._lock = plan, threading.Lock()
        self._kept = Kept(np.empty(min(expected, plan.limit or 0), plan.edges.dtype))
        self.total = Tally(np.zeros(plan.edges.size, np.int64), self._kept.values)

    def add(self, part: Tally) -> None:
        with self._lock:
            total = self.total
            total.counts += part.counts
            total.nans += part.nans
            total.checksum += part.checksum
            offered = int(total.counts @ self._plan.keep)
            limit = self._plan.limit or 2 * pilot_size(offered)
            # The stride is a power of two, so that strides divide each other.
            stride_to_fit = 1 << (max(offered - 1, 0) // limit).bit_length()
            stride = max(total.stride, part.stride, stride_to_fit)
            if stride > total.stride:
                thinned = subsample(total.kept, stride // total.stride, offered)
                self._kept.values, total.stride = total.kept[:0], stride
                self._kept.append(thinned)
            self._kept.append(subsample(part.kept, stride // part.stride, offered + 1))
            total.kept = self._kept.values


def pilot_size(n: int) -> int:
    """The size that balances sorting the pilot sample against sorting what it brackets."""
    return max(_PILOT_RANGE[0], min(int(n ** (2 / 3)), _PILOT_RANGE[1]))


def subsample(values: np.ndarray, stride: int, seed: int | np.random.Generator) -> np.ndarray:
    """One value at random from each `stride` of them, which no period in the data can fool."""
    if stride == 1 or not values.size:
        return values
    places = np.arange(0, values.size, stride)
    places += np.random.default_rng(seed).integers(stride, size=places.size)
    return values[places if places[-1] < values.size else places[:-1]]


def pilot_sample(column: np.ndarray, size: int, unit: np.dtype | None) -> Tally:
    """A subsample in one bin, whose count is only an estimate. It takes no pass."""
    stride = max(1, column.size // size)
    # The sample is taken in steps, so that Ctrl-C is heard while a disk seeks.
    step = stride * _PILOT_BLOCK
    kept, rng = [], np.random.default_rng(0)
    for start in range(0, column.size, step):
        values = _unmasked(subsample(column[start : start + step], stride, rng), unit)
        kept.append(values[values == values])
    sample = to_host_sortable(np.concatenate(kept))
    return Tally(np.array([max(1, stride * sample.size)]), sample, stride=max(stride, 2))


def scan_columns(
    columns: Sequence[np.ndarray], plans: Sequence[Plan], *, is_chunk: bool = False
) -> list[Tally]:
    """Scan columns of one array. A chunk of a Dask array gets a checksum, and no threads."""
    totals = [RunningTally(plan, int(1.2 * plan.share * columns[0].size)) for plan in plans]

    def scan_block(part: slice) -> None:
        # Columns take turns, so that those which share cache lines are read from memory once.
        for column, plan, total in zip(columns, plans, totals, strict=True):
            block = _unmasked(column[part], plan.unit)
            counts, kept = _follow_plan(block, plan)
            tally = Tally(counts, kept, nans=block.size - int(counts.sum()))
            if is_chunk:
                # The checksum adds bit patterns, so the order of summing does not change it.
                bits = block.view(f"u{block.itemsize}")
                tally.checksum = int(bits.sum(dtype=f"u{plan.edges.itemsize}"))
            total.add(tally)

    _for_each_block(scan_block, columns[0], threads=not is_chunk)
    return [each.total for each in totals]


def column_histogram(column: np.ndarray, grid: Grid, unit: np.dtype | None) -> np.ndarray:
    total, lock = np.zeros(grid.parts * N_CELLS, np.int64), threading.Lock()

    def count_block(part: slice) -> None:
        counts = histogram(_unmasked(column[part], unit), grid)
        with lock:
            np.add(total, counts, out=total)

    _for_each_block(count_block, column, threads=True)
    return total


def column_values_in(
    column: np.ndarray, grid: Grid, cells: np.ndarray, expected: int, unit: np.dtype | None
) -> np.ndarray:
    """The values that lie in these `cells`, in no order."""
    keep = np.zeros(grid.parts * N_CELLS, bool)
    keep[cells] = True
    kept, lock = Kept(np.empty(expected, sortable_dtype(column.dtype))), threading.Lock()

    def keep_from_block(part: slice) -> None:
        block = _unmasked(column[part], unit)
        for start in range(0, block.size, _BLOCK):  # The kernel needs room for all that it reads.
            values = values_in_cells(block[start : start + _BLOCK], grid, keep)
            with lock:
                kept.append(values)

    _for_each_block(keep_from_block, column, threads=True)
    return kept.values


def _for_each_block(work: Callable[[slice], None], column: np.ndarray, *, threads: bool) -> None:
    """Working a block at a time bounds the memory, and lets Ctrl-C in."""
    n, stride = column.size, max(abs(column.strides[0]), column.itemsize)
    longest = _BLOCK
    is_plain = column.dtype in SCANNABLE and not np.ma.isMaskedArray(column)
    if is_plain and scan_path() != "numpy":
        span = _CONTIGUOUS_BLOCK if stride == column.itemsize else _STRIDED_BLOCK
        longest = max(span // stride, _BLOCK // 16)
    n_threads = max(1, min(thread_count(), n // _MIN_FOR_A_THREAD)) if threads else 1
    n_blocks = n_threads * math.ceil(n / longest / n_threads)
    parts = [slice(n * at // n_blocks, n * (at + 1) // n_blocks) for at in range(n_blocks)]
    thread_map(work, parts, n_threads)


def _follow_plan(block: np.ndarray, plan: Plan) -> tuple[np.ndarray, np.ndarray]:
    """How many values of a block lie in each bin of the plan, and those that it keeps."""
    if plan.brackets is None:
        (counts,), (kept,) = count_and_keep(block[None], plan.edges[None], plan.keep, plan.share)
        return counts, kept
    # Only the values in the brackets meet the edges of the ties there.
    outer_counts, inside = _follow_plan(block, plan.brackets)
    counts, kept = _follow_plan(inside, plan._replace(brackets=None, share=1.0))
    gaps = ~plan.brackets.keep
    counts[plan.edges.searchsorted(plan.brackets.edges[gaps])] = outer_counts[gaps]
    return counts, kept


def _unmasked(x: np.ndarray, unit: np.dtype | None) -> np.ndarray:
    return to_scannable(x.compressed() if isinstance(x, np.ma.MaskedArray) else x, unit)


def scan_chunks(columns: Sequence[tuple[ChunkedArray, Place, Plan]]) -> list[Tally]:
    """One pass over columns of any number of arrays, in which each chunk is computed once."""
    plans: dict[ChunkedArray, dict[Place, Plan]] = {}
    for x, place, plan in columns:
        plans.setdefault(x, {})[place] = plan
    results = require("dask", extra="dask").compute(*(_graph(x, plans[x]) for x in plans))
    tallies = {
        (x, place): tally
        for x, groups in zip(plans, results, strict=True)
        for group in groups
        for place, tally in group.items()
    }
    return [tallies[x, place] for x, place, _ in columns]


def _graph(x: ChunkedArray, plans: dict[Place, Plan]) -> list[Any]:
    """For each group of columns that share chunks, a tree that merges their tallies."""
    # Optimising each arm alone would hide the tasks that the arms have in common.
    chunks = x.array.to_delayed(optimize_graph=False)
    lengths = x.chunks[: len(x.shape) - 1]
    roots = []
    for group in np.ndindex(chunks.shape[: len(lengths)]):
        corner = [sum(axis[:at]) for axis, at in zip(lengths, group, strict=True)]
        shape = tuple(axis[at] for axis, at in zip(lengths, group, strict=True))
        tasks = _Tasks(corner, shape, plans, x.dtype)
        if tasks.columns:
            level = [_delayed(tasks.scan, chunk) for chunk in chunks[group].flat]
            while len(level) > 1:
                starts = range(0, len(level), _FAN_IN)
                level = [_delayed(tasks.merge, level[at : at + _FAN_IN]) for at in starts]
            roots += level
    return roots


def _delayed(function: Callable[[Any], Any], argument: Any) -> Any:
    key = f"quantboot-{function.__name__}-{uuid4().hex}"
    return require("dask", extra="dask").delayed(function)(argument, dask_key_name=key)


class _Tasks:
    """The tasks for one group of columns. Dask passes this object along without looking inside."""

    def __init__(
        self, corner: list[int], shape: Place, plans: dict[Place, Plan], dtype: np.dtype
    ) -> None:
        self.dtype = dtype
        #: Each column's place in the array, its place in a chunk, and its plan.
        self.columns = []
        for in_chunk in np.ndindex(shape):
            place = tuple(start + at for start, at in zip(corner, in_chunk, strict=True))
            if place in plans:
                self.columns.append((place, in_chunk, plans[place]))

    def scan(self, chunk: np.ndarray) -> dict[Place, Tally]:
        with np.errstate(all="ignore"):
            chunk = _as_declared(np.asanyarray(chunk), self.dtype)
            places, in_chunk, plans = zip(*self.columns, strict=True)
            columns = [chunk[at] if at else chunk.ravel("K") for at in in_chunk]
            return dict(zip(places, scan_columns(columns, plans, is_chunk=True), strict=True))

    def merge(self, parts: Sequence[dict[Place, Tally]]) -> dict[Place, Tally]:
        merged = {}
        for place, _, plan in self.columns:
            running = RunningTally(plan, sum(part[place].kept.size for part in parts))
            for part in parts:
                running.add(part[place])
            merged[place] = running.total
        return merged


def _as_declared(chunk: np.ndarray, dtype: np.dtype) -> np.ndarray:
    """Dask only guesses a dtype: a column of integers that has had nulls comes as floats."""
    declared = chunk.astype(dtype, copy=False)
    if not np.can_cast(chunk.dtype, dtype) and np.any((declared != chunk) & (declared == declared)):
        raise TypeError(
            f"The Dask data is declared as {dtype}, but a chunk holds {chunk.dtype} values that do "
            f"not fit, as when integers have nulls. Call .astype('{chunk.dtype}') on it first."
        )
    return declared
