"""Sorting and counting in the forms that XLA does fast: on integer keys, in fused passes."""

import jax.numpy as jnp
import numpy as np
from jax import lax

from quantboot._types import Array


def sort(x: Array) -> Array:
    """Sort values that hold no NaN, along the last axis."""
    return from_keys(lax.sort(to_keys(x), is_stable=False), x.dtype)


def count(flags: Array) -> Array:
    """How many flags are set along the last axis."""
    # The two agree. Using both keeps XLA from reducing this to a plain sum.
    is_set, is_clear = counts(flags, ~flags)
    return jnp.minimum(is_set, flags.shape[-1] - is_clear)


def counts(*flags: Array) -> tuple[Array, ...]:
    """How many of each array's flags are set along the last axis, in one pass."""
    # XLA writes out the operand of a plain sum, but fuses those of a sum of several arrays.
    dtype = np.int32 if flags[0].shape[-1] < 2**31 else np.int64
    totals: tuple[Array, ...] = lax.reduce(
        tuple(each.astype(dtype) for each in flags),
        (dtype(0),) * len(flags),
        lambda left, right: tuple(map(lax.add, left, right)),
        (flags[0].ndim - 1,),
    )
    return totals


def to_keys(x: Array) -> Array:
    """Integers in the order of ``x``. XLA compares floats slowly, and subnormals as zero."""
    if jnp.issubdtype(x.dtype, jnp.integer):
        return x
    return _flip_negatives(lax.bitcast_convert_type(x, np.dtype(f"i{x.dtype.itemsize}")))


def from_keys(keys: Array, dtype: np.dtype) -> Array:
    return keys if keys.dtype == dtype else lax.bitcast_convert_type(_flip_negatives(keys), dtype)


def _flip_negatives(bits: Array) -> Array:
    return jnp.where(bits < 0, bits ^ np.iinfo(bits.dtype).max, bits)
