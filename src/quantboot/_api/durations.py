"""Results that were worked out as numbers, as durations again."""

from typing import Any

import numpy as np

from quantboot._types import Array, Fields

_FINER = {"W": "m", "D": "s", "h": "s", "m": "ms", "s": "ms", "ms": "us", "us": "ns"}


def with_durations(fields: Fields, unit: np.dtype[Any], relative: bool) -> Fields:
    names = {"control", "treatment"} if relative else fields.keys() - {"reliable", "pvalue"}
    return fields | {n: _rounded(fields[n], unit, finer=n == "standard_error") for n in names}


def _rounded(numbers: Array, unit: np.dtype[Any], finer: bool) -> Array:
    """Round to the data's unit, or a ``finer`` one. Durations have no infinity, so it is NaT."""
    if finer and (name := _FINER.get(np.datetime_data(unit)[0])):
        numbers = numbers * (np.ones((), unit) / np.timedelta64(1, name))  # type: ignore[call-overload]
        unit = np.dtype(f"m8[{name}]")
    rounded = np.sign(numbers) * np.floor(np.abs(numbers) + 0.5)
    whole = np.where(np.abs(rounded) < 2.0**63, rounded, -(2.0**63))
    return whole.astype(np.int64).view(unit)
