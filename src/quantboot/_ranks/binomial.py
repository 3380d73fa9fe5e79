"""The binomial law, and the Poisson law as its limit, at any size and in any precision.

A law is described by offsets from an integer centre, so that floats only hold small numbers.
"""

from dataclasses import dataclass
from typing import Self

from quantboot._backends import Backend
from quantboot._backends.generic import Chances
from quantboot._ranks.levels import Levels
from quantboot._ranks.support import reach, widest_variance
from quantboot._types import Array

# Above this variance the quantile function's expansion is right to about 1e-6 of a rank, and
# stands in for a table that would keep growing.
_MAX_TABLE_VARIANCE = 256.0**2


@dataclass(frozen=True)
class Binomial:
    backend: Backend
    centre: Array
    fraction: Array  # the mean less the centre
    q: Array | float
    complement: Array | float
    least: Array  # the smallest offset
    most: Array | float  # the largest
    max_variance: float

    @classmethod
    def of(cls, levels: Levels, n: Array, capacity: int, plus: int) -> Self:
        """Bin(n + plus, q)."""
        backend = levels.backend
        centre, fraction = levels.times(n, plus)
        least, most = -backend.to_real(centre), backend.to_real(n - centre) + plus
        variance = widest_variance(capacity, levels.values)
        return cls(backend, centre, fraction, levels.q, levels.complement, least, most, variance)

    @classmethod
    def resample_size(cls, backend: Backend, n: Array, capacity: int) -> Self:
        """Poisson(n), given that it is at least 1."""
        size = backend.to_real(n)
        return cls(backend, n, 0 * size, 0.0, 1.0, 1 - size, float("inf"), capacity)

    def pmf(self, width: int) -> Array:
        """The probabilities of the offsets ``-width..width``."""
        backend, xp = self.backend, self.backend.xp
        offsets = backend.to_real(backend.arange(-width, width + 1))
        steps = offsets[:-1]
        # Each probability over the one before it, less one.
        growth = (self.fraction - steps - self.complement) / (
            backend.clip(backend.to_real(self.centre) + steps + 1, 1.0) * self.complement
        )
        inside = (offsets >= self.least) & (offsets <= self.most)
        logs = xp.where(inside[..., :-1], xp.log1p(backend.clip(growth, -1.0)), 0.0)
        # Summing outward from the centre keeps rounding errors out in the tails.
        above = xp.cumulative_sum(logs[..., width:], axis=-1, include_initial=True)
        below = xp.cumulative_sum(xp.flip(logs[..., :width], axis=-1), axis=-1)
        weights = xp.exp(xp.concat([-xp.flip(below, axis=-1), above], axis=-1))
        weights = xp.where(inside, weights, 0.0)
        return weights / xp.sum(weights, axis=-1, keepdims=True)

    def invert(self, chances: Chances) -> Array:
        """The first offsets at which the CDF exceeds these probabilities."""
        backend, xp = self.backend, self.backend.xp
        width = reach(min(self.max_variance, _MAX_TABLE_VARIANCE))
        cdf = xp.cumulative_sum(self.pmf(width), axis=-1)
        # Rounding must not leave the end of the table below a probability that it has to exceed.
        probability = backend.clip(chances.probability, most=1 - float(xp.finfo(backend.real).eps))
        offsets = backend.inverse_cdf(cdf / cdf[..., -1:], probability) - width
        if self.max_variance <= _MAX_TABLE_VARIANCE:
            return offsets
        variance = (backend.to_real(self.centre) + self.fraction) * self.complement
        return xp.where(
            variance > _MAX_TABLE_VARIANCE, self._expansion(chances.z(), variance), offsets
        )

    def _expansion(self, z: Array, variance: Array) -> Array:
        """Cornish and Fisher's expansion to second order, with a continuity correction."""
        xp = self.backend.xp
        deviation = xp.sqrt(self.backend.clip(variance, 1.0))
        spread = self.q * self.complement
        constant = self.fraction + (1 + self.q) / 3
        linear = deviation + (7 * spread - 1) / (36 * deviation)
        square = (self.complement - self.q) / 6
        cube = -(1 + 2 * spread) / (72 * deviation)
        return self.backend.to_index(xp.floor(constant + z * (linear + z * (square + z * cube))))
