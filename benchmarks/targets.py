"""The NumPy path beside the sort recipe: one column, many quantiles, and batches."""

import math
import os
from functools import partial
from unittest import mock

import numpy as np

import quantboot as qb
from benchmarks.measure import duration, header, memory, peak_bytes, power, race, row
from benchmarks.recipe import arms, sort_recipe

COLUMNS = "quantboot", "sort recipe", "speed-up", "on one thread", "extra memory", "of the input"


def compare(label, control, treatment, q, peer=sort_recipe, **options):
    ours = partial(qb.quantile_diff_ci, control, treatment, q, axis=-1, rng=0, **options)

    def alone():
        with mock.patch.dict(os.environ, QUANTBOOT_NUM_THREADS="1"):
            ours()

    ours()
    peak = peak_bytes(ours)
    # Setting the variable would show in a call that is too short to use threads anyway.
    calls = [ours, partial(peer, control, treatment, q), alone if control.size > 1e5 else ours]
    fast, slow, single = race(*calls)
    share = f"{peak / (control.nbytes + treatment.nbytes):.1%}" if control.size >= 1e7 else ""
    ratios = f"{slow / fast:.3g}x", f"{slow / single:.3g}x"
    row(label, duration(fast), duration(slow), *ratios, memory(peak), share)


def ragged_recipe(control, treatment, q):
    return [sort_recipe(c[c == c], t[t == t], q) for c, t in zip(control, treatment, strict=True)]


def main():
    header("Two float64 arms, B = 10,000", *COLUMNS)
    for n in (10**3, 10**5, 10**7):
        compare(f"N = {power(n)}, p90", *arms(n), 0.9)
    large = arms(10**8)
    compare("N = 1e8, p90", *large, 0.9)
    compare("N = 1e8, p50, p90, p95, p99", *large, [0.5, 0.9, 0.95, 0.99])
    compare("N = 1e8, 99 quantiles", *large, np.arange(1, 100) / 100)
    compare("N = 1e5, 99 quantiles", *arms(10**5), np.arange(1, 100) / 100)
    batch = arms(1000, 10**4)
    compare("1,000 metrics of 1e4", *batch, 0.9)
    compare("the same, replicates dropped", *batch, 0.9, keep_distribution=False)
    compare("10,000 metrics, replicates dropped", *arms(10**4, 10**4), 0.9, keep_distribution=False)
    for x in batch:
        x[np.arange(10**4) >= np.random.default_rng(0).integers(5000, 10**4, (1000, 1))] = np.nan
    compare("1,000 ragged metrics", *batch, 0.9, ragged_recipe, nan_policy="omit")

    header("N = 1e8, p90", "time", "multiple of one read")
    calls = {"one read (`max` of both arms)": lambda: [x.max() for x in large]}
    for method in ("binomial", "poisson", "multinomial"):
        calls[f"`{method}`"] = partial(qb.quantile_diff_ci, *large, 0.9, method=method, rng=0)
    for method in ("binomial", "poisson"):
        calls[f"`{method}`, `n_resamples=math.inf`"] = partial(
            qb.quantile_diff_ci, *large, 0.9, method=method, n_resamples=math.inf
        )
    times = race(*calls.values(), least=7)
    for label, time in zip(calls, times, strict=True):
        row(label, duration(time), f"{time / times[0]:.1f}")


if __name__ == "__main__":
    main()
