"""The percentile interval and its p-value, from finitely many replicates.

A bound is the k-th replicate from its end, with k = floor((B + 1) * tail), and a p-value is
(1 + count) / (B + 1). So an interval excludes zero exactly when p <= 1 - confidence level.
"""

import math
from typing import NamedTuple

from quantboot._backends import Backend
from quantboot._settings import Settings
from quantboot._types import Array


class Summary(NamedTuple):
    """Arrays of shape ``(*batch, Q, 1)``. The bound on an open side is not used."""

    low: Array
    high: Array
    pvalue: Array
    standard_error: Array


def summarise(backend: Backend, settings: Settings, effects: Array) -> Summary:
    xp, count = backend.xp, effects.shape[-1]
    # How deep zero would lie among the replicates, counted from the nearer bounded end.
    depths = [backend.count(effects <= 0) + 1, backend.count(effects >= 0) + 1]
    zero_depth = _nearest(backend, settings, depths)
    pvalue = backend.to_real(zero_depth) * sum(settings.sides) / (count + 1)
    depth = backend.indexes([math.floor((count + 1) * settings.tail)])

    if settings.simultaneous:
        ordered = backend.sort(effects)
        band_depth, adjusted = _band(backend, settings, effects, ordered, zero_depth)
        depth, pvalue = xp.minimum(depth, band_depth), xp.maximum(pvalue, adjusted)
        inward = backend.clip(depth, 1)
        low, high = backend.gather(ordered, inward - 1), backend.gather(ordered, count - inward)
    else:
        inward = backend.clip(depth, 1)
        ends = backend.order_statistics(effects, xp.stack([inward, count + 1 - inward]), 1)
        low, high = ends[..., 0, :], ends[..., 1, :]
    return Summary(
        xp.where(depth > 0, low, -math.inf),
        xp.where(depth > 0, high, math.inf),
        _unrounded(backend, backend.clip(pvalue, most=1.0), float(settings.alpha)),
        _standard_deviation(backend, effects),
    )


def _unrounded(backend: Backend, pvalue: Array, alpha: float) -> Array:
    """Compilers divide by multiplying, which can push a p-value of exactly alpha above it."""
    xp = backend.xp
    rounding = 2 * float(xp.finfo(backend.real).eps) * alpha
    return xp.where(xp.abs(pvalue - alpha) <= rounding, alpha, pvalue)


def _nearest(backend: Backend, settings: Settings, depths: list[Array]) -> Array:
    bounded = [depth for depth, side in zip(depths, settings.sides, strict=True) if side]
    return backend.xp.minimum(bounded[0], bounded[-1])


def _band(
    backend: Backend, settings: Settings, effects: Array, ordered: Array, zero_depth: Array
) -> tuple[Array, Array]:
    """The depth of a band that holds whole replicates, and the p-values that go with it.

    A replicate is as deep as its shallowest quantile. Ranks, unlike standard errors, treat a
    skewed or tied quantile like any other.
    """
    xp, count = backend.xp, effects.shape[-1]
    from_below = backend.searchsorted(ordered, effects, "right")
    from_above = count - backend.searchsorted(ordered, effects, "left")
    depths = _nearest(backend, settings, [from_below, from_above])
    depths = backend.sort(xp.min(depths, axis=-2, keepdims=True))
    outside = min(math.floor((count + 1) * settings.alpha), count - 1)
    as_shallow = backend.searchsorted(depths, zero_depth, "right")
    return depths[..., outside : outside + 1] - 1, backend.to_real(as_shallow) / (count + 1)


def _standard_deviation(backend: Backend, effects: Array) -> Array:
    xp, count = backend.xp, effects.shape[-1]
    # Measuring from a replicate makes equal ones give exactly zero.
    offsets = effects - effects[..., :1]
    total = xp.sum(offsets, axis=-1, keepdims=True)
    squares = backend.sum_of_squares(offsets) - total * (total / count)
    deviation = xp.sqrt(backend.clip(squares, 0.0) / max(count - 1, 1))
    return xp.where(xp.isnan(squares) | (count == 1), math.inf, deviation)
