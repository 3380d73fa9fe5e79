"""Order statistics of unsorted data. This file chooses how they are found.

| Data                                  | How                                   | Where     |
|---------------------------------------|---------------------------------------|-----------|
| NumPy, memory maps, Dask, CPU tensors | Sort, bracket or scan, by size        | `host.py` |
| JAX                                   | Counting passes on a CPU, else a sort | `jax.py`  |
| Any other device                      | Its own sort                          | `sort.py` |
"""

from collections.abc import Sequence

from quantboot._backends import HOST, Backend
from quantboot._select import host
from quantboot._select.base import Request, Selector
from quantboot._select.sort import SortSelector, to_sortable
from quantboot._select.tails import host_kth_from_each_end
from quantboot._types import Array

__all__ = ["Request", "Selector", "first_pass", "kth_from_each_end"]


def first_pass(backend: Backend, arrays: Sequence[Array], request: Request) -> list[Selector]:
    """A selector for each array, whose observations lie along the last axis.

    The arrays come together so that Dask can serve them all in the same passes.
    """
    if backend is HOST:
        return host.first_pass(arrays, request)
    if backend.name == "jax":
        from quantboot._select.jax import JaxSelector

        return [JaxSelector(backend, x, request) for x in arrays]
    if backend.synchronous:
        # NumPy can view the same memory, and selects far faster than PyTorch sorts.
        views = [backend.to_host(to_sortable(backend, x)) for x in arrays]
        return [_ViewSelector(backend, each) for each in host.first_pass(views, request)]
    return [SortSelector(backend, x, request) for x in arrays]


def kth_from_each_end(backend: Backend, x: Array, k: int) -> tuple[Array, Array]:
    """The k-th smallest and k-th largest along the last axis of values that hold no NaN."""
    last = x.shape[-1] - k
    if backend.name == "jax":
        from quantboot._select.jax import JaxSelector, should_select

        if should_select(x, ranks := backend.indexes([[k], [last + 1]]), span=1):
            ends = JaxSelector(backend, x, Request(())).values_at(ranks, span=1)
            return ends[..., 0, :], ends[..., 1, :]
    if backend.synchronous:
        ends = host_kth_from_each_end(backend.to_host(x), k)
        ends = backend.xp.asarray(ends, device=backend.device)
        return ends[..., :1], ends[..., 1:]
    ordered = backend.rows.sort(x)
    return ordered[..., k - 1 : k], ordered[..., last : last + 1]


class _ViewSelector(Selector):
    """A selector over NumPy's view of another library's memory, which answers in that library."""

    def __init__(self, backend: Backend, on_host: Selector) -> None:
        self.backend, self._on_host = backend, on_host
        self.size, self.max_n = self._from_host(on_host.size), on_host.max_n
        self.has_nan = self._from_host(on_host.has_nan)

    def values_at(self, ranks: Array, span: int) -> Array:
        return self._from_host(self._on_host.values_at(self.backend.to_host(ranks), span))

    def count_below(self, edges: Array) -> Array:
        return self._from_host(self._on_host.count_below(self.backend.to_host(edges)))

    def _from_host(self, x: Array) -> Array:
        return x if isinstance(x, int) else self.backend.xp.asarray(x, device=self.backend.device)
