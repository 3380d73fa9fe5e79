"""A rising map from values to cells, which takes a few instructions for each value."""

from typing import NamedTuple

import numpy as np

from quantboot._types import Array

#: As in the kernel. The first cell and the last but one are unbounded, and the last is for NaN.
N_CELLS = 2**15


class Grid(NamedTuple):
    """A cell is the leading bits of the float32 ``value - origin + offset``.

    So cells are even within about `offset` of the origin, and then widen, as a long tail needs.
    A grid that fits the data badly costs time, and never changes an answer.
    """

    origin: float
    offset: float
    #: How many bits are dropped, and what the remaining bits are in cell 0.
    shift: int
    first: int

    def cells(self, values: Array) -> Array:
        distance = np.subtract(values, self.origin, dtype=np.float64).astype(np.float32)
        distance += np.float32(self.offset)
        cells = (distance.view(np.int32) >> self.shift).clip(self.first) - self.first
        return np.where(np.isnan(distance), N_CELLS - 1, np.minimum(cells, N_CELLS - 2))

    def starts(self, cells: Array) -> Array:
        """Where bounded cells start, up to rounding, in float64."""
        distance = ((cells + self.first) << self.shift).astype(np.int32).view(np.float32)
        return distance.astype(np.float64) - self.offset + self.origin


def grid_over(points: Array) -> Grid:
    """A grid whose bounded cells span the finite ones of some sorted values."""
    finite = points[np.isfinite(points)]
    low, quartile, high = finite[[0, finite.size // 4, -1]].tolist() if finite.size else (0, 0, 0)
    span = min(max(high - low, 1e-30), 1e30)
    offset = min(max(quartile - low, span / 2**16), span)
    first, last = np.array([offset, offset + span], np.float32).view(np.int32).tolist()
    shift = ((last - first) // (N_CELLS - 8)).bit_length()
    return Grid(float(low), float(np.float32(offset)), shift, (first >> shift) - 2)
