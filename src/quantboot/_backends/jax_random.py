"""The numbers that `jax.random` would give, in a form that compiles in a third of the time.

On a CPU, JAX writes its generator as a loop, for which XLA compiles some twenty kernels a draw.
Written out, a draw is part of one.
"""

import math
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from quantboot._backends.generic import Backend
from quantboot._backends.random import Random, UniformDraws
from quantboot._types import Array

# Threefry-2x32 with 20 rounds (Salmon and others 2011).
_ROTATIONS = (13, 15, 26, 6), (17, 29, 16, 24)
_PARITY = 0x1BD11BDA
_KEYS_AT_ONCE = 16


class JaxRandom(Random):
    """The i-th draw is that of ``jax.random.fold_in(key, i)``."""

    def __init__(self, backend: Backend, key: Array) -> None:
        super().__init__(backend, key)
        self._dtype, self._n_draws = np.dtype(backend.real), 0
        is_threefry = jax.random.key_impl(key) == "threefry2x32"
        self._keys = _first_keys(jax.random.key_data(key)) if is_threefry else ()

    def uniform(self, shape: tuple[int, ...]) -> Array:
        number = self._n_draws
        self._n_draws += 1
        if number < len(self._keys):
            return _uniform(self._keys[number], shape, self._dtype)
        return jax.random.uniform(jax.random.fold_in(self.generator, number), shape, self._dtype)

    def normal(self, shape: tuple[int, ...]) -> Array:
        return _as_normal(self.uniform(shape))

    def uniform_draws(self, count: int) -> UniformDraws:
        # JAX makes its normals from uniforms, so both are at hand, and XLA drops the one not used.
        if self._n_draws < min(2, len(self._keys)):
            # By default these are the draws of the two arms. In a loop, they share one kernel.
            uniform, normal = (x[self._n_draws] for x in _two_draws(self._keys, count, self._dtype))
            self._n_draws += 1
        else:
            uniform = self.uniform((count,))
            normal = _as_normal(uniform)
        above_zero = jnp.maximum(uniform, np.finfo(self._dtype).eps / 4)
        return UniformDraws(self.backend, uniform=above_zero, normal=normal)


def _first_keys(key: Array) -> Array:
    """The two words of each of the first keys that `fold_in` gives, in rows."""
    numbers = lax.broadcasted_iota(np.uint32, (_KEYS_AT_ONCE, 2), 0)
    return jnp.where(np.array([True, False]), *_threefry(key, numbers))


@partial(jax.jit, static_argnums=(1, 2))
def _two_draws(keys: Array, count: int, dtype: Any) -> tuple[Array, Array]:
    def draw(number: Array) -> tuple[Array, Array]:
        uniform = _uniform(lax.dynamic_index_in_dim(keys, number, keepdims=False), (count,), dtype)
        return uniform, _as_normal(uniform)

    both: tuple[Array, Array] = lax.map(draw, np.arange(2))
    return both


@partial(jax.jit, static_argnums=(1, 2))
def _uniform(key: Array, shape: tuple[int, ...], dtype: Any) -> Array:
    first, second = _threefry(key, lax.iota(np.uint32, math.prod(shape)))
    bits = first.astype(np.uint64) << 32 | second if dtype == np.float64 else first ^ second
    limits = np.finfo(dtype)
    return ((bits >> limits.bits - limits.nmant).astype(dtype) * limits.eps).reshape(shape)


def _as_normal(uniform: Array) -> Array:
    above_minus_one = np.nextafter(-1, 0, dtype=uniform.dtype)
    return math.sqrt(2) * lax.erf_inv(2 * uniform + above_minus_one)


def _threefry(key: Array, counters: Array) -> tuple[Array, Array]:
    """Two random words for each 32-bit counter."""
    words = [key[0], key[1], key[0] ^ key[1] ^ np.uint32(_PARITY)]
    first, second = words[0], lax.add(counters, words[1])
    for turn in range(1, 6):
        for bits in _ROTATIONS[(turn - 1) % 2]:
            first = lax.add(first, second)
            left = lax.shift_left(second, np.uint32(bits))
            right = lax.shift_right_logical(second, np.uint32(32 - bits))
            second = lax.bitwise_xor(lax.bitwise_or(left, right), first)
        first = lax.add(first, words[turn % 3])
        second = lax.add(second, lax.add(words[(turn + 1) % 3], np.uint32(turn)))
    return first, second
