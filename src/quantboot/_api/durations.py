"""Durations, which the core counts as numbers of some unit."""

from typing import Any

import numpy as np

from quantboot._settings import Settings
from quantboot._types import Array, Fields

_FINER = {"W": "m", "D": "s", "h": "s", "m": "ms", "s": "ms", "ms": "us", "us": "ns"}
_VALUES = {"control", "treatment", "bucket_lower", "bucket_upper"}
_EFFECTS = {"estimate", "low", "high", "standard_error", "bootstrap_distribution"}


def in_unit(settings: Settings, unit: np.dtype[Any] | None, interpolates: bool) -> Settings:
    """The settings for data that counts in `unit`, or holds numbers if that is None."""
    resolution = settings.resolution
    if resolution is not None and isinstance(resolution, np.timedelta64) != (unit is not None):
        data, kind = ("numbers", "a number") if unit is None else ("durations", "a timedelta")
        raise TypeError(f"The data holds {data}, so resolution must be {kind}, not {resolution}.")
    if unit is None:
        return settings
    if interpolates:  # results are rounded to the unit, which must be far finer than a bucket
        is_coarse = np.ones((), unit) >= np.timedelta64(1, "s")
        unit = np.dtype("m8[us]") if is_coarse else np.result_type(unit, "m8[ns]")
    return settings._replace(
        unit=unit, resolution=None if resolution is None else float(resolution / np.ones((), unit))
    )


def with_durations(fields: Fields, unit: np.dtype[Any], relative: bool) -> Fields:
    names = fields.keys() & (_VALUES if relative else _VALUES | _EFFECTS)
    return fields | {n: _rounded(fields[n], unit, finer=n == "standard_error") for n in names}


def _rounded(numbers: Array, unit: np.dtype[Any], finer: bool) -> Array:
    """Round to the data's unit, or a ``finer`` one. Durations have no infinity, so it is NaT."""
    if finer and (name := _FINER.get(np.datetime_data(unit)[0])):
        numbers = numbers * (np.ones((), unit) / np.timedelta64(1, name))  # type: ignore[call-overload]
        unit = np.dtype(f"m8[{name}]")
    rounded = np.sign(numbers) * np.floor(np.abs(numbers) + 0.5)
    whole = np.where(np.abs(rounded) < 2.0**63, rounded, -(2.0**63))
    return whole.astype(np.int64).view(unit)
