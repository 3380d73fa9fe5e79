"""Operations along the last axis that the standard lacks, or that a library can do faster."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

import numpy as np

from quantboot._backends.elementwise import elementwise
from quantboot._types import Array

if TYPE_CHECKING:
    from quantboot._backends.generic import Backend


class Rows:
    """Each method works on the last axis of its arguments, and broadcasts their other axes.

    These are written in the array API standard. An override must return the same values.
    """

    def __init__(self, backend: Backend) -> None:
        self.backend = backend

    def broadcast(self, *arrays: Array) -> list[Array]:
        """The arrays with the same leading axes. Each keeps its own last axis."""
        if len({tuple(array.shape[:-1]) for array in arrays}) == 1:
            return list(arrays)
        rows = np.broadcast_shapes(*(array.shape[:-1] for array in arrays))
        return [self.backend.xp.broadcast_to(array, (*rows, array.shape[-1])) for array in arrays]

    def count(self, flags: Array) -> Array:
        """How many flags are set, on a last axis of length 1."""
        xp = self.backend.xp
        return xp.sum(xp.astype(flags, xp.int8), axis=-1, dtype=self.backend.index, keepdims=True)

    def any(self, flags: Array) -> Array:
        """Whether a flag is set, on a last axis of length 1."""
        return self.backend.xp.any(flags, axis=-1, keepdims=True)

    def sum_of_squares(self, x: Array) -> Array:
        """On a last axis of length 1."""
        return self.backend.xp.sum(x * x, axis=-1, keepdims=True)

    def sum_down(self, x: Array) -> Array:
        """Running totals from row to row, along the axis before the last."""
        return self.backend.xp.cumulative_sum(x, axis=-2)

    def sort(self, x: Array) -> Array:
        """A sorted copy of values that hold no NaN."""
        return self.backend.xp.sort(x, axis=-1, stable=False)

    def sort_with_nan(self, x: Array) -> Array:
        """A sorted copy of floats, in which NaN has become infinity."""
        return self.sort(nan_to_inf(self.backend, x))

    def matmul(self, first: Array, second: Array) -> Array:
        """``first @ second``, for stacks of small matrices."""
        return first @ second

    def gather(self, table: Array, positions: Array) -> Array:
        """The entries at 0-based `positions`, which must be in range."""
        if positions.ndim == 1:
            return self.backend.xp.take(table, positions, axis=table.ndim - 1)
        return self.backend.xp.take_along_axis(*self.broadcast(table, positions), axis=-1)

    def searchsorted(self, table: Array, values: Array, side: str) -> Array:
        """As `numpy.searchsorted`, in each row of `table`."""
        backend, xp = self.backend, self.backend.xp
        if table.ndim == 1:
            return backend.indexes(xp.searchsorted(table, values, side=side))
        table, values = self.broadcast(table, values)
        width = table.shape[-1]
        found = xp.zeros_like(values, dtype=backend.index)
        for bit in reversed(range(width.bit_length())):
            further = found + backend.clip(width - found, most=1 << bit)
            probe = self.gather(table, further - 1)
            found = xp.where(probe < values if side == "left" else probe <= values, further, found)
        return found

    def vecdot(self, first: Array, second: Array) -> Array:
        """The sum of the products, on a last axis of length 1."""
        return self.backend.xp.sum(first * second, axis=-1, keepdims=True)

    def inverse_cdf(self, outcomes: Array, cdf: Array, probability: Array) -> Array:
        """The first of the positive `outcomes` at which a CDF that ends at 1 exceeds each draw."""
        return self.gather(outcomes, self.searchsorted(cdf, probability, "right"))


@elementwise
def nan_to_inf(backend: Backend, x: Array) -> Array:
    """Where a sort puts NaN depends on the library, and in some on its sign."""
    return backend.xp.where(backend.xp.isnan(x), math.inf, x)
