"""The loops over every value: in the compiled kernel of src/kernel, or else in NumPy.

Values have a `SCANNABLE` dtype, and edges its sortable one. All paths give the same results.
"""

from typing import NamedTuple

import numpy as np

from quantboot._backends.numpy import compiled, scan_path
from quantboot._sources.dtypes import SCANNABLE, sortable_dtype, to_host_sortable

#: The kernel's number for each dtype that it reads.
DTYPES = {dtype: at for at, dtype in enumerate(SCANNABLE)}

# With more edges, a look-up table is faster than comparing with each. NumPy sorts instead.
_MAX_EDGES_TO_COMPARE = {"avx2": 15, "portable": 6, "numpy": 32}
_MIN_TO_LOOK_UP = 2**15  # From this many values on, the table repays the time to make it.
_MAX_EDGES_TO_LOOK_UP = 2**15

#: The kernel has this number too. The first cell and the last but one are unbounded, and the last
#: is for NaN.
N_CELLS = 2**15
# The kernel has this too. Without it, whole numbers would lie a power of two cells apart, and their
# counts would compete for the same few lines of the cache.
_SCALE = 0.7


class Grid(NamedTuple):
    """A rising map from values to cells, which takes a few instructions for each value.

    A cell is the leading bits of the float32 ``(value - origin) * _SCALE + offset``.
    So cells are even within about `offset` of the origin, and then widen, as a long tail needs.
    A grid that fits the data badly costs time, and never changes an answer.
    """

    origin: float
    offset: float
    #: How many bits are dropped, and what the remaining bits are in cell 0.
    shift: int
    first: int
    #: If not empty, a value for each cell. It splits the cell in three: below, at and above it.
    ties: np.ndarray = np.empty(0)

    @property
    def parts(self) -> int:
        return 3 if self.ties.size else 1

    def cells(self, values: np.ndarray) -> np.ndarray:
        distance = np.subtract(values, self.origin, dtype=np.float64) * _SCALE
        distance = distance.astype(np.float32) + np.float32(self.offset)
        cells = (distance.view(np.int32) >> self.shift).clip(self.first) - self.first
        cells = np.where(np.isnan(distance), N_CELLS - 1, np.minimum(cells, N_CELLS - 2))
        if not self.ties.size:
            return cells
        return 3 * cells + (values >= self.ties[cells]) + (values > self.ties[cells])

    def starts(self, cells: np.ndarray) -> np.ndarray:
        """Where bounded cells start before they are split, up to rounding, in float64."""
        distance = ((cells + self.first) << self.shift).astype(np.int32).view(np.float32)
        return (distance.astype(np.float64) - self.offset) / _SCALE + self.origin


def grid_over(points: np.ndarray) -> Grid:
    """A grid whose bounded cells span the finite ones of some sorted values."""
    finite = points[np.isfinite(points)]
    low, quartile, high = finite[[0, finite.size // 4, -1]].tolist() if finite.size else (0, 0, 0)
    span = min(max(_SCALE * (high - low), 1e-30), 1e30)
    offset = min(max(_SCALE * (quartile - low), span / 2**16), span)
    first, last = np.array([offset, offset + span], np.float32).view(np.int32).tolist()
    shift = ((last - first) // (N_CELLS - 8)).bit_length()
    return Grid(float(low), float(np.float32(offset)), shift, (first >> shift) - 2)


def count_and_keep(
    rows: np.ndarray, edges: np.ndarray, keep: np.ndarray, share: float
) -> tuple[np.ndarray, np.ndarray]:
    """For each row, how many values lie in each bin, and the values of the bins to `keep`.

    `rows` has shape ``(R, N)`` and any strides. `edges` and the counts have shape ``(R, E)``. Bin i
    holds the values from edge i up to, but not including, the next. Edges never fall, and start at
    the least value of the dtype, so only NaN has no bin. Each row of the second result starts with
    the kept values, in no order, and the shorter go on with junk. `share` guesses what part
    of a row is kept.
    """
    path, n = scan_path(), rows.shape[1]
    has_many_edges = keep.size > _MAX_EDGES_TO_COMPARE[path]
    if path == "numpy" or keep.size > _MAX_EDGES_TO_LOOK_UP:
        split = _by_sorting if has_many_edges else _by_comparing
        found = [split(row, own, keep) for row, own in zip(rows, edges, strict=True)]
        out = np.empty((len(rows), max(kept.size for _, kept in found)), edges.dtype)
        for row, (_, kept) in zip(out, found, strict=True):
            row[: kept.size] = kept
        return np.array([counts for counts, _ in found]), out

    look_up = has_many_edges and len(rows) == 1 and n * keep.size >= 16 * _MIN_TO_LOOK_UP
    arguments = DTYPES[rows.dtype], path == "avx2", rows, edges, keep
    capacity = min(n, int(1.5 * share * n) + 64)
    while True:  # The kernel drops what does not fit, and then a second try has room.
        out = np.empty((len(rows), capacity), edges.dtype)
        if look_up:
            counts: np.ndarray = np.zeros((1, 2 * keep.size), np.int64)
            compiled.look_up(*arguments, counts, out, grid_over(edges[0, 1:])[:4])
            counts = counts[:, : keep.size]
        else:
            counts = np.zeros(edges.shape, np.int64)
            compiled.compare(*arguments, counts, out)
        if (needed := max(counts.dot(keep).tolist())) <= capacity:
            return counts, out[:, :needed] if len(rows) == 1 else out
        capacity = needed


def histogram(values: np.ndarray, grid: Grid) -> np.ndarray:
    """How many of some 1-D values lie in each cell."""
    n_cells = grid.parts * N_CELLS
    if (path := scan_path()) == "numpy":
        return np.bincount(grid.cells(values), minlength=n_cells)
    counts = np.zeros(n_cells, np.int64)
    arguments = DTYPES[values.dtype], path == "avx2", values[None], grid[:4], grid.ties
    compiled.histogram(*arguments, counts)
    return counts


def values_in_cells(values: np.ndarray, grid: Grid, keep: np.ndarray) -> np.ndarray:
    """Those of some 1-D values whose cell has its flag set in `keep`."""
    if (path := scan_path()) == "numpy":
        return to_host_sortable(values[keep[grid.cells(values)]])
    out = np.empty(values.size, sortable_dtype(values.dtype))
    arguments = DTYPES[values.dtype], path == "avx2", values[None], grid[:4], grid.ties
    return out[: compiled.keep_cells(*arguments, keep, out)]


def _by_comparing(
    row: np.ndarray, edges: np.ndarray, keep: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    row = to_host_sortable(row)
    counts, wanted = np.zeros(edges.size, np.int64), np.zeros(row.size, bool)
    for at, edge in enumerate(edges):
        reached = row >= edge
        counts[at] = np.count_nonzero(reached)
        if keep[at] != (at > 0 and keep[at - 1]):  # Keeping starts or stops at this edge.
            wanted ^= reached
    counts[:-1] -= counts[1:]
    return counts, row.compress(wanted)


def _by_sorting(
    row: np.ndarray, edges: np.ndarray, keep: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    ordered = np.sort(to_host_sortable(row[row == row]))
    counts = np.diff(ordered.searchsorted(edges), append=ordered.size)
    return counts, ordered[keep.repeat(counts)]
