"""The whole distribution of a replicate's rank, as a table."""

from functools import lru_cache
from typing import NamedTuple

from quantboot._backends import HOST, Backend
from quantboot._ranks.binomial import Binomial
from quantboot._ranks.poisson import poisson_table
from quantboot._ranks.quantiles import quantiles_for
from quantboot._ranks.support import support_halfwidth
from quantboot._types import Array

_MAX_WIDTH = 2**26


class RankTable(NamedTuple):
    """Rising ranks and their probabilities. A rank repeats where the distribution is clipped."""

    ranks: Array
    pmf: Array


def rank_pmf(
    backend: Backend, q: tuple[float, ...], method: str, n: Array | int, max_n: int
) -> RankTable:
    """The table for `binomial` or `poisson`, with shape ``(*batch, Q, W)``."""
    # Blocks of a batch ask for the same table, which is worth keeping if it is slow and small.
    if isinstance(n, int) and method == "poisson" and n * len(q) ** 2 <= 10**9:
        ranks, pmf = _cached_table(HOST, q, method, n, n)
    else:
        ranks, pmf = _table(backend, q, method, n, n if isinstance(n, int) else max_n)
    return RankTable(backend.indexes(ranks), backend.reals(pmf))


def _table(
    backend: Backend, q: tuple[float, ...], method: str, n: Array | int, max_n: int
) -> tuple[Array, Array]:
    quantiles = quantiles_for(backend, q, n)
    variance = (max_n + 1) * quantiles.max_variance
    if 2 * support_halfwidth(max_n if method == "poisson" else variance) > _MAX_WIDTH:
        raise ValueError(
            f"A table of the rank distribution for up to {max_n:.3g} values would exceed "
            f"{_MAX_WIDTH:,} entries. Use a finite n_resamples, or method='order-statistic' for "
            "one sample. If these are Counts made under jit, whose total is unknown, make them "
            "outside and pass them in."
        )
    if method == "poisson":
        return poisson_table(quantiles, n, max_n)
    return Binomial.of_rank(quantiles, n, max_n, plus=1).table(support_halfwidth(variance))


_cached_table = lru_cache(maxsize=8)(_table)
