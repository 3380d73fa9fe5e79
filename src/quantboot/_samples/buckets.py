"""Values that are known only to lie in a bucket, and how far it can mislead to spread them evenly.

The j-th of the c values in a bucket [a, b] is taken to stand at a + (b - a)(j - 1/2) / c. On a log
scale it stands at a(b / a) ** ((j - 1/2) / c).
"""

from typing import NamedTuple

from quantboot._backends import Backend
from quantboot._types import Array


class Interpolation(NamedTuple):
    """What the diagnostics need to know of the bucket that holds each quantile's estimate."""

    lower: Array
    upper: Array
    #: How far the estimate would move if the density sloped as it does towards the bucket before,
    #: and as it does towards the bucket after. The shape is ``(*batch, Q, 2)``.
    error: Array
    #: Whether values were read that lie closer together than the resolution.
    too_close: Array | bool = False


def distinct_ranks(backend: Backend, ranks: Array) -> tuple[Array, Array | None]:
    """Draws repeat a small window of ranks. Give that window, and each draw's place in it."""
    if not backend.synchronous:
        return ranks, None
    xp = backend.xp
    first, last = xp.min(ranks, axis=-1, keepdims=True), xp.max(ranks, axis=-1, keepdims=True)
    width = int(xp.max(last - first)) + 1
    if width >= ranks.shape[-1]:
        return ranks, None
    return backend.clip(first + backend.arange(0, width), most=last), ranks - first


def share_below(backend: Backend, ranks: Array, below: Array, count: Array) -> Array:
    """How far into its bucket each rank lies, from 0 to 1."""
    return (backend.reals(ranks - below) - 0.5) / backend.reals(count)


def tilted(backend: Backend, share: Array, counts: Array, widths: Array) -> Array:
    """Where `share` of a bucket's values would end, if its log density were a sloping line.

    `counts` and `widths` are of the bucket before, the bucket itself and the bucket after, along
    the last axis. The answer has two entries: for the slope to the one before, and to the one
    after. A neighbour whose width is not finite and positive gives no slope. With no slope at all
    the values could lie anywhere, and the answer is the bucket's two ends.
    """
    xp = backend.xp
    log_density = xp.log((backend.reals(counts) + 0.5) / widths)  # the half allows empty buckets
    distances = (widths[..., 1:] + widths[..., :-1]) / 2
    rise = (log_density[..., 1:] - log_density[..., :-1]) / distances * widths[..., 1:2]
    is_known = xp.isfinite(rise)
    has_slope = is_known & (xp.abs(rise) > 1e-3)
    rise = backend.clip(rise, -50.0, 50.0)
    moved = xp.where(has_slope, xp.log1p(share * xp.expm1(rise)) / rise, share)
    return xp.where(is_known[..., :1] | is_known[..., 1:], moved, backend.reals([0.0, 1.0]))
