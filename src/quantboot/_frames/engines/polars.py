"""Polars lazy frames."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import narwhals.stable.v2 as nw
import polars as pl
from numpy.typing import NDArray

from quantboot._frames.columns import Columns

COUNTABLE = nw.Boolean()


def numbered(frame: pl.LazyFrame) -> tuple[list[str], pl.LazyFrame]:
    names = frame.collect_schema().names()
    return names, frame.rename({name: f"column{at}" for at, name in enumerate(names)})


def project(frame: pl.LazyFrame, columns: Columns) -> pl.LazyFrame:
    chosen = frame.select(**{name: f"column{at}" for name, at in columns.positions.items()})
    timed = [name for name in columns.metrics if columns.dtypes[name] == nw.Duration]
    return chosen.with_columns(pl.col(name).to_physical() for name in timed)


def nan_to_null(frame: pl.LazyFrame, names: Sequence[str]) -> pl.LazyFrame:
    return frame.with_columns(pl.col(name).fill_nan(None) for name in names)


def upload(beside: pl.LazyFrame, table: Mapping[str, NDArray[Any]]) -> pl.LazyFrame:
    return pl.LazyFrame(dict(table))


def collect(frame: pl.LazyFrame) -> pl.DataFrame:
    return frame.collect(engine="streaming")


def collect_groups(frame: pl.LazyFrame, keys: Sequence[str]) -> tuple[pl.DataFrame, pl.LazyFrame]:
    found = collect(frame)
    return found, found.select(*keys, group=pl.int_range(pl.len())).lazy()
