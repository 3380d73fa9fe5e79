"""Dask arrays, series and data frames, as arrays of numbers."""

from typing import Any

import numpy as np

from quantboot._samples.conversion import check_dtype


def is_dask(data: object) -> bool:
    return hasattr(data, "__dask_graph__") and type(data).__module__.startswith("dask")


def as_dask_array(data: Any, name: str) -> Any:
    array = _series_values(data) if hasattr(type(data), "to_dask_array") else data
    if not isinstance(getattr(array, "_meta", None), np.ndarray):
        raise TypeError(f"{name} must be a Dask array or series whose chunks are NumPy arrays.")
    check_dtype(array.dtype, name, "a Dask array of objects")
    return array


def _series_values(series: Any) -> Any:
    """A series or data frame as an array. Nullable types would give one of objects."""
    dtypes = list(series.dtypes) if series.ndim > 1 else [series.dtype]
    if nullable := [dtype for dtype in dtypes if not isinstance(dtype, np.dtype)]:
        if all(dtype.kind in "biuf" for dtype in dtypes):
            series = series.astype("float64")
        elif series.ndim == 1 and nullable[0].kind == "m":
            series = series.astype(nullable[0].numpy_dtype)
    return series.to_dask_array()
