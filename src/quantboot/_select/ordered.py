"""Order a copy of the data: all of it, or only the parts that are read."""

import threading
from bisect import bisect_right
from collections.abc import Collection
from itertools import pairwise

import numpy as np

from quantboot._backends import HOST
from quantboot._sources import Request, Source
from quantboot._sources.dtypes import (
    extremes,
    round_up,
    sortable_dtype,
    to_host_sortable,
)
from quantboot._types import Array, Size

_MAX_RANGES = 6  # For more ranges than this, one sort is faster than their partitions.
_MIN_TO_PARTITION = 2**11


class HostSortSource(Source):
    """Orders a copy of each column, as far as it is read."""

    def __init__(self, x: np.ndarray, request: Request) -> None:
        # The values are copied so that the missing ones will sort last.
        mask: np.ndarray | None = None
        if isinstance(x, np.ma.MaskedArray):
            x, mask = x.data, np.ma.getmaskarray(x)
        if x.dtype.kind == "m":
            x = to_host_sortable(x, request.unit)
        values = np.array(x, sortable_dtype(x.dtype), order="C")
        self.size = self.max_n = x.shape[-1]

        missing = mask
        if mask is not None:
            np.putmask(values, mask, extremes(values.dtype)[1])
        # `argmax` stops at the first NaN, and costs less than any other way to look for one.
        if values.size and (greatest := values.item(values.argmax())) != greatest:
            nan = np.isnan(values)
            self.has_nan = nan.any(axis=-1)[..., None, None]
            missing = nan if mask is None else nan | mask
        if missing is not None:
            self.size, self.max_n = common_size(x.shape[-1] - HOST.rows.count(missing)[..., 0])
        if not x.shape[-1]:
            values = np.zeros((*x.shape[:-1], 1), values.dtype)

        self._values = PartlySorted(values)

    def values_at(self, ranks: np.ndarray, span: int) -> np.ndarray:
        if self._values.size < _MIN_TO_PARTITION or not ranks.size:
            ordered = self._values.sorted()
        else:
            first, last = row_windows(ranks).T
            ordered = self._values.sort_between(first - 1, last)
        # Ranks are in range already, and clipping them is twice as fast as checking them.
        if ranks.ndim == 2:
            return ordered.take(ranks - 1, axis=-1, mode="clip")
        starts = np.arange(-1, ordered.size - 1, ordered.shape[-1])
        return ordered.take(ranks + starts.reshape(*ordered.shape[:-1], 1, 1), mode="clip")

    def count_below(self, edges: np.ndarray) -> np.ndarray:
        ordered = self._values.sorted()
        edges, too_high = round_up(edges, ordered.dtype)
        if ordered.ndim == 1:
            counts: np.ndarray = ordered.searchsorted(edges)
        else:
            batch = np.broadcast_shapes(ordered.shape[:-1], edges.shape[:-2])
            ordered = np.broadcast_to(ordered, (*batch, ordered.shape[-1]))
            edges = np.broadcast_to(edges, (*batch, *edges.shape[-2:]))
            counts = np.empty(edges.shape, np.int64)
            for column in np.ndindex(batch):
                counts[column] = ordered[column].searchsorted(edges[column])
        return np.where(too_high, self.size, np.minimum(counts, self.size))


class PartlySorted:
    """Rows that are put in order only where they are read. Threads may share them."""

    def __init__(self, values: np.ndarray, *, is_sorted: bool = False) -> None:
        """With `is_sorted`, they are left as they are."""
        self._values, self.size = values, values.shape[-1]
        self._lock = threading.Lock()
        #: Each value before one of these positions is at most each value from there on.
        self._splits = [0, self.size]
        #: The splits from which the values are in order up to the next.
        self._sorted_from: set[int] = {0} if is_sorted else set()

    def sort_between(self, starts: Collection[int], stops: Collection[int]) -> np.ndarray:
        """The values, in which each range of positions holds what it would after a sort."""
        with self._lock:
            if len(starts) > _MAX_RANGES or self.size < _MIN_TO_PARTITION:
                starts, stops = [0], [self.size]
            for start, stop in zip(starts, stops, strict=True):
                self._sort(max(int(start), 0), min(int(stop), self.size))
        return self._values

    def sorted(self) -> np.ndarray:
        return self.sort_between([0], [self.size])

    def unordered(self) -> np.ndarray:
        with self._lock:
            return self._values.copy()

    def _sort(self, start: int, stop: int) -> None:
        # The first partition should leave the shorter part for the second.
        for position in (start, stop) if start + stop > self.size else (stop, start):
            at = bisect_right(self._splits, position)
            before = self._splits[at - 1]
            if before < position and before not in self._sorted_from:
                self._values[..., before : self._splits[at]].partition(position - before)
                self._splits.insert(at, position)
        for before, after in pairwise(self._splits):
            if before < stop and after > start and before not in self._sorted_from:
                self._values[..., before:after].sort()
                self._sorted_from.add(before)


def common_size(sizes: Array) -> tuple[Size, int]:
    """A source's `size` and `max_n`, from the size of each column."""
    most = int(np.max(sizes, initial=0))
    return (most if np.all(sizes == most) else sizes[..., None, None]), most


def row_windows(ranks: np.ndarray) -> np.ndarray:
    """The first and last rank in each row of ``(..., Q, K)`` ranks, with shape ``(Q, 2)``."""
    others = (*range(ranks.ndim - 2), -1)
    return np.array([ranks.min(others), ranks.max(others)]).T
