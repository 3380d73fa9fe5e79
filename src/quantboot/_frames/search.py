"""Find the values at given ranks of every group at once, collecting little else.

A tally of each group's values below the pilot's pivots fixes their ranks. One query makes a
histogram of the regions in which the windows should lie, and another only if they do not. Its
cells, with a count and a range each, are runs of ranks. Each later query takes the runs that a
window reaches into, and fetches their values if few are unwanted, or else splits them again.
A split narrows a range a thousandfold, so the number of queries is bounded by the precision of
the values, whatever the number of groups and windows.
"""

from collections.abc import Sequence
from functools import reduce
from operator import or_
from typing import Any, TypeAlias

import narwhals.stable.v2 as nw
import numpy as np
from numpy.typing import NDArray

from quantboot._frames.events import Events, Table, X, check_unchanged, loosened
from quantboot._frames.pilot import Pilot
from quantboot._frames.regions import STRIDE, Guess, Regions, linear
from quantboot._frames.runs import Runs

#: The metric `x`, with the `parent` and `cell` of the run that each row is in.
_Rows: TypeAlias = nw.LazyFrame[Any]

# A run is fetched if its unwanted rows are at most this times sqrt(n): about one more window.
_SPARE = 8
_MOST_RANGES = 6


class Search:
    """A search over one metric, in the groups with these rising `hashes`.

    `tally` has a row for each group: its number of values below each pivot, and then in all.
    """

    def __init__(
        self, events: Events, pilot: Pilot, hashes: NDArray[np.int64], tally: NDArray[np.int64]
    ) -> None:
        self.events = events
        self.hashes = hashes
        self.sizes = tally[:, -1]
        self._offsets = np.cumsum(self.sizes) - self.sizes
        self._pilot = pilot
        self._below = np.pad(tally, ((0, 0), (1, 0)))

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
        regions = Regions(self.events, self._pilot, self._below, windows)
        windows = (windows + self._offsets[:, None, None]).reshape(-1, 2)
        found = self._histogram(regions, regions.likely, regions.guesses)
        roots = self._roots(regions, found)
        seen = np.isin(roots.cell, regions.likely)
        runs, roots = self._cells(roots[seen], found), roots[~seen]
        missed = (roots.wanted(windows) > 0) & (roots.low < roots.high)
        others = np.unique(roots.cell[missed]).tolist()
        runs = runs.merge(self._cells(roots[missed], self._histogram(regions, others)))
        known, rows = roots[(roots.wanted(windows) > 0) & ~missed], None
        while True:
            runs = runs[runs.wanted(windows) > 0]
            settled = runs.low == runs.high
            known, runs = known.merge(runs[settled]), runs[~settled]
            if not len(runs):
                return known
            if rows is None:
                rows = regions.rows(np.unique(runs.cell // STRIDE).tolist())
            rows, runs = self._split(rows, runs, windows)

    def _histogram(
        self, regions: Regions, chosen: list[int], guesses: Sequence[Guess] = ()
    ) -> Table:
        """The cells of the `chosen` regions in every group, the guessed ones value by value."""
        if not chosen:
            numbers = dict.fromkeys(("parent", "cell", "count"), np.empty(0, np.int64))
            return numbers | dict.fromkeys(("low", "high"), np.empty(0, self.events.dtype))
        rows = regions.rows(chosen)
        if guesses:
            tests = (
                (nw.col("parent") == int(self.hashes[group]))
                & nw.col("cell").is_between(first, last)
                for group, first, last in guesses
            )
            rows = rows.with_columns(value=nw.when(reduce(or_, tests)).then(X))
        found = self._summarise(rows)
        check_unchanged(np.union1d(self.hashes, found["parent"]), self.hashes)
        return found

    def _roots(self, regions: Regions, found: Table) -> Runs:
        """A run for each group in each region. A middle has what its gap's others leave."""
        gaps = np.diff(self._below)
        count = np.zeros((len(gaps), 3 * gaps.shape[1]), np.int64)
        np.add.at(count, self._places(found), found["count"])
        count[:, 1::3] = gaps - count[:, ::3] - count[:, 2::3]
        check_unchanged(count, abs(count))
        group, region = np.nonzero(count)
        count = count[group, region]
        low, high = np.array([regions.lows, regions.highs], self.events.dtype)[:, region]
        return Runs(np.cumsum(count) - count, count, low, high, self.hashes[group], region)

    def _cells(self, roots: Runs, found: Table) -> Runs:
        """The cells of a histogram that lie in `roots`, as runs."""
        run_in = np.full((len(self._below), 3 * self._below.shape[1]), -1)
        run_in[np.searchsorted(self.hashes, roots.parent), roots.cell] = np.arange(len(roots))
        return _children(roots, found, run_in[self._places(found)])

    def _places(self, found: Table) -> tuple[NDArray[np.intp], NDArray[np.int64]]:
        """The group and region of each cell of a histogram."""
        return np.searchsorted(self.hashes, found["parent"]), found["cell"] // STRIDE

    def _summarise(self, rows: _Rows) -> Table:
        """A count and range for each cell, and within it for each `value` if there is one."""
        keys = [name for name in rows.collect_schema().names() if name != "x"]
        cells = rows.group_by(keys).agg(count=nw.len(), low=X.min(), high=X.max())
        return self.events.fetch(cells.select("parent", "cell", "count", "low", "high"))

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
            cell=linear(nw.col("origin"), nw.col("span")).cast(nw.Int64),
            value=nw.when("fetch").then(X),
        )
        found = self._summarise(rows)
        return rows.drop("value"), _children(runs, found, found["parent"])


def _children(runs: Runs, found: Table, run: NDArray[np.int64]) -> Runs:
    """The cells `found` as runs, given the number of the `run` that each is in, or -1."""
    order = np.lexsort((found["low"], run))[np.count_nonzero(run < 0) :]
    run, count = run[order], found["count"][order].astype(np.int64)
    check_unchanged(runs.count, np.bincount(run, count, minlength=len(runs)))
    skipped = runs.end - np.cumsum(runs.count)
    start = np.cumsum(count) - count + skipped[run]
    return Runs(start, count, *(found[name][order] for name in ("low", "high", "parent", "cell")))


def _near(runs: Runs) -> nw.Expr:
    """A cheap filter, for the scan to apply, that passes at least the rows of `runs`."""
    order = np.argsort(runs.low)
    low, high = runs.low[order], np.maximum.accumulate(runs.high[order])
    gaps = np.flatnonzero(low[1:] > high[:-1])
    if gaps.size >= _MOST_RANGES:
        gaps = gaps[:0]
    ranges = map(loosened, low[np.r_[0, gaps + 1]].tolist(), high[np.r_[gaps, -1]].tolist())
    return reduce(or_, (X.is_between(*ends) for ends in ranges))
