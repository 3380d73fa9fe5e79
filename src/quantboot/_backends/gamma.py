"""Gamma variates less their mean, which the `poisson` and `multinomial` ranks are made of."""

from __future__ import annotations

from typing import TYPE_CHECKING, Protocol

from quantboot._backends.elementwise import elementwise
from quantboot._types import Array

if TYPE_CHECKING:
    from quantboot._backends.generic import Backend
    from quantboot._backends.random import Random

# Marsaglia and Tsang (2000) reject under 5% of proposals. Taking the fifth one untested
# therefore moves less than 3e-7 of the probability, and needs no loop that depends on values.
_TESTED_PROPOSALS = 4


class GammaNoise(Protocol):
    """Randomness for a 2-D table of variates, drawn before their shape parameters are known."""

    def deviations(self, shape: Array) -> Array:
        """``Gamma(shape) - shape`` for whole shapes, zero included.

        The last two axes of `shape` broadcast against the table. All other axes reuse the same
        randomness, so that a column of a batch gets what it would get alone.
        """


class RejectionGammaNoise:
    """From normals and uniforms, on any device and in any precision.

    A native sampler returns the variate itself, which float32 rounds to steps of 64 near 1e9.
    """

    def __init__(self, random: Random, size: tuple[int, int]) -> None:
        self._backend = random.backend
        self._normals = random.normal((_TESTED_PROPOSALS + 1, *size))
        self._log_uniforms = random.backend.xp.log(random.uniform((_TESTED_PROPOSALS, *size)))

    def deviations(self, shape: Array) -> Array:
        backend = self._backend
        base, scale = _parameters(backend, shape)

        def propose(attempt: int, chosen: Array) -> Array:
            normal, log_uniform = self._normals[attempt, ...], self._log_uniforms[attempt, ...]
            return _if_accepted(backend, base, normal * scale, log_uniform, chosen)

        untested = backend.clip(self._normals[-1, ...] * scale, -1.0)
        chosen = backend.iterate(propose, untested, _TESTED_PROPOSALS)
        return _deviation(backend, shape, base, chosen)


@elementwise
def _parameters(backend: Backend, shape: Array) -> tuple[Array, Array]:
    """A variate is ``base * (1 + scale * normal) ** 3``."""
    base = backend.clip(shape, 1.0) - 1 / 3
    return base, 1 / backend.xp.sqrt(9 * base)


@elementwise
def _if_accepted(
    backend: Backend, base: Array, proposal: Array, log_uniform: Array, otherwise: Array
) -> Array:
    proposal = backend.clip(proposal, -1.0)
    limit = 3 * base * log1p_tail(backend, proposal, 4)
    return backend.xp.where(log_uniform < limit, proposal, otherwise)


@elementwise
def _deviation(backend: Backend, shape: Array, base: Array, chosen: Array) -> Array:
    return backend.xp.where(shape > 0, base * chosen * (3 + chosen * (3 + chosen)) - 1 / 3, 0.0)


def log1p_tail(backend: Backend, x: Array, power: int) -> Array:
    """The series of ``log1p(x)`` from ``x**power`` on, without cancellation near zero."""
    xp = backend.xp
    series: Array = 0.0
    for degree in range(11, power - 1, -1):
        series = (-1) ** (degree + 1) / degree + x * series
    direct, monomial = xp.log1p(x), x
    for degree in range(1, power):
        direct, monomial = direct + (-1) ** degree / degree * monomial, monomial * x
    return xp.where(xp.abs(x) < 0.05, series * monomial, direct)
