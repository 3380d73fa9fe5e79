"""PySpark data frames."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from importlib import import_module
from typing import Any

import narwhals.stable.v2 as nw
from numpy.typing import NDArray

from quantboot._frames.columns import Columns

# Imported by name, so that type-checking this package does not need Spark installed.
_arrow = import_module("pyarrow")
_sql = import_module("pyspark.sql.functions")

COUNTABLE = nw.Int32()


def numbered(frame: Any) -> tuple[list[str], Any]:
    return frame.columns, frame.toDF(*(f"column{at}" for at in range(len(frame.columns))))


def project(frame: Any, columns: Columns) -> Any:
    return frame.selectExpr(*(f"column{at} AS {name}" for name, at in columns.positions.items()))


def nan_to_null(frame: Any, names: Sequence[str]) -> Any:
    return frame.withColumns({name: _sql.when(~_sql.isnan(name), _sql.col(name)) for name in names})


def upload(beside: Any, table: Mapping[str, NDArray[Any]]) -> Any:
    return _sql.broadcast(beside.sparkSession.createDataFrame(_arrow.table(dict(table))))


def collect(frame: Any) -> Any:
    return frame.toArrow()


def collect_groups(frame: Any, keys: Sequence[str]) -> tuple[Any, Any]:
    found = collect(frame)
    groups = found.select(keys).append_column("group", _arrow.array(range(len(found)), "int64"))
    schema = frame.select(*keys, _sql.lit(0).cast("long").alias("group")).schema
    return found, _sql.broadcast(frame.sparkSession.createDataFrame(groups, schema))
