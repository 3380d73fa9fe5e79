"""Containers that `numpy.asarray` would misread. Each is read the slow way, or refused."""

from typing import Any

import numpy as np


def entries(name: str, data: Any) -> Any:
    """``data`` in a form that NumPy reads rightly: an array, or lists with None for nulls."""
    kind = type(data)
    if isinstance(data, list | tuple):
        if all(isinstance(item, int | float | str | np.generic) for item in data):
            return data
        if any(hasattr(type(item), "mask") and isinstance(item, np.ndarray) for item in data):
            raise TypeError(f"{name} is a list with masked items: pass one numpy.ma array")
        if len(units := {unit(item) or "no unit" for item in data}) > 1:
            raise TypeError(f"{name} mixes {' and '.join(sorted(units))}")
        return [entries(name, item) for item in data]
    if hasattr(kind, "unmasked"):  # astropy
        return np.ma.MaskedArray(np.asarray(data.unmasked), data.mask)
    if hasattr(kind, "magnitude"):  # pint
        return entries(name, data.magnitude)
    if unit(data) is not None and isinstance(data, np.ndarray) and not np.ma.isMaskedArray(data):
        return np.asarray(data)
    if hasattr(kind, "dims") and hasattr(kind, "data"):  # xarray
        return entries(name, data.data)
    if hasattr(kind, "column_names"):  # an Arrow table
        return list(zip(*(column.to_pylist() for column in data.columns), strict=True))
    if hasattr(kind, "to_pylist"):  # an Arrow column
        return data.to_pylist()
    if hasattr(kind, "as_py"):  # an Arrow scalar
        return data.as_py()
    if hasattr(kind, "rows"):  # a Polars frame
        return data.rows()
    if hasattr(kind, "has_nulls"):  # a Polars series
        return data.to_list() if data.has_nulls() else data
    if hasattr(kind, "isna") and hasattr(kind, "columns"):  # a pandas frame
        return list(zip(*(entries(name, column) for _, column in data.items()), strict=True))
    if hasattr(kind, "isna") and not isinstance(data.dtype, np.dtype):  # pandas' own types
        return data.tolist()
    return data


def unit(data: Any) -> str | None:
    """The name of the unit of a pint, astropy or unyt array, also inside xarray or a list."""
    if isinstance(data, list | tuple):
        return unit(data[0]) if data else None
    if hasattr(type(data), "dims") and hasattr(type(data), "data"):
        data = data.data
    if not (isinstance(data, np.ndarray) or hasattr(type(data), "magnitude")):
        return None
    found = getattr(data, "units", getattr(data, "unit", None))
    return None if found is None else str(found)


def check_aligned(control: Any, treatment: Any, axis: int | None) -> None:
    """Refuse arms whose units or xarray labels say that they cannot be compared as they lie."""
    first, second = unit(control), unit(treatment)
    if first is not None and second is not None and first != second:
        raise TypeError(f"control is in {first} but treatment is in {second}")
    if axis is None or not all(hasattr(type(arm), "coords") for arm in (control, treatment)):
        return
    orders = [(control.dims, treatment.dims)]
    for dim in set(control.dims) - {control.dims[axis]}:
        if dim in control.coords and dim in treatment.coords:
            orders.append((control[dim].values.tolist(), treatment[dim].values.tolist()))
    if any(one != other and set(one) == set(other) for one, other in orders):
        raise ValueError("control and treatment have the same labels in different orders")
