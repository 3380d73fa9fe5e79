"""The two kinds of missing entry. A null counts as NaN. A masked entry is always left out."""

from decimal import Decimal
from typing import TypeAlias

import numpy as np

from quantboot._types import Array

#: An array, and where it holds a mere placeholder for a null. None says nowhere.
WithNulls: TypeAlias = tuple[Array, Array | None]


def is_null(item: object) -> bool:
    if item is None or type(item).__name__ in ("NAType", "NaTType"):
        return True
    if isinstance(item, Decimal):
        return item.is_nan()
    return isinstance(item, float | np.generic) and bool(item != item)


def is_missing(item: object) -> bool:
    """Whether the item is null or masked."""
    return item is np.ma.masked or is_null(item)


def with_gaps(present: Array, nulls: Array) -> WithNulls:
    """The entries that are present, back in their places between the nulls."""
    array = np.zeros(nulls.shape, present.dtype)
    array[~nulls] = present
    return array, nulls


def masked_like(model: Array, flat: Array) -> Array:
    """``flat`` in the shape of ``model``, and with its mask if it has one."""
    array = flat.reshape(model.shape)
    return np.ma.MaskedArray(array, model.mask) if np.ma.isMaskedArray(model) else array
