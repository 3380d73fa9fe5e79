"""Sort by group and then by value."""

from itertools import pairwise

import numpy as np

from quantboot._backends import HOST, Backend
from quantboot._threads import thread_map
from quantboot._types import Array

# Rows that are put in order of group together. They fit in the processor's cache.
_BLOCK = 2**17
# A group of this length repays a call of its own. Shorter ones of one length are sorted together.
_LONG = 512
_FEW_CODES = 12
_VALUES_A_TASK = 2**18


def sort_groups(
    backend: Backend, groups: Array, n_groups: int, values: Array, counts: Array = None
) -> tuple[Array, Array, Array]:
    """Where each group starts and the last ends, and the `values` and any `counts` in order.

    `groups` are codes below `n_groups`, and the values hold no NaN. The inputs are not changed.
    """
    arrays = [values] if counts is None else [values, counts]
    if backend is HOST:
        starts, arrays = _gather_groups(groups, n_groups, arrays)
        _sort_each_group(starts, arrays)
    else:
        xp, rows = backend.xp, backend.rows
        order = xp.argsort(values, stable=False)
        order = rows.gather(order, xp.argsort(rows.gather(groups, order), stable=True))
        edges = backend.arange(0, n_groups + 1)
        starts = rows.searchsorted(rows.gather(groups, order), edges, "left")
        arrays = [rows.gather(array, order) for array in arrays]
    return starts, arrays[0], None if counts is None else arrays[1]


def count_codes(codes: Array, bound: int) -> Array:
    """As `numpy.bincount`, which is slow where the same few codes keep coming."""
    if bound <= _FEW_CODES and codes.itemsize == 1:
        return np.array([np.count_nonzero(codes == code) for code in range(bound)])
    return np.bincount(codes, minlength=bound)


def _sort_each_group(starts: Array, arrays: list[Array]) -> None:
    """In place, and by the first array."""
    lengths = np.diff(starts)

    def sort_long(chosen: Array) -> None:
        for start, stop in zip(starts[chosen].tolist(), starts[chosen + 1].tolist(), strict=True):
            _sort_rows([array[start:stop] for array in arrays])

    def sort_short(chosen: Array) -> None:
        places = starts[chosen, None] + np.arange(lengths[chosen[0]])
        rows = [array.take(places) for array in arrays]
        _sort_rows(rows)
        for array, ordered in zip(arrays, rows, strict=True):
            array[places] = ordered

    (long,) = np.nonzero(lengths >= _LONG)
    thread_map(sort_long, _runs(long, starts[long] // _VALUES_A_TASK))
    (short,) = np.nonzero((lengths > 1) & (lengths < _LONG))
    short = short[np.argsort(lengths[short])]
    threads = None if starts[-1] > _VALUES_A_TASK else 1
    thread_map(sort_short, _runs(short, lengths[short]), threads)


def _gather_groups(groups: Array, n_groups: int, arrays: list[Array]) -> tuple[Array, list[Array]]:
    """A counting sort. Each block of rows is copied to its own places in the groups."""
    step = max(_BLOCK, 16 * n_groups)
    blocks = [slice(at, at + step) for at in range(0, max(groups.size, 1), step)]
    lengths = np.array(thread_map(lambda b: count_codes(groups[b], n_groups), blocks))
    starts = np.cumulative_sum(lengths.sum(axis=0), include_initial=True)
    # Where each block's share of each group goes.
    firsts = starts[:-1] + lengths.cumsum(axis=0) - lengths
    gathered = [np.empty_like(array) for array in arrays]
    (used,) = np.nonzero(np.diff(starts))

    def move_by_sorting(number: int) -> None:
        block, own = blocks[number], lengths[number]
        order = _order(groups[block], n_groups)
        places = (firsts[number] - own.cumsum() + own).repeat(own) + np.arange(order.size)
        for source, target in zip(arrays, gathered, strict=True):
            target[places] = source[block].take(order)

    def move_by_comparing(number: int) -> None:
        block = blocks[number]
        for group in used.tolist():
            (rows,), first = np.nonzero(groups[block] == group), firsts[number, group]
            for source, target in zip(arrays, gathered, strict=True):
                source[block].take(rows, out=target[first : first + rows.size], mode="clip")

    move = move_by_comparing if used.size <= _FEW_CODES else move_by_sorting
    thread_map(move, range(len(blocks)))
    return starts, gathered


def _order(groups: Array, n_groups: int) -> Array:
    """An argsort. Sorting each code together with its position is vectorised, and so quicker."""
    bits = groups.size.bit_length()
    dtype = np.uint32 if n_groups << bits <= 2**32 else np.uint64
    keys = groups.astype(dtype) << dtype(bits) | np.arange(groups.size, dtype=dtype)
    keys.sort()
    return (keys & dtype((1 << bits) - 1)).astype(np.intp)


def _sort_rows(arrays: list[Array]) -> None:
    """Sort the first array in place along its last axis, and move any other's entries with it."""
    if len(arrays) == 1:
        arrays[0].sort()
        return
    order = arrays[0].argsort()
    for array in arrays:
        array[...] = np.take_along_axis(array, order, axis=-1)


def _runs(items: Array, keys: Array) -> list[Array]:
    """The `items`, cut wherever their `keys` change."""
    edges = [0, *(np.flatnonzero(np.diff(keys)) + 1).tolist(), items.size]
    return [items[start:stop] for start, stop in pairwise(edges) if stop > start]
