"""Work through a batch a block of columns at a time, so that memory does not grow with it."""

import math
from collections.abc import Callable, Sequence
from functools import cache, partial

import numpy as np

from quantboot._backends import HOST, Backend
from quantboot._ranks.draws import Noise
from quantboot._ranks.support import window_width
from quantboot._samples.arms import Arm, prepare
from quantboot._samples.base import Sample
from quantboot._select.host import reads_in_place
from quantboot._settings import Settings
from quantboot._threads import thread_map
from quantboot._types import Array, Fields

#: One of the functions in `_core.py`.
Algorithm = Callable[[Backend, Settings, Sequence[Sample | Arm], Sequence[Noise]], Fields]

# A table of `poisson` ranks takes as long as this many replicates. Short blocks let Ctrl-C in.
_POISSON_TABLE_COST = 2**15
_INTERLEAVED_COLUMNS = 16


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
    wide = [each for each in samples if isinstance(each, Sample) and len(each.shape) > 1]
    batch = np.broadcast_shapes(*(sample.shape[:-1] for sample in wide)) if wide else ()
    wide = [sample for sample in wide if math.prod(sample.shape[:-1]) > 1]
    size = math.prod(batch) * _column_cost(settings, wide) if wide else 0
    if size <= backend.block_size or any(sample.is_chunked for sample in wide):
        fields = algorithm(backend, settings, samples, noise)
        rows = (*batch, len(settings.q))
        return {name: _broadcast(backend, array, rows) for name, array in fields.items()}

    # A single column that serves the whole batch is prepared only once.
    samples = [each if each in wide else prepare(backend, settings, [each])[0] for each in samples]
    axis = int(np.argmax(batch))
    step = max(1, int(backend.block_size * batch[axis] // size))
    parts = [slice(at, min(at + step, batch[axis])) for at in range(0, batch[axis], step)]

    def work(part: slice) -> Fields:
        cut = partial(_cut, axis=axis - len(batch) - 1, part=part)
        block = [each.map(cut) if isinstance(each, Sample) else each for each in samples]
        # A block of a batch with several axes may still be too large.
        fields = in_blocks(algorithm, backend, settings, block, noise)
        rows = (*batch[:axis], part.stop - part.start, *batch[axis + 1 :], len(settings.q))
        return {name: _broadcast(backend, array, rows) for name, array in fields.items()}

    if backend is HOST:
        return _join_on_threads(work, parts, axis)
    done = [work(part) for part in parts]
    return {name: backend.xp.concat([each[name] for each in done], axis=axis) for name in done[0]}


def _column_cost(settings: Settings, samples: Sequence[Sample]) -> int:
    """Roughly, the most values that the work on one column holds at a time."""
    length = max(sample.shape[-1] for sample in samples)
    if math.isnan(length):  # Dask's unknown chunks
        return 0
    ranks = settings.n_resamples
    if not 0 < ranks < math.inf:
        max_n = max(length, *(sample.max_total for sample in samples))
        ranks = window_width(settings.q, max_n) + _POISSON_TABLE_COST * (
            settings.method == "poisson"
        )
    if all(_is_interleaved(sample, settings) for sample in samples):
        length = min(length, int(HOST.block_size) // _INTERLEAVED_COLUMNS)
    return max(length, len(settings.q) * int(ranks))


def _is_interleaved(sample: Sample, settings: Settings) -> bool:
    """Whether columns share cache lines and are read without a copy, and so best read together."""
    x = sample.values
    is_plain = (
        type(x) in (np.ndarray, np.memmap) and len(sample.arrays) == 1 and not sample.is_sorted
    )
    return is_plain and abs(x.strides[-1]) > x.itemsize and reads_in_place(x, settings.q)


def _cut(array: Array, axis: int, part: slice) -> Array:
    """A part of the array along `axis`, counted from the end, unless it broadcasts along that."""
    if array.ndim < -axis or array.shape[axis] == 1:
        return array
    return array[(..., part, *[slice(None)] * (-axis - 1))]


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
