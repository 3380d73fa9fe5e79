"""A real experiment's table in a SQL engine: what is fetched, and what `cluster` costs.

It uses DuckDB. Under `nox -s postgres_rows` it counts what is fetched from PostgreSQL instead.
"""

import os
import time
import warnings
from functools import partial
from unittest.mock import patch

import duckdb
import ibis
import numpy as np
import polars as pl

import quantboot as qb
from benchmarks.experiment import Q, compare, experiment
from benchmarks.measure import duration, header, race, row


def stored(frame):
    """A DuckDB connection that has `frame` as its table ``events``."""
    connection = duckdb.connect()
    connection.execute("SET enable_progress_bar = false")
    connection.from_arrow(frame.to_arrow()).create("events")
    return connection


def in_postgres(frame, folder):
    """An Ibis table with the rows of `frame`, on the server whose socket is in `folder`."""
    connection, name = ibis.postgres.connect(folder, "owner", database="postgres"), f"t{len(frame)}"
    columns = 'arm text, page text, "user" bigint, token text, ms bigint, exact float8'
    connection.con.execute(f"CREATE TABLE {name} ({columns})")
    with connection.con.cursor().copy(f"COPY {name} FROM STDIN (FORMAT csv)") as copy:
        for part in frame.iter_slices():
            copy.write(part.write_csv(include_header=False))
    connection.con.execute(f"VACUUM ANALYZE {name}")
    return connection.table(name)


def traffic(table, **options):
    """The number of rows that each query of `compare` fetches from an Ibis table."""
    backend, fetched = table.get_backend(), []
    run = backend.to_pyarrow

    def counting(*args, **kwargs):
        found = run(*args, **kwargs)
        fetched.append(len(found))
        return found

    with patch.object(backend, "to_pyarrow", counting):
        columns = {"variant": "arm", "control": "control", "by": "page"}
        qb.compare(table, q=Q, rng=0, **columns, **options)
    return fetched


def with_continuous_values(frame):
    """Adds the column ``exact``, in which no two values are equal."""
    return frame.with_columns(exact=pl.col("ms") + np.random.default_rng(1).random(len(frame)))


CALLS = {
    "Whole ms": {"value": "ms", "resolution": 1},
    "Whole ms, `cluster`": {"value": "ms", "resolution": 1, "cluster": "user"},
    "Continuous": {"value": "exact"},
    "Continuous, `cluster`": {"value": "exact", "cluster": "user"},
}


def rows_fetched(small, large):
    """A table of what `CALLS` fetch from Ibis tables of 1e6 and 1e7 events."""
    header("Values", "Queries, 1e6", "Rows, 1e6", "Queries, 1e7", "Rows, 1e7", "ratio", "Time, 1e7")
    for title, options in CALLS.items():
        few, start = traffic(small, **options), time.perf_counter()
        many, taken = traffic(large, **options), time.perf_counter() - start
        figures = (f"{n:,}" for n in (len(few), sum(few), len(many), sum(many)))
        row(title, *figures, f"{sum(many) / sum(few):.1f}", duration(taken))


def by_hand(connection, ids, count):
    """Each group's sums of squared totals. Its quantiles and its number are given to it free."""
    counts = ", ".join(f"{count.format(f'ms <= limit{i}')} AS below{i}" for i in range(len(Q)))
    sums = ", ".join(f"sum((below{i} - {q}::DOUBLE * n) ** 2)" for i, q in enumerate(Q))
    return connection.sql(
        f"""SELECT number, {sums} FROM (
            SELECT number, count(*) AS n, {counts}
            FROM events JOIN limits USING (arm, page) GROUP BY number, "{ids}"
        ) GROUP BY number"""
    ).fetchall()


def cost_of_clusters(connection):
    limits = ", ".join(f"quantile_disc(ms, {q}) AS limit{i}" for i, q in enumerate(Q))
    connection.execute(
        f"""CREATE TABLE limits AS SELECT arm, page, row_number() OVER () AS number, {limits}
        FROM events GROUP BY arm, page"""
    )
    events = connection.table("events")
    ways = "count(*) FILTER ({})", "count_if({})", "sum(({})::DOUBLE)"
    header("`cluster` on DuckDB", "Sums by hand", "Plain `compare`", "`compare`", "ratio to both")
    for title, ids in (("64-bit ids", "user"), ("32-character ids", "token")):
        # The query by hand gets the quickest of its ways to count.
        peers = [partial(by_hand, connection, ids, count) for count in ways]
        calls = partial(compare, events, cluster=ids), partial(compare, events)
        ours, plain, *theirs = race(*calls, *peers, least=5)
        times = map(duration, (min(theirs), plain, ours))
        row(title, *times, f"{ours / (min(theirs) + plain):.2f}")


def main():
    warnings.simplefilter("ignore", qb.UnreliableIntervalWarning)
    frames = [with_continuous_values(experiment(n)) for n in (10**6, 10**7)]
    if folder := os.environ.get("QUANTBOOT_POSTGRES"):
        rows_fetched(*(in_postgres(frame, folder) for frame in frames))
        return
    small, large = map(stored, frames)
    rows_fetched(*(ibis.duckdb.from_connection(x).table("events") for x in (small, large)))
    cost_of_clusters(large)


if __name__ == "__main__":
    main()
