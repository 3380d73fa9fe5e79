"""What a pass tells of a column's order, and the brackets that the next pass should keep."""

import numpy as np

from quantboot._select.dtypes import extremes, next_above, next_below, round_up
from quantboot._select.scan import Plan, Tally
from quantboot._types import Array

_DEVIATIONS = 4.0  # a bracket misses once in 16,000 tries, and that costs further passes
_DEVIATIONS_AFTER_THE_PILOT = 6.0
_HEAVY_TIE = 16  # a value that a sample holds more often than this is counted, not kept
_BUDGET = 2**23  # values that a pass may keep, beyond the windows themselves
_BUDGET_A_WINDOW = 2**12


class Bins:
    """The outcome of one pass over one column. It does not change once it is made."""

    def __init__(self, plan: Plan, tally: Tally) -> None:
        self.plan, self.counts = plan, tally.counts
        self.nans, self.checksum = tally.nans, tally.checksum
        #: The values kept, in order: all that their bins hold, or else a sample of them.
        self.values = np.concatenate([plan.edges[:0], *tally.kept])
        self.values.sort()
        #: How many values, and how many kept values, lie below each edge and in all.
        self.below = np.append(0, tally.counts.cumsum())
        self.kept_below = np.append(self.values.searchsorted(plan.edges), self.values.size)
        self.size = int(self.below[-1])
        self.tops = _tops(plan.edges)
        self.is_tie = plan.edges == self.tops
        #: The bins whose every value is known.
        self.is_known = self.is_tie | (tally.counts == 0) | (plan.keep & (tally.stride == 1))

    def covers(self, windows: Array) -> bool:
        """Whether all values from the first to the last rank of each window are known."""
        first, last = self._bin_of(windows).T
        unknown_before = np.append(0, np.cumsum(~self.is_known))
        return bool(np.all(unknown_before[first] == unknown_before[last + 1]))

    def values_at(self, ranks: Array) -> Array:
        """The order statistics at ranks that are covered."""
        bins = self._bin_of(ranks)
        if not self.values.size:
            return self.plan.edges[bins]
        values = self.values.take(ranks + (self.kept_below - self.below - 1)[bins], mode="clip")
        if self.is_tie.any():
            return np.where(self.is_tie[bins], self.plan.edges[bins], values)
        return values

    def count_below(self, edges: Array) -> Array | None:
        """How many values lie below each edge, or None if that takes another pass."""
        bins = self.plan.edges.searchsorted(edges, "right") - 1
        if not np.all(self.is_known[bins] | (edges == self.plan.edges[bins])):
            return None
        return self.values.searchsorted(edges) + (self.below - self.kept_below)[bins]

    def next_plan(self, windows: Array, resolution: float | None) -> Plan:
        """A pass that should cover `windows`, and the values two steps of `resolution` away."""
        is_pilot = self.plan.limit is None
        low, high = self._bracket(windows, _DEVIATIONS if is_pilot else _DEVIATIONS_AFTER_THE_PILOT)
        if resolution and is_pilot:  # tried only once, as they may be too many to keep
            low, high = _padded(low, high, 2 * resolution)
        ties = self.values[_HEAVY_TIE:]
        ties = np.unique(ties[ties == self.values[: ties.size]])
        ties = np.append(ties, self.plan.edges[self.is_tie])
        ties = ties[_is_bracketed(ties, low, high)]
        edges = [self.plan.edges[:1], low, next_above(high), ties, next_above(ties)]
        if high.max() == self.tops[-1]:  # no edge lies above the greatest value
            edges[2] = edges[2][high < self.tops[-1]]
        unique = np.unique(np.concatenate(edges))
        keep = _is_bracketed(unique, low, high) & (unique != _tops(unique))
        width = int(np.sum(windows[:, 1] - windows[:, 0] + 1))
        limit = 2 * width + max(_BUDGET, _BUDGET_A_WINDOW * len(windows))
        return Plan(unique, keep, limit, self.plan.unit)

    def _bin_of(self, ranks: Array) -> Array:
        return self.below[1:-1].searchsorted(ranks)

    def _bracket(self, windows: Array, deviations: float) -> tuple[Array, Array]:
        """A value at or below each window and one at or above it, most likely."""
        bins = self._bin_of(windows)
        bounds = np.stack([self.plan.edges[bins[:, 0]], self.tops[bins[:, 1]]], axis=-1)
        # The rank of an order statistic within a sample of its bin is binomial.
        start, sampled = self.kept_below[bins], np.diff(self.kept_below)[bins]
        share = (windows - self.below[bins]) / self.counts[bins]
        margin = deviations * (np.sqrt(sampled * share * (1 - share)) + 2)
        places = np.rint(sampled * share + margin * [-1, 1] - [1, 0]).astype(np.int64)
        inside = (places >= 0) & (places < sampled)
        bounds[inside] = self.values[(start + places)[inside]]
        return bounds[:, 0], bounds[:, 1]


def _tops(edges: Array) -> Array:
    """The greatest value that each bin can hold."""
    return np.append(next_below(edges[1:]), extremes(edges.dtype)[1:])


def _is_bracketed(values: Array, low: Array, high: Array) -> Array:
    return np.sort(low).searchsorted(values, "right") > np.sort(high).searchsorted(values)


def _padded(low: Array, high: Array, padding: float) -> tuple[Array, Array]:
    lower, _ = round_up(next_below(low.astype(np.float64) - padding), low.dtype)
    higher, too_high = round_up(next_above(high.astype(np.float64) + padding), low.dtype)
    higher[too_high] = extremes(low.dtype)[1]
    return np.minimum(low, lower), np.maximum(high, higher)
