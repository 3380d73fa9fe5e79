"""Lists, series, Arrow columns and the like, as NumPy arrays."""

import datetime
from decimal import Decimal
from numbers import Real
from typing import Any

import numpy as np

from quantboot._types import Array


def numbers(data: Any, name: str) -> Array:
    """An array of real numbers or durations, in which nulls have become NaN or NaT."""
    array = _as_array(data, name)
    if array.dtype == object and array.ndim:
        array = _from_objects(array, name)
    check_dtype(array.dtype, name, type(data).__name__)
    return array


def check_dtype(dtype: np.dtype[Any], name: str, container: str) -> None:
    if dtype.kind in "biufm" or dtype.name.startswith(("bfloat", "float")):
        return
    if dtype.kind == "O":
        raise TypeError(f"{name} must be an array or a sequence of numbers, not {container}.")
    held = "strings" if dtype.kind in "SUT" else str(dtype)
    raise TypeError(f"{name} must hold real numbers or durations, not {held}.")


def working_dtype(dtype: np.dtype[Any]) -> np.dtype[Any]:
    """The native dtype in which values of ``dtype`` are ordered."""
    if dtype.kind in "biu":
        # NumPy's vectorised sort and partition start at 32 bits on most processors.
        return np.dtype(np.int32) if dtype.itemsize < 4 else dtype.newbyteorder("=")
    return np.dtype(np.float32 if dtype.itemsize <= 4 else np.float64)


def cluster_codes(ids: Any) -> tuple[Array, Array | None]:
    """Ids as integers from zero up, and which of them are null."""
    if isinstance(ids, list | tuple) and any(isinstance(label, str) for label in ids):
        ids = np.array(ids, dtype=object)  # or a NaN among strings would become "nan"
    labels = _as_array(ids, "ids")
    if not labels.ndim:
        raise TypeError(f"ids must be an array or a sequence, not {type(ids).__name__}.")
    null = None
    flat = np.ma.getdata(labels).ravel()
    if flat.dtype.kind == "f" and hasattr(ids, "to_numpy") and np.any(np.abs(flat) >= 2**53):
        # A column of integers with nulls converts to floats, which would merge long ids.
        flat = np.array(ids.to_pylist() if hasattr(ids, "to_pylist") else list(ids), dtype=object)
    if flat.dtype.kind in "OSUT":
        seen: dict[object, int] = {}
        try:
            codes = np.fromiter((seen.setdefault(x, len(seen)) for x in flat.tolist()), np.int64)
        except TypeError as error:
            raise TypeError(f"ids must be integers or strings: {error}.") from None
        null = np.array([_is_null(label) for label in seen], bool)[codes]
    elif (
        flat.dtype.kind in "iu" and flat.size and int(flat.max()) - int(flat.min()) < 2 * flat.size
    ):
        codes = np.subtract(flat, flat.min(), dtype=np.int64, casting="unsafe")
    else:
        codes = np.unique(flat, return_inverse=True)[1]
        null = flat != flat
    codes = codes.reshape(labels.shape)
    if np.ma.isMaskedArray(labels):
        codes = np.ma.MaskedArray(codes, labels.mask)
    return codes, null.reshape(labels.shape) if null is not None and null.any() else None


def _as_array(data: Any, name: str) -> Array:
    if isinstance(data, np.ma.MaskedArray):
        return data
    try:
        return np.asarray(data)
    except TypeError as error:
        raise TypeError(
            f"{name} must be an array or a sequence, and NumPy cannot read this "
            f"{type(data).__name__}. For a table of events, use compare()."
        ) from error
    except ValueError as error:
        if "inhomogeneous" not in str(error):
            raise ValueError(f"{name} cannot be read as an array: {error}") from error
        raise ValueError(
            f"{name} is ragged: its rows differ in length. "
            "Pad them with NaN and pass nan_policy='omit'."
        ) from None


def _from_objects(array: Array, name: str) -> Array:
    items = [None if _is_null(item) else item for item in array.ravel().tolist()]
    kinds = {type(item) for item in items} - {type(None)}
    if kinds and all(issubclass(kind, datetime.timedelta | np.timedelta64) for kind in kinds):
        return np.array(items, dtype="m8").reshape(array.shape)
    for kind in kinds:
        if not issubclass(kind, Real | Decimal | np.bool_):
            held = "strings" if issubclass(kind, str | bytes) else f"{kind.__name__} objects"
            raise TypeError(f"{name} must hold real numbers or durations, not {held}.")
    exact = np.array(items)
    converted = (exact.astype(float) if exact.dtype == object else exact).reshape(array.shape)
    return np.ma.MaskedArray(converted, array.mask) if np.ma.isMaskedArray(array) else converted


def _is_null(item: object) -> bool:
    if item is None or type(item).__name__ in ("NAType", "NaTType"):
        return True
    return isinstance(item, float | np.floating) and item != item
