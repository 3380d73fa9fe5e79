"""Ordinary designs on which a plain bootstrap is confidently wrong, each at several sizes."""

from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy import stats

import quantboot as qb
from studies.report import covers, percent, print_table, progress

REPLICATIONS, AT_A_TIME = 2_000, 250


class Trap(NamedTuple):
    kind: str
    case: str
    #: Makes the two arms from a generator, with a row for each replication.
    draw: Callable
    truth: float
    options: dict


def users(rng, count: int, bots: float, bot_events: int) -> qb.Clustered:
    """Each row is padded with NaN to one length."""
    is_bot = rng.random((AT_A_TIME, count)) < bots
    sizes = np.where(is_bot, bot_events, 1 + rng.poisson(9, is_bot.shape))
    own = 0.3 * rng.standard_normal(is_bot.shape) + 1.5 * is_bot
    ids = np.zeros((AT_A_TIME, sizes.sum(axis=1).max()), int)
    values = np.full(ids.shape, np.nan)
    for row in range(AT_A_TIME):
        user = np.arange(count).repeat(sizes[row])
        ids[row, : user.size] = user
        values[row, : user.size] = np.exp(own[row, user] + 0.5 * rng.standard_normal(user.size))
    return qb.Clustered(values, ids)


def canaries() -> Iterator[Trap]:
    cases = [(2000, 100, 0.95, 0.01, 50), (1800, 200, 0.95, 0.01, 50), (300, 100, 0.95, 0.01, 50)]
    cases += [(150, 150, 0.95, 0.01, 50), (2000, 100, 0.9, 0.01, 50), (2000, 60, 0.5, 0.01, 200)]
    cases += [(2000, 400, 0.99, 0.003, 30), (2000, 100, 0.95, 0, 50)]
    for large, small, q, bots, events in cases:

        def draw(rng, sizes=(large, small), bots=bots, events=events):
            return [users(rng, count, bots, events) for count in sizes]

        case = f"{large:,} users and {small}, {100 * bots:g}% bots of {events} events, q = {q}"
        yield Trap("A canary", case, draw, 0, {"q": q, "nan_policy": "omit"})


def lognormal(rng, n: int, median: float, sigma: float = 0.5) -> np.ndarray:
    return median * rng.lognormal(0, sigma, (AT_A_TIME, n))


def wrong_steps() -> Iterator[Trap]:
    for n, q, zeros in (
        (1000, 0.5, (0.6, 0.55)),
        (200, 0.5, (0.7, 0.6)),
        (5000, 0.9, (0.93, 0.92)),
    ):

        def draw(rng, n=n, zeros=zeros):
            return [lognormal(rng, n, 20).round() * (rng.random((AT_A_TIME, n)) > z) for z in zeros]

        case = f"{zeros[0]:.0%} and {zeros[1]:.0%} zeros, N = {n:,}, q = {q}"
        yield Trap("`resolution=1`", case, draw, 0, {"q": q, "resolution": 1})

    def in_ticks(x):
        return (np.round(x / 15.625) * 15.625).round()

    def in_two_digits(x):
        step = 10 ** np.floor(np.log10(x) - 1).clip(0)
        return np.round(x / step) * step

    roundings = [("Ticks of 15.625 ms", in_ticks, 1, 60, n, 0.5) for n in (30, 100, 300, 5000)]
    roundings += [("Ticks of 15.625 ms", in_ticks, 1, 60, n, 0.95) for n in (300, 3000)]
    roundings += [("Two digits", in_two_digits, 1, 80, n, 0.95) for n in (1000, 10_000)]
    roundings += [("Whole ms", np.round, 0.001, 20, n, 0.5) for n in (100, 1000)]
    for name, rounded, step, median, n, q in roundings:

        def draw(rng, rounded=rounded, median=median, n=n):
            return [rounded(lognormal(rng, n, median * lift)) for lift in (1, 1.03)]

        truth = 0.03 * stats.lognorm(0.5, scale=median).ppf(q)
        options = {"q": q, "resolution": step}
        yield Trap(f"`resolution={step}`", f"{name}, N = {n:,}, q = {q}", draw, truth, options)


def close_pairs() -> Iterator[Trap]:
    for n, q, slow in ((200, 0.5, 0.01), (60, 0.5, 0.03), (2000, 0.5, 0.001), (500, 0.9, 0.005)):

        def arms(rng, shape, slow=slow):
            first = rng.lognormal(0, 0.5, shape)
            noise = rng.lognormal(0, 1e-4, shape)
            return first, first * noise * np.where(rng.random(shape) < slow, 10, 1)

        first, second = arms(np.random.default_rng(0), 10**7)
        truth = np.quantile(second, q) - np.quantile(first, q)
        case = f"{n:,} pairs, {100 * slow:g}% ten times slower, q = {q}"
        draw = partial(arms, shape=(AT_A_TIME, n))
        yield Trap("Nearly equal pairs", case, draw, truth, {"q": q, "paired": True})


def gaps() -> Iterator[Trap]:
    cases = [(1000, 0.95, 0.002, "less"), (1000, 0.95, 0.002, "two-sided")]
    cases += [(300, 0.95, 0.002, "less"), (10_000, 0.99, 0.0001, "less"), (200, 0.5, 0.01, "less")]
    for n, q, offset, alternative in cases:
        hit_rates = q + offset, q - offset

        def draw(rng, n=n, hit_rates=hit_rates):
            is_hit = (rng.random((AT_A_TIME, n)) < rate for rate in hit_rates)
            return [lognormal(rng, n, 1, 0.2) * np.where(hit, 5, 100) for hit in is_hit]

        within = stats.lognorm(0.2).ppf([q / hit_rates[0], offset / (1 - hit_rates[1])])
        case = f"Hit rates of {100 * q:g} ± {100 * offset:g}%, N = {n:,}, `{alternative}`"
        options = {"q": q, "alternative": alternative}
        yield Trap("A cache", case, draw, 100 * within[1] - 5 * within[0], options)

    for n, offset, alternative in (
        (1000, 0.005, "less"),
        (100, 0.01, "less"),
        (1000, 0.002, "two-sided"),
    ):

        def draw(rng, n=n, offset=offset):
            shares = ([0.1, 0.15, 0.25 + x, 0.3 - x, 0.2] for x in (offset, -offset))
            return [rng.choice(5, (AT_A_TIME, n), p=p) for p in shares]

        case = f"50 ± {100 * offset:g}% up to the step, N = {n:,}, `{alternative}`"
        yield Trap("A five-point scale", case, draw, 1, {"alternative": alternative})


def small_arms() -> Iterator[Trap]:
    for n, q in ((66, 0.95), (90, 0.95), (130, 0.95), (200, 0.95), (350, 0.99), (700, 0.99)):
        for alternative in ("greater", "less"):

            def draw(rng, n=n):
                return lognormal(rng, 5000, 1), lognormal(rng, n, 1)

            case = f"5,000 values and {n}, q = {q}, `{alternative}`"
            yield Trap("One side", case, draw, 0, {"q": q, "alternative": alternative})


def run(images: Path) -> None:
    rng, rows = np.random.default_rng(14), []
    traps = [*canaries(), *wrong_steps(), *close_pairs(), *gaps(), *small_arms()]
    for trap in progress(traps, "designs"):
        outcomes = []
        for _ in range(REPLICATIONS // AT_A_TIME):
            options = {"axis": -1, "n_resamples": 1_999, "rng": rng, **trap.options}
            result = qb.quantile_diff_ci(*trap.draw(rng), **options)
            outcomes.append([result.reliable & ~covers(result, trap.truth), result.reliable])
        rows.append([trap.kind, trap.case, *map(percent, np.mean(outcomes, axis=(0, 2)))])
    print_table(["Kind", "Case", "Wrong, %", "`reliable`, %"], rows)


def without_remedy(images: Path) -> None:
    """The two kinds that docs/evidence.md lists as limits."""
    rng, rows = np.random.default_rng(17), []

    def share_wrong(call, truth) -> str:
        results = [call() for _ in range(REPLICATIONS // AT_A_TIME)]
        return percent(np.mean([x.reliable & ~covers(x, truth) for x in results]))

    def with_bots():
        return qb.quantile_ci(users(rng, 100, 0.01, 50), 0.95, axis=-1, nan_policy="omit")

    truth = np.nanquantile(users(rng, 4_000, 0.01, 50).values, 0.95)
    rows.append(["100 users, 1% of them bots, p95", share_wrong(with_bots, truth)])

    def heaped(lift: float):
        x = lognormal(rng, 10_000, 42 * lift)
        return np.where(rng.random(x.shape) < 0.3, 5 * np.round(x / 5), x.round())

    def partly_heaped():
        return qb.quantile_diff_ci(heaped(1), heaped(1.03), axis=-1, resolution=1, rng=rng)

    rows.append(["30% heaped on fives, the median of 10,000", share_wrong(partly_heaped, 1.26)])
    print_table(["Design", "Wrong, %"], rows)
