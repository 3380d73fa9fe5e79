"""Random numbers. Native binomial and Poisson samplers fail at large sizes, so none is used."""

from __future__ import annotations

from functools import cached_property
from importlib import import_module
from numbers import Integral
from typing import TYPE_CHECKING, Any

import numpy as np

from quantboot._backends.elementwise import elementwise
from quantboot._backends.gamma import GammaNoise, RejectionGammaNoise
from quantboot._types import Array

if TYPE_CHECKING:
    from quantboot._backends.generic import Backend


class UniformDraws:
    """Numbers between 0 and 1 to put through an inverse CDF, and their normal quantiles.

    Give either. The other is worked out when it is first used.
    """

    def __init__(self, backend: Backend, *, uniform: Array = None, normal: Array = None) -> None:
        self._backend, self._uniform, self._normal = backend, uniform, normal

    @cached_property
    def uniform(self) -> Array:
        """Always below 1, so that the end of any CDF exceeds it."""
        if self._uniform is not None:
            return self._uniform
        return _as_uniform(self._backend, self._normal)

    @cached_property
    def normal(self) -> Array:
        if self._normal is not None:
            return self._normal
        return scipy_special().ndtri(self._uniform.clip(2.0**-54))  # only NumPy starts from those


@elementwise
def _as_uniform(backend: Backend, normal: Array) -> Array:
    below_one = 1 - float(backend.xp.finfo(backend.real).eps)
    return backend.clip(backend.normal_cdf(normal), most=below_one)


class Random:
    """A stream of random numbers on a device. A subclass supplies `uniform` and `normal`.

    The standard has no generator, so by default the numbers are made by NumPy and uploaded.
    """

    def __init__(self, backend: Backend, generator: Any) -> None:
        self.backend, self.generator = backend, generator

    def uniform(self, shape: tuple[int, ...]) -> Array:
        return self.backend.reals(self.generator.random(shape))

    def normal(self, shape: tuple[int, ...]) -> Array:
        return self.backend.reals(self.generator.standard_normal(shape))

    def uniform_draws(self, count: int) -> UniformDraws:
        # In float32, normals reach further into the tails than uniforms do.
        return UniformDraws(self.backend, normal=self.normal((count,)))

    def gamma_noise(self, size: tuple[int, int]) -> GammaNoise:
        return RejectionGammaNoise(self, size)


def scipy_special() -> Any:
    return import_module("scipy.special")  # slower to import than all of quantboot


def checked_seed(rng: object, accepted: str) -> int | None:
    """``rng`` as a seed, where it is not one of the backend's ``accepted`` generators."""
    if rng is None:
        return None
    if isinstance(rng, bool) or not isinstance(rng, int | Integral):
        kind = f"{type(rng).__module__.partition('.')[0]}.{type(rng).__name__}"
        kind = kind.removeprefix("builtins.")
        raise TypeError(f"rng must be None, an int or {accepted} for this data, not {kind}.")
    if int(rng) < 0:
        raise ValueError(f"rng must not be negative, but is {rng}.")
    return int(rng)


def short_seed(seed: int | None) -> int:
    """A seed for libraries that would drop all but its low bits, or have no entropy source."""
    if seed is not None and seed < 2**31:
        return seed
    return int(np.random.SeedSequence(seed).generate_state(1)[0] >> 1)
