"""Which scans find the values at given ranks of one column."""

import math
from collections.abc import Generator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from quantboot._backends import HOST
from quantboot._backends.numpy import merged
from quantboot._samples.streamed.scan import Scan, Tally
from quantboot._types import Array

_DEVIATIONS = 4.0  # a bracket misses once in 16,000 tries, and that costs one more pass
_BUDGET = 2**23  # values kept by a pass, beyond the windows themselves
_MIN_LIMIT = 2**16
_MAX_PASSES = 24


class _Window(NamedTuple):
    """Positions ``start:stop`` of the ordered column, and the cell known to hold them."""

    start: int
    stop: int
    shift: int  # from a position in the column to its place in the answer
    before: int
    size: int
    low: Any  # None where the cell is unbounded
    high: Any
    pool: Array  # a sorted, uniform sample of the cell


def search(survey: Scan, pool: Array, n: int, ranks: Array) -> Generator[Scan, Tally, Array]:
    """Yield scans until the values at ``ranks`` of shape ``(Q, K)`` are known."""
    ranges = merged(ranks.min(axis=-1) - 1, ranks.max(axis=-1))
    starts, stops = np.array(ranges).T
    shifts = np.cumsum(stops - starts) - stops
    found = np.empty(stops[-1] + shifts[-1], pool.dtype)
    windows = [
        _Window(start, stop, shift, 0, n, None, None, pool)
        for (start, stop), shift in zip(ranges, shifts.tolist(), strict=True)
    ]
    deviations = _DEVIATIONS
    for _ in range(_MAX_PASSES):
        scan = _bracketing(survey, windows, deviations)
        tally = yield scan
        if tally.counts.sum() != n:  # NaN has turned up, so the answer is not needed
            return np.zeros(ranks.shape, pool.dtype)
        windows, missed = _narrowed(windows, scan, tally, pool, found)
        if not windows:
            rows = starts.searchsorted(ranks[:, 0] - 1, "right") - 1
            return found[ranks + (shifts[rows, None] - 1)]
        deviations *= 4 if missed else 1
    raise RuntimeError(f"The data did not keep its order through {_MAX_PASSES} passes over it.")


def _bracketing(survey: Scan, windows: list[_Window], deviations: float) -> Scan:
    brackets = [_bracket(window, deviations) for window in windows]
    every = [cut for bracket in brackets for cut in bracket if cut is not None]
    cuts = np.unique(np.array(every, survey.cuts.dtype))
    widths: dict[int, int] = {}
    for window, (low, *_, high) in zip(windows, brackets, strict=True):
        first = 0 if low is None else int(cuts.searchsorted(low, "right"))
        last = cuts.size if high is None else int(cuts.searchsorted(high))
        for cell in range(first, last + 1):
            if not _is_constant(cuts, cell):
                widths[cell] = widths.get(cell, 0) + window.stop - window.start
    spare = max(_MIN_LIMIT, _BUDGET // max(len(widths), 1))
    return replace(survey, cuts=cuts, limits={cell: spare + 2 * w for cell, w in widths.items()})


def _bracket(window: _Window, deviations: float) -> list[Any]:
    """Cuts from below the window to above it."""
    pool, size = window.pool, int(window.pool.size)

    def place(position: int, direction: int) -> int:
        share = (position - window.before) / window.size
        margin = deviations * (math.sqrt(size * share * (1 - share)) + 2)
        return round(share * size + direction * margin)

    first, last = min(place(window.start, -1), size - 1), place(window.stop, 1)
    low = pool[first] if first >= 0 else window.low
    high = _successor(pool[last]) if last < size else window.high
    # A value at an edge may be tied with most of the data. Its own cell is counted, not kept.
    edges = pool[[max(first, 0), min(last, size - 1)]] if size else pool
    tied = edges[pool.searchsorted(edges, "right") - pool.searchsorted(edges) > 1]
    return [low, *tied, *map(_successor, tied), high]


def _narrowed(
    windows: list[_Window], scan: Scan, tally: Tally, pool: Array, found: Array
) -> tuple[list[_Window], bool]:
    """Store in ``found`` what a scan settled. Return what is left, and if a bracket missed."""
    ends = np.cumsum(tally.counts)
    bounds = [None, *scan.cuts, None]
    left, missed = [], False
    for window in windows:
        first, last = ends.searchsorted([window.start, window.stop - 1], "right").tolist()
        for cell in range(first, last + 1):
            count, low, high = int(tally.counts[cell]), bounds[cell], bounds[cell + 1]
            before = int(ends[cell]) - count
            start, stop = max(window.start, before), min(window.stop, before + count)
            if start == stop:
                continue
            kept, target = tally.kept.get(cell), slice(start + window.shift, stop + window.shift)
            if _is_constant(scan.cuts, cell):
                found[target] = low
            elif kept is not None and kept.stride == 1:
                ranks = np.arange(start - before, stop - before)[None] + 1
                found[target] = HOST.order_statistics(kept.pieces[0], ranks, ranks.size)[0]
            else:
                missed |= kept is None
                inside = _between(pool, low, high) if kept is None else np.sort(kept.pieces[0])
                left.append(_Window(start, stop, window.shift, before, count, low, high, inside))
    return left, missed


def _between(pool: Array, low: Any, high: Any) -> Array:
    return pool[slice(*(None if cut is None else pool.searchsorted(cut) for cut in (low, high)))]


def _successor(value: Any) -> Any:
    """The next value of the same type, if there is one."""
    if value.dtype.kind == "f":
        return None if value == np.inf else np.nextafter(value, value.dtype.type(np.inf))
    return None if value == np.iinfo(value.dtype).max else value + 1


def _is_constant(cuts: Array, cell: int) -> bool:
    return bool(cell and _successor(cuts[cell - 1]) == (cuts[cell] if cell < cuts.size else None))
