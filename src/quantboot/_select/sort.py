"""The plain way to find order statistics, on any device: sort, and read."""

from functools import cached_property
from typing import Any

from quantboot._backends import HOST, Backend
from quantboot._select import dtypes
from quantboot._select.base import Request, Source
from quantboot._types import Array


class SortSource(Source):
    def __init__(self, backend: Backend, x: Array, request: Request) -> None:
        self.backend = backend
        self._values = to_sortable(backend, x)
        self.size = self.max_n = x.shape[-1]
        if not backend.is_float(self._values):
            return
        is_nan = backend.xp.isnan(self._values)
        if request.omit_nan:
            n_missing = backend.rows.count(is_nan)[..., None]
            self.size, self.has_nan = x.shape[-1] - n_missing, n_missing > 0
        else:
            self.has_nan = backend.rows.any(is_nan)[..., None]

    @cached_property
    def _ordered(self) -> Array:
        rows, x = self.backend.rows, self._values
        return rows.sort_with_nan(x) if self.backend.is_float(x) else rows.sort(x)

    def release(self) -> None:
        vars(self).pop("_ordered", None)

    def values_at(self, ranks: Array, span: int) -> Array:
        return gather_by_quantile(self.backend, self._ordered, ranks - 1)

    def count_below(self, edges: Array) -> Array:
        return search_by_quantile(self.backend, self.backend.reals(self._ordered), edges)


def to_sortable(backend: Backend, x: Array, unit: Any = None) -> Array:
    """The same numbers in a dtype that can be sorted and subtracted. Durations count in `unit`."""
    xp = backend.xp
    if backend is HOST:
        return dtypes.to_sortable(x, unit)
    if x.dtype == xp.bool:
        return xp.astype(x, xp.int8)
    if backend.is_float(x) and xp.finfo(x.dtype).bits < 32:
        return xp.astype(x, xp.float32)
    return x


def gather_by_quantile(backend: Backend, table: Array, positions: Array) -> Array:
    """Read ``(*batch, N)`` at 0-based positions of shape ``(Q, K)`` or ``(*batch, Q, K)``."""
    *batch, rows, width = positions.shape
    found = backend.rows.gather(table, backend.xp.reshape(positions, (*batch, rows * width)))
    return backend.xp.reshape(found, (*found.shape[:-1], rows, width))


def search_by_quantile(backend: Backend, table: Array, values: Array) -> Array:
    """How many entries of a sorted ``(*batch, N)`` lie below values of shape ``(..., Q, K)``."""
    *batch, rows, width = values.shape
    flat = backend.xp.reshape(values, (*batch, rows * width))
    found = backend.rows.searchsorted(table, flat, "left")
    return backend.xp.reshape(found, (*found.shape[:-1], rows, width))
