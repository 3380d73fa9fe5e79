"""NumPy, which also serves everything else that lives on the host."""

import math
from collections.abc import Callable, Sequence
from functools import cache
from importlib import import_module
from itertools import pairwise
from typing import Any

import numpy as np

from quantboot._backends.generic import Backend, Chances, Fields, Random
from quantboot._threads import thread_count, thread_map
from quantboot._types import Array

_MIN_TO_PARTITION = 2048
_MAX_WINDOWS = 4
_MIN_TO_THREAD = 2**19
_GUIDE_SIZE = 2**11
_MIN_TO_LOOP = 256  # searches a row, from which a call for each row costs nothing to speak of


class Adapter(Backend):
    synchronous = True
    on_cpu = True
    block_size = 2**19

    def __init__(self) -> None:
        super().__init__(np.empty(0))
        self.xp = np  # it follows the standard by itself, and wrappers slow a small call down

    def seed(self, rng: object) -> Any:
        if isinstance(rng, np.random.RandomState):
            rng = np.random.SeedSequence(rng.randint(2**31, size=4))
        return super().seed(rng)

    def chances(self, random: Random, count: int) -> Chances:
        # Uniforms are ten times cheaper than normals, which only a large sample needs.
        probability = random.uniform((count,))
        return Chances(probability, cache(lambda: _special().ndtri(probability.clip(2.0**-54))))

    def normal_cdf(self, z: Array) -> Array:
        return _special().ndtr(z)

    def join(self, work: Callable[[slice], Fields], parts: Sequence[slice], axis: int) -> Fields:
        # glibc keeps up to twice the largest allocation that it has freed. Without this one, it
        # hands a block's memory back to the system, and the next block faults it in again.
        np.empty(4 * int(self.block_size))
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

    def is_clear(self, flags: Array) -> bool:
        return not np.count_nonzero(flags)

    def to_host(self, array: Array) -> np.ndarray[Any, Any]:
        return np.asarray(array)

    def to_real(self, array: Array) -> Array:
        return array.astype(np.float64, copy=False)

    def to_index(self, array: Array) -> Array:
        return array.astype(np.int64, copy=False)

    def unmask(self, x: Array) -> tuple[Array, Array | None]:
        if isinstance(x, np.ma.MaskedArray):
            return x.data, np.ma.getmaskarray(x)
        return x, None

    def unit(self, x: Array) -> Any:
        return x.dtype if x.dtype.kind == "m" else None

    def flatten(self, x: Array) -> Array:
        return x.ravel("K")

    def decode(self, x: Array, unit: Any = None) -> Array:
        if x.dtype.kind == "m":
            x = x / np.ones((), unit)
        return np.ascontiguousarray(x, working_dtype(x.dtype))

    def is_float(self, x: Array) -> bool:
        return bool(x.dtype.kind == "f")

    def count(self, flags: Array) -> Array:
        # Summing bytes into a narrow total vectorises, which counting along an axis does not.
        total = np.uint16 if flags.shape[-1] < 2**16 else np.int64
        return flags.view(np.uint8).sum(axis=-1, dtype=total, keepdims=True).astype(np.int64)

    def nans(self, x: Array) -> Array | None:
        return np.isnan(x) if x.dtype.kind == "f" and np.isnan(x.max(initial=0)) else None

    def sum_of_squares(self, x: Array) -> Array:
        return np.einsum("...i,...i", x, x)[..., None]

    def sort(self, x: Array) -> Array:
        ordered = np.array(x, order="C")
        if x.shape[-1] < _MIN_TO_THREAD:
            ordered.sort()
            return ordered
        pieces = thread_count()
        cuts = [x.shape[-1] * piece // pieces for piece in range(pieces + 1)]
        _partition(ordered, cuts[1:-1])
        thread_map(lambda ends: ordered[..., ends[0] : ends[1]].sort(), list(pairwise(cuts)))
        return ordered

    def select(self, x: Array, ranks: Array, span: int) -> Array | None:
        if x.shape[-1] < _MIN_TO_PARTITION:
            return None
        others = (*range(ranks.ndim - 2), -1)
        windows = merged(ranks.min(others) - 1, ranks.max(others))
        if len(windows) > _MAX_WINDOWS:
            return None
        ordered = np.array(x, order="C")
        _partition(ordered, [end for start, stop in windows for end in (start, stop - 1)])
        for start, stop in windows:
            ordered[..., start + 1 : stop - 1].sort()
        return self.at_ranks(ordered, ranks)

    def broadcast_rows(self, *arrays: Array) -> list[Array]:
        alike = all(array.shape[:-1] == arrays[0].shape[:-1] for array in arrays)
        return list(arrays) if alike else super().broadcast_rows(*arrays)

    def gather(self, table: Array, positions: Array) -> Array:
        # Positions are in range already, and clipping them is twice as fast as checking them.
        if positions.ndim == 1:
            return (
                table.take(positions, -1, mode="clip")
                if table.flags.c_contiguous
                else table[..., positions]
            )
        if table.ndim == 1:
            return table[positions]
        row_starts = np.arange(0, table.size, table.shape[-1]).reshape(*table.shape[:-1], 1)
        return table.ravel().take(positions + row_starts, mode="clip")

    def inverse_cdf(self, cdf: Array, probability: Array) -> Array:
        if cdf.size > cdf.shape[-1] or probability.ndim > 1 or probability.size < _GUIDE_SIZE:
            return super().inverse_cdf(cdf, probability)
        # Most slices of the unit interval hold no step of the CDF, and so need no search.
        steps = np.bincount((cdf.ravel() * _GUIDE_SIZE).astype(np.intp))
        guide = np.where(steps, -1, steps.cumsum())
        found = guide.take((probability * _GUIDE_SIZE).astype(np.intp))
        unsure = np.flatnonzero(found < 0)
        found[unsure] = cdf.ravel().searchsorted(probability[unsure], "right")
        return found.reshape(*cdf.shape[:-1], -1)

    def searchsorted(self, table: Array, values: Array, side: str) -> Array:
        if values.ndim == 1 < table.ndim and values.size > table.shape[-1]:
            return _search_shared(table, values, side)
        if table.ndim == 1 or values.shape[-1] < _MIN_TO_LOOP:
            return super().searchsorted(table, values, side)
        table, values = self.broadcast_rows(table, values)
        found = np.empty(values.shape, np.int64)
        for row in np.ndindex(values.shape[:-1]):
            found[row] = table[row].searchsorted(values[row], side)
        return found

    def cluster_sums(self, codes: Array, terms: Sequence[Array]) -> list[Array]:
        slots = int(codes.max()) + 1
        sums = []
        for term in terms:
            term, bins = self.broadcast_rows(term, codes)
            rows = term.shape[:-1]
            if (n_rows := math.prod(rows)) > 1:
                bins = bins + slots * np.arange(n_rows).reshape(*rows, 1)
            sums.append(np.bincount(bins.ravel(), term.ravel(), slots * n_rows).reshape(*rows, -1))
        return sums


def working_dtype(dtype: np.dtype[Any]) -> np.dtype[Any]:
    """The native dtype in which values of ``dtype`` are ordered."""
    if dtype.kind in "biu":
        # NumPy's vectorised sort and partition start at 32 bits on most processors.
        return np.dtype(np.int32) if dtype.itemsize < 4 else dtype.newbyteorder("=")
    return np.dtype(np.float32 if dtype.itemsize <= 4 else np.float64)


def _special() -> Any:
    return import_module("scipy.special")  # slower to import than all the rest


def merged(starts: Array, stops: Array) -> list[tuple[int, int]]:
    """Half-open ranges in order, with those that touch made one."""
    ranges: list[tuple[int, int]] = []
    for start, stop in sorted(zip(starts.tolist(), stops.tolist(), strict=True)):
        if ranges and start <= ranges[-1][1]:
            start, earlier_stop = ranges.pop()
            stop = max(stop, earlier_stop)
        ranges.append((start, stop))
    return ranges


def _partition(x: Array, positions: Sequence[int]) -> None:
    """Put each position's value in place. NumPy vectorises only a single-position partition."""
    if not positions:
        return
    split = min(positions, key=lambda position: abs(2 * position - x.shape[-1]))
    x.partition(split)
    _partition(x[..., :split], [p for p in positions if p < split])
    _partition(x[..., split + 1 :], [p - split - 1 for p in positions if p > split])


def _search_shared(tables: Array, values: Array, side: str) -> Array:
    """Search many short tables for the same values, by searching the values for the tables."""
    order = values.argsort()
    ends = values[order].searchsorted(tables, "right" if side == "left" else "left")
    runs = np.empty((*ends.shape[:-1], ends.shape[-1] + 1), np.int64)
    runs[..., :-1], runs[..., -1] = ends, values.size
    runs[..., 1:] -= ends
    cells = np.empty_like(runs)
    cells[...] = np.arange(runs.shape[-1])
    found = cells.ravel().repeat(runs.ravel()).reshape(*ends.shape[:-1], values.size)
    place = np.empty_like(order)
    place[order] = np.arange(values.size)
    return found.take(place, -1, mode="clip")


HOST = Adapter()
