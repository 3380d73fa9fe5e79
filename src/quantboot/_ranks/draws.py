"""Random ranks: those that bootstrap replicates would have had.

A sampler draws its randomness once and then maps sizes to ranks, so every column of a batch
gets the ranks that it would get alone. Quantiles share randomness too, unless they are `joint`.
"""

from collections.abc import Callable

import numpy as np

from quantboot._backends.generic import Chances, Random
from quantboot._ranks.binomial import Binomial
from quantboot._ranks.gamma import GammaNoise
from quantboot._ranks.levels import Levels
from quantboot._ranks.support import confined
from quantboot._types import Array

#: Maps a size and its capacity to ranks of shape ``(*batch, Q, B)``. The multinomial sampler
#: gives ``2 * B``: the lower neighbours, then the upper ones.
Sampler = Callable[[Array, int], Array]


def binomial(levels: Levels, random: Random, draws: int, joint: bool) -> Sampler:
    """The paper's Algorithm 3."""
    backend, xp = levels.backend, levels.backend.xp
    if joint:
        distinct, first, place = np.unique(levels.values, return_index=True, return_inverse=True)
        levels = Levels(backend, tuple(distinct.tolist()))
        z = _brownian_bridge(levels, random.normal((first.size, draws)))
        chances = Chances(backend.normal_cdf(z), lambda: z)
    else:
        chances = backend.chances(random, draws)

    def sample(n: Array, capacity: int) -> Array:
        law = Binomial.of(levels, n, capacity, plus=1)
        ranks = confined(levels, n, law.centre, law.invert(chances))
        if joint:  # the coupling is only asymptotic, and could let close quantiles cross
            ranks = xp.take(xp.sort(ranks, axis=-2), backend.indexes(place), axis=ranks.ndim - 2)
        return ranks

    return sample


def poisson(levels: Levels, random: Random, draws: int, joint: bool) -> Sampler:
    """Theorem 1: the resample has a Poisson size, and Definition 1 rounds at random."""
    backend = levels.backend
    chances, rounding = backend.chances(random, draws), random.uniform((draws,))
    noise = GammaNoise(backend, random, ((len(levels.values) if joint else 1) + 1, draws))

    def sample(n: Array, capacity: int) -> Array:
        excess = Binomial.resample_size(backend, n, capacity).invert(chances)
        size = n + backend.clip(excess, 1 - n, backend.max_size - 1 - n)
        whole, fraction = levels.times(size, plus=1)
        order = backend.clip(whole + backend.to_index(rounding < fraction), 1, size)
        return _ranks_in_resample(levels, n, size, order[..., None, :], noise, joint)

    return sample


def multinomial(levels: Levels, random: Random, draws: int, joint: bool) -> Sampler:
    """The ordinary bootstrap of ``numpy.quantile``."""
    noise = GammaNoise(
        levels.backend, random, (2 * (len(levels.values) if joint else 1) + 1, draws)
    )

    def sample(n: Array, capacity: int) -> Array:
        return _ranks_in_resample(levels, n, n, levels.neighbours(n)[0][..., None], noise, joint)

    return sample


SAMPLERS = {"binomial": binomial, "poisson": poisson, "multinomial": multinomial}


def _brownian_bridge(levels: Levels, normals: Array) -> Array:
    """Standard normals, correlated as the sample quantiles at these rising levels are."""
    backend = levels.backend
    odds = np.array([[q / (1 - q)] for q in levels.values])
    steps = backend.reals(np.sqrt(np.diff(odds, axis=0, prepend=0))) * normals
    return backend.xp.cumulative_sum(steps, axis=0) / backend.reals(np.sqrt(odds))


def _ranks_in_resample(
    levels: Levels, n: Array, size: Array, orders: Array, noise: GammaNoise, joint: bool
) -> Array:
    """The original ranks of a resample's order statistics, for ``orders`` of ``(..., Q, P, B)``.

    A resample is ``size`` uniforms mapped through ``ceil(n * u)``. The k-th smallest uniform is
    the sum of k exponential spacings over the sum of all ``size + 1``.
    """
    backend, xp = levels.backend, levels.backend.xp
    *batch, n_levels, n_orders, width = orders.shape
    if joint:
        together = xp.reshape(orders, (*batch, 1, n_levels * n_orders, width))
        place = xp.argsort(xp.argsort(together, axis=-2), axis=-2)
        before, total = _spacing_sums(levels, size, xp.sort(together, axis=-2), noise)
        before = xp.take_along_axis(before, xp.broadcast_to(place, before.shape), axis=-2)
        before = xp.reshape(before, (*batch, n_levels, n_orders, before.shape[-1]))
    else:
        before, total = _spacing_sums(levels, size, orders, noise)

    whole, fraction = (part[..., None, :] for part in levels.times(size, plus=1))
    lead = backend.to_real(orders - whole) - fraction + before - levels.q[..., None] * total
    length = backend.to_real(size)[..., None, :] + 1 + total
    shifts = lead * (backend.to_real(n)[..., None] / length)
    shifts = xp.reshape(shifts, (*batch, n_levels, n_orders * shifts.shape[-1]))
    centre, centre_fraction = levels.times(n)
    return confined(levels, n, centre, backend.to_index(xp.ceil(shifts + centre_fraction)))


def _spacing_sums(
    levels: Levels, size: Array, rising: Array, noise: GammaNoise
) -> tuple[Array, Array]:
    """The sum of the spacings up to each order, and of all of them, each less its mean."""
    backend, xp = levels.backend, levels.backend.xp
    beyond = size[..., None, :] - rising[..., -1:, :] + 1
    between = rising[..., 1:, :] - rising[..., :-1, :]
    gaps = xp.concat([rising[..., :1, :], between, beyond], axis=-2)
    sums = xp.cumulative_sum(noise.deviations(backend.to_real(gaps)), axis=-2)
    return sums[..., :-1, :], sums[..., -1:, :]
