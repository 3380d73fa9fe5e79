"""Dependent data: clusters and pairs, in simulation and on real flights."""

from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy import optimize, stats

import quantboot as qb
from docs.examples.flights import read_flights
from quantboot import reference
from studies.report import covers, percent, print_table, progress

Q = np.array([0.5, 0.95, 0.99])
B = 1_999
LIFT = 1.2
REPLICATIONS = 2_000
SLOW = 3.0  # how many standard deviations of log latency a slow user adds


class Design(NamedTuple):
    """A user has about 11 events, and log latency has a variance of 1."""

    users: int
    size_spread: float = 1.0  # of the log of a user's number of events
    correlation: float = 0.5  # of log latency, within a user
    slow_share: float = 0.0
    rounded: bool = False

    def draw(self, scale: float, rng: np.random.Generator) -> qb.Clustered:
        spread = self.size_spread
        sizes = np.ceil(10.5 * rng.lognormal(-(spread**2) / 2, spread, self.users)).astype(int)
        ids = np.repeat(np.arange(self.users), sizes)
        own = np.sqrt(self.correlation) * rng.standard_normal(self.users)
        own += SLOW * (rng.random(self.users) < self.slow_share)
        x = scale * np.exp(own[ids] + np.sqrt(1 - self.correlation) * rng.standard_normal(ids.size))
        return qb.Clustered(x.round() if self.rounded else x, ids)

    def quantiles(self) -> np.ndarray:
        def excess(log: float, q: float) -> float:
            shares = [1 - self.slow_share, self.slow_share]
            return stats.norm.cdf([log, log - SLOW]) @ shares - q

        return np.exp([optimize.brentq(excess, -9, 9, q) for q in Q])


DESIGNS = [
    *(Design(users) for users in (40, 100, 400, 1_000, 10_000)),
    Design(100, size_spread=0),
    *(Design(users, size_spread=2) for users in (1_000, 10_000)),
    *(Design(users, correlation=0.8) for users in (100, 400, 1_000)),
    *(Design(users, slow_share=0.02) for users in (100, 400, 1_000)),
    Design(400, slow_share=0.06),
    Design(1_000, rounded=True),
]


def verdicts(outcomes: list) -> list[str]:
    """For each q, from rows of (covers, reliable): reliable / covering of those / misled, in %."""
    cells = []
    for covered, reliable in np.transpose(outcomes, (2, 1, 0)):
        coverage = percent(covered[reliable].mean()) if reliable.mean() >= 0.2 else "-"
        cells.append(
            f"{100 * reliable.mean():.0f} / {coverage} / {percent(np.mean(reliable & ~covered))}"
        )
    return cells


def simulated(images: Path) -> None:
    rng, tables = np.random.default_rng(4), {"One sample": [], "A difference": []}
    for design in DESIGNS:
        truth, outcomes, plain = 40 * design.quantiles(), [], []
        options = {"resolution": 1 if design.rounded else None}
        for _ in progress(range(REPLICATIONS), str(design)):
            c, t = design.draw(40, rng), design.draw(40 * LIFT, rng)
            one = qb.quantile_ci(c, Q, **options)
            two = qb.quantile_diff_ci(c, t, Q, n_resamples=B, rng=rng, **options)
            outcomes.append(
                [
                    (covers(one, truth), one.reliable),
                    (covers(two, (LIFT - 1) * truth), two.reliable),
                ]
            )
            plain.append(covers(qb.quantile_ci(c.values, **options), truth[0]))
        label = [
            f"{design.users:,}",
            *design[1:3],
            f"{design.slow_share:.0%}",
            "Yes" * design.rounded,
        ]
        tables["One sample"].append(
            [*label, *verdicts([o[0] for o in outcomes]), percent(np.mean(plain))]
        )
        tables["A difference"].append([*label, *verdicts([o[1] for o in outcomes])])
    header = [
        "Clusters",
        "Size spread",
        "Correlation",
        "Slow users",
        "Rounded",
        *(f"q = {q}" for q in Q),
    ]
    for title, rows in tables.items():
        print(f"{title}, in %: reliable / covering, of those / reliable and missing\n")
        print_table(header + ["Plain median covers"] * (title == "One sample"), rows)


def pairs(images: Path) -> None:
    rng, rows = np.random.default_rng(8), []
    truth = (LIFT - 1) * stats.lognorm(1).ppf(Q[:2])
    for n, correlation in [*((5_000, each) for each in (-0.5, 0, 0.5, 0.9)), (200, 0.9)]:
        outcomes = []
        for _ in progress(range(3 * REPLICATIONS), f"correlation {correlation}"):
            first, other = rng.standard_normal((2, n))
            second = correlation * first + np.sqrt(1 - correlation**2) * other
            results = [
                qb.quantile_diff_ci(
                    np.exp(first),
                    LIFT * np.exp(second),
                    Q[:2],
                    paired=paired,
                    n_resamples=B,
                    rng=rng,
                )
                for paired in (True, False)
            ]
            widths = [np.ptp(result.confidence_interval, axis=0) for result in results]
            outcomes.append([*(covers(result, truth) for result in results), *widths])
        paired, unpaired, narrow, wide = np.mean(outcomes, axis=0)
        cells = [
            f"{percent(ours)} / {percent(theirs)} / {ratio:.2f}"
            for ours, theirs, ratio in zip(paired, unpaired, narrow / wide, strict=True)
        ]
        rows.append([f"{n:,}", correlation, *cells])
    print("Coverage in % when paired / when not / the ratio of their widths\n")
    print_table(["Pairs", "Correlation", *(f"q = {q}" for q in Q[:2])], rows)


def flights(images: Path) -> None:
    table = read_flights("origin", "tailnum", "arr_delay", "air_time")
    q, rows = [0.5, 0.75, 0.95], []
    for metric in ("arr_delay", "air_time"):
        kept = (table["origin"] == "EWR") & ~np.isnan(table[metric])
        sample = qb.Clustered(table[metric][kept], table["tailnum"][kept])
        print(f"{metric}: {kept.sum():,} flights from EWR by {len(set(sample.ids)):,} aircraft")
        results = [
            reference.quantile_ci(sample, q, rng=5, progress=True),
            qb.quantile_ci(sample, q),
            qb.quantile_ci(sample.values, q),
        ]
        for j, level in enumerate(q):
            bounds = (np.transpose(result.confidence_interval)[j] for result in results)
            rows.append([f"`{metric}`", level, *("[{:g}, {:g}]".format(*pair) for pair in bounds)])
    print()
    print_table(["Minutes", "q", "Literal cluster bootstrap", "`Clustered`", "Plain"], rows)
