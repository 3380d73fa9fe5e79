"""Theorem 1's law, worked out twice by routes that quantboot does not take, to judge its tables.

Both clamp Definition 1's order to 1..S, and condition on a resample that is not empty.
"""

import functools
import math
from fractions import Fraction

import numpy as np
from scipy import stats


@functools.cache
def pmf(n: int, q: float) -> np.ndarray:
    """P(psi = 1..n) by the theorem's own multinomial sum, for n up to about 60.

    In a resample of size s, order k falls on value i when at most k - 1 draws lie below that
    value and at most s - k above it.
    """
    total = np.zeros(n)
    for s in range(1, int(stats.poisson.isf(1e-14, n)) + 1):
        factorial = np.array([float(math.factorial(m)) for m in range(s + 1)])
        floor, r = divmod(Fraction(str(q)) * (s + 1), 1)
        for k, chance in ((floor, 1 - r), (floor + 1, r)):
            k = min(max(k, 1), s)
            below, above, i = np.ogrid[:k, : s - k + 1, 1 : n + 1]
            ways = factorial[s] / factorial[below] / factorial[above] / factorial[s - below - above]
            terms = ways * ((i - 1) / n) ** below * ((n - i) / n) ** above
            terms *= (1 / n) ** (s - below - above)
            total += float(chance) * stats.poisson.pmf(s, n) * terms.sum(axis=(0, 1))
    return total / -math.expm1(-n)


def cdf(n: int, q: float, rank: int) -> float:
    """P(psi <= rank) for 1 <= rank < n, at any size and with no quadrature.

    The resample holds a ~ Poisson(rank) draws up to that rank and b ~ Poisson(n - rank) beyond it.
    Definition 1 reads one of the first a with probability a + 1 - q(a + b + 1), clipped to 0..1,
    unless a or b is zero. This sums that over every a and b.
    """
    (a, a_pmf), (b, b_pmf) = _poisson(rank), _poisson(n - rank)
    level = np.longdouble(str(q))  # the sums below nearly cancel
    x = level * (b - b[0])
    mass, moment = (np.append(0, np.cumsum(terms * (b > 0))) for terms in (b_pmf, x * b_pmf))

    def mean_excess(limit: np.ndarray) -> np.ndarray:
        below = np.searchsorted(x, limit)
        return limit * mass[below] - moment[below]

    limit = (1 - level) * (a + 1) - level * b[0]
    given_a = mean_excess(limit) - mean_excess(limit - 1) + math.exp(rank - n)
    return float(np.sum(a_pmf * (a > 0) * given_a)) / -math.expm1(-n)


def _poisson(mean: int) -> tuple[np.ndarray, np.ndarray]:
    reach = int(10 * math.sqrt(mean)) + 40
    counts = np.arange(max(0, mean - reach), mean + reach)
    # scipy.stats.poisson loses digits at a large mean, where these ratios do not.
    logs = np.cumsum(np.append(0, -np.log1p((counts[1:] - mean) / np.longdouble(mean))))
    weights = np.exp(logs - logs.max())
    return counts, weights / weights.sum()
