"""Sort only what lies in a bracket around each quantile, for all columns of a batch at once.

This is the first step of `search.py` with little overhead, for columns short enough to copy. If a
bracket turns out to miss, they are simply sorted.
"""

import math
from functools import cache, cached_property
from typing import NamedTuple

import numpy as np

from quantboot._ranks import rank_window
from quantboot._select.kernel import count_and_keep
from quantboot._select.ordered import HostSortSource, PartlySorted, common_size
from quantboot._sources import Request, Source
from quantboot._sources.dtypes import (
    extremes,
    next_above,
    padded,
    round_up,
    to_host_sortable,
    to_scannable,
)

# A bracket reaches this many standard errors of the pilot beyond a window of ranks.
_DEVIATIONS = 3.3
# It reaches this many values of the pilot further, as ranks in a far tail are not yet normal.
_SKEW = 5
_MAX_PILOT = 2**13
#: Brackets pay only for long columns, and for enough values in all.
MIN_TO_BRACKET, MIN_VALUES_TO_BRACKET = 2**11, 2**15
#: The kernel can compare each value with the edges of this many brackets at full speed.
MAX_QUANTILES_TO_BRACKET = 7


def bracket_shares(n: int, request: Request) -> list[list[float]]:
    """Where the brackets start and end, as shares of a column. They rise and do not overlap."""
    pilot = _pilot_size(n)
    shares: list[list[float]] = []
    for quantile in sorted(request.q):
        first, last = rank_window(n, quantile, request.reach)
        margin = _margin(pilot, quantile)
        low, high = first / n - margin, last / n + margin
        while shares and low <= shares[-1][1]:
            earlier = shares.pop()
            low, high = min(low, earlier[0]), max(high, earlier[1])
        shares.append([low, high])
    return shares


class _Brackets(NamedTuple):
    """The bracket of each quantile in each column, in arrays of shape ``(*batch, Q)``."""

    #: It holds the ranks from ``below + 1`` to `through`.
    below: np.ndarray
    through: np.ndarray
    #: What to add to a rank to find its place among the values that were kept.
    shift: np.ndarray
    #: It holds the values from `low` up to, but not including, `high`.
    low: np.ndarray
    high: np.ndarray


class BracketSource(Source):
    def __init__(self, x: np.ndarray, request: Request, shares: list[list[float]]) -> None:
        self._x, self._request = x, request
        n = self.size = self.max_n = x.shape[-1]
        rows = to_scannable(x, request.unit).reshape(-1, n)
        self._edges = _edges(rows, shares, request.resolution)
        share = sum(high - low for low, high in shares) * (4 if request.resolution else 1)
        self._counts, kept = count_and_keep(rows, self._edges, _odd_bins(len(shares)), share)
        #: Which bracket each quantile has.
        self._own = [sum(q > high for _, high in shares) for q in request.q]

        if len(rows) == 1:
            self._kept = PartlySorted(kept[0])
        else:
            for values, size in zip(kept, self._counts[:, 1::2].sum(axis=1).tolist(), strict=True):
                values[:size].sort()
            self._kept = PartlySorted(kept.ravel(), is_sorted=True)
        if sum(self._counts.ravel().tolist()) < x.size:
            sizes = self._counts.sum(axis=1).reshape(x.shape[:-1])
            self.has_nan = (sizes < n)[..., None, None]
            self.size, self.max_n = common_size(sizes)

    @cached_property
    def _sorted(self) -> HostSortSource:
        return HostSortSource(self._x, self._request)

    @cached_property
    def _brackets(self) -> _Brackets:
        ends, kept_ends = self._counts.cumsum(axis=1), self._counts[:, 1::2].cumsum(axis=1)
        row_starts = np.arange(len(ends))[:, None] * (self._kept.size // len(ends))
        below, through = ends[:, :-1:2].copy(), ends[:, 1::2].copy()
        low, high = self._edges[:, 1::2].copy(), self._edges[:, 2::2].copy()
        shift = row_starts + kept_ends - through - 1
        # Brackets with no value between them, as when they fall on one tie, serve as one.
        touch = self._counts[:, 2:-1:2] == 0
        gaps = np.flatnonzero(touch.any(axis=0)).tolist()
        for gap in gaps:
            for start in (below, low):
                np.copyto(start[:, gap + 1], start[:, gap], where=touch[:, gap])
        for gap in reversed(gaps):
            for end in (through, high):
                np.copyto(end[:, gap], end[:, gap + 1], where=touch[:, gap])
        fields, shape = (below, through, shift, low, high), (*self._x.shape[:-1], -1)
        return _Brackets(*(each.take(self._own, 1).reshape(shape) for each in fields))

    def values_at(self, ranks: np.ndarray, span: int) -> np.ndarray:
        if ranks.shape[-2] != len(self._own) or not ranks.size:
            return self._sorted.values_at(ranks, span)
        if self._x.ndim == len(self._own) == 1:
            # For one quantile of 1e5 values, the general steps below would add 15% to the call.
            below, inside, _ = self._counts[0].tolist()
            places = ranks - (below + 1)
            first, last = places.item(places.argmin()), places.item(places.argmax())
            if first < 0 or last >= inside:
                return self._sorted.values_at(ranks, span)
            return self._kept.sort_between([first], [last + 1]).take(places, mode="clip")

        below, through, shift, _, _ = self._brackets
        first, last = ranks.min(axis=-1), ranks.max(axis=-1)
        if np.any((first <= below) | (last > through)):
            return self._sorted.values_at(ranks, span)
        kept = self._kept.sort_between((first + shift).ravel(), (last + shift + 1).ravel())
        return kept.take(ranks + shift[..., None], mode="clip")

    def count_below(self, edges: np.ndarray) -> np.ndarray:
        if edges.shape[-2] != len(self._own) or not edges.size:
            return self._sorted.count_below(edges)
        rounded, too_high = round_up(edges, self._edges.dtype)
        if too_high.any():
            return self._sorted.count_below(edges)
        if self._x.ndim == len(self._own) == 1:  # This is the short cut of `values_at`.
            (below, inside, _), (_, low, high) = self._counts[0], self._edges[0]
            if rounded.min() < low or rounded.max() > high:
                return self._sorted.count_below(edges)
            return below + self._kept.sorted()[:inside].searchsorted(rounded)

        below, through, shift, low, high = self._brackets
        if np.any((rounded.min(axis=-1) < low) | (rounded.max(axis=-1) > high)):
            return self._sorted.count_below(edges)

        shape, kept = np.broadcast_shapes(low.shape, edges.shape[:-1]), self._kept.sorted()
        rounded = np.broadcast_to(rounded, (*shape, edges.shape[-1]))
        starts, stops = (np.broadcast_to(each + shift + 1, shape) for each in (below, through))
        counts = np.empty(rounded.shape, np.int64)
        for row in np.ndindex(shape):
            counts[row] = kept[starts[row] : stops[row]].searchsorted(rounded[row])
        return counts + below[..., None]


def _margin(pilot_size: int, q: float) -> float:
    """How far the quantile of a pilot sample may lie from the column's, as a share of it."""
    return (_DEVIATIONS * math.sqrt(pilot_size * q * (1 - q)) + _SKEW) / pilot_size


@cache
def _odd_bins(n_brackets: int) -> np.ndarray:
    return np.arange(2 * n_brackets + 1) % 2 == 1


def _pilot_size(n: int) -> int:
    return min(int(0.6 * n ** (2 / 3)) + 100, _MAX_PILOT)


@cache
def _one_in_each_unit() -> np.ndarray:
    """A random point between each two whole numbers, which no period in the data can fool."""
    return np.arange(_MAX_PILOT) + np.random.default_rng(0).random(_MAX_PILOT)


def _edges(rows: np.ndarray, shares: list[list[float]], resolution: float | None) -> np.ndarray:
    """For each row: the least value of the dtype, and where each bracket starts and stops."""
    n, size = rows.shape[1], _pilot_size(rows.shape[1])
    places = (_one_in_each_unit()[:size] * (n / size)).astype(np.intp)
    # `take` is the faster, but would first copy strided rows whole.
    pilot = rows.take(places, 1, mode="clip") if rows.flags.c_contiguous else rows[:, places]
    pilot = to_host_sortable(pilot)
    pilot.sort()
    edges: np.ndarray
    ends = [0.0, *(end for bracket in shares for end in bracket)]
    if (greatest := pilot.item(pilot.argmax())) != greatest:  # NaN, which sorts last
        present = np.count_nonzero(pilot == pilot, axis=1, keepdims=True)
        edges = np.take_along_axis(pilot, (present * np.clip(ends, 0, 1 - 1e-9)).astype(np.intp), 1)
        edges[edges != edges] = np.inf
    else:
        edges = pilot.take([int(end * size) for end in ends], 1, mode="clip")
    edges[:, : 1 + (ends[1] <= 0)] = extremes(edges.dtype)[0]
    if ends[-1] >= 1:
        edges[:, -1] = extremes(edges.dtype)[1]
    if resolution:
        edges[:, 1::2], edges[:, 2::2] = padded(edges[:, 1::2], edges[:, 2::2], resolution)
    edges[:, 2::2] = next_above(edges[:, 2::2])
    return edges if len(shares) == 1 else np.maximum.accumulate(edges, axis=1)
