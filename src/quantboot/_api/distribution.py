"""The distribution of a rank, by itself."""

import numpy as np

from quantboot._api import options
from quantboot._backends import HOST
from quantboot._intervals.results import RankDistribution
from quantboot._ranks.bounds import rank_pmf


def rank_distribution(
    n: int, q: float, *, method: options.TableMethod = "binomial"
) -> RankDistribution:
    """The distribution of the rank that a quantile's bootstrap replicate has in the sample.

    Parameters
    ----------
    n : int
        The sample size.
    q : float
        The quantile, strictly between 0 and 1.
    method : {"binomial", "poisson"}
        Bin(n + 1, q) clamped to 1..n, or the exact distribution under the Poisson bootstrap.

    Returns
    -------
    result
        With NumPy arrays `ranks`, which are consecutive and 1-based, and `pmf`. Ranks that
        together have a probability below about 1e-16 are left out.

    Examples
    --------
    >>> import quantboot as qb
    >>> table = qb.rank_distribution(3, 0.5)
    >>> print(table.ranks, table.pmf)
    [1 2 3] [0.3125 0.375  0.3125]
    """
    size, q = options.whole_number("n", n), options.probability("q", q)
    if size >= 2**62:
        raise ValueError(f"n must be below 2**62, not {size}.")
    with HOST.context():
        table = rank_pmf(
            HOST, (q,), options.choice("method", method, options.TableMethod), size, size
        )
    ranks = table.ranks[0]
    pmf = np.bincount(ranks - ranks[0], table.pmf[0]).astype(np.float64, copy=False)
    return RankDistribution(np.arange(ranks[0], ranks[-1] + 1, dtype=np.int64), pmf)
