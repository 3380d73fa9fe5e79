"""`compare` on a Parquet file, beside DuckDB's exact quantile: `python -m benchmarks.parquet`."""

import argparse
import multiprocessing
import resource
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np

Q = 0.9
_ROW_GROUP = 1_000_000


def write_events(path, rows):
    """Lognormal latencies, 2% slower in the treatment, with the variants mixed at random."""
    import pyarrow as pa
    import pyarrow.parquet as pq

    rng = np.random.default_rng(0)
    schema = pa.schema({"variant": pa.string(), "latency": pa.float64()})
    with pq.ParquetWriter(path, schema, use_dictionary=["variant"]) as writer:
        for start in range(0, rows, _ROW_GROUP):
            treated = rng.integers(2, size=min(_ROW_GROUP, rows - start))
            latency = rng.lognormal(5, 1, treated.size) * (1 + 0.02 * treated)
            variant = pa.array(["control", "treatment"]).take(treated)
            writer.write_table(pa.table([variant, latency], schema=schema))


def _duckdb_relation(path):
    import duckdb

    connection = duckdb.connect()
    connection.execute("SET enable_progress_bar = false")
    return connection.read_parquet(path)


def _compare(frame):
    import quantboot as qb

    options = {"value": "latency", "variant": "variant", "control": "control", "q": Q, "rng": 0}

    def run():
        return np.asarray(qb.compare(frame, **options)["estimate"]).item()

    return run


def duckdb_quantile(path):
    query = _duckdb_relation(path).aggregate(f"variant, quantile_disc(latency, {Q})")

    def run():
        found = dict(query.fetchall())
        return found["treatment"] - found["control"]

    return run


def compare_on_duckdb(path):
    return _compare(_duckdb_relation(path))


def compare_on_polars(path):
    import polars as pl

    return _compare(pl.scan_parquet(path))


CASES = {
    "DuckDB `quantile_disc`, estimate only": duckdb_quantile,
    "`compare` on DuckDB": compare_on_duckdb,
    "`compare` on lazy Polars": compare_on_polars,
}


def measure(case, path, small):
    """The time, the process's peak resident bytes, and the estimate."""
    case(small)()  # so that no case is timed on its imports
    run = case(path)
    start = time.perf_counter()
    estimate = run()
    seconds = time.perf_counter() - start
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return seconds, peak * (1 if sys.platform == "darwin" else 1024), estimate


def _in_new_process(function, *arguments):
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def main(rows=10**8, repeats=3):
    with tempfile.TemporaryDirectory() as folder:
        path, small = (str(Path(folder, name)) for name in ("events.parquet", "small.parquet"))
        _in_new_process(write_events, small, 10_000)
        _in_new_process(write_events, path, rows)
        # The cases take turns, so that a slow spell of the machine falls on all of them.
        turns = [
            [_in_new_process(measure, case, path, small) for case in CASES.values()]
            for _ in range(repeats)
        ]
    times, peaks, estimates = np.transpose(turns)
    times, peaks = times.min(axis=1), peaks.max(axis=1)
    print(f"| p90 of {rows:,} rows | Seconds | Speed-up | Peak memory, MB | Difference |")
    print("|---|--:|--:|--:|--:|")
    for name, seconds, peak, estimate in zip(CASES, times, peaks, estimates[:, 0], strict=True):
        cells = f"{seconds:.2f} | {times[0] / seconds:.2f} | {peak / 1e6:,.0f} | {estimate:.3f}"
        print(f"| {name} | {cells} |")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=lambda text: int(float(text)), default=10**8)
    parser.add_argument("--repeats", type=int, default=3)
    main(**vars(parser.parse_args()))
