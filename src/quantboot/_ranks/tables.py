"""Whole rank laws, as tables of the ranks about a centre."""

import math
from typing import NamedTuple

import numpy as np

from quantboot._ranks.binomial import Binomial
from quantboot._ranks.gamma import log1p_tail
from quantboot._ranks.levels import Levels
from quantboot._ranks.support import confined, reach, widest_variance
from quantboot._types import Array

_MAX_WIDTH = 2**26
_MIN_SIZE_NODES = 47
_NODE_BUDGET = 2**21  # resample sizes times ranks; enough for every size up to N = 10,000
_CHUNK = 2**16


class Table(NamedTuple):
    """Rising ranks, which repeat where the law is clamped, and their probabilities."""

    ranks: Array
    pmf: Array


def table_reach(capacity: int, q: tuple[float, ...], method: str) -> int:
    """Half the width of a table, which must fit in memory."""
    variance = widest_variance(capacity, q)
    if 2 * reach(capacity if method == "poisson" else variance) > _MAX_WIDTH:
        raise ValueError(
            f"A table of the rank law for up to {capacity:.3g} values would exceed "
            f"{_MAX_WIDTH:,} entries. Use a finite n_resamples, or method='order-statistic' for "
            "one sample. If these are Counts made under jit, whose total is unknown, make them "
            "outside and pass them in."
        )
    return reach(variance)


def binomial(levels: Levels, n: Array, capacity: int, least: int) -> Table:
    width = table_reach(capacity, levels.values, "binomial")
    law = Binomial.of(levels, n, capacity, plus=1)
    offsets = levels.backend.arange(-width, width + 1)
    return Table(confined(levels, n, law.centre, offsets), law.pmf(width))


def poisson(levels: Levels, n: Array, capacity: int, least: int) -> Table:
    """Theorem 1, for sizes from ``least`` to ``capacity``.

    Given the resample's size S and the order k read from it, the rank is ``ceil(n * U)`` with
    U ~ Beta(k, S + 1 - k). This mixes those laws over S and both roundings of k.
    """
    backend, xp = levels.backend, levels.backend.xp
    width = table_reach(capacity, levels.values, "poisson")
    offsets = backend.arange(-width, width + 1)
    centre, _ = levels.times(n)
    cells = _BetaCells(levels, n, offsets, least)
    chunk = max(1, _CHUNK // math.prod(cells.shifts.shape))
    excess, weights, lost_variance = _size_nodes(levels, n, capacity, chunk)

    def add_chunk(number: int, pmf: Array) -> Array:
        nodes = backend.arange(0, chunk) + number * chunk
        size, weight = n + backend.gather(excess, nodes), backend.gather(weights, nodes)
        whole, fraction = levels.times(size, plus=1)
        for order, chance in ((whole, 1 - fraction), (whole + 1, fraction)):
            pmf = pmf + cells.mixture(size, backend.clip(order, 1, size), weight * chance)
        return pmf

    pmf = backend.iterate(add_chunk, xp.zeros_like(cells.shifts), excess.shape[-1] // chunk)
    pmf = xp.sum(xp.reshape(pmf, (*pmf.shape[:-1], 2 * width + 1, -1)), axis=-1)
    # One step of diffusion restores the rounding variance that skipped sizes would have added.
    curvature = xp.roll(pmf, 1, axis=-1) - 2 * pmf + xp.roll(pmf, -1, axis=-1)
    pmf = backend.clip(pmf + lost_variance / 2 * curvature, 0.0)
    return Table(confined(levels, n, centre, offsets), pmf / xp.sum(pmf, axis=-1, keepdims=True))


TABLES = {"binomial": binomial, "poisson": poisson}


def _size_nodes(levels: Levels, n: Array, capacity: int, chunk: int) -> tuple[Array, Array, Array]:
    """Evenly spaced resample sizes less ``n``, their weights, and the variance they miss."""
    backend, xp = levels.backend, levels.backend.xp
    width = reach(capacity)
    every = backend.clip(backend.arange(-width, width + 1), 1 - n, backend.max_size - 1 - n)
    pmf = Binomial.resample_size(backend, n, capacity).pmf(width)

    half = min(width, max(_MIN_SIZE_NODES, _NODE_BUDGET // width) // 2)
    own_width = backend.to_real(n) ** 0.5 * (width / math.sqrt(capacity))
    # An odd stride meets both roundings of the median equally often.
    stride = backend.to_index(xp.ceil(own_width / (half + 0.5))) | 1
    padded = math.ceil((2 * half + 1) / chunk) * chunk
    steps = stride * backend.arange(-half, padded - half)
    places = backend.clip(steps, -width, width) + width
    weights = xp.where(xp.abs(steps) <= width, backend.gather(pmf, places), 0.0)
    weights = weights / xp.sum(weights, axis=-1, keepdims=True)
    excess = backend.gather(every, places)

    def rounding_variance(excess: Array, weights: Array) -> Array:
        _, fraction = levels.times(n + excess, plus=1)
        return xp.sum(weights * fraction * (1 - fraction), axis=-1, keepdims=True)

    return excess, weights, rounding_variance(every, pmf) - rounding_variance(excess, weights)


class _BetaCells:
    """Beta densities at Gauss-Legendre points inside each rank's cell ``(rank - 1, rank]``."""

    def __init__(self, levels: Levels, n: Array, offsets: Array, least: int) -> None:
        backend, xp = levels.backend, levels.backend.xp
        narrowest = math.sqrt(least * min(q * (1 - q) for q in levels.values))
        per_cell = 8 if narrowest < 8 else 3 if narrowest < 100 else 2 if narrowest < 4000 else 1
        points, weights = np.polynomial.legendre.leggauss(per_cell)
        numbers = backend.arange(0, per_cell * offsets.shape[0])
        cell = xp.take(offsets, numbers // per_cell)
        within = xp.take(backend.reals((points - 1) / 2), numbers % per_cell)
        log_weights = xp.take(backend.reals(np.log(weights)), numbers % per_cell)

        centre, fraction = levels.times(n)
        inside = (cell >= 1 - centre) & (cell <= n - centre)
        self.shifts = xp.where(inside, backend.to_real(cell) + within - fraction, 0.0)
        below, above = levels.q * backend.to_real(n), levels.complement * backend.to_real(n)
        # The linear terms of the two logarithms nearly cancel, so they are taken together.
        self._log_below = log1p_tail(backend, self.shifts / below, 2)[..., None, :]
        self._log_above = log1p_tail(backend, -self.shifts / above, 2)[..., None, :]
        self._linear = (self.shifts / (below * levels.complement))[..., None, :]
        self._log_weights = xp.where(inside, log_weights, -math.inf)[..., None, :]
        self._levels = levels

    def mixture(self, size: Array, order: Array, weights: Array) -> Array:
        """The weighted sum of Beta(order, size + 1 - order), each normalised over the points."""
        backend, xp = self._levels.backend, self._levels.backend.xp
        whole, fraction = self._levels.times(size - 1)
        logs = (
            backend.to_real(order - 1)[..., None] * self._log_below
            + backend.to_real(size - order)[..., None] * self._log_above
            + (backend.to_real(order - 1 - whole) - fraction)[..., None] * self._linear
            + self._log_weights
        )
        density = xp.exp(logs - xp.max(logs, axis=-1, keepdims=True))
        return xp.sum(density * (weights / xp.sum(density, axis=-1))[..., None], axis=-2)
