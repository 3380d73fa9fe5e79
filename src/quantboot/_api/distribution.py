"""The law of a rank, by itself."""

import numpy as np

from quantboot._api import options
from quantboot._intervals.results import RankDistribution
from quantboot._ranks.plans import host_table


def rank_distribution(
    n: int, q: float, *, method: options.TableMethod = "binomial"
) -> RankDistribution:
    """The law of the rank, in the ordered sample, of one bootstrap replicate of a quantile.

    Parameters
    ----------
    n : int
        The sample size.
    q : float
        The quantile, strictly between 0 and 1.
    method : {"binomial", "poisson"}
        Bin(n + 1, q) clamped to 1..n, or the exact law under the Poisson bootstrap.

    Returns
    -------
    result
        With NumPy arrays `ranks`, which are consecutive and 1-based, and `pmf`. Ranks that
        together have a probability below about 1e-16 are left out.

    Examples
    --------
    >>> import quantboot as qb
    >>> law = qb.rank_distribution(3, 0.5)
    >>> print(law.ranks, law.pmf)
    [1 2 3] [0.3125 0.375  0.3125]
    """
    size, level = options.whole_number("n", n), options.probability("q", q)
    if size >= 2**62:
        raise ValueError(f"n must be below 2**62, not {size}.")
    table = host_table(size, (level,), options.choice("method", method, options.TableMethod))
    ranks = table.ranks[0]
    pmf = np.bincount(ranks - ranks[0], table.pmf[0]).astype(np.float64, copy=False)
    return RankDistribution(np.arange(ranks[0], ranks[-1] + 1, dtype=np.int64), pmf)
