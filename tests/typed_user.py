"""A user's script. `nox -s package` checks it with strict mypy against the installed wheel."""

import math

import numpy as np

import quantboot as qb

x = np.arange(1000.0)
result: qb.DifferenceResult = qb.quantile_diff_ci(
    x, qb.Sorted(x), [0.5, 0.9], method="poisson", n_resamples=math.inf
)
low, high = result.confidence_interval
width: float = float(high[0] - low[0])
reliable: bool = bool(qb.quantile_ci(qb.Counts([1, 2], [30, 30]), alternative="less").reliable)
qb.quantile_ci(qb.Clustered(x, x // 10), axis=None, nan_policy="omit")
qb.bootstrap_quantiles(x, [0.25, 0.75], rng=np.random.default_rng(0))
total: float = float(qb.rank_distribution(100, 0.5).pmf.sum())
qb.reference.quantile_diff_ci(x, x, n_resamples=99)
one: qb.QuantileResult = qb.quantile_ci(qb.Histogram([9, 9], [0, 1, 2]), sequential_size=99)
bounds: qb.ConfidenceInterval = one.confidence_interval
version: str = qb.__version__
size: int = int(qb.quantile_power(x, effect=50, power=0.8).n)

# Strict mypy reports an ignore that is not needed, so these mistakes must be caught.
qb.quantile_ci(x, method="bca")  # type: ignore[arg-type]
print(result.p_value)  # type: ignore[attr-defined]
