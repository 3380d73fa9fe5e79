"""Sort only what lies in a bracket around each quantile, for all columns of a batch at once.

This is the first step of `search.py` with little overhead, for columns short enough to copy. If a
bracket turns out to miss, they are simply sorted.
"""

import math
from functools import cache, cached_property

import numpy as np

from quantboot._select.base import Request, Selector
from quantboot._select.dtypes import extremes, next_above, padded, round_up, to_scannable
from quantboot._select.kernel import count_and_keep
from quantboot._select.ordered import HostSortSelector, common_size
from quantboot._select.windows import likely_window
from quantboot._types import Array

_DEVIATIONS = 3.0  # the windows have wide margins of their own
_MAX_PILOT = 2**14


def bracket_shares(n: int, request: Request) -> list[list[float]]:
    """Where the brackets start and end, as shares of a column. They rise and do not overlap."""
    pilot = _pilot_size(n)
    shares: list[list[float]] = []
    for quantile in sorted(request.q):
        first, last = likely_window(n, quantile, request)
        margin = (_DEVIATIONS * math.sqrt(pilot * quantile * (1 - quantile)) + 3) / pilot
        low, high = first / n - margin, last / n + margin
        while shares and low <= shares[-1][1]:
            earlier = shares.pop()
            low, high = min(low, earlier[0]), max(high, earlier[1])
        shares.append([low, high])
    return shares


class BracketSelector(Selector):
    def __init__(self, x: Array, request: Request, shares: list[list[float]]) -> None:
        self._x, self._request = x, request
        batch, n = x.shape[:-1], x.shape[-1]
        rows = to_scannable(x, request.unit).reshape(-1, n)
        edges = _edges(rows, shares, request.resolution)
        keep = np.array([False, *[True, False] * len(shares)])
        share = sum(high - low for low, high in shares) * (4 if request.resolution else 1)
        counts, kept = count_and_keep(rows, edges, keep, share)
        kept_through = counts[:, 1::2].cumsum(axis=1)
        for values, size in zip(kept, kept_through[:, -1].tolist(), strict=True):
            values[:size].sort()
        self._values = kept.ravel()
        kept_through += np.arange(len(kept))[:, None] * kept.shape[1]

        # These have shape (*batch, brackets). A bracket holds the ranks from below + 1 to through.
        ends = counts.cumsum(axis=1).reshape(*batch, -1)
        self._below, self._through = ends[..., :-1:2], ends[..., 1::2]
        self._edges = edges.reshape(*batch, -1)
        #: What to add to a rank in each bracket to find its place in `_values`.
        self._shift = kept_through.reshape(*batch, -1) - self._through - 1
        #: The bracket of each quantile.
        self._brackets = [sum(q > high for _, high in shares) for q in request.q]

        self.size = self.max_n = n
        if (sizes := ends[..., -1]).min() < n:
            self.has_nan = (sizes < n)[..., None, None]
            self.size, self.max_n = common_size(sizes)

    @cached_property
    def _sorted(self) -> HostSortSelector:
        return HostSortSelector(self._x, self._request)

    def values_at(self, ranks: Array, span: int) -> Array:
        if ranks.shape[-2] != len(self._brackets) or not ranks.size:
            return self._sorted.values_at(ranks, span)
        below, through, shift = self._by_quantile(self._below, self._through, self._shift)
        first, last = np.minimum.reduce(ranks, axis=-1), np.maximum.reduce(ranks, axis=-1)
        if np.count_nonzero((first <= below) | (last > through)):
            return self._sorted.values_at(ranks, span)
        if ranks.shape[:-1] == (1,) and shift.size > 1:
            # The columns share their ranks. Lining up their windows saves a large array of places.
            windows = self._values.take(shift + np.arange(first[0], last[0] + 1))
            return windows.take(ranks - first, axis=-1, mode="clip")
        return self._values.take(ranks + shift[..., None], mode="clip")

    def count_below(self, edges: Array) -> Array:
        if edges.shape[-2] != len(self._brackets) or not edges.size:
            return self._sorted.count_below(edges)
        rounded, too_high = round_up(edges, self._values.dtype)
        low, high = self._by_quantile(self._edges[..., 1::2], self._edges[..., 2::2])
        if too_high.any() or np.any((rounded.min(axis=-1) < low) | (rounded.max(axis=-1) > high)):
            return self._sorted.count_below(edges)

        shape = np.broadcast_shapes(low.shape, edges.shape[:-1])
        rounded = np.broadcast_to(rounded, (*shape, edges.shape[-1]))
        by_quantile = self._by_quantile(self._below, self._through, self._shift + 1)
        below, through, shift = (np.broadcast_to(each, shape) for each in by_quantile)
        counts = np.empty(rounded.shape, np.int64)
        for row in np.ndindex(shape):
            values = self._values[below[row] + shift[row] : through[row] + shift[row]]
            counts[row] = values.searchsorted(rounded[row]) + below[row]
        return counts

    def _by_quantile(self, *by_bracket: Array) -> list[Array]:
        return [each.take(self._brackets, -1) for each in by_bracket]


def _pilot_size(n: int) -> int:
    return min(int(n ** (2 / 3)), _MAX_PILOT)


@cache
def _one_in_each_unit() -> Array:
    """A random point between each two whole numbers, which no period in the data can fool."""
    return np.arange(_MAX_PILOT) + np.random.default_rng(0).random(_MAX_PILOT)


def _edges(rows: Array, shares: list[list[float]], resolution: float | None) -> Array:
    """For each row: the least value of the dtype, and where each bracket starts and stops."""
    n, size = rows.shape[1], _pilot_size(rows.shape[1])
    pilot = rows[:, (_one_in_each_unit()[:size] * (n / size)).astype(np.intp)]
    pilot = np.ascontiguousarray(pilot)
    pilot.sort()
    ends = [-1.0, *(end for bracket in shares for end in bracket)]
    last = pilot[:, -1]
    if np.count_nonzero(last != last):
        present = np.count_nonzero(pilot == pilot, axis=1, keepdims=True)
        edges = np.take_along_axis(pilot, (present * np.clip(ends, 0, 1 - 1e-9)).astype(np.intp), 1)
        edges[edges != edges] = np.inf
    else:
        edges = pilot.take([int(end * size) for end in ends], axis=1, mode="clip")
    least, greatest = extremes(rows.dtype)
    edges[:, : 1 + (ends[1] <= 0)] = least
    if ends[-1] >= 1:
        edges[:, -1] = greatest
    if resolution:
        edges[:, 1::2], edges[:, 2::2] = padded(edges[:, 1::2], edges[:, 2::2], 2 * resolution)
    edges[:, 2::2] = next_above(edges[:, 2::2])
    return edges if len(shares) == 1 else np.maximum.accumulate(edges, axis=1)
