"""Choose how to read arrays in host memory: sort, partition, bracket or scan them."""

import mmap
from collections.abc import Sequence

import numpy as np

from quantboot._compiled import kernel_path
from quantboot._ranks.support import rank_window
from quantboot._select.base import Request, Selector
from quantboot._select.bracket import BracketSelector, bracket_shares
from quantboot._select.dask import ChunkedArray
from quantboot._select.dtypes import SCANNABLE
from quantboot._select.ordered import HostSortSelector, PartitionSelector
from quantboot._select.search import scan_arrays
from quantboot._threads import thread_count
from quantboot._types import Array

# Where another way becomes faster. Bracketing needs long columns, and enough values in all.
_MIN_TO_PARTITION = 2**12
_MAX_TO_PARTITION = 2**16
_MIN_TO_BRACKET = 2**11
_MAX_TO_BRACKET = 2**21
_MIN_VALUES_TO_BRACKET = 2**15
_MAX_QUANTILES_TO_BRACKET = 7
_MAX_SHARE_TO_BRACKET = 0.6
_MIN_TO_SCAN = 2**19
_MAX_QUANTILES_TO_SCAN_IN_NUMPY = 12
_MAX_SHARE_TO_SCAN = 0.4
_MIN_TO_SORT_ON_THREADS = 2**19


def first_pass(arrays: Sequence[Array | ChunkedArray], request: Request) -> list[Selector]:
    """A selector for each array, with the windows around `request.q` already found.

    Observations lie along the last axis, and masked entries are left out. Values come back in
    the array's `sortable_dtype`. Dask arrays share their passes.
    """
    to_scan = [at for at, x in enumerate(arrays) if _should_scan(x, request)]
    scanned = {}
    if to_scan:
        selectors = scan_arrays([arrays[at] for at in to_scan], request)
        scanned = dict(zip(to_scan, selectors, strict=True))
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


def _order_a_copy(x: Array, request: Request) -> Selector:
    n = x.shape[-1]
    if x.ndim == len(request.q) == 1 and _MIN_TO_PARTITION <= n < _MAX_TO_PARTITION:
        return PartitionSelector(x, request)
    if _can_bracket(x, request):
        shares = bracket_shares(n, request)
        if sum(high - low for low, high in shares) < _MAX_SHARE_TO_BRACKET:
            return BracketSelector(x, request, shares)
    return HostSortSelector(x, request, thread_count() if n >= _MIN_TO_SORT_ON_THREADS else 1)


def _is_mapped(x: object) -> bool:
    while isinstance(x, np.ndarray | memoryview):
        x = x.obj if isinstance(x, memoryview) else x.base
    return isinstance(x, mmap.mmap)
