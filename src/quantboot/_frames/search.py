"""Find the values at given ranks of every group at once, collecting little else.

The edges of the pilot's bands cut the values into regions, and a tally of each group's rows in
each region cuts its ranks into runs. One query makes a histogram of the regions that a window
reaches into; its cells, with a count and a range each, are the next runs. Each later query
takes the runs that a window reaches into, and fetches their values if few are unwanted, or else
splits them again. A split narrows a range a thousandfold, so the number of queries is bounded
by the precision of the values, whatever the number of groups and windows.
"""

from collections.abc import Sequence
from functools import reduce
from itertools import chain
from operator import or_
from typing import Any, TypeAlias

import narwhals.stable.v2 as nw
import numpy as np
from numpy.typing import NDArray

from quantboot._frames.events import Events, Table, X, check_unchanged, loosened
from quantboot._frames.pilot import Band
from quantboot._frames.runs import Runs

#: The metric `x`, with the `parent` and `cell` of the run that each row is in.
_Rows: TypeAlias = nw.LazyFrame[Any]

_CELLS = 1024
# Keeps the edges of cells away from round numbers, where last digits would decide the side.
_SHIFT = 0.4142135
# A run is fetched if its unwanted rows are at most this times sqrt(n): about one more window.
_SPARE = 8
_MOST_RANGES = 6
_SUMMARY = {"count": nw.len(), "low": X.min(), "high": X.max()}


def cuts(bands: Sequence[Band]) -> list[nw.Expr]:
    """For each region but the last, whether a value lies in it or below. Bands hold their edges."""
    return list(chain.from_iterable((band.low > X, band.high >= X) for band in bands))


class Search:
    """A search over one metric, in the groups with these rising `hashes`.

    `tally` has a row for each group: the sums of `cuts`, and last its number of values.
    """

    def __init__(
        self,
        events: Events,
        bands: Sequence[Band],
        hashes: NDArray[np.int64],
        tally: NDArray[np.int64],
    ) -> None:
        self.events = events
        self.hashes = hashes
        self.sizes = tally[:, -1]
        self._offsets = np.cumsum(self.sizes) - self.sizes
        least, greatest = events.extremes
        self._cuts = [*cuts(bands), greatest >= X]
        self._edges = [least, *chain.from_iterable(bands), greatest]
        count = np.diff(tally, prepend=0).ravel()
        group, region = np.divmod(np.arange(count.size), tally.shape[1])
        low, high = np.array(self._edges, events.dtype)[[region, region + 1]]
        roots = Runs(np.cumsum(count) - count, count, low, high, hashes[group], region)
        self._roots = roots[count > 0]

    def values_at(self, ranks: NDArray[np.int64]) -> NDArray[Any]:
        """The values at `ranks`, which has a row for each group."""
        known = self._resolve(np.stack([ranks, ranks], axis=-1))
        return known.low[np.searchsorted(known.end, ranks + self._offsets[:, None])]

    def counts(self, windows: NDArray[np.int64]) -> list[tuple[NDArray[Any], NDArray[np.int64]]]:
        """For each group, values and counts that match its own at the ranks in `windows`.

        A value also stands in for the unread ones next to it, so the counts add up to the size.
        """
        known = self._resolve(windows)
        firsts = np.searchsorted(known.start, self._offsets[1:])
        groups = np.split(known.low, firsts), np.split(known.end, firsts)
        return [
            (values, np.diff(ends[:-1] - offset, prepend=0, append=size))
            for values, ends, offset, size in zip(*groups, self._offsets, self.sizes, strict=True)
        ]

    def _resolve(self, windows: NDArray[np.int64]) -> Runs:
        """Runs of one value each that cover `windows`, of shape ``(groups, windows, 2)``."""
        windows = (windows + self._offsets[:, None, None]).reshape(-1, 2)
        runs, known, rows = self._roots, self._roots[:0], None
        while True:
            runs = runs[runs.wanted(windows) > 0]
            settled = runs.low == runs.high
            known, runs = known.merge(runs[settled]), runs[~settled]
            if not len(runs):
                return known
            rows, runs = self._histogram(runs) if rows is None else self._split(rows, runs, windows)

    def _histogram(self, runs: Runs) -> tuple[_Rows, Runs]:
        """Cut the regions of `runs` into cells. All groups share them, which saves a join."""
        regions, wanted = len(self._cuts), []
        for region in np.unique(runs.cell).tolist():
            low, high = self._edges[region : region + 2]
            inside = self._cuts[region]
            if region:
                inside &= low <= X if region % 2 else low < X
            # Outside the bands, values may span any number of magnitudes.
            cell = _linear(nw.lit(low), nw.lit(float(high - low))) if region % 2 else _logarithmic()
            wanted.append((inside, cell * regions + region))
        cell = wanted[0][1]
        for inside, its_cell in wanted[1:]:
            cell = nw.when(inside).then(its_cell).otherwise(cell)
        rows = self.events.rows.filter(reduce(or_, (inside for inside, _ in wanted)))
        rows = rows.select("x", "parent", cell=cell.cast(nw.Int64))
        found = self.events.fetch(rows.group_by("parent", "cell").agg(**_SUMMARY))

        run_in = np.full((self.hashes.size + 1, regions), -1)
        run_in[np.searchsorted(self.hashes, runs.parent), runs.cell] = np.arange(len(runs))
        run = run_in[np.searchsorted(self.hashes, found["parent"]), found["cell"] % regions]
        return rows, _children(
            runs, found, np.where(np.isin(found["parent"], self.hashes), run, -1)
        )

    def _split(self, rows: _Rows, runs: Runs, windows: NDArray[np.int64]) -> tuple[_Rows, Runs]:
        """Cut each of `runs` into single values if they are few, and otherwise into cells."""
        sizes = self.sizes[np.searchsorted(self._offsets, runs.start, side="right") - 1]
        plan = {
            "parent": runs.parent,
            "cell": runs.cell,
            "run": np.arange(len(runs)),
            "origin": runs.low,
            "span": (runs.high - runs.low).astype(float),
            "fetch": runs.count - runs.wanted(windows) <= _SPARE * np.sqrt(sizes),
        }
        rows = self.events.join(rows.filter(_near(runs)), plan, "parent", "cell").select(
            "x",
            parent=nw.col("run"),
            cell=_linear(nw.col("origin"), nw.col("span")).cast(nw.Int64),
            value=nw.when("fetch").then(X),
        )
        found = self.events.fetch(
            rows.group_by("parent", "cell", "value").agg(**_SUMMARY).drop("value")
        )
        return rows.drop("value"), _children(runs, found, found["parent"])


def _children(runs: Runs, found: Table, run: NDArray[np.int64]) -> Runs:
    """The cells `found` as runs, given the number of the `run` that each is in, or -1."""
    order = np.lexsort((found["low"], run))[np.count_nonzero(run < 0) :]
    run, count = run[order], found["count"][order].astype(np.int64)
    check_unchanged(runs.count, np.bincount(run, count, minlength=len(runs)))
    skipped = runs.end - np.cumsum(runs.count)
    start = np.cumsum(count) - count + skipped[run]
    return Runs(start, count, *(found[name][order] for name in ("low", "high", "parent", "cell")))


def _linear(origin: nw.Expr, span: nw.Expr) -> nw.Expr:
    """Cells of equal width."""
    return ((X - origin).cast(nw.Float64) / span * _CELLS + _SHIFT).floor()


def _logarithmic() -> nw.Expr:
    """Cells 0.8% wide. The constants keep zero and infinity finite, and the two signs apart."""
    size = (X.cast(nw.Float64).abs() + 5e-324).log() * 128 + (100_000 + _SHIFT)
    return size.clip(upper_bound=1e6).floor() * (1 - 2 * (X < 0).cast(nw.Int32))


def _near(runs: Runs) -> nw.Expr:
    """A cheap filter, for the scan to apply, that passes at least the rows of `runs`."""
    order = np.argsort(runs.low)
    low, high = runs.low[order], np.maximum.accumulate(runs.high[order])
    gaps = np.flatnonzero(low[1:] > high[:-1])
    if gaps.size >= _MOST_RANGES:
        gaps = gaps[:0]
    ranges = map(loosened, low[np.r_[0, gaps + 1]].tolist(), high[np.r_[gaps, -1]].tolist())
    return reduce(or_, (X.is_between(*ends) for ends in ranges))
