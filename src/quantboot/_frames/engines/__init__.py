"""The few steps that narwhals cannot express, one module for each engine."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from importlib import import_module
from typing import Any, Protocol, cast

import narwhals.stable.v2 as nw
from numpy.typing import NDArray

from quantboot._frames.columns import Columns


class Engine(Protocol):
    """An adapter module. Frames go in and come out as the engine's own type."""

    #: The quickest type in which the engine can sum a condition.
    COUNTABLE: nw.dtypes.DType

    def numbered(self, frame: Any) -> tuple[list[str], Any]:
        """The names of all columns, which may repeat, and the frame with ``column0`` and so on."""

    def project(self, frame: Any, columns: Columns) -> Any:
        """Select numbered `columns` under their plain names, with durations as ticks."""

    def nan_to_null(self, frame: Any, names: Sequence[str]) -> Any:
        """Turn NaN into null in these float columns."""

    def upload(self, beside: Any, table: Mapping[str, NDArray[Any]]) -> Any:
        """Make a small table of numbers that can be joined to `beside`."""

    def collect(self, frame: Any) -> Any:
        """Run a query."""

    def collect_groups(self, frame: Any, keys: Sequence[str]) -> tuple[Any, Any]:
        """Run a query, and also make a table in the engine from the result.

        That table has the `keys` of each row, exactly as the engine had them, and the row's number
        as `group`. A join with it finds an event's group by the engine's own rules of equality.
        """


_MODULES = {
    nw.Implementation.DUCKDB: "duckdb",
    nw.Implementation.POLARS: "polars",
    nw.Implementation.PYSPARK: "spark",
    nw.Implementation.PYSPARK_CONNECT: "spark",
}


def engine_for(frame: nw.LazyFrame[Any]) -> Engine:
    """The adapter for `frame`."""
    if frame.implementation not in _MODULES:
        raise TypeError(
            f"`frame` is a lazy {frame.implementation} frame. The lazy frames supported are those "
            "of Polars, DuckDB and Spark: convert it to one, or collect it first."
        )
    return cast("Engine", import_module(f"{__name__}.{_MODULES[frame.implementation]}"))
