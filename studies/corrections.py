"""The arithmetic behind the corrections in docs/method.md. It uses nothing from quantboot."""

import math
from fractions import Fraction
from pathlib import Path

import numpy as np
from scipy import special, stats


def theorem_1_total(n: int, q: Fraction, offset: int) -> float:
    """Sum Theorem 1 over all ranks, with q(s + offset) - r as the bound in its second line."""
    total = 0.0
    for s in range(1, 4 * n):
        r = q * (s + 1) % 1
        up = (r, q * (s + offset) - r, (1 - q) * (s + 1) + r - 2)
        down = (1 - r, q * (s + 1) - r - 1, (1 - q) * (s + 1) + r - 1)  # the first line, if r = 0
        below, above = np.indices((s, s)).reshape(2, -1)
        for weight, most_below, most_above in (up, down):
            kept = (below <= math.floor(most_below)) & (above <= math.floor(most_above))
            a, b = (count[kept & (below + above < s)] for count in (below, above))
            for i in range(1, n + 1):
                pmf = stats.poisson.pmf([a, s - a - b, b], [[i - 1], [1], [n - i]])
                total += float(weight) * pmf.prod(axis=0).sum()
    return total


def run(images: Path) -> None:
    n, q = 100, 0.5
    count, rank = stats.binom(n, q), stats.binom(n + 1, q)
    i = np.arange(40, 61)
    printed = np.sum(special.comb(n, i) * q**i * (1 - q) ** i)
    print(f"Equation 1, N = {n}, q = {q}, ranks 40 and 61:")
    print(f"  {printed:.0f} as printed, {count.pmf(i).sum():.3f} corrected")

    totals = [theorem_1_total(20, Fraction(1, 2), offset) for offset in (-1, 1)]
    print("Theorem 1, N = 20, q = 0.5, total probability:")
    print("  {:.3f} as printed, {:.3f} corrected".format(*totals))

    i = np.arange(1, n + 1)
    lower, upper = i[rank.cdf(i) <= 0.025].max(), i[rank.cdf(i) >= 0.975].min()
    print(f"Corollary 1 on the binomial, N = {n}, q = {q}, upper rank:")
    print(f"  {i[rank.sf(i - 1) >= 0.975].min()} as printed, {upper} corrected")

    chance = 1 - (1 - stats.binom.pmf(1_001, 1_001, 0.99)) ** 100_000
    print(f"Algorithm 3, N = 1,000, q = 0.99, B = 100,000: {chance:.1%} of runs draw rank N + 1")

    print(f"Section 4.2, N = {n}, q = {q}, ranks and their coverage:")
    for name, (r, s) in {
        "order statistics": (count.ppf(0.025), count.ppf(0.975) + 1),
        "Corollary 1 on the binomial": (lower, upper),
        "percentiles of the binomial": rank.ppf([0.025, 0.975]),
    }.items():
        print(f"  {name}: {r:.0f} to {s:.0f}, {count.cdf(s - 1) - count.cdf(r - 1):.1%}")
    print()
