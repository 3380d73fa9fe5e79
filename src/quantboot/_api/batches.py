"""Work through a batch a block at a time, so that memory does not grow with it."""

import math
from collections.abc import Callable, Sequence

import numpy as np

from quantboot._backends import Backend
from quantboot._backends.generic import Fields
from quantboot._samples.base import Source
from quantboot._types import Array, Reading

#: Reads some of a call's sources, given by their positions, in shared passes.
Reader = Callable[[dict[int, Source]], dict[int, Reading]]


def in_blocks(
    backend: Backend,
    arms: Sequence[Source | Reading],
    read: Reader,
    summarise: Callable[[Sequence[Reading]], Fields],
    ranks_a_column: int,
) -> Fields:
    """Fields of shape ``(*batch, Q, K)``."""
    sources = {at: arm for at, arm in enumerate(arms) if isinstance(arm, Source)}
    batch = np.broadcast_shapes(*(_batch(arm) for arm in arms))
    wide = [source for source in sources.values() if math.prod(_batch(source)) > 1]
    size = math.prod(batch) * max([ranks_a_column, *(source._shape()[-1] for source in wide)])

    if not wide or size <= backend.block_size or not all(source._divisible for source in wide):
        readings = dict(enumerate(arms)) | read(sources)
        fields = summarise([arm for arm in readings.values() if isinstance(arm, Reading)])
        rows = (*batch, max(array.shape[-2] for array in fields.values()))
        return {name: _spread(backend, array, rows) for name, array in fields.items()}

    # A single column that serves the whole batch is read only once.
    once = read({at: source for at, source in sources.items() if source not in wide})
    axis = int(np.argmax(batch))
    step = max(1, int(backend.block_size * batch[axis] // size))
    parts = [slice(at, min(at + step, batch[axis])) for at in range(0, batch[axis], step)]

    def work(part: slice) -> Fields:
        def cut(array: Array) -> Array:
            own = axis - len(batch) + array.ndim - 1
            is_shared = own < 0 or array.shape[own] == 1
            return array if is_shared else array[(*[slice(None)] * own, part, ...)]

        block = dict(enumerate(arms)) | {at: s._map(cut) for at, s in sources.items()} | once
        return in_blocks(backend, list(block.values()), read, summarise, ranks_a_column)

    return backend.join(work, parts, axis)


def _batch(arm: Source | Reading) -> tuple[int, ...]:
    return arm._shape()[:-1] if isinstance(arm, Source) else tuple(arm.values.shape[:-2])


def _spread(backend: Backend, array: Array, rows: tuple[int, ...]) -> Array:
    if tuple(array.shape[:-1]) == rows:
        return array
    spread = backend.xp.broadcast_to(array, (*rows, array.shape[-1]))
    return backend.xp.asarray(spread, copy=True)
