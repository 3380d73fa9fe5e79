"""A real experiment's table: users of uneven activity, three variants, 50 pages and whole ms."""

import warnings
from functools import partial

import numpy as np
import polars as pl

import quantboot as qb
from benchmarks.measure import duration, header, race, row

Q = [0.5, 0.9, 0.95, 0.99]


def experiment(n_events=10**7):
    """Ten events a user on average. Each user has a 64-bit `user` id and a 32-character `token`."""
    rng, n_users = np.random.default_rng(0), n_events // 10
    activity = rng.lognormal(0, 1, n_users)
    users = rng.permutation(
        np.arange(n_users).repeat(rng.multinomial(n_events, activity / activity.sum()))
    )
    arms, pages = rng.integers(3, size=n_users)[users], rng.integers(50, size=n_events)
    slowness = rng.normal(0, 0.4, n_users)[users] + pages / 50 + 0.01 * arms
    return pl.DataFrame(
        {
            "arm": pl.Series(["control", "cache", "prefetch"]).gather(arms),
            "page": pl.Series([f"/page/{number}" for number in range(50)]).gather(pages),
            "user": rng.integers(-(2**63), 2**63, n_users)[users],
            "token": pl.Series([rng.bytes(16).hex() for _ in range(n_users)]).gather(users),
            "ms": rng.lognormal(4.5 + slowness, 0.6).round().astype(np.int64),
        }
    )


def compare(frame, **options):
    columns = {"value": "ms", "variant": "arm", "control": "control", "by": "page"}
    return qb.compare(frame, q=Q, resolution=1, rng=0, **columns, **options)


def bare_count(frame, ids, engine):
    return frame.lazy().group_by("arm", "page", ids).len().collect(engine=engine)


def main():
    warnings.simplefilter("ignore", qb.UnreliableIntervalWarning)
    frame = experiment()
    header("`cluster`", "Polars' count by arm, page and user", "`compare`", "ratio")
    (plain,) = race(partial(compare, frame))
    row("none", "", duration(plain), "")
    for title, ids in (("64-bit ids", "user"), ("32-character ids", "token")):
        # Polars gets the quicker of its two engines.
        peers = [partial(bare_count, frame, ids, engine) for engine in ("in-memory", "streaming")]
        ours, *theirs = race(partial(compare, frame, cluster=ids), *peers, least=5)
        row(title, duration(min(theirs)), duration(ours), f"{ours / min(theirs):.2f}")


if __name__ == "__main__":
    main()
