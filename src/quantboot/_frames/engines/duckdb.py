"""DuckDB relations. Nothing is created or set on the caller's connection.

The SQL written here holds only plain column names, numbers and hex digits, never the caller's text.
"""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import duckdb
import narwhals.stable.v2 as nw
from numpy.typing import NDArray

from quantboot._extras import require
from quantboot._frames.columns import Columns

require("pyarrow", extra="frames")  # DuckDB has no eager frame of its own

COUNTABLE = nw.Boolean()
_TYPES = {"f": "DOUBLE", "i": "BIGINT", "u": "UBIGINT", "b": "BOOLEAN"}


def numbered(frame: Any) -> tuple[list[str], Any]:
    # Directly on a join, positions would count the key that `columns` lists once on both sides.
    selection = (f"#{at + 1} AS column{at}" for at in range(len(frame.columns)))
    return frame.columns, frame.project("*").project(", ".join(selection))


def project(frame: Any, columns: Columns) -> Any:
    selection = []
    for name, at in columns.positions.items():
        timed = name in columns.metrics and columns.dtypes[name] == nw.Duration
        selection.append(f"epoch_us(column{at}) AS {name}" if timed else f"column{at} AS {name}")
    return frame.project(", ".join(selection))


def nan_to_null(frame: Any, names: Sequence[str]) -> Any:
    # DuckDB 2.0 answers `isnan` and comparisons from a Parquet file's range, which is blind to NaN.
    selection = (
        f"CASE WHEN hash({name}::DOUBLE) != hash('nan'::DOUBLE) THEN {name} END AS {name}"
        if name in names
        else f'"{name}"'
        for name in frame.columns
    )
    return frame.project(", ".join(selection))


def upload(beside: Any, table: Mapping[str, NDArray[Any]]) -> Any:
    selection = (
        f'{_unnested(map(repr, column.tolist()))}::{_TYPES[column.dtype.kind]} AS "{name}"'
        for name, column in table.items()
    )
    return _one_row(beside).project(", ".join(selection))


def collect(frame: Any) -> Any:
    return frame.to_arrow_table()


def collect_groups(frame: Any, keys: Sequence[str]) -> tuple[Any, Any]:
    # Each label makes the round trip as text, which every type is read back from exactly.
    texts = [f"hex(encode({key}::VARCHAR)) AS text_{key}" for key in keys]
    found = collect(frame.project(", ".join(["*", *texts])))
    selection = [f'{_unnested(map(str, range(len(found))))}::BIGINT AS "group"']
    for key in keys:
        labels = ("-" if text is None else text for text in found[f"text_{key}"].to_pylist())
        selection.append(f"decode(unhex(nullif({_unnested(labels)}, '-'))) AS {key}")
    types = dict(zip(frame.columns, frame.types, strict=True))
    typed = (duckdb.ColumnExpression(key).cast(types[key]).alias(key) for key in keys)
    groups = _one_row(frame).project(", ".join(selection))
    return found.select(frame.columns), groups.select(duckdb.ColumnExpression("group"), *typed)


def _one_row(beside: Any) -> Any:
    """A relation does not expose its connection, so a table is unnested from a row made on it."""
    return beside.limit(0).aggregate("count(*)")


def _unnested(texts: Iterable[str]) -> str:
    """A column travels as one string, which parses far faster than a list."""
    return f"unnest(string_split('{','.join(texts)}', ','))"
