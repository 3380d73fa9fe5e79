"""Choose how to read the caller's table."""

from typing import Any

import narwhals.stable.v2 as nw

from quantboot._frames.columns import find_columns
from quantboot._frames.engines import engine_for
from quantboot._frames.lazy import LazySource
from quantboot._frames.memory import MemorySource
from quantboot._frames.report import check_names
from quantboot._frames.source import Source
from quantboot._settings import Settings


def open_source(native: Any, settings: Settings, **roles: Any) -> Source:
    """Check the columns that play the `roles`, and find the groups of rows."""
    frame = nw.from_native(native, pass_through=True)
    if not isinstance(frame, nw.DataFrame | nw.LazyFrame):
        raise TypeError(
            "`frame` must be a pandas, Polars, PyArrow, DuckDB or Spark table, "
            f"not {type(native).__name__}. For a file, pass polars.scan_parquet(path) or "
            "duckdb.read_parquet(path), and for a query connection.sql(query)."
        )
    if isinstance(frame, nw.LazyFrame):
        names, numbered = engine_for(frame).numbered(frame.to_native())
        frame = nw.from_native(numbered)
    else:
        names = frame.columns
    columns = find_columns(names, frame.collect_schema().dtypes(), **roles)
    check_names(columns)
    if isinstance(frame, nw.LazyFrame):
        return LazySource(frame, columns, settings)
    return MemorySource(frame, columns)
