"""Sorting and counting in the forms that XLA does fast: on integer keys, in fused passes."""

import jax.numpy as jnp
import numpy as np
from jax import lax

from quantboot._types import Array


def sort(x: Array) -> Array:
    """Sort along the last axis. NaN becomes infinity."""
    return from_keys(lax.sort(to_keys(x), is_stable=False), x.dtype)


def search(table: Array, values: Array, side: str) -> Array:
    """``jnp.searchsorted`` in a 1-D table with no NaN, in a third of the time to compile."""
    width, bits = table.size, table.size.bit_length()
    dtype = np.int32 if width < 2**31 else np.int64

    def advance(step: Array, found: Array) -> Array:
        further = found + jnp.minimum(width - found, (1 << bits - 1) >> step).astype(dtype)
        entry = table.at[further - 1].get(mode="clip", wrap_negative_indices=False)
        return jnp.where(entry < values if side == "left" else entry <= values, further, found)

    # Under shard_map a loop's state must vary over the same devices from the start.
    start = jnp.zeros_like(values, dtype) + jnp.zeros_like(table, dtype, shape=())
    return lax.fori_loop(0, bits, advance, start)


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
    """Integers in the order of ``x``. XLA compares floats slowly, and subnormals as zero.

    NaN gets the key of infinity, so the data needs no copy in which it is replaced.
    """
    if jnp.issubdtype(x.dtype, jnp.integer):
        return x
    infinity = key_limits(x.dtype)[1]
    bits = lax.bitcast_convert_type(x, infinity.dtype)
    return lax.select(lax.ne(x, x), lax.full_like(bits, infinity), _flip_negatives(bits))


def key_limits(dtype: np.dtype) -> Array:
    """The least and the greatest key of a dtype."""
    if jnp.issubdtype(dtype, jnp.integer):
        return np.array([np.iinfo(dtype).min, np.iinfo(dtype).max], dtype)
    infinity = np.array(np.inf, dtype).view(f"i{dtype.itemsize}")
    return np.array([~infinity, infinity])


def from_keys(keys: Array, dtype: np.dtype) -> Array:
    return keys if keys.dtype == dtype else lax.bitcast_convert_type(_flip_negatives(keys), dtype)


def _flip_negatives(bits: Array) -> Array:
    zero, greatest = np.array([0, np.iinfo(bits.dtype).max], bits.dtype)
    return lax.select(lax.lt(bits, zero), lax.bitwise_xor(bits, greatest), bits)
