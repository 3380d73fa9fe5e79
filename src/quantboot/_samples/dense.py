"""A bare array."""

from typing import Any

import numpy as np

from quantboot._backends import HOST, Backend
from quantboot._samples.base import Sample
from quantboot._samples.conversion import as_numbers
from quantboot._types import Array


def dense_sample(backend: Backend, data: Any, name: str) -> Sample:
    if backend is not HOST:
        return Sample(backend.asarray(data, name))
    values, nulls = as_numbers(data, name)
    values, masked = split_mask(values)
    return Sample(values, masked=masked, nulls=nulls)


def split_mask(x: Array) -> tuple[Array, Array | None]:
    """A NumPy array's values, and which of them are masked, if any."""
    if type(x) is np.ndarray or not np.ma.isMaskedArray(x):  # the first test imports nothing
        return x, None
    return x.data, x.mask if x.mask.any() else None
