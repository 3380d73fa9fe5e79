"""Read windows of ranks from every group of a lazy table at once, and collect little else.

The values of each group are divided into bins, each with a size and a range. The sizes say
which ranks a bin holds, and so whether a window needs it. A needed bin that is too large to fetch
is split by a histogram. When none is, one query fetches the values of the needed bins.

A query serves all groups and windows, and a split narrows a bin a thousandfold. So the number of
queries is bounded by the precision of the values, and most tables need no split at all.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import narwhals.stable.v2 as nw
import numpy as np
from numpy.typing import NDArray

from quantboot._backends import HOST
from quantboot._frames.columns import COUNT
from quantboot._frames.queries import Arrays, MetricRows, X, check_unchanged
from quantboot._select.dtypes import extremes
from quantboot._select.groups import sort_groups

# It is quicker to fetch this many values than to scan the table again.
_FEW_VALUES = 2**22
# A bin is large if it holds more than this times sqrt(n) values, which is two or three windows.
_LARGE = 16
_PIECES = 1024
# Keeps the edges of pieces off round numbers, where last digits would decide a value's side.
_SHIFT = 0.4142135


class Bins(NamedTuple):
    """Every value of every group lies in one bin. They are in order of group, and then of value."""

    group: NDArray[np.int64]
    size: NDArray[np.int64]
    #: Bounds on the values in the bin. Where they are equal, the bin is one whole tie.
    low: NDArray[Any]
    high: NDArray[Any]
    #: The engine knows a bin by the number of the one that it was cut from, and its piece of that.
    parent: NDArray[np.int64]
    piece: NDArray[np.int64]

    def take(self, index: Any) -> Bins:
        return Bins(*(column[index] for column in self))


class Search:
    """A search in one metric. `below` has each group's count under each of `edges`, then in all."""

    def __init__(self, rows: MetricRows, edges: Sequence[Any], below: NDArray[np.int64]) -> None:
        self.rows, self._edges = rows, edges
        self.sizes = below[:, -1]
        counts = np.diff(below, prepend=0)
        group, piece = np.nonzero(counts)
        least, greatest = extremes(rows.dtype).tolist()
        lows = np.array([least, *edges], rows.dtype)
        highs = np.array([*map(_just_below, edges), greatest], rows.dtype)
        self._first_bins = Bins(
            group, counts[group, piece], lows[piece], highs[piece], group, piece
        )

    def read(
        self, first: NDArray[np.int64], last: NDArray[np.int64], margin: float = 0
    ) -> tuple[NDArray[np.int64], NDArray[Any], NDArray[np.int64]]:
        """Groups, values and counts, in order, that match the table from rank `first` to `last`.

        The ranks have shape ``(groups, windows)``. Every value in a window, or within `margin` of
        one that is, comes with its true count. Fillers stand for the rest, so that ranks hold.
        """
        offsets = (np.cumsum(self.sizes) - self.sizes)[:, None]
        first, last = ((ranks + offsets)[self.sizes > 0].ravel() for ranks in (first, last))
        bins = self._first_bins
        splits: list[Arrays] = []
        while True:
            in_window = _holding(bins, first, last)
            needed = (bins.low < bins.high) & (in_window | _near(bins, in_window, margin))
            large = needed & (bins.size > _LARGE * np.sqrt(self.sizes[bins.group]))
            if not large.any() or bins.size[needed].sum() <= _FEW_VALUES:
                return _with_fillers(self._fetch(bins, needed, splits))
            chosen = large & in_window
            if not chosen.any():
                # A large neighbour often proves to be out of reach once the windows are known.
                chosen = needed & in_window if (needed & in_window).any() else large
            splits.append(_plan_split(bins, needed, chosen))
            bins = self._split(bins, chosen, splits)

    def _split(self, bins: Bins, chosen: NDArray[np.bool], splits: list[Arrays]) -> Bins:
        """Replace the `chosen` bins by the pieces that the last of `splits` cuts them into."""
        rows = self._rows_near(bins.take(chosen), splits).filter("chosen")
        count = nw.col(COUNT).sum() if self.rows.counted else nw.len()
        histogram = rows.group_by("parent", "piece").agg(size=count, low=X.min(), high=X.max())
        found = self.rows.collect(histogram.with_columns(nw.col("size").cast(nw.Int64)))
        order = np.lexsort((found["low"], found["parent"]))
        found = {name: column[order] for name, column in found.items()}
        pieces = Bins(bins.group[found["parent"]], *(found[name] for name in Bins._fields[1:]))
        return _replaced(bins, chosen, pieces)

    def _fetch(self, bins: Bins, chosen: NDArray[np.bool], splits: list[Arrays]) -> Bins:
        """Replace the `chosen` bins by a bin for each distinct value in them."""
        if not chosen.any():
            return bins
        rows = self.rows.join(self._rows_near(bins.take(chosen), splits), _numbered(bins, chosen))
        found = self.rows.collect(rows.select(*self.rows.carried, parent="number"))
        ends, x, counts = sort_groups(
            HOST, found["parent"], chosen.size, found["x"], found.get(COUNT)
        )
        parent = np.arange(chosen.size).repeat(np.diff(ends))
        is_new = np.ones(x.size, bool)
        is_new[1:] = (x[1:] != x[:-1]) | (parent[1:] != parent[:-1])
        starts = np.flatnonzero(is_new)
        count = (
            np.diff(starts, append=x.size) if counts is None else np.add.reduceat(counts, starts)
        )
        parent, x = parent[starts], x[starts]
        return _replaced(bins, chosen, Bins(bins.group[parent], count, x, x, parent, starts))

    def _rows_near(self, bins: Bins, splits: list[Arrays]) -> nw.LazyFrame[Any]:
        """At least the rows of `bins`, each with the `parent` and `piece` of its bin."""
        piece = sum(((edge <= X).cast(nw.Int64) for edge in self._edges), nw.lit(0, nw.Int64))
        rows = self.rows.between(bins.low, bins.high)
        rows = rows.select(*self.rows.carried, parent="group", piece=piece)
        for plan in splits:
            rows = self.rows.join(rows, plan)
            rows = rows.select(*self.rows.carried, "chosen", parent="number", piece=_piece(plan))
            if plan is not splits[-1]:
                rows = rows.drop("chosen")
        return rows


def _holding(bins: Bins, first: NDArray[np.int64], last: NDArray[np.int64]) -> NDArray[np.bool]:
    """Which bins hold a rank of any window, with the ranks of all groups laid end to end."""
    ends = np.cumsum(bins.size)
    opened = np.bincount(np.searchsorted(ends, first), minlength=ends.size + 1)
    closed = np.bincount(np.searchsorted(ends, last) + 1, minlength=ends.size + 1)
    return np.cumsum(opened - closed)[:-1] > 0


def _near(bins: Bins, marked: NDArray[np.bool], margin: float) -> NDArray[np.bool]:
    """Which bins could hold a value within `margin` of one in a `marked` bin of their group."""
    if not margin:
        return marked
    number = np.arange(marked.size)
    before = np.maximum.accumulate(np.where(marked, number, 0))
    after = np.minimum.accumulate(np.where(marked, number, number[-1])[::-1])[::-1]
    low, high = bins.low.astype(float), bins.high.astype(float)
    near = np.zeros(marked.size, bool)
    with np.errstate(all="ignore"):
        for other, gap in ((before, low - high[before]), (after, low[after] - high)):
            rounding = np.spacing(np.minimum(abs(low), abs(high))) * 4
            near |= marked[other] & (bins.group[other] == bins.group) & (gap <= margin + rounding)
    return near


def _numbered(bins: Bins, chosen: NDArray[np.bool]) -> Arrays:
    """A table that gives each row of the `chosen` bins the number of its bin."""
    number = np.flatnonzero(chosen)
    return {"parent": bins.parent[number], "piece": bins.piece[number], "number": number}


def _plan_split(bins: Bins, needed: NDArray[np.bool], chosen: NDArray[np.bool]) -> Arrays:
    """A table that says how to cut each `chosen` bin. Other `needed` ones stay in one piece."""
    low, high, chosen = bins.low[needed], bins.high[needed], chosen[needed]
    # Equal pieces suit a bin whose values are of one sign and one order of magnitude.
    even = chosen & np.where(low > 0, high / 2 < low, (high < 0) & (low / 2 > high))
    origin, end = np.where(even, low, 0), np.where(even, high, 1)
    cuts = {"chosen": chosen, "even": even, "origin": origin, "span": (end - origin).astype(float)}
    return _numbered(bins, needed) | cuts


def _piece(plan: Arrays) -> nw.Expr:
    """The piece of its bin that a row falls in. It never falls as the value rises."""
    piece = nw.lit(0.0)
    if (plan["chosen"] & ~plan["even"]).any():
        # Pieces 0.8% wide. The constants keep zero and infinity finite, and the two signs apart.
        size = (X.cast(nw.Float64).abs() + 5e-324).log() * 128 + (100_000 + _SHIFT)
        signed = size.clip(upper_bound=1e6).floor() * (1 - 2 * (X < 0).cast(nw.Int32))
        piece = nw.when("chosen").then(signed).otherwise(piece)
    if plan["even"].any():
        share = (X - nw.col("origin")).cast(nw.Float64) / nw.col("span")
        piece = nw.when("even").then((share * _PIECES + _SHIFT).floor()).otherwise(piece)
    return piece.cast(nw.Int64)


def _replaced(bins: Bins, chosen: NDArray[np.bool], pieces: Bins) -> Bins:
    """`bins` with `pieces` in place of the `chosen` ones. Any other becomes its own only piece."""
    totals = np.zeros_like(bins.size)
    np.add.at(totals, pieces.parent, pieces.size)
    check_unchanged(bins.size * chosen, totals)
    number = np.arange(chosen.size)
    others = bins._replace(parent=number, piece=0 * number).take(~chosen)
    places = np.searchsorted(pieces.parent, others.parent)
    return Bins(*(np.insert(a, places, b) for a, b in zip(pieces, others, strict=True)))


def _with_fillers(bins: Bins) -> tuple[NDArray[np.int64], NDArray[Any], NDArray[np.int64]]:
    """Groups, values and counts, with one filler for each stretch of bins that were not read.

    A filler stays inside its stretch, and as far as it can from the values on either side. So it
    ties with neither, and lies no closer to one than some value of the table does.
    """
    unread = bins.low < bins.high
    same_group = bins.group[1:] == bins.group[:-1]
    joined = np.append(False, unread[1:] & unread[:-1] & same_group)
    starts = np.flatnonzero(~joined)
    values = bins.low[starts]

    fillers = np.flatnonzero(unread[starts])
    first, last = starts[fillers], np.append(starts[1:], unread.size)[fillers] - 1
    low, high = bins.low[first], bins.high[last]
    before, after = bins.high[first - 1], bins.low[(last + 1) % unread.size]
    with np.errstate(invalid="ignore"):
        halve = np.true_divide if values.dtype.kind == "f" else np.floor_divide
        middle = np.clip(np.nan_to_num(halve(before, 2) + halve(after, 2)), low, high)
    opens_group, closes_group = ~np.append(False, same_group), ~np.append(same_group, False)
    values[fillers] = np.where(opens_group[first], low, np.where(closes_group[last], high, middle))
    return bins.group[starts], values, np.add.reduceat(bins.size, starts)


def _just_below(edge: Any) -> Any:
    return edge - 1 if isinstance(edge, int) else np.nextafter(edge, -np.inf)
