"""What each option costs beside the plain call, on one thread: `python -m benchmarks.options`."""

import os
import warnings
from functools import partial

import quantboot as qb
from benchmarks.measure import duration, header, power, race, row
from benchmarks.recipe import arms

OPTIONS = {"`resolution=1`": {"resolution": 1}}


def main():
    os.environ["QUANTBOOT_NUM_THREADS"] = "1"
    warnings.simplefilter("ignore", qb.UnreliableIntervalWarning)  # the plain call meets ties
    header("p95 of whole milliseconds", "plain call", *OPTIONS)
    for n in (10**3, 10**4, 10**5, 10**6, 10**7, 10**8):
        data = [(40 * x**0.6).round() for x in arms(n)]
        call = partial(qb.quantile_diff_ci, *data, 0.95, rng=0)
        plain, *others = race(call, *(partial(call, **each) for each in OPTIONS.values()), budget=2)
        row(power(n), duration(plain), *(f"{time / plain:.2f}x" for time in others))


if __name__ == "__main__":
    main()
