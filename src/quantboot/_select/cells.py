"""Find many ranks of a column in two passes, by counting its values in the cells of a grid.

The first pass shows which cells hold the ranks, and the second keeps the values of those. Brackets
from a pilot sample need margins, which for many quantiles add up to much of the column. Cells need
none. A tie gets a cell of its own, so rounded values need only be counted.
"""

from dataclasses import replace

import numpy as np

from quantboot._select.kernel import N_CELLS, Grid, grid_over
from quantboot._select.scan import (
    Plan,
    Tally,
    column_histogram,
    column_values_in,
    pilot_sample,
    pilot_size,
)
from quantboot._sources import Request
from quantboot._sources.dtypes import extremes, next_above, padded

#: A value that a sample holds more often than this is counted, not kept.
HEAVY_TIE = 16
_MAX_PILOT = 2**15  # It has only to fit the grid, and show the ties.


class CellCounts:
    """The outcome of the first pass."""

    def __init__(self, column: np.ndarray, request: Request) -> None:
        self._column, self._request = column, request
        size = min(pilot_size(column.size), _MAX_PILOT)
        pilot = pilot_sample(column, size, request.unit)
        sample = np.sort(pilot.kept)
        self._grid, self._dtype = _grid_for(sample, request.q), sample.dtype
        counts = column_histogram(column, self._grid, request.unit)
        self._nans = int(counts[-self._grid.parts :].sum())
        #: The cells that hold a value, and how many each does.
        self._cells = np.flatnonzero(counts[: -self._grid.parts])
        self._counts = counts[self._cells]
        self._size = int(self._counts.sum())
        #: The sample in one bin, with exact counts. A search starts from it if `find` fails.
        self.pilot = replace(pilot, counts=np.array([self._size]), nans=self._nans)

    def find(self, windows: np.ndarray, limit: int) -> tuple[Plan, Tally] | None:
        """Bins in which these `windows` of ranks are known, or None if they exceed the `limit`."""
        grid, cells, counts = self._grid, self._cells, self._counts
        is_wanted = self._holds(windows)
        is_tie = is_wanted & (cells % grid.parts == 1)
        is_kept = is_wanted & ~is_tie
        n_kept = int(counts @ is_kept)
        if n_kept > limit:
            return None
        kept = np.empty(0, self._dtype)
        if n_kept:
            kept = column_values_in(self._column, grid, cells[is_kept], n_kept, self._request.unit)
            kept.sort()
        if kept.size != n_kept:  # Another thread has changed the column.
            return None

        # Each tie makes a bin, and so does each run of cells that were kept.
        joins_previous = is_kept & np.append(False, is_kept[:-1])
        (firsts,) = np.nonzero(is_wanted & ~joins_previous)
        sizes = np.add.reduceat(counts * is_wanted, firsts)
        below, keep = (counts.cumsum() - counts)[firsts], is_kept[firsts]
        least, greatest = np.empty((2, firsts.size), self._dtype)
        least[~keep] = greatest[~keep] = grid.ties[cells[firsts[~keep]] // grid.parts]
        ends = sizes[keep].cumsum()
        least[keep], greatest[keep] = kept[ends - sizes[keep]], kept[ends - 1]

        # Between those bins lie others, whose values are not known.
        lowest, highest = extremes(self._dtype)
        edges = np.append(lowest, np.column_stack([least, next_above(greatest)]))
        totals = np.append(0, np.column_stack([below, below + sizes]))
        keep = np.append(False, np.column_stack([keep, np.zeros_like(keep)]))
        # A gap that no value could lie in is dropped. The last bin that was found always stays.
        has_room = np.append(edges[:-1] < edges[1:], greatest[-1] < highest)
        has_room[-2] = True
        plan = Plan(edges[has_room], keep[has_room], limit, self._request.unit)
        in_bins = np.diff(totals, append=self._size)[has_room]
        return plan, Tally(in_bins, kept, nans=self._nans, is_sorted=True)

    def _holds(self, windows: np.ndarray) -> np.ndarray:
        """Which cells hold a rank of the `windows`, or a value within a rounding step of one."""
        first, last = self._counts.cumsum().searchsorted(windows).T
        if resolution := self._request.resolution:
            grid, cells = self._grid, self._cells
            lower = grid.starts(cells[first] // grid.parts)
            upper = grid.starts(cells[last] // grid.parts + 1)
            lower, upper = padded(lower, upper, resolution)
            # A further cell on each side shows that nothing else lies so near.
            first = np.minimum(first, cells.searchsorted(grid.cells(lower))) - 1
            last = np.maximum(last, cells.searchsorted(grid.cells(upper))) + 1
        is_wanted = np.zeros(self._cells.size, bool)
        for start, stop in zip(first.tolist(), (last + 1).tolist(), strict=True):
            is_wanted[max(start, 0) : stop] = True
        return is_wanted


def _grid_for(sample: np.ndarray, q: tuple[float, ...]) -> Grid:
    """If the sample has heavy ties, the commonest value of each cell is set apart."""
    # The grid reaches well beyond the quantiles, but an outlier would make its cells coarse.
    below, above = int(sample.size * min(q) / 4), int(sample.size * (1 - max(q)) / 4)
    grid = grid_over(sample[below : sample.size - above])
    if not np.any(sample[HEAVY_TIE:] == sample[:-HEAVY_TIE]):
        return grid
    values, counts = np.unique(sample, return_counts=True)
    values = values[counts.argsort()]
    ties = np.zeros(N_CELLS, sample.dtype)
    ties[grid.cells(values)] = values
    return grid._replace(ties=ties)
