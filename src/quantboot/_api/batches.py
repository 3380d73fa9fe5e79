"""Work through a batch a block of columns at a time, so that memory does not grow with it."""

import math
from collections.abc import Callable, Sequence
from functools import cache

import numpy as np

from quantboot._backends import HOST, Backend
from quantboot._ranks import window_width
from quantboot._ranks.draws import Noise
from quantboot._samples.arms import Arm, prepare
from quantboot._samples.base import Sample
from quantboot._select import reads_in_place
from quantboot._settings import Settings
from quantboot._threads import thread_map
from quantboot._types import Array, Fields

#: One of the functions in `_core.py`.
Algorithm = Callable[[Backend, Settings, Sequence[Sample | Arm], Sequence[Noise]], Fields]

# A table of `poisson` ranks takes as long as this many replicates. Short blocks let Ctrl-C in.
_POISSON_TABLE_COST = 2**15
_INTERLEAVED_COLUMNS = 16  # how many of them a block holds, however long they are


def in_blocks(
    algorithm: Algorithm,
    backend: Backend,
    settings: Settings,
    samples: Sequence[Sample | Arm],
    noise: Sequence[Noise],
) -> Fields:
    """The fields of ``algorithm``, each with the full shape ``(*batch, Q, K)``."""
    if backend is HOST:
        _keep_freed_memory()
    # Groups are sorted together, so they are prepared before they can be taken apart.
    samples = [
        prepare(backend, settings, [each])[0]
        if isinstance(each, Sample) and each.n_groups
        else each
        for each in samples
    ]
    batches = [_batch_shape(each) for each in samples]
    batch = np.broadcast_shapes(*batches) if any(batches) else ()
    wide = [each for each, own in zip(samples, batches, strict=True) if math.prod(own) > 1]
    cost = math.prod(batch) * max((_column_cost(settings, each) for each in wide), default=0)
    if cost <= backend.block_size or any(isinstance(x, Sample) and x.is_chunked for x in wide):
        fields = algorithm(backend, settings, samples, noise)
        rows = (*batch, len(settings.q))
        return {name: _broadcast(backend, array, rows) for name, array in fields.items()}

    # A single column that serves the whole batch is prepared only once.
    samples = [
        each if math.prod(own) > 1 else prepare(backend, settings, [each])[0]
        for each, own in zip(samples, batches, strict=True)
    ]
    axis = int(np.argmax(batch))
    step = max(1, int(backend.block_size * batch[axis] // cost))
    parts = [slice(at, min(at + step, batch[axis])) for at in range(0, batch[axis], step)]

    def work(part: slice) -> Fields:
        block = [_block(each, axis - len(batch), part) for each in samples]
        # A block of a batch with several axes may still be too large.
        fields = in_blocks(algorithm, backend, settings, block, noise)
        rows = (*batch[:axis], part.stop - part.start, *batch[axis + 1 :], len(settings.q))
        return {name: _broadcast(backend, array, rows) for name, array in fields.items()}

    if backend is HOST:
        return _join_on_threads(work, parts, axis)
    done = [work(part) for part in parts]
    return {name: backend.xp.concat([each[name] for each in done], axis=axis) for name in done[0]}


def _batch_shape(each: Sample | Arm) -> tuple[int, ...]:
    if isinstance(each, Sample):
        return each.shape[:-1]
    return (each.n_groups,) if each.n_groups else (1,) * len(each.sample.shape[:-1])


def _column_cost(settings: Settings, each: Sample | Arm) -> int:
    """Roughly, the most values that the work on one column holds at a time."""
    if isinstance(each, Arm):
        length, max_n = 0, each.max_n
    elif each.is_chunked:  # whose length may be unknown, and which is not cut anyway
        return 0
    else:
        length, max_n = each.shape[-1], each.max_total or each.shape[-1]
        if _is_interleaved(each, settings):
            length = min(length, int(HOST.block_size) // _INTERLEAVED_COLUMNS)
    ranks = settings.n_resamples
    if not 0 < ranks < math.inf:
        ranks = window_width(settings.q, max_n)
        ranks += _POISSON_TABLE_COST * (settings.method == "poisson")
    return max(length, len(settings.q) * int(ranks))


def _is_interleaved(sample: Sample, settings: Settings) -> bool:
    """Whether columns share cache lines and are read without a copy, and so best read together."""
    x = sample.values
    if not isinstance(x, np.ndarray) or len(sample.arrays) > 1 or sample.is_sorted:
        return False
    return abs(x.strides[-1]) > x.itemsize and reads_in_place(x, settings.q)


def _block(each: Sample | Arm, axis: int, part: slice) -> Sample | Arm:
    """A part along a batch axis, counted from the last. What broadcasts along it stays whole."""
    if isinstance(each, Arm):
        return each.take_groups(part) if axis == -1 and each.n_groups > 1 else each

    def cut(array: Array) -> Array:
        if array.ndim <= -axis or array.shape[axis - 1] == 1:
            return array
        return array[(..., part, *[slice(None)] * -axis)]

    return each.map(cut)


def _broadcast(backend: Backend, array: Array, rows: tuple[int, ...]) -> Array:
    if array.shape[:-1] == rows:
        return array
    view = backend.xp.broadcast_to(array, (*rows, array.shape[-1]))
    return backend.xp.asarray(view, copy=True)


@cache
def _keep_freed_memory() -> None:
    """glibc keeps up to twice the largest allocation that it has ever freed.

    Without this one, it hands a block's memory back to the system, and the next faults it in again.
    """
    np.empty(4 * int(HOST.block_size))


def _join_on_threads(work: Callable[[slice], Fields], parts: Sequence[slice], axis: int) -> Fields:
    """Write each part's fields straight into the result, which saves a copy of the replicates."""
    joined: Fields = {}

    def store(part: slice) -> None:
        for name, array in work(part).items():
            shape = (*array.shape[:axis], parts[-1].stop, *array.shape[axis + 1 :])
            # Two threads may get here at once, and setdefault lets only one of them win.
            if name not in joined:
                joined.setdefault(name, np.empty(shape, array.dtype))
            joined[name][(slice(None),) * axis + (part,)] = array

    thread_map(store, parts)
    return joined
