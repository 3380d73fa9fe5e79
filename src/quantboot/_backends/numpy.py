"""NumPy, which also serves everything else that lives on the host."""

from typing import Any

import numpy as np

from quantboot._backends.generic import Backend, Rows
from quantboot._backends.random import GammaNoise, Random, UniformDraws, scipy_special
from quantboot._types import Array

_GUIDE_SIZE = 2**12
# From this many draws on, making a guide table costs less than a binary search for each.
_MIN_TO_GUIDE = 700
# From this many searches in a row on, a NumPy call for each row adds little to their time.
_MIN_TO_LOOP = 256


class NumpyBackend(Backend):
    synchronous = True
    on_cpu = True
    block_size = 2**19

    def __init__(self) -> None:
        super().__init__(np.empty(0))
        self.xp = np  # NumPy follows the standard by itself, with no wrapper.
        self.rows = _NumpyRows(self)

    def reals(self, values: Any) -> Array:
        return np.asarray(values, np.float64)

    def indexes(self, values: Any) -> Array:
        return np.asarray(values, np.int64)

    def to_host(self, array: Array) -> np.ndarray[Any, Any]:
        return np.asarray(array)

    def is_float(self, x: Array) -> bool:
        return bool(x.dtype.kind == "f")

    def seed(self, rng: object) -> Any:
        if isinstance(rng, np.random.RandomState):
            rng = np.random.SeedSequence(rng.randint(2**31, size=4))
        return super().seed(rng)

    def random(self, seed: Any) -> Random:
        return _NumpyRandom(self, seed)

    def normal_cdf(self, z: Array) -> Array:
        return scipy_special().ndtr(z)

    def known_all_false(self, flags: Array) -> bool:
        return not np.count_nonzero(flags)


class _NumpyRandom(Random):
    def uniform_draws(self, count: int) -> UniformDraws:
        # Uniforms are much cheaper than normals, which only a large sample needs.
        return UniformDraws(self.backend, uniform=self.generator.random(count))

    def gamma_noise(self, size: tuple[int, int]) -> GammaNoise:
        return _SeededGammaNoise(self.generator.integers(2**63), size)


class _SeededGammaNoise:
    """NumPy's own sampler, started from the same seed for each column."""

    def __init__(self, seed: int, size: tuple[int, int]) -> None:
        self._seed, self._size = np.random.SeedSequence(seed), size

    def deviations(self, shape: Array) -> Array:
        variates = np.empty((*shape.shape[:-2], *self._size))
        for column in np.ndindex(shape.shape[:-2]):
            np.random.default_rng(self._seed).standard_gamma(shape[column], out=variates[column])
        return variates - shape


class _NumpyRows(Rows):
    def count(self, flags: Array) -> Array:
        if flags.size == flags.shape[-1]:
            return np.array(np.count_nonzero(flags), np.int64, ndmin=flags.ndim)
        # Summing bytes into a narrow total vectorises, which counting along an axis does not.
        total = np.uint16 if flags.shape[-1] < 2**16 else np.int64
        return flags.view(np.uint8).sum(axis=-1, dtype=total, keepdims=True).astype(np.int64)

    def sum_of_squares(self, x: Array) -> Array:
        return np.vecdot(x, x)[..., None]

    def sort(self, x: Array) -> Array:
        return np.sort(x)

    def gather(self, table: Array, positions: Array) -> Array:
        # Positions are in range already, and clipping them is twice as fast as checking them.
        if table.ndim == 1 or positions.ndim == 1:
            if table.flags.c_contiguous:
                return table.take(positions, -1, mode="clip")
            return table[..., positions]
        row_starts = np.arange(0, table.size, table.shape[-1]).reshape(*table.shape[:-1], 1)
        return table.ravel().take(positions + row_starts, mode="clip")

    def searchsorted(self, table: Array, values: Array, side: str) -> Array:
        if table.size == table.shape[-1]:
            return np.array(table.ravel().searchsorted(values, side), copy=None, ndmin=table.ndim)
        if values.shape[-1] < _MIN_TO_LOOP:
            return super().searchsorted(table, values, side)
        table, values = self.broadcast(table, values)
        found = np.empty(values.shape, np.int64)
        for row in np.ndindex(values.shape[:-1]):
            found[row] = table[row].searchsorted(values[row], side)
        return found

    def inverse_cdf(self, outcomes: Array, cdf: Array, probability: Array) -> Array:
        if probability.size > probability.shape[-1] or probability.size < _MIN_TO_GUIDE:
            return super().inverse_cdf(outcomes, cdf, probability)
        # All rows share the draws.
        shape, width = (*max(cdf.shape, probability.shape, key=len)[:-1], -1), cdf.shape[-1]
        if cdf.size == width:
            drawn = _invert_one(outcomes.ravel(), cdf.ravel(), probability.ravel())
        else:
            drawn = _invert_many(outcomes, cdf, probability.ravel())
        return drawn.reshape(shape)


def _invert_one(outcomes: Array, cdf: Array, probability: Array) -> Array:
    """Look the outcome up in a guide table, with an entry for each thin slice of 0..1."""
    slice_of_step = (cdf * _GUIDE_SIZE).astype(np.intp)
    guide = outcomes.repeat(_lengths(slice_of_step + 1))
    guide[slice_of_step] = 0  # outcomes start at 1, so this marks the slices that need a search
    drawn = guide.take((probability * _GUIDE_SIZE).astype(np.intp), mode="clip")
    (unsure,) = (drawn == 0).nonzero()
    drawn[unsure] = outcomes.take(cdf.searchsorted(probability.take(unsure), "right"))
    return drawn


def _invert_many(outcomes: Array, cdf: Array, probability: Array) -> Array:
    """Sort the probabilities once. In that order, each row's draws are its outcomes, repeated."""
    order = probability.argsort()
    repeats = _lengths(probability[order].searchsorted(cdf))
    in_order = outcomes.ravel().repeat(repeats.ravel()).reshape(*cdf.shape[:-1], -1)
    place = np.empty_like(order)
    place[order] = np.arange(order.size)
    return in_order.take(place, -1, mode="clip")


def _lengths(ends: Array) -> Array:
    """The lengths of consecutive ranges that start at 0 and have these ends."""
    lengths = ends.copy()
    lengths[..., 1:] -= ends[..., :-1]
    return lengths


HOST = NumpyBackend()
