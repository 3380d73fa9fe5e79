"""Tell labels apart in the table's own library.

Python's equality differs from it: two times an hour apart are equal when clocks go back.
"""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np
from numpy.typing import NDArray

from quantboot._extras import require


def factorize(
    frame: nw.DataFrame[Any],
    keys: Sequence[str],
    known: nw.Expr | None = None,
    *,
    sort: bool = False,
) -> tuple[nw.DataFrame[Any], NDArray[np.int64]]:
    """The distinct rows of `keys`, and each row's place among them, or -1 if it is not `known`."""
    # Arrow would keep -0.0 apart from 0.0.
    floats = {key: kind for key in keys if (kind := frame.schema[key]).is_float()}
    chosen = (
        (nw.col(key) + 0.0).cast(floats[key]) if key in floats else nw.col(key) for key in keys
    )
    rows = frame.select(chosen).with_row_index("row")
    rows = rows if known is None else rows.filter(known)
    distinct = rows.select(*keys).unique()
    if sort:
        with suppress(TypeError, NotImplementedError):  # some labels have no order
            distinct = distinct.sort(keys)
    matched = rows.join(distinct.with_row_index("code"), on=list(keys))
    codes = np.full(len(frame), -1, dtype=np.int64)
    codes[matched["row"].to_numpy().astype(np.intp)] = matched["code"].to_numpy()
    return distinct, codes


def plain(frame: nw.DataFrame[Any]) -> Any:
    """The frame without what would stop its library from grouping, joining or sorting it."""
    table, library = frame.to_native(), nw.get_native_namespace(frame)
    if frame.implementation.is_pyarrow():
        types = map(_plain_type, table.schema.types)
        table = table.cast(library.schema(zip(table.column_names, types, strict=True)))
    elif frame.implementation.is_pandas():
        decoded = {
            name: library.ArrowDtype(_plain_type(kind.pyarrow_dtype))
            for name, kind in table.dtypes.items()
            if hasattr(kind, "pyarrow_dtype")
        }
        table = table.astype(decoded).reset_index(drop=True)  # its name could be a column's
    return nw.from_native(table, eager_only=True)


def _plain_type(kind: Any) -> Any:
    """An Arrow type in place of a dictionary, an extension or a view."""
    for inner in ("value_type", "storage_type"):
        kind = getattr(kind, inner, kind)
    for name in ("string", "binary"):
        if str(kind) == f"{name}_view":
            return require("pyarrow", extra="frames").type_for_alias(f"large_{name}")
    return kind
