"""The two ranks that bound a one-sample interval, in an array of shape ``(*batch, Q, 2)``."""

from statistics import NormalDist

from quantboot._backends import Backend
from quantboot._backends.generic import Chances
from quantboot._ranks.binomial import Binomial
from quantboot._ranks.levels import Levels
from quantboot._ranks.support import TIE
from quantboot._ranks.tables import Table
from quantboot._types import Array


def order_statistic(levels: Levels, n: Array, capacity: int, tail: float) -> Array:
    """The paper's Section 2, with equal tails."""
    backend = levels.backend
    z = backend.reals([NormalDist().inv_cdf(tail)])
    chances = Chances(backend.reals([_generous(backend, tail)]), lambda: z)

    def from_the_bottom(levels: Levels) -> Array:
        law = Binomial.of(levels, n, capacity, plus=0)
        return backend.clip(law.centre + law.invert(chances), 1, n)

    # The upper tail is the mirrored law's lower one, where a small probability is accurate.
    low, high = from_the_bottom(levels), n - from_the_bottom(levels.mirrored()) + 1
    return backend.xp.concat([low, high], axis=-1)


def corollary(backend: Backend, table: Table, tail: float) -> Array:
    """Corollary 1: the last rank with at most ``tail`` up to it, and the first with that above."""
    xp = backend.xp
    tail = _generous(backend, tail)
    below = backend.count(xp.cumulative_sum(table.pmf, axis=-1) <= tail)
    above = backend.count(xp.cumulative_sum(xp.flip(table.pmf, axis=-1), axis=-1) <= tail)
    last = table.pmf.shape[-1] - 1
    places = xp.concat([below - 1, last - above], axis=-1)
    return backend.gather(table.ranks, backend.clip(places, 0, last))


def _generous(backend: Backend, tail: float) -> float:
    """A tail that a probability equal to it, but for rounding, does not exceed."""
    return tail * (1 + max(TIE, 4 * float(backend.xp.finfo(backend.real).eps)))
