"""Order statistics in pure JAX, without the full sort that XLA is slow at on a CPU.

A few counting passes find two values that enclose the wanted ranks. What lies between them fits a
window of fixed size, and only that is sorted. A subsample guides the search but cannot make it
miss, so there is no fallback, which ``vmap`` would always run.
"""

import math
from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax

from quantboot._backends import Backend
from quantboot._backends.jax_keys import counts, from_keys, to_keys
from quantboot._select.sort import SortSelector, gather_by_quantile
from quantboot._types import Array

# After this many probes from the subsample it is taken to mislead, and the search bisects.
_GUIDED_PASSES = 8
_WORD = 32
_MIN_LENGTH = 512
# Below this the sort takes a few milliseconds, which would not repay a second more of compiling.
_MIN_VALUES = 2**16


class JaxSelector(SortSelector):
    def values_at(self, ranks: Array, span: int) -> Array:
        return order_statistics(self.backend, self._values, ranks, span)


def order_statistics(backend: Backend, x: Array, ranks: Array, span: int) -> Array:
    """As `Selector.values_at`, for values that hold no NaN."""

    def by_sorting(x: Array, ranks: Array) -> Array:
        return gather_by_quantile(backend, backend.rows.sort(x), ranks - 1)

    if not should_select(x, ranks, span):
        return by_sorting(x, ranks)
    return lax.platform_dependent(x, ranks, cpu=partial(select, span=span), default=by_sorting)


def should_select(x: Array, ranks: Array, span: int) -> bool:
    """Whether `select` is expected to beat a sort on a CPU."""
    n = x.shape[-1]
    if n < _MIN_LENGTH or x.size < _MIN_VALUES:
        return False
    rows = math.prod(np.broadcast_shapes(x.shape[:-1], ranks.shape[:-2])) * ranks.shape[-2]
    # Rough nanoseconds. Each row of ranks has its own passes over the data and its own window.
    selecting = rows * (x.dtype.itemsize * n + 100 * _window_width(n, span))
    return bool(selecting < 5 * x.size * math.log2(n))


def select(x: Array, ranks: Array, span: int) -> Array:
    """The sorted ``x`` at 1-based ``ranks``, no row of which covers more than ``span``.

    ``x`` is ``(*batch, N)`` with N at least 32, and ``ranks`` is ``(Q, K)`` or ``(*batch, Q, K)``.
    """
    return jnp.vectorize(partial(_select, span=span), signature="(n),(q,k)->(q,k)")(x, ranks)


def _pinned(x: Array, to: Array) -> Array:
    """``x``, seeming to depend on a loop's variable. Else XLA hoists a full copy of its keys."""
    return lax.optimization_barrier((x, to))[0]  # type: ignore[no-untyped-call]


class _Bracket(NamedTuple):
    """Keys that enclose a rank's key, for the first and for the last rank of a row."""

    low: Array
    high: Array
    below: Array  # how many keys are under `low`
    through: Array  # how many are at most `high`


def _select(x: Array, ranks: Array, span: int) -> Array:
    width = _window_width(x.size, span)
    guide = lax.sort(to_keys(_subsample(x)), is_stable=False)

    def select_row(ranks: Array) -> Array:
        bracket = _enclose(x, guide, ranks.min(), ranks.max(), width)
        low, high = bracket.low[0], bracket.high[1]
        # Ties at an edge could fill any window, so they are counted and not kept.
        is_tied = low == bracket.high[0]
        window = _between(_pinned(x, low), low, is_tied, high, width)
        places = ranks - 1 - jnp.where(is_tied, bracket.through[0], bracket.below[0])
        return jnp.where(places < 0, low, window.at[jnp.maximum(places, 0)].get(mode="clip"))

    return from_keys(lax.map(select_row, ranks), x.dtype)


def _window_width(n: int, span: int) -> int:
    """The span, and room for the search to stop short of its ends."""
    return min(n, span + 4 * math.isqrt(n))


def _subsample(x: Array) -> Array:
    """About ``4 * sqrt(N)`` values: one from each stretch, at an offset that follows no period."""
    stride = max(1, math.isqrt(x.size) // 4)
    stretches = jnp.arange(x.size // stride)
    offsets = (stretches.astype(np.uint32) * np.uint32(0x9E3779B1) >> 8) % stride
    return x[stretches * stride + offsets.astype(stretches.dtype)]


def _enclose(x: Array, guide: Array, first: Array, last: Array, width: int) -> _Bracket:
    """Narrow each bracket to one key, or until its outer end is near enough for the window."""
    edges = jnp.stack([first, last])
    slack = (width - (last - first + 1)) // 2
    aims = slack / 2 * jnp.array([-1, 1], np.float32)

    def is_open(state: tuple[Array, _Bracket]) -> Array:
        low, high, below, through = state[1]
        excess = jnp.stack([first - 1 - below[0], through[1] - last])
        return jnp.any((excess > slack) & (low < high))

    def narrow(state: tuple[Array, _Bracket]) -> tuple[Array, _Bracket]:
        passes, (low, high, below, through) = state
        start, stop = counts(guide < low[:, None], guide <= high[:, None])
        share = (edges - below + aims) / (through - below)
        guess = guide[jnp.clip(start + (share * (stop - start)).astype(np.int32), start, stop - 1)]
        middle = (low & high) + ((low ^ high) >> 1)  # which cannot overflow
        # A probe at `high` would tell nothing new. One just under it shows whether that is a tie.
        guess = jnp.where((guess == high) & (low < high), guess - 1, guess)
        probe = jnp.where((start < stop) & (passes < _GUIDED_PASSES), guess, middle)
        keys = to_keys(_pinned(x, probe))
        at_most = jnp.stack(counts(keys <= probe[0], keys <= probe[1]))
        reached = at_most >= edges
        return passes + 1, _Bracket(
            jnp.where(reached, low, probe + 1),
            jnp.where(reached, probe, high),
            jnp.where(reached, below, at_most),
            jnp.where(reached, at_most, through),
        )

    limits = np.iinfo(guide.dtype)
    # Under shard_map a loop's state must vary over the same devices from the start.
    zero = jnp.zeros_like(edges) + jnp.zeros_like(guide[0], edges.dtype)
    low, high = (jnp.full_like(zero, end, guide.dtype) for end in (limits.min, limits.max))
    everything = _Bracket(low, high, zero, zero + x.size)
    bracket: _Bracket = lax.while_loop(is_open, narrow, (0, everything))[1]
    return bracket


def _between(x: Array, low: Array, without_low: Array, high: Array, width: int) -> Array:
    """The keys from ``low`` to under ``high``, sorted, and then ``high`` to past ``width``."""

    def is_inside(keys: Array) -> Array:
        return (keys >= low) & (keys < high) & ~(without_low & (keys == low))

    # A running count over every value is slow. Pack the flags into words, and count those.
    whole = x.size - x.size % _WORD
    flags = is_inside(to_keys(x[:whole].reshape(-1, _WORD)))
    bits = flags.astype(np.uint32) << jnp.arange(_WORD, dtype=np.uint32)
    words = lax.reduce(bits, np.uint32(0), lax.bitwise_or, (1,))
    ends = jnp.cumsum(lax.population_count(words).astype(np.int32))

    slots = jnp.arange(width, dtype=np.int32)
    word = jnp.cumsum(jnp.zeros_like(slots).at[ends[:-1]].add(1, mode="drop"))
    bit = _set_bit(words[word], ends[word] - slots)
    kept = jnp.where(slots < ends[-1], to_keys(x[word.astype(int) * _WORD + bit]), high)
    rest = to_keys(x[whole:])
    window = jnp.concatenate([kept, jnp.where(is_inside(rest), rest, high), high[None]])
    return lax.sort(window, is_stable=False)


def _set_bit(words: Array, nth: Array) -> Array:
    """The position of each word's ``nth`` set bit, counting from 1 at the top."""
    position = jnp.zeros_like(words)
    for step in (16, 8, 4, 2, 1):
        above = lax.population_count(words >> (position + step)).astype(nth.dtype)
        position = jnp.where(above >= nth, position + step, position)
    return position.astype(np.int32)
