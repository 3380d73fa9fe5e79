"""Coverage of each method on awkward data, from small samples up."""

import itertools
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from scipy import stats

import quantboot as qb
from studies.report import METHODS, covers, percent, print_table, progress, save

SIZES = (30, 100, 400, 2_000, 10_000)
Q = np.array([0.5, 0.95, 0.99])
B = 1_999
BATCHES, COLUMNS = 80, 50  # the columns of a batch share their ranks, but not their data


class ZeroInflated:
    """Revenue: half of all users pay nothing, so the median sits on the edge of the zeros."""

    def rvs(self, size: tuple[int, ...], random_state: np.random.Generator) -> np.ndarray:
        return random_state.lognormal(size=size) * (random_state.random(size) < 0.5)

    def ppf(self, q: np.ndarray) -> np.ndarray:
        return stats.lognorm(1).ppf(np.maximum(2 * q - 1, 0))


@dataclass(frozen=True)
class Scenario:
    control: Any
    treatment: Any
    control_multiple: int = 1
    relative: bool = False

    def truth(self) -> np.ndarray:
        control, treatment = self.control.ppf(Q), self.treatment.ppf(Q)
        return ((treatment - control) / (control if self.relative else 1))[:, None]


LOGNORMAL = stats.lognorm(1)
SCENARIOS = {
    "lognormal": Scenario(LOGNORMAL, LOGNORMAL),
    "Pareto": Scenario(stats.pareto(1.5), stats.pareto(1.5)),
    "tied": Scenario(stats.poisson(10), stats.poisson(10.5)),
    "zero-inflated": Scenario(ZeroInflated(), ZeroInflated()),
    "unequal arms": Scenario(LOGNORMAL, LOGNORMAL, control_multiple=5),
    "true effect": Scenario(LOGNORMAL, stats.lognorm(1.3, scale=1.5)),
    "relative lift": Scenario(LOGNORMAL, stats.lognorm(1, scale=1.2), relative=True),
}


def simulate(scenario: Scenario, n: int, rng: np.random.Generator) -> np.ndarray:
    """Give hits and flags, of shape (2, method, q, replication). All methods see the same data."""
    batches = []
    for _ in range(BATCHES):
        control = scenario.control.rvs((COLUMNS, scenario.control_multiple * n), random_state=rng)
        treatment = scenario.treatment.rvs((COLUMNS, n), random_state=rng)
        options = {"relative": scenario.relative, "n_resamples": B, "axis": -1, "rng": rng}
        results = [qb.quantile_diff_ci(control, treatment, Q, method=m, **options) for m in METHODS]
        batches.append(
            [[covers(r, scenario.truth()) for r in results], [~r.reliable for r in results]]
        )
    return np.concatenate(batches, axis=-1)


def two_samples(images: Path) -> None:
    rng = np.random.default_rng(3)
    runs = {
        (name, n): simulate(SCENARIOS[name], n, rng)
        for name, n in progress(itertools.product(SCENARIOS, SIZES), "coverage")
    }

    def cell(name: str, n: int, j: int) -> str:
        hits, flags = runs[name, n][:, :, j].mean(axis=-1)
        flagged = sorted({f"{100 * share:.0f}" for share in (flags.min(), flags.max())}, key=int)
        note = f" ({' to '.join(flagged)})" if flagged != ["0"] else ""
        return " / ".join(map(percent, hits)) + note

    print(f"{BATCHES * COLUMNS:,} replications, B = {B:,}")
    print(f"Coverage in % of {' / '.join(METHODS)} (% flagged unreliable)\n")
    print_table(
        ["Data", "N", *(f"q = {q}" for q in Q)],
        ([name, f"{n:,}", *(cell(name, n, j) for j in range(len(Q)))] for name, n in runs),
    )

    # Data, N, hit or flag, method, q, replication
    outcomes = np.array([[runs[name, n] for n in SIZES] for name in SCENARIOS])
    coverage, flagged = np.moveaxis(outcomes.mean(axis=-1), 2, 0)
    print("Lowest coverage in % over all cells\n")
    print_table(
        ["Cells", *(f"`{method}`" for method in METHODS)],
        (
            [label, *map(percent, coverage.min(axis=(0, 1, 3), where=chosen, initial=1))]
            for label, chosen in (("Always flagged", flagged == 1), ("The rest", flagged < 1))
        ),
    )
    plot(coverage, flagged, images / "coverage.png")


def plot(coverage: np.ndarray, flagged: np.ndarray, path: Path) -> None:
    figure = Figure(figsize=(10, 7), layout="constrained")
    panels = figure.subplots(len(Q), len(METHODS), sharex=True, sharey="row")
    for (j, m), ax in np.ndenumerate(panels):
        ax.axhline(95, color="black", linewidth=0.8)
        for s, name in enumerate(SCENARIOS):
            y, hollow = 100 * coverage[s, :, m, j], flagged[s, :, m, j] > 0.5
            ax.semilogx(SIZES, y, "o-", markersize=4, linewidth=1, color=f"C{s}", label=name)
            ax.plot(np.array(SIZES)[hollow], y[hollow], "o", markersize=4, color=f"C{s}", mfc="w")
        ax.set_title(f"{METHODS[m]}, q = {Q[j]}", fontsize="medium")
    figure.legend(*panels[0, 0].get_legend_handles_labels(), loc="outside right center")
    figure.supxlabel("N in the treatment arm. Hollow: most intervals were flagged unreliable")
    figure.supylabel("coverage of a 95% interval, %")
    save(figure, path)


def one_sample(images: Path) -> None:
    """On continuous data, ranks r and s cover with probability P(r <= Bin(N, q) < s)."""
    methods = ("order-statistic", "binomial", "poisson")

    def cell(n: int, q: float) -> str:
        results = [qb.quantile_ci(np.arange(1.0, n + 1), q, method=m) for m in methods]
        low, high = np.transpose([r.confidence_interval for r in results])
        coverage = stats.binom.cdf(high - 1, n, q) - stats.binom.cdf(low - 1, n, q)
        note = "" if all(r.reliable for r in results) else " (flagged)"
        return " / ".join(map(percent, coverage)) + note

    print(f"Exact coverage in % of {' / '.join(methods)}, for any continuous distribution\n")
    print_table(
        ["N", *(f"q = {q}" for q in Q)], ([f"{n:,}", *(cell(n, q) for q in Q)] for n in SIZES)
    )
