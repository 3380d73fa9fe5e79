"""Any container's entries, as real numbers or durations in NumPy."""

import datetime
from decimal import Decimal
from numbers import Real
from typing import Any

import numpy as np

from quantboot._samples.containers import beyond_floats, read_container
from quantboot._samples.missing import WithNulls, is_null, masked_like, with_gaps
from quantboot._types import Array


def as_numbers(data: Any, name: str) -> WithNulls:
    """An array of real numbers or durations, without its unit, and which entries are null.

    Nulls become NaN or NaT, and the flags are None. Only integers that floats would round keep
    their dtype, with a zero for each null and flags of the same shape. A plain array is not copied.
    """
    if type(data) is np.ndarray and data.dtype.kind in "biufm":
        return data, None
    array, nulls = read_container(data, name)
    if array.dtype == object and array.ndim:
        array, nulls = _from_objects(array, nulls, name)
    check_dtype(array.dtype, name, type(data).__name__)
    if nulls is None or not nulls.any():
        return array, None
    if array.dtype.kind in "iu" and beyond_floats(array):
        return array, nulls
    array = array.astype(np.float64 if array.dtype.kind in "biu" else array.dtype)
    np.ma.getdata(array)[nulls] = "NaT" if array.dtype.kind == "m" else np.nan
    return array, None


def check_dtype(dtype: np.dtype[Any], name: str, container: str) -> None:
    """Raise unless ``dtype`` is one of real numbers or durations."""
    if dtype.kind in "biufm" or dtype.name.startswith(("bfloat", "float")):
        return
    if dtype.kind == "O":
        raise TypeError(f"{name} must be an array or a sequence of numbers, not {container}.")
    held = "strings" if dtype.kind in "SUT" else str(dtype)
    raise TypeError(f"{name} must hold real numbers or durations, not {held}.")


def _from_objects(array: Array, nulls: Array | None, name: str) -> WithNulls:
    """Python objects as numbers or durations."""
    items = array.ravel().tolist()  # which has None for whatever is masked
    missing = np.fromiter(map(is_null, items), bool, len(items))
    if nulls is not None:
        missing |= nulls.ravel()
    present = [item for item, gap in zip(items, missing.tolist(), strict=True) if not gap]
    kinds = set(map(type, present))
    if kinds and all(issubclass(kind, datetime.timedelta | np.timedelta64) for kind in kinds):
        values = np.array([_duration(item) for item in present], dtype="m8")
    else:
        for kind in kinds:
            if not issubclass(kind, Real | Decimal | np.bool_):
                held = "strings" if issubclass(kind, str | bytes) else f"{kind.__name__} objects"
                raise TypeError(f"{name} must hold real numbers or durations, not {held}.")
        values = np.array(present)
        values = values.astype(np.float64) if values.dtype == object else values
    converted = masked_like(array, with_gaps(values, missing)[0])
    return converted, missing.reshape(array.shape) & ~np.ma.getmaskarray(array)


def _duration(item: Any) -> Any:
    # NumPy reads any timedelta in microseconds, and pandas' own can be finer than that.
    return item.to_timedelta64() if getattr(item, "unit", None) == "ns" else item
