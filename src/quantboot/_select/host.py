"""Choose how to read arrays in host memory: sort them, partition them or scan them."""

import mmap
from collections.abc import Sequence

import numpy as np

from quantboot._select.base import Request, Selector
from quantboot._select.dask import ChunkedArray
from quantboot._select.partition import PartitionSelector, SortSelector
from quantboot._select.search import scan_arrays
from quantboot._threads import thread_count
from quantboot._types import Array

# Lengths of a column, and numbers of quantiles, at which another way becomes faster.
_MIN_TO_PARTITION = 2**13
_MAX_QUANTILES_TO_PARTITION = 4
_MIN_TO_SCAN = 2**19
_MAX_QUANTILES_TO_SCAN = 12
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


def _should_scan(x: Array | ChunkedArray, request: Request) -> bool:
    if isinstance(x, ChunkedArray):
        return True
    if x.shape[-1] < _MIN_TO_SCAN:
        return False
    return len(request.q) <= _MAX_QUANTILES_TO_SCAN or _is_mapped(x)


def _order_a_copy(x: Array, request: Request) -> Selector:
    n = x.shape[-1]
    if n >= _MIN_TO_PARTITION and len(request.q) <= _MAX_QUANTILES_TO_PARTITION:
        return PartitionSelector(x, request)
    return SortSelector(x, request, thread_count() if n >= _MIN_TO_SORT_ON_THREADS else 1)


def _is_mapped(x: object) -> bool:
    while isinstance(x, np.ndarray | memoryview):
        x = x.obj if isinstance(x, memoryview) else x.base
    return isinstance(x, mmap.mmap)
