"""The error and the time of the `poisson` rank table, which sums over few resample sizes."""

import math
import time
from pathlib import Path

import numpy as np

import quantboot as qb
from studies import theorem1
from studies.report import print_table, progress

# The hard cases are 15,000 at q = 1/3, and 20 million with the quantile at rank 2.
SIZES = (100, 10**4, 15_000, 10**5, 10**6, 2 * 10**7, 10**8, 10**9)
QUANTILES = (1e-7, 1e-6, 0.001, 0.01, 0.123456, 0.25, 1 / 3, 0.5, 0.9, 0.999)
DEVIATIONS = (-6, -3, -2, -1, -0.5, 0, 0.5, 1, 2, 3)


def measure(n: int, q: float) -> tuple[float, float]:
    """The largest error of the table's CDF at ranks across the law, and seconds to build it."""
    start = time.perf_counter()
    table = qb.rank_distribution(n, q, method="poisson")
    seconds = time.perf_counter() - start
    ranks = {round(n * q + z * math.sqrt(n * q * (1 - q))) for z in DEVIATIONS}
    errors = [
        abs(table.pmf[table.ranks <= rank].sum() - theorem1.cdf(n, q, rank))
        for rank in {min(max(rank, 1), n - 1) for rank in ranks}
    ]
    return max(errors), seconds


def run(images: Path) -> None:
    rows = []
    for n in progress(SIZES, "quadrature"):
        errors, seconds = np.transpose([measure(n, q) for q in QUANTILES])
        median = QUANTILES.index(0.5)
        rows.append(
            [f"{n:,}", f"{errors.max():.0e}", f"{errors[median]:.0e}", f"{max(seconds):.2f}"]
        )
    print(f"Error of the CDF over {len(QUANTILES)} quantiles and {len(DEVIATIONS)} ranks of each\n")
    print_table(["N", "Largest error", "At the median", "Longest time, s"], rows)
