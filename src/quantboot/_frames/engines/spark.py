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


def project(frame: Any, columns: Columns) -> Any:
    numbered = frame.toDF(*(f"column{at}" for at in range(len(frame.columns))))
    selection = []
    for name, at in columns.positions.items():
        column = f"column{at}"
        if name in columns.metrics and columns.dtypes[name] == nw.Duration:
            seconds = f"CAST(CAST({column} AS INTERVAL DAY TO SECOND) AS DECIMAL(19, 6))"
            column = f"CAST({seconds} * 1000000 AS BIGINT)"
        selection.append(f"{column} AS {name}")
    return numbered.selectExpr(*selection)


def with_hash(frame: Any, keys: Sequence[str], name: str) -> Any:
    return frame.withColumn(name, _sql.xxhash64(*keys))


def upload(beside: Any, table: Mapping[str, NDArray[Any]]) -> Any:
    return _sql.broadcast(beside.sparkSession.createDataFrame(_arrow.table(dict(table))))


def collect(frame: Any) -> Any:
    return frame.toArrow()
