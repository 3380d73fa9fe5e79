"""Checks of the data and the options."""

import numbers
from fractions import Fraction
from typing import Any, Literal, TypeAlias

import numpy as np
from numpy.typing import ArrayLike, NDArray

from quantboot._reference.containers import entries
from quantboot._samples.clusters import Clustered
from quantboot._samples.counts import Counts
from quantboot._samples.grouped import Grouped
from quantboot._samples.histogram import Histogram
from quantboot._samples.sorted import Sorted

Floats: TypeAlias = NDArray[np.float64]
Ints: TypeAlias = NDArray[np.int64]
Alternative: TypeAlias = Literal["two-sided", "less", "greater"]
NanPolicy: TypeAlias = Literal["propagate", "omit", "raise"]
Data: TypeAlias = ArrayLike | Sorted | Clustered

LEFT_OUT, _NO_ID = -2, -1  # stand in for a cluster code


def read(
    name: str, sample: Data, axis: int | None, nan_policy: NanPolicy, id_codes: Ints | None
) -> tuple[Floats, Ints]:
    """Give the values and a cluster code for each, with observations on the last axis."""
    given = _numbers(name, values_of(sample))
    if axis is not None and not (
        isinstance(axis, numbers.Integral) and -given.ndim <= axis < given.ndim
    ):
        raise ValueError(f"axis={axis!r} is not an axis of {name}, of shape {given.shape}")

    def to_last(array: Any) -> Any:
        return array.ravel() if axis is None else np.moveaxis(array, axis, -1)

    values = to_last(np.ma.getdata(given)).astype(np.float64)
    left_out = to_last(np.ma.getmaskarray(given))
    codes = np.arange(values.shape[-1])
    if isinstance(sample, Clustered):
        codes = _cluster_codes(sample.ids) if id_codes is None else id_codes
        if codes.shape == given.shape:
            codes = to_last(codes)
        elif codes.shape != values.shape[-1:]:
            raise ValueError(f"{name} has ids of shape {codes.shape} for {given.shape} values")
    values = np.where(codes == _NO_ID, np.nan, values)
    missing = np.isnan(values) & ~left_out
    if nan_policy == "raise" and missing.any():
        raise ValueError(f"{name} has a missing value or id, and nan_policy is 'raise'")
    return values, np.where(left_out | (missing & (nan_policy == "omit")), LEFT_OUT, codes)


def shared_codes(control: Data, treatment: Data) -> list[Ints | None]:
    """For paired arms, codes for their ids that mean the same in both. Arrays have none."""
    if not (isinstance(control, Clustered) and isinstance(treatment, Clustered)):
        if isinstance(control, Clustered | Sorted) or isinstance(treatment, Clustered | Sorted):
            raise TypeError("paired=True needs two arrays, or two Clustered samples")
        return [None, None]
    seen: dict[object, int] = {}
    shared: list[Ints | None] = []
    for sample in (control, treatment):
        codes = _cluster_codes(sample.ids)
        known = codes != _NO_ID
        labels = np.array(entries("ids", sample.ids), dtype=object)[known]
        codes[known] = [seen.setdefault(label, len(seen)) for label in labels]
        shared.append(codes)
    return shared


def values_of(sample: Data) -> Any:
    return sample.values if isinstance(sample, Sorted | Clustered) else sample


def _numbers(name: str, sample: Any) -> Any:
    if isinstance(sample, Histogram | Grouped):
        raise TypeError(f"{name} is {type(sample).__name__}, but the reference takes plain values")
    if isinstance(sample, Counts):
        raise TypeError(
            f"{name} is Counts, but the reference resamples each value: "
            "pass numpy.repeat(values, counts)"
        )
    sample = entries(name, sample)
    try:
        array = sample if np.ma.isMaskedArray(sample) else np.asarray(sample)
    except ValueError as error:
        raise ValueError(f"{name} must be a rectangular array: {error}") from None
    if isinstance(sample, list | tuple) and array.dtype.kind in "fO":
        items = np.array(sample, dtype=object).ravel().tolist()
        integers = (item for item in items if isinstance(item, int | np.integer))
        if any(abs(int(item)) > 2**53 for item in integers if not isinstance(item, np.timedelta64)):
            raise ValueError(f"{name} has integers beyond 2**53, which float64 would round")
        items = [item if _is_known(item) else np.nan for item in items]
        array = np.array(items).reshape(array.shape) if array.dtype == object else array
    if array.dtype.kind not in "biuf":
        raise TypeError(f"{name} must hold real numbers, not {array.dtype}")
    if array.ndim == 0 or array.size == 0:
        raise ValueError(f"{name} must be an array of at least one value, not shape {array.shape}")
    if array.dtype.kind in "iu" and np.any((array > 2**53) | (array < -(2**53))):
        raise ValueError(f"{name} has integers beyond 2**53, which float64 would round")
    return array


def _cluster_codes(ids: Any) -> Ints:
    ids = entries("ids", ids)
    # As objects, or a NaN in a list would become "nan" among strings, and round long integers.
    is_list = isinstance(ids, list | tuple)
    labels = np.array(ids, dtype=object) if is_list else np.asarray(ids)
    with np.errstate(invalid="ignore"):  # on Python 3.13, comparing NaN can set the CPU's flag
        known = ~np.ma.getmask(ids) & np.vectorize(_is_known, otypes=[bool])(labels)
    codes = np.full(labels.shape, _NO_ID, dtype=np.int64)
    present = labels[known].tolist() if is_list else labels[known]
    codes[known] = np.unique(present, return_inverse=True)[1]
    return codes


def _is_known(label: object) -> bool:
    same = label == label  # False for NaN, and not even a bool for pandas' NA
    return label is not None and isinstance(same, bool | np.bool_) and bool(same)


def checked_quantiles(q: ArrayLike) -> list[Fraction]:
    array = np.asarray(q)
    if array.ndim > 1 or array.size == 0:
        raise ValueError(f"q must be a number or a 1-D sequence of them, not shape {array.shape}")
    return [_probability("q", level) for level in array.ravel()]


def checked_alpha(confidence_level: float, alternative: Alternative) -> Fraction:
    check_choice("alternative", alternative, ("two-sided", "less", "greater"))
    return 1 - _probability("confidence_level", confidence_level)


def _probability(name: str, value: Any) -> Fraction:
    """Read a probability as the decimal it prints as, so that 0.07 * 100 is exactly 7."""
    if not isinstance(value, numbers.Real):
        raise TypeError(f"{name} must be a real number, not {value!r}")
    number = float(value)
    if not 0 < number < 1:
        hint = f"; did you mean {number / 100:g}?" if 1 < number < 100 else ""
        raise ValueError(f"{name} must be strictly between 0 and 1, not {value}{hint}")
    return Fraction(str(value))


def check_choice(name: str, value: str, choices: tuple[str, ...]) -> None:
    if value not in choices:
        raise ValueError(f"{name} must be one of {choices}, not {value!r}")
