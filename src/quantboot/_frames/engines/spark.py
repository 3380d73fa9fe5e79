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


def with_hash(frame: Any, keys: Sequence[str], name: str) -> Any:
    return frame.withColumn(name, _sql.xxhash64(*keys))


def with_nan_flag(frame: Any, column: str, name: str) -> Any:
    return frame.withColumn(name, _sql.isnan(column))


def upload(beside: Any, table: Mapping[str, NDArray[Any]]) -> Any:
    return _sql.broadcast(beside.sparkSession.createDataFrame(_arrow.table(dict(table))))


def collect(frame: Any) -> Any:
    return frame.toArrow()
