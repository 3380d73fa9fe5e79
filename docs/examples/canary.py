"""Watch a canary that is 5% slower. Writes sequential.png. Needs the `plot` extra."""

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.ticker import PercentFormatter

import quantboot as qb

rng = np.random.default_rng(0)
control = rng.lognormal(np.log(80), 0.6, 270_000).round()
canary = (1.05 * rng.lognormal(np.log(80), 0.6, 30_000)).round()
sizes = np.arange(2_000, 30_001, 500)
options = {"q": 0.95, "relative": True, "resolution": 1, "n_resamples": np.inf}

figure, ax = plt.subplots(figsize=(7, 3.6), layout="constrained")
for label, sequential_size in (("sequential", 20_000), ("usual, for one look", None)):
    results = [
        qb.quantile_diff_ci(
            control[: 9 * n], canary[:n], sequential_size=sequential_size, **options
        )
        for n in sizes
    ]
    low, high = np.transpose([result.confidence_interval for result in results])
    ax.fill_between(
        sizes, low, high, color="C0", alpha=0.2 if sequential_size else 0.35, lw=0, label=label
    )
ax.plot(sizes, [result.estimate for result in results], color="C0", label="estimate")
ax.axhline(0, color="0.3", linewidth=0.8)
ax.set(xlabel="requests to the canary", ylabel="slowdown at p95, with 95% interval")
ax.yaxis.set_major_formatter(PercentFormatter(xmax=1, decimals=0))
ax.legend()
figure.savefig("sequential.png", dpi=110)
