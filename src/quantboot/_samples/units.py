"""Physical units, which turning a container into an array would drop."""

from typing import Any

import numpy as np

from quantboot._samples.missing import is_missing


def units_of(data: Any) -> str | None:
    """The physical unit that ``data`` carries, as pint, astropy or unyt names it, or None."""
    if type(data) is np.ndarray:
        return None
    if isinstance(data, list | tuple):
        # Reading a list checks that all of its items have one unit, so the first can speak.
        return next((units_of(item) for item in data if not is_missing(item)), None)
    if is_xarray(data):
        return units_of(data.data)
    for attribute in ("units", "unit"):
        # On the type, or a series would answer with the value that has this label.
        if isinstance(data, np.ndarray) or hasattr(type(data), attribute):
            units = getattr(data, attribute, None)
            # A string is the resolution of pandas' durations, which their dtype keeps.
            if units is not None and not isinstance(units, str):
                return str(units) or "dimensionless"
    return None


def is_xarray(data: object) -> bool:
    return hasattr(type(data), "dims") and hasattr(type(data), "data")
