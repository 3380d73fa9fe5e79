"""What a warm call asks of a CUDA device: `python -m benchmarks.launches`, on the CUDA stand-in.

The stand-in runs real CuPy without a GPU, and counts. This fails if a count is over its budget.
"""

import math
import sys
import warnings
from functools import partial

import cuda_standin  # isort: skip  (it must come before CuPy)
import cupy

import quantboot as qb
from benchmarks.measure import header, row

COLUMNS = {"launches": "Launches", "kernels": "Distinct kernels", "peak_mib": "Peak MiB"}


def cases():
    """Each call's name, sample and options, and its budgets."""
    long, batch, ids = cupy.zeros(10**7), cupy.zeros((200, 5000)), cupy.zeros(5000, int)
    grouped = qb.Grouped(batch.ravel(), cupy.zeros(batch.size, int), 200)
    omit, limit = {"nan_policy": "omit"}, {"n_resamples": math.inf}
    memory = 2.3 * long.nbytes / 2**20
    yield "1e7 an arm (76 MiB)", long, {}, {"launches": 120, "kernels": 40, "peak_mib": memory}
    yield "200 x 5,000 (8 MiB)", batch, {}, {"launches": 150, "kernels": 45}
    yield "The same, `omit`", batch, omit, {"launches": 300, "kernels": 60}
    yield "The same, `Clustered`", qb.Clustered(batch, ids), {}, {"launches": 400}
    yield "The same, `Weighted`", qb.Weighted(batch, batch + 1), {}, {"launches": 450}
    yield "The same, `Stratified`", qb.Stratified(batch, ids, 12), {}, {"launches": 700}
    yield "The same, `TimeSeries`", qb.TimeSeries(batch), {}, {"launches": 550}
    yield "The same, each row one of `Runs`", qb.Runs(batch), {}, {"launches": 300}
    yield "The same, `Grouped`", grouped, {}, {}
    yield "The same, `resolution`", batch, {"resolution": 1}, {}
    yield "The same, `paired`", batch, {"paired": True}, {}
    yield "The same, `math.inf`", batch, limit, {"launches": 1_500}
    poisson = omit | limit | {"method": "poisson"}
    yield "The same, `poisson`, `math.inf`, `omit`", batch, poisson, {"launches": 10_000}
    block = cupy.zeros((1677, 10_000))
    yield "A full block, 1,677 x 10,000 (128 MiB), `omit`", block, omit, {}
    yield "The same, `poisson`", block, omit | {"method": "poisson"}, {}


def main():
    warnings.simplefilter("ignore", qb.UnreliableIntervalWarning)
    header("A difference in float64", *COLUMNS.values())
    over = []
    for name, sample, options, budgets in cases():
        call = partial(qb.quantile_diff_ci, sample, sample, axis=-1, rng=0, **options)
        cost = cuda_standin.cost(call)
        row(name, *(f"{cost[column]:,}" for column in COLUMNS))
        budgets = budgets | {"waits": 0}
        over += [f"{name}: {cost[key]} {key}" for key in budgets if cost[key] > budgets[key]]
    if over:
        sys.exit("Over budget:\n" + "\n".join(over))


if __name__ == "__main__":
    main()
