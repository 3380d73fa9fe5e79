"""Looking many times, and planning a size from a pilot."""

from pathlib import Path

import numpy as np
import polars as pl
from scipy import signal, stats

import quantboot as qb
from studies.report import percent, print_table, progress

Q = np.array([0.5, 0.95, 0.99])
LATENCY = stats.lognorm(0.6, scale=40)  # in milliseconds
FINAL_SIZE = 40_000
B = 4_999
RUNS = 300
# Buckets so fine, 1% wide, that each look can be a histogram and not a sort.
FINE = np.append(0, np.geomspace(20, 400, 300))
WHOLE = np.arange(400) - 0.5


def growing_counts(edges: np.ndarray, sizes: np.ndarray, lift: float, rng) -> np.ndarray:
    """The counts in each bucket at each look, as (looks, buckets). The last takes the rest."""
    shares = np.diff(np.append(LATENCY.cdf(edges[:-1] / lift), 1))
    return rng.multinomial(np.diff(sizes, prepend=0), shares).cumsum(axis=0)


def arm(kind: str, sizes: np.ndarray, lift: float, rng: np.random.Generator) -> object:
    """A batch with a column for each look."""
    if kind == "Whole milliseconds":
        return qb.Counts(WHOLE[1:] - 0.5, growing_counts(WHOLE, sizes, lift, rng))
    if kind != "Clusters of 5":
        return qb.Histogram(growing_counts(FINE, sizes, lift, rng), FINE)
    logs = (
        rng.standard_normal((sizes[-1] // 5, 1)) + rng.standard_normal((sizes[-1] // 5, 5))
    ) * 0.42
    has_arrived = np.arange(sizes[-1]) < sizes[:, None]
    values = np.where(has_arrived, 40 * lift * np.exp(logs.ravel()), np.nan)
    return qb.Clustered(values, np.arange(sizes[-1]) // 5)


def watch(kind: str, looks: int, final: int, lift: float, rng, plain_too: bool) -> list:
    """The results at every look: sequential, and then usual if that is wanted."""
    sizes = np.arange(1, looks + 1) * (final // looks)
    arms = (
        arm(kind, sizes * (4 if kind == "Arms of 4 to 1" else 1), 1, rng),
        arm(kind, sizes, lift, rng),
    )
    options = {"axis": 1, "nan_policy": "omit", "n_resamples": B, "keep_distribution": False}
    options |= {"resolution": 1 if kind == "Whole milliseconds" else None, "rng": rng}
    tunings = [final // 2, None] if plain_too else [final // 2]
    return [qb.quantile_diff_ci(*arms, Q, sequential_size=size, **options) for size in tunings]


def sequential(images: Path) -> None:
    rng, rows = np.random.default_rng(9), []
    kinds = ["Equal arms", "Arms of 4 to 1", "Whole milliseconds"]
    designs = [(kind, 40, FINAL_SIZE) for kind in kinds] + [("Clusters of 5", 40, 20_000)]
    designs += [(kind, 1_000, FINAL_SIZE) for kind in kinds] + [("Clusters of 5", 1_000, 10_000)]
    for kind, looks, final in designs:
        alarms = []
        for _ in progress(range(RUNS), f"{kind}, {looks} looks"):
            results = watch(kind, looks, final, 1, rng, plain_too=looks == 40)
            alarms.append([(result.pvalue <= 0.05).any(axis=1) for result in results])
        cells = [" / ".join(map(percent, shares)) for shares in np.mean(alarms, axis=0).T]
        rows.append([kind, f"{looks:,}", f"{final:,}", *cells])
    print(f"Of {RUNS} runs, those with any false alarm, in %: sequential / usual\n")
    print_table(["Data", "Looks", "Final size", *(f"q = {q}" for q in Q)], rows)

    # The lift at p95 that one look at half the final size finds with 80% power.
    pilot = LATENCY.ppf((np.arange(10**6) + 0.5) / 10**6)
    lift = qb.quantile_power(pilot, 0.95, n=FINAL_SIZE // 2, power=0.8, relative=True).effect
    found, widths = [], []
    for _ in progress(range(RUNS), "time to detect"):
        results = watch("Equal arms", 40, FINAL_SIZE, 1 + lift, rng, plain_too=True)
        found.append(np.maximum.accumulate(results[0].pvalue[1] <= 0.05))
        widths.append([np.ptp(result.confidence_interval, axis=0)[1] for result in results])
    wide, usual = np.mean(widths, axis=0)
    shown = [1, 9, 19, 29, 39]
    rows = [
        ["Width / fixed-sample width", *(f"{x:.2f}" for x in (wide / usual)[shown])],
        [
            "Replications that have detected the effect, %",
            *map(percent, np.mean(found, axis=0)[shown]),
        ],
    ]
    print(
        f"A lift of {lift:.1%} at p95, which one look at `sequential_size` finds in 80% of runs\n"
    )
    print_table(["Sample size / `sequential_size`", *(f"{(at + 1) / 20:g}" for at in shown)], rows)


def power(images: Path) -> None:
    rng, rows = np.random.default_rng(10), []
    options = {"effect": 0.05, "relative": True, "power": 0.8}
    ideal = qb.quantile_power(LATENCY.ppf((np.arange(10**6) + 0.5) / 10**6), Q, **options).n
    for size in (10**3, 10**4, 10**5, 10**6):
        pilots = (
            40 * rng.lognormal(0, 0.6, size) for _ in progress(range(300), f"pilots of {size}")
        )
        planned = [qb.quantile_power(pilot, Q, **options).n / ideal for pilot in pilots]
        ranges = np.quantile(planned, [0.1, 0.9], axis=0).T
        rows.append([f"{size:,}", *("{:.2f} to {:.2f}".format(*each) for each in ranges)])
    print("The planned size over the right one, in 8 pilots of 10\n")
    print_table(["Pilot", *(f"q = {q}" for q in Q)], rows)

    pilot, rows = 40 * rng.lognormal(0, 0.6, 10**7), []
    for lift in (0.05, 0.1):
        planned = qb.quantile_power(pilot, Q, **options | {"effect": lift}).n
        for q, n in zip(Q, planned, strict=True):
            experiments = (
                rng.lognormal(0, 0.6, (2, n)) * [[1], [1 + lift]]
                for _ in progress(range(2_000), f"q = {q}")
            )
            found = [qb.quantile_diff_ci(*arms, q, rng=rng).pvalue <= 0.05 for arms in experiments]
            rows.append([f"{lift:.0%}", q, f"{n:,}", percent(np.mean(found))])
    print("Experiments of the size planned for 80% power from a pilot of 1e7\n")
    print_table(["Lift", "q", "n", "Power, %"], rows)


def gate_events(rng, design: str, lifts: np.ndarray):
    """A segment for each lift, and the arguments that name the design."""
    n_units, length = {"Users": (200, 5), "Five runs": (5, 200)}.get(design, (1, 1000))
    shape = lifts.size, 2, n_units, length
    log = 0.3 * rng.standard_normal(shape)
    if n_units > 1:
        log += (0.3 if design == "Users" else 0.03) * rng.standard_normal((*shape[:-1], 1))
    if design == "A series":
        log = signal.lfilter([0.6], [1, -0.8], log)
    log[:, 1] += np.log1p(lifts)[:, None, None]
    segment, arm, unit, when = np.indices(shape).reshape(4, -1)
    columns = {"segment": segment, "arm": arm, "unit": 2 * unit + arm, "when": when}
    named = {
        "Users": {"cluster": "unit"},
        "Five runs": {"run": "unit"},
        "A series": {"time": "when"},
    }
    return pl.DataFrame(columns | {"ms": np.exp(log).ravel()}), named.get(design, {})


def verdicts(images: Path) -> None:
    rng, rows, calls = np.random.default_rng(13), [], 500
    options = {"value": "ms", "variant": "arm", "control": 0, "by": "segment", "q": 0.9}
    options |= {"relative": True, "margin": 0.05, "n_resamples": 1_999, "rng": rng}

    def share(design: str, lifts: np.ndarray, decides) -> str:
        outcomes = []
        for _ in progress(range(calls), design):
            frame, named = gate_events(rng, design, lifts)
            outcomes.append(decides(qb.compare(frame, **options, **named)["verdict"]))
        return percent(np.mean(outcomes))

    for design in ("Independent", "Users", "Five runs", "A series"):
        for n_rows in (1, 60):
            # The other rows are far better, so only the one beyond the margin can stop a pass.
            one_beyond = np.append(0.051, np.full(n_rows - 1, -0.5))
            fails = share(design, np.full(n_rows, 0.05), lambda x: (x == "fail").any())
            passes = share(design, one_beyond, lambda x: (x == "pass").all())
            rows.append([design, n_rows, fails, passes])
    print_table(
        [
            "Design",
            "Rows",
            "Build fails, with every row at the margin",
            "Build passes, with one row just beyond",
        ],
        rows,
    )


def awkward_events(rng, kind: str, n_rows: int):
    """Two equal builds with 2,000 requests in each row, and the arguments of `compare` for them."""
    n_runs = {"two runs": 2, "five runs": 5}.get(kind.rpartition(", ")[2], 1)
    shape = n_rows, 2, n_runs, 2000 // n_runs
    noise = 0.03 * rng.standard_normal((*shape[:-1], 1)) * (n_runs > 1)
    ms = 40 * np.exp(0.6 * rng.standard_normal(shape) + noise)
    if kind.startswith("Steps"):
        ms = 20 * np.round(ms / 20)
    elif not kind.startswith("Smooth"):
        ms[rng.random(shape) < 0.05] = np.inf if kind.startswith("5% fail") else 30_000
    segment, arm, run, _ = np.indices(shape).reshape(4, -1)
    frame = pl.DataFrame({"segment": segment, "arm": arm, "run": run, "ms": ms.ravel()})
    return frame, {"run": "run"} if n_runs > 1 else {}


def equal_builds(images: Path) -> None:
    rng, rows, calls = np.random.default_rng(14), [], 400
    options = {"value": "ms", "variant": "arm", "control": 0, "by": "segment", "q": 0.95}
    options |= {"relative": True, "margin": 0, "n_resamples": 1_999}

    def share_failing(kind: str, n_rows: int) -> str:
        events = (awkward_events(rng, kind, n_rows) for _ in progress(range(calls), kind))
        tables = (qb.compare(frame, **options, **named) for frame, named in events)
        return percent(np.mean([(table["verdict"] == "fail").any() for table in tables]))

    designs = "", ", two runs", ", five runs"
    for values in ("Smooth", "5% fail", "5% time out", "Steps of 20 ms"):
        cells = (" / ".join(share_failing(values + x, n) for n in (1, 60)) for x in designs)
        rows.append([values, *cells])
    print(f"Equal builds that fail a margin of zero, in % of {calls} calls with 1 row / 60 rows\n")
    print_table(["Latency", "Independent", "Two runs per build", "Five runs per build"], rows)
