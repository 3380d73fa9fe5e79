"""Quantile levels, and exact products of them with sample sizes."""

import math
from functools import lru_cache
from typing import Self

import numpy as np

from quantboot._backends import Backend
from quantboot._settings import as_written
from quantboot._types import Array


@lru_cache(maxsize=4096)
def _parts(q: float, mirror: bool, max_size: int) -> tuple[int, int, float, float, float]:
    exact = as_written(q)
    # The square of the denominator has to fit in an index.
    ratio = exact.limit_denominator(math.isqrt(max_size))
    if float(ratio) == q:
        exact = ratio
    if mirror:
        exact, ratio = 1 - exact, 1 - ratio
    return ratio.numerator, ratio.denominator, float(exact - ratio), float(exact), float(1 - exact)


class Levels:
    """The requested quantiles as columns of shape ``(Q, 1)`` on a backend."""

    def __init__(self, backend: Backend, values: tuple[float, ...], mirror: bool = False) -> None:
        self.backend, self.values = backend, values
        parts = [_parts(q, mirror, backend.max_size) for q in values]
        columns = [np.array(column)[:, None] for column in zip(*parts, strict=True)]
        self._numerator, self._denominator = map(backend.indexes, columns[:2])
        self._residue, self.q, self.complement = map(backend.reals, columns[2:])

    def mirrored(self) -> Self:
        """The levels 1 - q."""
        return type(self)(self.backend, self.values, mirror=True)

    def times(self, n: Array, plus: int = 0) -> tuple[Array, Array]:
        """The whole and fractional parts of ``q * (n + plus)``.

        float32 cannot hold a rank above 2**24, so the whole part never passes through a float.
        """
        backend = self.backend
        rest = self._numerator * (n % self._denominator + plus)
        whole = self._numerator * (n // self._denominator) + rest // self._denominator
        fraction = backend.to_real(rest % self._denominator) / backend.to_real(self._denominator)
        fraction = fraction + self._residue * (backend.to_real(n) + plus)
        carry = backend.xp.floor(fraction)
        return whole + backend.to_index(carry), fraction - carry

    def neighbours(self, n: Array) -> tuple[Array, Array]:
        """The two ranks between which ``numpy.quantile`` interpolates, and the upper's weight."""
        backend, xp = self.backend, self.backend.xp
        below, weight = self.times(n - 1)
        if backend.real == xp.float64:
            # Round as NumPy does, so that estimates agree with it to the last bit.
            position = self.q * backend.to_real(n - 1)
            whole = xp.floor(position)
            fits = n < 2**50
            below = xp.where(fits, backend.to_index(whole), below)
            weight = xp.where(fits, position - whole, weight)
        return xp.concat([below + 1, backend.clip(below + 1, most=n - 1) + 1], axis=-1), weight
