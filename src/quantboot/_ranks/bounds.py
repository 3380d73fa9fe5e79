"""The two ranks that bound a one-sample interval."""

from statistics import NormalDist

from quantboot._backends import HOST, Backend
from quantboot._backends.random import UniformDraws
from quantboot._ranks.binomial import Binomial
from quantboot._ranks.quantiles import quantiles_for
from quantboot._ranks.support import TOLERANCE, window_width
from quantboot._ranks.tables import rank_pmf
from quantboot._settings import Settings
from quantboot._types import Array


def interval_ranks(backend: Backend, settings: Settings, n: Array | int, max_n: int) -> Array:
    """The rank of the lower and of the upper bound, with shape ``(*batch, Q, 2)``."""
    planner = HOST if isinstance(n, int) else backend
    tail = float(settings.tail)
    # Each quantile needs a table, so many of them are taken a few at a time.
    step = int(min(len(settings.q), planner.block_size / window_width(settings.q, max_n) + 1))
    parts = []
    for start in range(0, len(settings.q), step):
        q = settings.q[start : start + step]
        if settings.method == "order-statistic":
            parts.append(_order_statistic_ranks(planner, q, tail, n, max_n))
        else:
            parts.append(_percentile_ranks(planner, q, settings.method, tail, n, max_n))
    return backend.indexes(planner.xp.concat(parts, axis=-2))


def _order_statistic_ranks(
    backend: Backend, q: tuple[float, ...], tail: float, n: Array | int, max_n: int
) -> Array:
    """The paper's Section 2: the ranks that leave at most `tail` of Bin(n, q) on each side."""
    quantiles = quantiles_for(backend, q, n)
    uniform, normal = [_generous(backend, tail)], [NormalDist().inv_cdf(tail)]
    at_tail = UniformDraws(backend, uniform=backend.reals(uniform), normal=backend.reals(normal))
    low = Binomial.of_rank(quantiles, n, max_n, plus=0).invert(backend, at_tail)
    # A small probability is accurate only in a lower tail, so the upper one is mirrored.
    from_top = Binomial.of_rank(quantiles.mirrored(), n, max_n, plus=0).invert(backend, at_tail)
    return backend.xp.concat([low, n - from_top + 1], axis=-1)


def _percentile_ranks(
    backend: Backend, q: tuple[float, ...], method: str, tail: float, n: Array | int, max_n: int
) -> Array:
    """Corollary 1: the last rank with at most `tail` up to it, and the first with that above."""
    xp, rows = backend.xp, backend.rows
    ranks, pmf = rank_pmf(backend, q, method, n, max_n)
    tail = _generous(backend, tail)
    below = rows.count(xp.cumulative_sum(pmf, axis=-1) <= tail)
    above = rows.count(xp.cumulative_sum(xp.flip(pmf, axis=-1), axis=-1) <= tail)
    last = pmf.shape[-1] - 1
    places = xp.concat([below - 1, last - above], axis=-1)
    return rows.gather(ranks, backend.clip(places, 0, last))


def _generous(backend: Backend, tail: float) -> float:
    """A tail that a probability equal to it, but for rounding, does not exceed."""
    return tail * (1 + max(TOLERANCE, 4 * float(backend.xp.finfo(backend.real).eps)))
