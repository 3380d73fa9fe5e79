"""What a pass tells of a column's order, and the brackets that the next pass should keep."""

import numpy as np

from quantboot._select.dtypes import extremes, next_above, next_below, padded
from quantboot._select.kernel import count_and_keep
from quantboot._select.ordered import PartlySorted
from quantboot._select.scan import Plan, Tally
from quantboot._types import Array

_DEVIATIONS = 3.5  # a bracket misses once in 2,000 tries, and that costs further passes
_DEVIATIONS_AFTER_THE_PILOT = 6.0
_HEAVY_TIE = 16  # a value that a sample holds more often than this is counted, not kept
_BUDGET = 2**23  # values that a pass may keep, beyond the windows themselves
_BUDGET_A_WINDOW = 2**12
_EDGES_TO_KEEP = 12  # keeping a value costs about as much as comparing it with this many edges


class Bins:
    """The outcome of one pass over one column, or a pilot sample of it in a single bin."""

    def __init__(self, plan: Plan, tally: Tally) -> None:
        self.plan, self.counts = plan, tally.counts
        self.nans, self.checksum = tally.nans, tally.checksum
        self.is_pilot = plan.limit is None
        #: All that the bins to keep hold, or else a sample of that.
        self._kept = PartlySorted(tally.kept)
        #: How many values, and how many kept values, lie below each edge and in all.
        self._below = _running_total(tally.counts)
        if tally.stride == 1:
            self._kept_below = _running_total(tally.counts * plan.keep)
        else:
            inner = [] if self.is_pilot else self._kept.sorted().searchsorted(plan.edges[1:])
            self._kept_below = np.array([0, *inner, self._kept.size])
        self.size = int(self._below[-1])
        self._tops = _tops(plan.edges)
        self._is_tie = plan.edges == self._tops
        #: The bins whose every value is known.
        self._is_known = self._is_tie | (tally.counts == 0) | (plan.keep & (tally.stride == 1))

    def covers(self, windows: Array) -> bool:
        """Whether all values from the first to the last rank of each window are known."""
        first, last = self._bin_of(windows).T
        unknown_before = _running_total(~self._is_known)
        return not np.count_nonzero(unknown_before[first] - unknown_before[last + 1])

    def values_at(self, ranks: Array, windows: Array) -> Array:
        """The order statistics at ``(..., Q, K)`` ranks, whose rows lie in covered `windows`."""
        bins, shift = self._bin_of(windows), self._kept_below - self._below - 1
        is_tie = self._is_tie[bins]
        first = np.where(is_tie, self._kept_below[bins], windows + shift[bins])[:, 0]
        last = np.where(is_tie, self._kept_below[bins] - 1, windows + shift[bins])[:, 1]
        kept = self._kept.sort_between(first, last + 1)
        # Most often each row lies in one bin, and then no rank needs a search.
        bins = self._bin_of(ranks) if np.count_nonzero(bins[:, 0] - bins[:, 1]) else bins[:, :1]
        if not kept.size:
            return np.broadcast_to(self.plan.edges[bins], ranks.shape)
        values = kept.take(ranks + shift[bins], mode="clip")
        if self._is_tie.any():
            return np.where(self._is_tie[bins], self.plan.edges[bins], values)
        return values

    def count_below(self, edges: Array) -> Array | None:
        """How many values lie below each edge, or None if that takes another pass."""
        bins = self.plan.edges.searchsorted(edges, "right") - 1
        if not np.all(self._is_known[bins] | (edges == self.plan.edges[bins])):
            return None
        return self._kept.sorted().searchsorted(edges) + (self._below - self._kept_below)[bins]

    def brackets(self, windows: Array) -> tuple[Array, Array]:
        """A value at or below each window and one at or above it, most likely."""
        bins = self._bin_of(windows)
        start, sampled = self._kept_below[bins], self._kept_below[bins + 1] - self._kept_below[bins]
        # The rank of an order statistic within a sample of its bin is binomial.
        share = (windows - self._below[bins]) / self.counts[bins]
        deviations = _DEVIATIONS if self.is_pilot else _DEVIATIONS_AFTER_THE_PILOT
        margin = deviations * (np.sqrt(sampled * share * (1 - share)) + 2)
        places = np.rint(sampled * share + margin * [-1, 1] - [1, 0]).astype(np.int64)
        inside = (places >= 0) & (places < sampled)
        places = start + np.minimum(np.maximum(places, 0), sampled)
        sample = self._kept.sort_between(places[:, 0], places[:, 1] + 1)

        bounds = np.where([True, False], self.plan.edges[bins], self._tops[bins])
        bounds[inside] = sample[places[inside]]
        return bounds[:, 0], bounds[:, 1]

    def plan_to_keep(
        self, low: Array, high: Array, windows: Array, resolution: float | None
    ) -> Plan:
        """A pass that finds all values in the brackets, and their neighbours at `resolution`."""
        if resolution and self.is_pilot:  # tried only once, as they may be too many to keep
            low, high = padded(low, high, resolution)
        low, high = np.sort(low), np.sort(high)
        stops = next_above(high[high < self._tops[-1]])  # no edge lies above the greatest value
        outer = np.unique(np.concatenate([self.plan.edges[:1], low, stops]))
        is_bracket = _is_bracketed(outer, low, high)
        _, (sample,) = count_and_keep(self._kept.unordered()[None], outer[None], is_bracket, 0.1)
        sample.sort()

        ties = sample[_HEAVY_TIE:]
        ties = np.concatenate([ties[ties == sample[: ties.size]], self.plan.edges[self._is_tie]])
        ties = np.unique(ties[_is_bracketed(ties, low, high)])
        edges = np.unique(np.concatenate([outer, ties, next_above(ties)]))
        keep = _is_bracketed(edges, low, high) & (edges != _tops(edges))
        tied = int(np.sum(sample.searchsorted(ties, "right") - sample.searchsorted(ties)))

        width = int(np.sum(windows[:, 1] - windows[:, 0] + 1))
        limit = 2 * width + max(_BUDGET, _BUDGET_A_WINDOW * len(windows))
        weight = int(self.counts @ self.plan.keep) / max(self._kept.size * self.size, 1)
        plan = Plan(edges, keep, limit, self.plan.unit, (sample.size - tied) * weight)
        bracketed = sample.size * weight
        if outer.size + 1 + bracketed * (_EDGES_TO_KEEP + edges.size) < edges.size:
            return plan._replace(brackets=Plan(outer, is_bracket, limit, plan.unit, bracketed))
        return plan

    def _bin_of(self, ranks: Array) -> Array:
        return self._below[1:-1].searchsorted(ranks)


def _running_total(counts: Array) -> Array:
    totals = np.zeros(counts.size + 1, np.int64)
    np.add.accumulate(counts, dtype=np.int64, out=totals[1:])
    return totals


def _tops(edges: Array) -> Array:
    """The greatest value that each bin can hold."""
    return np.concatenate([next_below(edges[1:]), extremes(edges.dtype)[1:]])


def _is_bracketed(values: Array, low: Array, high: Array) -> Array:
    """For bounds that are each in order."""
    return low.searchsorted(values, "right") > high.searchsorted(values)
