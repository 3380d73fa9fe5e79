"""Order a copy of the data: all of it, or only the windows around the quantiles."""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from quantboot._ranks.support import rank_window
from quantboot._select.base import Request, Selector
from quantboot._select.dtypes import extremes, round_up, sortable_dtype, to_sortable
from quantboot._threads import thread_map
from quantboot._types import Array


class SortSelector(Selector):
    """Sorts a copy of each column, on `threads` threads."""

    def __init__(self, x: Array, request: Request, threads: int = 1) -> None:
        self._copy(x, request)
        if threads == 1:
            self._ordered.sort()
            return
        ends = [x.shape[-1] * part // threads for part in range(threads + 1)]
        partition(self._ordered, ends[1:-1])
        thread_map(np.ndarray.sort, [self._ordered[..., a:b] for a, b in pairwise(ends)])

    def _copy(self, x: Array, request: Request) -> None:
        """Copy the values so that the missing ones will sort last, and count the others."""
        mask = None
        if isinstance(x, np.ma.MaskedArray):
            x, mask = x.data, np.ma.getmaskarray(x)
        if x.dtype.kind == "m":
            x = to_sortable(x, request.unit)
        self._ordered = values = np.array(x, sortable_dtype(x.dtype), order="C")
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
            self.size, self.max_n = common_size(x.shape[-1] - _count(missing))
        if not x.shape[-1]:
            self._ordered = np.zeros((*x.shape[:-1], 1), values.dtype)

    def values_at(self, ranks: Array, span: int) -> Array:
        return _gather(self._ordered, ranks)

    def count_below(self, edges: Array) -> Array:
        ordered = self._ordered
        batch = np.broadcast_shapes(ordered.shape[:-1], edges.shape[:-2])
        edges, too_high = round_up(edges, ordered.dtype)
        ordered = np.broadcast_to(ordered, (*batch, ordered.shape[-1]))
        edges = np.broadcast_to(edges, (*batch, *edges.shape[-2:]))
        counts = np.empty(edges.shape, np.int64)
        for column in np.ndindex(batch):
            counts[column] = ordered[column].searchsorted(edges[column])
        return np.where(too_high, self.size, np.minimum(counts, self.size))


class PartitionSelector(SortSelector):
    """Orders only the windows around the quantiles, and sorts the rest if it is ever read."""

    def __init__(self, x: Array, request: Request) -> None:
        self._copy(x, request)
        fewest = self.size if isinstance(self.size, int) else int(self.size.min())
        #: The ranks that are in order for each quantile, or None once all are.
        self._windows: list[tuple[int, int]] | None
        self._windows = windows = [rank_window(max(self.max_n, 1), q) for q in request.q]
        if fewest < self.max_n:
            for row, q in enumerate(request.q):
                windows[row] = rank_window(max(fewest, 1), q)[0], windows[row][1]
        sort_windows(self._ordered, windows)

    def values_at(self, ranks: Array, span: int) -> Array:
        if self._windows and not _are_inside(ranks, self._windows):
            self._sort()
        return _gather(self._ordered, ranks)

    def count_below(self, edges: Array) -> Array:
        if self._windows:
            self._sort()
        return super().count_below(edges)

    def _sort(self) -> None:
        self._ordered = np.sort(self._ordered)  # a copy, as another thread may be reading
        self._windows = None


def sort_windows(x: Array, windows: Sequence[tuple[int, int]]) -> None:
    """Put the values from the first to the last rank of each window in their places."""
    if len(windows) == 1:  # the usual case, in the fewest steps
        first, last = windows[0]
        if first + last > x.shape[-1]:
            x.partition(first - 1)
            x[..., first - 1 :].partition(last - first)
        else:
            x.partition(last - 1)
            x[..., :last].partition(first - 1)
    else:
        partition(x, [rank - 1 for window in windows for rank in window])
    for first, last in windows:
        x[..., first - 1 : last].sort()


def partition(x: Array, positions: Sequence[int]) -> None:
    """Put each position's value in place. NumPy vectorises only a single-position partition."""
    if not positions:
        return
    split = min(positions, key=lambda position: abs(2 * position - x.shape[-1]))
    x.partition(split)
    partition(x[..., :split], [p for p in positions if p < split])
    partition(x[..., split + 1 :], [p - split - 1 for p in positions if p > split])


def common_size(sizes: Array) -> tuple[Array | int, int]:
    """A selector's `size` and `max_n`, from the size of each column."""
    most = int(sizes.max(initial=0))
    return (most if np.all(sizes == most) else sizes[..., None, None]), most


def _count(flags: Array) -> Array:
    # Summing bytes into a narrow total vectorises, which counting along an axis does not.
    total = np.uint16 if flags.shape[-1] < 2**16 else np.int64
    return flags.view(np.uint8).sum(axis=-1, dtype=total).astype(np.int64)


def _are_inside(ranks: Array, windows: list[tuple[int, int]]) -> bool:
    if ranks.shape[-2] != len(windows):
        return False
    for at, (first, last) in enumerate(windows):
        row = ranks[..., at, :]
        if row.size and (row.item(row.argmin()) < first or row.item(row.argmax()) > last):
            return False
    return True


def _gather(ordered: Array, ranks: Array) -> Array:
    # Ranks are in range already, and clipping them is twice as fast as checking them.
    if ranks.ndim == 2:
        return ordered.take(ranks - 1, axis=-1, mode="clip")
    starts = np.arange(-1, ordered.size - 1, ordered.shape[-1])
    return ordered.take(ranks + starts.reshape(*ordered.shape[:-1], 1, 1), mode="clip")
