"""`Clustered` against the plain interval, in simulation and on real flights."""

from pathlib import Path

import numpy as np
from scipy import stats

import quantboot as qb
from docs.examples.flights import read_flights
from quantboot import reference
from studies.report import covers, percent, print_table, progress

Q = np.array([0.5, 0.95])
B = 1_999
# Spread of the log of a user's number of events, users an arm, replications
RUNS = [
    (1.0, 1_000, 10_000),
    *((1.0, k, 3_000) for k in (300, 100, 40, 20, 10)),
    (2.0, 1_000, 3_000),
]


def latencies(users: int, spread: float, rng: np.random.Generator) -> qb.Clustered:
    """About 11 events a user. Half the variance of log latency lies between users."""
    sizes = np.ceil(10.5 * rng.lognormal(-(spread**2) / 2, spread, users)).astype(int)
    ids = np.repeat(np.arange(users), sizes)
    logs = (rng.standard_normal(users)[ids] + rng.standard_normal(ids.size)) / np.sqrt(2)
    return qb.Clustered(np.exp(logs), ids)


def simulated(images: Path) -> None:
    rng = np.random.default_rng(4)
    truth = stats.lognorm(1).ppf(Q)
    rows = []
    for spread, users, replications in RUNS:
        outcomes = []
        for _ in progress(range(replications), f"{users} clusters"):
            c, t = latencies(users, spread, rng), latencies(users, spread, rng)
            t = qb.Clustered(1.2 * t.values, t.ids)
            one, plain_one = (qb.quantile_ci(x, Q) for x in (c, c.values))
            two, plain_two = (
                qb.quantile_diff_ci(*arms, Q, n_resamples=B, rng=rng)
                for arms in ((c, t), (c.values, t.values))
            )
            outcomes.append(
                [
                    [covers(one, truth), covers(plain_one, truth), ~one.reliable],
                    [covers(two, 0.2 * truth), covers(plain_two, 0.2 * truth), ~two.reliable],
                ]
            )
        cells = [
            f"{percent(clustered)} / {percent(plain)} ({100 * flagged:.0f})"
            for shares in np.mean(outcomes, axis=0)
            for clustered, plain, flagged in shares.T
        ]
        rows.append([f"{users:,}", spread, f"{replications:,}", *cells])
    print("Coverage in % of Clustered / the plain interval (% of Clustered flagged unreliable)\n")
    columns = [f"{kind}, q = {q}" for kind in ("One sample", "Difference") for q in Q]
    print_table(["Clusters", "Size spread", "Replications", *columns], rows)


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
