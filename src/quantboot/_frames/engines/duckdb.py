"""DuckDB relations. Nothing is created or set on the caller's connection.

The SQL written here holds only plain column names and numbers, never the caller's text.
"""

from collections.abc import Mapping, Sequence
from typing import Any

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
        column, dtype = f"column{at}", columns.dtypes[name]
        if dtype.is_float() and name not in columns.metrics:
            column = f"CASE WHEN NOT {_is_nan(column)} THEN {column} END"
        elif dtype == nw.Duration and name in columns.metrics:
            column = f"epoch_us({column})"
        selection.append(f"{column} AS {name}")
    return frame.project(", ".join(selection))


def with_hash(frame: Any, keys: Sequence[str], name: str) -> Any:
    return frame.project(f"*, (hash({', '.join(keys)}) >> 1)::BIGINT AS {name}")


def with_nan_flag(frame: Any, column: str, name: str) -> Any:
    return frame.project(f"*, {_is_nan(column)} AS {name}")


def _is_nan(column: str) -> str:
    # DuckDB 2.0 answers `isnan` and comparisons from a Parquet file's range, which is blind to NaN.
    return f"(hash({column}::DOUBLE) = hash('nan'::DOUBLE))"


def upload(beside: Any, table: Mapping[str, NDArray[Any]]) -> Any:
    # A relation does not expose its connection, so the table is unnested from one row made
    # on it. Each column travels as one string, which parses far faster than a list.
    selection = (
        f"unnest(string_split('{','.join(map(repr, column.tolist()))}', ','))"
        f'::{_TYPES[column.dtype.kind]} AS "{name}"'
        for name, column in table.items()
    )
    return beside.limit(0).aggregate("count(*)").project(", ".join(selection))


def collect(frame: Any) -> Any:
    return frame.to_arrow_table()
