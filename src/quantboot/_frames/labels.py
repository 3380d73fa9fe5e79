"""Turn labels into integer codes, in the table's own library.

Python's equality differs from a library's: two times an hour apart are equal when clocks go back.
"""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress
from functools import reduce
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np
from numpy.typing import NDArray

from quantboot._backends.numpy import kernel_path
from quantboot._designs.ids import Codes, combine, numeric_codes, renumber
from quantboot._notices import require

# Up to this many strings are found faster by comparing with each than by hashing.
_FEW_LABELS = 4
# For more than this many in the first rows, the kernel numbers them faster than Polars does.
_MANY_LABELS = 2**13
_FIRST_ROWS = 2**16


def factorize(
    frame: nw.DataFrame[Any], keys: Sequence[str]
) -> tuple[NDArray[np.signedinteger], nw.DataFrame[Any]]:
    """Each row's place among the distinct rows of `keys`, or -1 if it lacks one, and those rows."""
    if not keys:
        return np.zeros(len(frame), np.int8), frame.head(1)
    places, examples = renumber(*reduce(combine, (encode(frame[key]) for key in keys)))
    distinct = nw.maybe_reset_index(frame.select(keys)[examples])
    return places, distinct.select(_without_negative_zero(distinct[key]) for key in keys)


def factorize_sorted(
    frame: nw.DataFrame[Any], keys: Sequence[str]
) -> tuple[NDArray[np.intp], nw.DataFrame[Any]]:
    """Each row's place among the distinct rows of `keys`, and those rows, sorted if they can be.

    No row may lack a key.
    """
    codes, distinct = factorize(frame, keys)
    distinct = distinct.with_row_index("place")
    if keys:
        with suppress(TypeError, NotImplementedError):
            distinct = distinct.sort(keys)
    new_place = np.argsort(distinct["place"].to_numpy())
    return new_place[codes], nw.maybe_reset_index(distinct.drop("place"))


def encode(series: nw.Series[Any]) -> Codes:
    """The codes of one column. Null and NaN are no label. The bound is at most about its length."""
    if series.null_count() == len(series):
        return np.zeros(len(series), np.uint8), 1
    if series.dtype.is_integer() and not series.null_count():
        least, bound = int(series.min()), int(series.max()) - int(series.min()) + 2
        if bound <= len(series) and abs(least) < 2**62:
            return series.cast(nw.Int64).to_numpy() - (least - 1), bound
    if series.dtype == nw.String and (codes := _encode_few(series)):
        return codes
    if series.dtype.is_float():
        series = _without_negative_zero(series).fill_nan(None)

    native, library = series.to_native(), nw.get_native_namespace(series)
    if series.implementation.is_polars():
        return _encode_polars(native, library)
    if series.implementation.is_pyarrow():
        encoded = native.dictionary_encode().combine_chunks()
        return encoded.indices.fill_null(-1).to_numpy() + 1, len(encoded.dictionary) + 1
    try:
        indices, labels = native.factorize()
    except TypeError as error:
        # The type of a pandas column of objects does not show that it holds lists.
        raise TypeError(f"`variant`, `by` and `cluster` must hold plain labels: {error}.") from None
    return np.asarray(indices) + 1, len(labels) + 1


def _encode_few(series: nw.Series[Any]) -> Codes | None:
    """The codes, if the first rows show a few labels and the others prove to have no more."""
    if len(series) <= _FIRST_ROWS or series.null_count():
        return None
    labels = series.head(_FIRST_ROWS).unique().to_list()
    if len(labels) > _FEW_LABELS:
        return None
    matches = [series == label for label in labels]
    if sum(match.sum() for match in matches) < len(series):
        return None
    codes = np.ones(len(series), np.uint8)
    for step, match in enumerate(matches[1:], 1):
        codes += np.asarray(match.to_numpy(), bool).view(np.uint8) * np.uint8(step)
    return codes, len(labels) + 1


def _encode_polars(series: Any, pl: Any) -> Codes:
    can_be_hashed = series.dtype.is_integer() or series.dtype in (pl.String, pl.Binary)
    if can_be_hashed and kernel_path() != "numpy":
        has_many = series.head(_FIRST_ROWS).n_unique() > _MANY_LABELS
        if has_many and (found := _encode_hashes(series, pl)):
            return found
    rows, label = series.to_frame("label").lazy(), pl.col("label")
    if series.dtype == pl.String:
        # Categories of its own keep the codes small, and leave the caller's alone.
        label = label.cast(pl.Categorical(pl.Categories.random()))
    if series.dtype in (pl.String, pl.Categorical, pl.Enum):
        query = rows.select((label.to_physical().cast(pl.UInt32) + 1).fill_null(0))
    else:
        distinct = rows.unique().with_row_index("code", offset=1)
        query = rows.join(distinct, "label", "left", maintain_order="left")
        query = query.select(pl.col("code").fill_null(0))
    codes = query.collect(engine="streaming").to_series().to_numpy()
    return codes, int(codes.max()) + 1


def _encode_hashes(series: Any, pl: Any) -> Codes | None:
    """The codes of the labels' hashes, unless two labels prove to share one."""
    codes = numeric_codes(series.hash().to_numpy())
    places, examples = renumber(codes + 1, int(codes.max()) + 2)
    rows = pl.LazyFrame({"label": series, "place": places})
    is_same = pl.lit(series.gather(examples)).gather("place").eq_missing(pl.col("label"))
    if not rows.select(is_same.all()).collect().item():
        return None
    places += 1
    if series.has_nulls():
        places[series.is_null().to_numpy()] = 0
    return places, examples.size + 1


def _without_negative_zero(series: nw.Series[Any]) -> nw.Series[Any]:
    """Turn -0.0 into 0.0, as Arrow would take them for two labels."""
    return (series + 0.0).cast(series.dtype) if series.dtype.is_float() else series


def plain(frame: nw.DataFrame[Any]) -> nw.DataFrame[Any]:
    """The frame without what would stop its library from grouping, joining or sorting it."""
    table, library = frame.to_native(), nw.get_native_namespace(frame)
    if frame.implementation.is_pyarrow():
        types = map(_plain_type, table.schema.types)
        table = table.cast(library.schema(zip(table.column_names, types, strict=True)))
    elif frame.implementation.is_pandas():
        table = table.reset_index(drop=True)  # The index could have the name of a column.
        for name, kind in table.dtypes.items():
            if hasattr(kind, "pyarrow_dtype"):
                column = table[name].array.__arrow_array__().cast(_plain_type(kind.pyarrow_dtype))
                table[name] = library.arrays.ArrowExtensionArray(column)
    result: nw.DataFrame[Any] = nw.from_native(table, eager_only=True)
    return result


def _plain_type(kind: Any) -> Any:
    """An Arrow type in place of a dictionary, an extension or a view."""
    if hasattr(kind, "index_type"):
        kind = kind.value_type
    kind = getattr(kind, "storage_type", kind)
    for name in ("string", "binary"):
        if str(kind) == f"{name}_view":
            return require("pyarrow", extra="frames").type_for_alias(f"large_{name}")
    return kind
