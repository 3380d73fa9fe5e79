"""Choose how to read the caller's table."""

from typing import Any

import narwhals.stable.v2 as nw
import numpy as np

from quantboot._frames.columns import Columns, find_columns
from quantboot._frames.engines import engine_for
from quantboot._frames.lazy import LazyTable
from quantboot._frames.memory import MemoryTable
from quantboot._frames.report import check_names
from quantboot._frames.table import Table
from quantboot._settings import Settings


def open_table(native: Any, settings: Settings, **arguments: Any) -> Table:
    """Check the `arguments` that name columns, and find the groups of rows."""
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
    columns = find_columns(names, frame.collect_schema().dtypes(), arguments)
    check_names(columns)
    settings = _in_seconds(settings, columns)

    table: Table
    if isinstance(frame, nw.LazyFrame):
        table = LazyTable(frame, columns, settings)
    else:
        table = MemoryTable(frame, columns, settings)
    if not len(table.labels):
        raise ValueError(f"`frame` has no rows to compare: {_why_no_groups(table)}.")
    return table


def _in_seconds(settings: Settings, columns: Columns) -> Settings:
    """The settings with `resolution` as a number, once it is known to suit every metric."""
    step = settings.resolution
    is_duration = isinstance(step, np.timedelta64)
    for metric in columns.metrics if step is not None else ():
        dtype = columns.dtypes[metric]
        holds_values = columns.is_numeric(metric) or dtype == nw.Object
        if holds_values and (dtype == nw.Duration) != is_duration:
            data, kind = ("numbers", "a number") if is_duration else ("durations", "a timedelta")
            raise TypeError(
                f"`value` column {columns.names[metric]!r} holds {data}, so resolution must be "
                f"{kind}, not {step}."
            )
    if isinstance(step, np.timedelta64):
        return settings._replace(resolution=float(step / np.timedelta64(1, "s")))
    return settings


def _why_no_groups(table: Table) -> str:
    columns = table.columns
    if not table.unlabelled:
        return "it is empty, or every count is zero" if columns.counted else "it is empty"
    for key in columns.keys:
        if table.is_empty(key):
            return f"column {columns.names[key]!r} is null or NaN in every row"
    return "every row lacks " + " or ".join(repr(columns.names[key]) for key in columns.keys)
