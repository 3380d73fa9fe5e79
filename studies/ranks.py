"""The paper's figures: the rank of a resample's quantile, and its distance from the binomial."""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from scipy import stats

import quantboot as qb
from quantboot import reference
from studies.report import print_table, save

SIZES = (100, 200, 500, 1_000, 5_000, 10_000)
QUANTILES = (0.01, 0.1, 0.25, 0.5)
B = 1_000_000


def literal_pmf(n: int, q: tuple[float, ...]) -> np.ndarray:
    """The share of literal resamples whose quantile is the value of rank 0, 1, ..., n."""
    result = reference.quantile_ci(np.arange(1, n + 1), q, n_resamples=B, rng=n, progress=True)
    ranks = result.bootstrap_distribution.astype(int)
    return np.array([np.bincount(row, minlength=n + 1) for row in ranks]) / B


def table_pmf(n: int, q: float, method: str) -> np.ndarray:
    table = qb.rank_distribution(n, q, method=method)
    return np.bincount(table.ranks, weights=table.pmf, minlength=n + 1)


def distance(a: np.ndarray, b: np.ndarray) -> float:
    return np.abs(np.cumsum(a - b)).max()


def histograms(images: Path) -> None:
    figure = Figure(figsize=(10, 3.2), layout="constrained")
    panels = iter(figure.subplots(1, 3))
    rows = []
    for n, quantiles in ((2_000, (0.1, 0.5)), (100, (0.99,))):
        for q, literal in zip(quantiles, literal_pmf(n, quantiles), strict=True):
            binomial, poisson = table_pmf(n, q, "binomial"), table_pmf(n, q, "poisson")
            shown = np.flatnonzero(literal > 0.003 * literal.max())
            size = 2 if n > 100 else 6
            ax = next(panels)
            ax.bar(shown, literal[shown], width=1, color="0.8", label="literal resampling")
            ax.plot(shown, binomial[shown], label="binomial")
            ax.plot(shown, poisson[shown], "o", markersize=size, label="poisson")
            ax.set(title=f"N = {n:,}, q = {q}", xlabel="rank in the sample")
            ax.xaxis.set_major_locator(MaxNLocator(6, integer=True))
            rows.append(
                [f"{n:,}", q, *(f"{distance(literal, p):.4f}" for p in (binomial, poisson))]
            )
    figure.axes[0].set_ylabel("probability")
    figure.axes[-1].legend(frameon=False)
    print(f"Kolmogorov distance to {B:,} literal resamples\n")
    print_table(["N", "q", "`binomial`", "`poisson`"], rows)
    save(figure, images / "ranks.png")


def kolmogorov(images: Path) -> None:
    exact, measured, residual = np.empty((3, len(SIZES), len(QUANTILES)))
    for i, n in enumerate(SIZES):
        literal = literal_pmf(n, QUANTILES)
        for j, q in enumerate(QUANTILES):
            binomial, poisson = table_pmf(n, q, "binomial"), table_pmf(n, q, "poisson")
            exact[i, j] = distance(binomial, poisson)
            measured[i, j] = distance(binomial, literal[j])
            residual[i, j] = distance(poisson, literal[j])

    print(f"Binomial against Theorem 1's law (and against {B:,} literal resamples)\n")
    print_table(
        ["N", *(f"q = {q}" for q in QUANTILES), "`poisson` against literal, worst q"],
        (
            [f"{n:,}", *map("{:.4f} ({:.4f})".format, exact[i], measured[i]), f"{worst:.4f}"]
            for i, (n, worst) in enumerate(zip(SIZES, residual.max(axis=1), strict=True))
        ),
    )
    noise = stats.kstwo.ppf(0.95, B)
    print(f"Monte Carlo noise alone stays under {noise:.4f} at least 95% of the time\n")

    figure = Figure(figsize=(6.5, 3.8), layout="constrained")
    ax = figure.subplots()
    ax.axhspan(0, noise, color="0.92", label="noise of the crosses")
    for j, q in enumerate(QUANTILES):
        ax.loglog(SIZES, exact[:, j], color=f"C{j}", label=f"q = {q}")
        ax.loglog(SIZES, measured[:, j], "x", color=f"C{j}")
    ax.set(xlabel="N", ylabel="Kolmogorov distance from the binomial")
    ax.set_title("Lines: Theorem 1's law. Crosses: literal resampling", fontsize="medium")
    figure.legend(loc="outside right center", frameon=False)
    save(figure, images / "kolmogorov.png")
