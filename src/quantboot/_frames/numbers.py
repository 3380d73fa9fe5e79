"""Columns that should hold numbers: convert them, or say what is in the way."""

from __future__ import annotations

import re
from collections.abc import Callable
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np
from numpy.typing import NDArray

from quantboot._frames.columns import COUNT, Columns
from quantboot._samples.counts import Counts

_NUMBER = r"^\s*[-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?\s*$"
_CONVERSIONS = {
    nw.Implementation.PANDAS: "pandas.to_numeric",
    nw.Implementation.POLARS: ".cast(polars.Float64)",
    nw.Implementation.PYARROW: ".cast(pyarrow.float64())",
}


def as_numbers(
    series: nw.Series[Any], columns: Columns
) -> tuple[NDArray[Any], NDArray[np.bool] | None]:
    """The numbers in a column that is in memory, and which rows they come from, if not all."""
    column, present = series.name, None
    if series.null_count():
        # Nulls go first, or the conversion would turn integers into floats.
        present = ~np.asarray(series.is_null().to_numpy(), dtype=bool)
        series = series.drop_nulls()

    if not len(series):
        values = np.empty(0)
    elif series.dtype == nw.Duration:
        values = series.to_numpy().astype(np.int64)
    elif series.dtype == nw.Decimal or _holds_objects(series):
        values = _objects_as_floats(series, columns)
    elif columns.is_numeric(column):
        values = series.cast(columns.number_type(column)).to_numpy()
    else:
        raise not_numbers(series.to_frame().lazy(), column, columns, nw.LazyFrame.collect)

    if values.size and np.isnan(values.min()):
        is_number = ~np.isnan(values)
        values = values[is_number]
        if present is None:
            return values, is_number
        present[present] = is_number
    return values, present


def as_counts(counts: NDArray[Any]) -> NDArray[np.int64]:
    """Frequencies as integers, after the checks that `Counts` makes."""
    if counts.size:
        Counts(np.broadcast_to(0.0, counts.shape), counts)
    return counts.astype(np.int64, copy=False)


def not_numbers(
    rows: nw.LazyFrame[Any],
    column: str,
    columns: Columns,
    collect: Callable[[nw.LazyFrame[Any]], nw.DataFrame[Any]],
) -> TypeError:
    """The error for a column of another type. For text, it shows a cell that is to blame."""
    dtype = columns.dtypes[column]
    if dtype not in (nw.String, nw.Categorical, nw.Enum):
        return TypeError(f"{_must_hold(column, columns)}, not {dtype}.")
    texts = rows.select(nw.col(column).cast(nw.String)).filter(~nw.col(column).is_null())
    cells = collect(texts.filter(~nw.col(column).str.contains(_NUMBER)).head(1))
    cells = cells if len(cells) else collect(texts.head(1))
    return _holds_text(cells.item(), column, columns, rows.implementation)


def _holds_objects(series: nw.Series[Any]) -> bool:
    # narwhals judges a pandas column of objects by its first hundred rows.
    return series.dtype == nw.Object or getattr(series.to_native(), "dtype", None) is np.dtype("O")


def _objects_as_floats(series: nw.Series[Any], columns: Columns) -> NDArray[np.float64]:
    """Convert Python objects, which is how pandas holds decimals and booleans with gaps."""
    items = series.to_list()
    for kind in set(map(type, items)):
        if issubclass(kind, str):
            texts = [item for item in items if isinstance(item, str)]
            cell = next((text for text in texts if not re.match(_NUMBER, text)), texts[0])
            raise _holds_text(cell, series.name, columns, series.implementation)
        if not hasattr(kind, "__float__") or issubclass(kind, complex | np.ndarray):
            role, name = _role(series.name), columns.names[series.name]
            raise TypeError(f"`{role}` column {name!r} must hold numbers, not {kind.__name__}.")
    return np.array(items, dtype=np.float64)


def _holds_text(cell: str, column: str, columns: Columns, library: nw.Implementation) -> TypeError:
    if re.match(_NUMBER, cell):
        first = "Convert"
    elif re.match(_NUMBER, cell.replace(".", "").replace(",", "")):
        first = "Read the file with its decimal and thousands marks, or replace them and convert"
    else:
        first = "Replace such cells, by null if unknown or by inf for a timeout, and convert"
    how = _CONVERSIONS.get(library, "CAST(... AS DOUBLE)")
    return TypeError(
        f"{_must_hold(column, columns)}, but it holds text such as {cell[:60]!r}. "
        f"{first} the column with {how}."
    )


def _must_hold(column: str, columns: Columns) -> str:
    kinds = "whole numbers" if column == COUNT else "numbers, booleans or durations"
    return f"`{_role(column)}` column {columns.names[column]!r} must hold {kinds}"


def _role(column: str) -> str:
    return "count" if column == COUNT else "value"
