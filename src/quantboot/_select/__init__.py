"""Order statistics of unsorted arrays. This file chooses how they are found.

| Data                                 | How                                   | Where            |
|--------------------------------------|---------------------------------------|------------------|
| NumPy or CPU tensors, short          | Sort a copy                           | `ordered.py`     |
| The same, up to two million a column | Sort only a bracket at each quantile  | `bracket.py`     |
| Longer, memory maps, and Dask        | Find the brackets in counting passes  | `search.py`      |
| JAX                                  | Counting passes on a CPU, else a sort | `jax_windows.py` |
| Any other device                     | Its own sort                          | `SortSource`     |
"""

import mmap
from collections.abc import Sequence

import numpy as np

from quantboot._backends import HOST, Backend
from quantboot._compiled import kernel_path
from quantboot._ranks import rank_window
from quantboot._select.base import Request, Source
from quantboot._select.bracket import BracketSource, bracket_shares
from quantboot._select.dask import ChunkedArray
from quantboot._select.dtypes import SCANNABLE
from quantboot._select.ordered import HostSortSource
from quantboot._select.search import scan_arrays
from quantboot._select.sort import SortSource, to_sortable
from quantboot._threads import thread_count
from quantboot._types import Array

# Where another way becomes faster. Bracketing needs long columns, and enough values in all.
_MIN_TO_BRACKET = 2**11
_MAX_TO_BRACKET = 2**21
_MIN_VALUES_TO_BRACKET = 2**15
_MAX_QUANTILES_TO_BRACKET = 7
_MAX_SHARE_TO_BRACKET = 0.6
_MIN_TO_SCAN = 2**19
_MAX_QUANTILES_TO_SCAN_IN_NUMPY = 12
_MAX_SHARE_TO_SCAN = 0.4
_MIN_TO_SORT_ON_THREADS = 2**19


def first_pass(backend: Backend, arrays: Sequence[Array], request: Request) -> list[Source]:
    """A source for each array, whose observations lie along the last axis.

    The arrays come together so that Dask can serve them all in the same passes.
    """
    if backend is HOST:
        return host_sources(arrays, request)
    if backend.name == "jax":
        from quantboot._select.jax_windows import JaxSource

        return [JaxSource(backend, x, request) for x in arrays]
    if backend.synchronous:
        # NumPy can view the same memory, and selects far faster than PyTorch sorts.
        views = [backend.to_host(to_sortable(backend, x)) for x in arrays]
        return [_ViewSource(backend, each) for each in host_sources(views, request)]
    return [SortSource(backend, x, request) for x in arrays]


def kth_from_each_end(backend: Backend, x: Array, k: int) -> tuple[Array, Array]:
    """The k-th smallest and k-th largest along the last axis of values that hold no NaN."""
    n = x.shape[-1]
    if backend.synchronous or backend.name == "jax":
        (source,) = first_pass(backend, [x], Request((k / (n + 1), 1 - k / (n + 1))))
        ends = source.values_at(backend.indexes([[k], [n + 1 - k]]), span=1)
        return ends[..., 0, :], ends[..., 1, :]
    # A source would first look for NaN, which on a GPU takes launches of its own.
    ordered = backend.rows.sort(x)
    return ordered[..., k - 1 : k], ordered[..., n - k : n - k + 1]


class _ViewSource(Source):
    """A source over NumPy's view of another library's memory, which answers in that library."""

    def __init__(self, backend: Backend, on_host: Source) -> None:
        self.backend, self._on_host = backend, on_host
        self.size, self.max_n = self._from_host(on_host.size), on_host.max_n
        self.has_nan = self._from_host(on_host.has_nan)

    def values_at(self, ranks: Array, span: int) -> Array:
        return self._from_host(self._on_host.values_at(self.backend.to_host(ranks), span))

    def count_below(self, edges: Array) -> Array:
        return self._from_host(self._on_host.count_below(self.backend.to_host(edges)))

    def _from_host(self, x: Array) -> Array:
        return x if isinstance(x, int) else self.backend.xp.asarray(x, device=self.backend.device)


def host_sources(arrays: Sequence[Array | ChunkedArray], request: Request) -> list[Source]:
    """A source for each array, with the windows around `request.q` already found.

    Observations lie along the last axis, and masked entries are left out. Values come back in
    the array's `sortable_dtype`. Dask arrays share their passes.
    """
    to_scan = [at for at, x in enumerate(arrays) if _should_scan(x, request)]
    scanned = {}
    if to_scan:
        sources = scan_arrays([arrays[at] for at in to_scan], request)
        scanned = dict(zip(to_scan, sources, strict=True))
    return [scanned.get(at) or _order_a_copy(x, request) for at, x in enumerate(arrays)]


def reads_in_place(x: Array, q: tuple[float, ...]) -> bool:
    """Whether only a small part of each long column will be copied."""
    return x.dtype in SCANNABLE and len(q) <= _MAX_QUANTILES_TO_BRACKET and kernel_path() != "numpy"


def _should_scan(x: Array | ChunkedArray, request: Request) -> bool:
    if isinstance(x, ChunkedArray):
        return True
    n, n_quantiles = int(x.shape[-1]), len(request.q)
    if n < _MIN_TO_SCAN:
        return False
    if _is_mapped(x):
        return True
    if kernel_path() == "numpy":
        return n_quantiles <= _MAX_QUANTILES_TO_SCAN_IN_NUMPY
    if _can_bracket(x, request):
        return n > _MAX_TO_BRACKET
    first, last = rank_window(n, 0.5)
    return n_quantiles * (last - first) < _MAX_SHARE_TO_SCAN * n


def _can_bracket(x: Array, request: Request) -> bool:
    return (
        x.shape[-1] >= _MIN_TO_BRACKET
        and x.size >= _MIN_VALUES_TO_BRACKET
        and len(request.q) <= _MAX_QUANTILES_TO_BRACKET
        and not isinstance(x, np.ma.MaskedArray)
    )


def _order_a_copy(x: Array, request: Request) -> Source:
    n = x.shape[-1]
    if _can_bracket(x, request):
        shares = bracket_shares(n, request)
        if sum(high - low for low, high in shares) < _MAX_SHARE_TO_BRACKET:
            return BracketSource(x, request, shares)
    return HostSortSource(x, request, thread_count() if n >= _MIN_TO_SORT_ON_THREADS else 1)


def _is_mapped(x: object) -> bool:
    while isinstance(x, np.ndarray | memoryview):
        x = x.obj if isinstance(x, memoryview) else x.base
    return isinstance(x, mmap.mmap)
