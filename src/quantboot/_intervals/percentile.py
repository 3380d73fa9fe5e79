"""The percentile interval and its p-value, from finitely many replicates.

A bound is the k-th replicate from its end, with k = floor((B + 1) * tail), and a p-value is
(1 + count) / (B + 1). So an interval excludes zero exactly when p <= 1 - confidence level.
"""

import math
from typing import NamedTuple

from quantboot._backends import Backend, elementwise
from quantboot._ranks.level import Level
from quantboot._select import kth_from_each_end
from quantboot._settings import Settings
from quantboot._types import Array


class Interval(NamedTuple):
    """Arrays of shape ``(*batch, Q, 1)``. A one-sided interval has both bounds at its level."""

    low: Array
    high: Array
    pvalue: Array
    standard_error: Array


def percentile_interval(
    backend: Backend, settings: Settings, level: Level, replicates: Array
) -> Interval:
    xp, count = backend.xp, replicates.shape[-1]
    # The k-th smallest and the k-th largest replicate have depth k.
    depth = (count + 1) * level.tail // 1
    from_below = backend.rows.count(replicates <= 0)
    from_above = backend.rows.count(replicates >= 0)
    depth_of_zero = nearer_end(backend, settings, from_below, from_above) + 1
    pvalue = backend.reals(depth_of_zero) * sum(settings.sides) / (count + 1)

    if settings.simultaneous:
        low, high, adjusted = _band(backend, settings, replicates, depth, depth_of_zero)
        pvalue = xp.maximum(pvalue, adjusted)
    elif level.is_sequential:  # Each column has a depth of its own.
        low, high = _at_depth(backend, backend.rows.sort(replicates), backend.indexes(depth))
    elif depth > 0:
        low, high = kth_from_each_end(backend, replicates, depth)
    else:
        high = xp.full_like(replicates[..., :1], math.inf)
        low = -high
    pvalue = _snap_to_alpha(backend, pvalue, float(settings.alpha))
    return Interval(low, high, pvalue, standard_deviation(backend, replicates))


def nearer_end(backend: Backend, settings: Settings, from_below: Array, from_above: Array) -> Array:
    """The lesser of two distances into a distribution, of those from an end that has a bound."""
    if settings.alternative == "two-sided":
        return backend.xp.minimum(from_below, from_above)
    return from_below if settings.alternative == "greater" else from_above


def _band(
    backend: Backend,
    settings: Settings,
    replicates: Array,
    pointwise_depth: int,
    depth_of_zero: Array,
) -> tuple[Array, Array, Array]:
    """The bounds of a band that holds whole replicates, and the p-values that go with it.

    A replicate is as deep as its shallowest quantile. Ranks, unlike standard errors, treat a
    skewed or tied quantile like any other.
    """
    xp, rows, count = backend.xp, backend.rows, replicates.shape[-1]
    ordered = rows.sort(replicates)
    from_below = rows.searchsorted(ordered, replicates, "right")
    from_above = count - rows.searchsorted(ordered, replicates, "left")
    depths = nearer_end(backend, settings, from_below, from_above)
    depths = rows.sort(xp.min(depths, axis=-2, keepdims=True))

    outside = min(math.floor((count + 1) * settings.alpha), count - 1)
    depth = backend.clip(depths[..., outside : outside + 1] - 1, most=pointwise_depth)
    low, high = _at_depth(backend, ordered, depth)
    as_shallow = rows.searchsorted(depths, depth_of_zero, "right")
    return low, high, backend.reals(as_shallow) / (count + 1)


def _at_depth(backend: Backend, ordered: Array, depth: Array) -> tuple[Array, Array]:
    """The two sorted replicates at `depth`. At depth 0 there are no bounds."""
    xp, rows, inward = backend.xp, backend.rows, backend.clip(depth, 1)
    low = xp.where(depth > 0, rows.gather(ordered, inward - 1), -math.inf)
    high = xp.where(depth > 0, rows.gather(ordered, ordered.shape[-1] - inward), math.inf)
    return low, high


@elementwise
def _snap_to_alpha(backend: Backend, pvalue: Array, alpha: float) -> Array:
    """Compilers divide by multiplying, which can push a p-value of exactly alpha above it."""
    xp, pvalue = backend.xp, backend.clip(pvalue, most=1.0)
    rounding = 2 * float(xp.finfo(backend.real).eps) * alpha
    return xp.where(xp.abs(pvalue - alpha) <= rounding, alpha, pvalue)


def standard_deviation(backend: Backend, replicates: Array) -> Array:
    xp, count = backend.xp, replicates.shape[-1]
    if count == 1:
        return xp.full_like(replicates, math.inf)
    # Measuring from a replicate makes equal ones give exactly zero.
    offsets = replicates - replicates[..., :1]
    total = xp.sum(offsets, axis=-1, keepdims=True)
    return _from_sums(backend, total, backend.rows.vecdot(offsets, offsets), count)


@elementwise
def _from_sums(backend: Backend, total: Array, sum_of_squares: Array, count: int) -> Array:
    xp, squares = backend.xp, sum_of_squares - total * (total / count)
    deviation = xp.sqrt(backend.clip(squares, 0.0) / (count - 1))
    return xp.where(xp.isnan(squares), math.inf, deviation)
