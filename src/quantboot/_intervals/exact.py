"""The percentile interval after infinitely many replicates, from the two arms' whole distributions.

For each control value, the treatment values whose effect is at most some d form a prefix of their
table. So one search gives the CDF at d, and bisecting on d inverts it with no outer product.
"""

import math
from typing import Any, NamedTuple

from quantboot._backends import Backend
from quantboot._intervals.effects import Effect
from quantboot._intervals.percentile import Interval, nearer_end
from quantboot._ranks.level import MIN_TAIL, Level
from quantboot._settings import Settings
from quantboot._types import Array


class Distribution(NamedTuple):
    """Rising values and their probabilities."""

    values: Array
    pmf: Array


def exact_interval(
    settings: Settings, level: Level, effect: Effect, control: Distribution, treatment: Distribution
) -> Interval:
    backend, tail = effect.backend, float(level.tail) if level.progress is None else level.tail
    low, up_to_zero = _lower_bound(effect, control, treatment, tail)
    # Small probabilities are accurate only when summed from their own end, so the upper bound is
    # found as the lower bound of the negated values.
    negated = effect._replace(origin=-effect.origin)
    high, from_zero = _lower_bound(
        negated, _negated(backend, control), _negated(backend, treatment), tail
    )
    pvalue = sum(settings.sides) * nearer_end(backend, settings, up_to_zero, from_zero)
    pvalue = backend.clip(pvalue, MIN_TAIL, 1.0)
    if level.progress is not None:  # far below `sequential_size`, the tables do not reach
        low = backend.xp.where(tail < MIN_TAIL, -math.inf, low)
        high = backend.xp.where(tail < MIN_TAIL, -math.inf, high)
    return Interval(low, 0.0 - high, pvalue, _standard_deviation(effect, control, treatment))


def _negated(backend: Backend, x: Distribution) -> Distribution:
    return Distribution(-backend.xp.flip(x.values, axis=-1), backend.xp.flip(x.pmf, axis=-1))


def _lower_bound(
    effect: Effect, control: Distribution, treatment: Distribution, tail: Array | float
) -> tuple[Array, Array]:
    """The least effect at which the CDF exceeds ``tail``, and the CDF at zero."""
    backend, xp = effect.backend, effect.backend.xp
    c, t = control.values, treatment.values
    limits = xp.finfo(c.dtype)
    tiny, huge = float(limits.smallest_normal), float(limits.max)
    cdf = xp.cumulative_sum(treatment.pmf, axis=-1, include_initial=True)
    finite = backend.clip(c, -huge, huge)
    scale = effect.scale(finite)

    def probability(prefixes: Array) -> Array:
        return xp.sum(control.pmf * backend.rows.gather(cdf, prefixes), axis=-1, keepdims=True)

    def narrowed(low: Array, high: Array, prefixes: Array) -> tuple[Array, Array]:
        # Moving to an effect that occurs keeps the answer inside, however d was rounded.
        enough = probability(prefixes) > tail
        places = prefixes - backend.indexes(enough)
        edge = effect(c, backend.rows.gather(t, backend.clip(places, 0, t.shape[-1] - 1)))
        within = xp.max(xp.where(places >= 0, edge, -math.inf), axis=-1, keepdims=True)
        beyond = xp.min(xp.where(places < t.shape[-1], edge, math.inf), axis=-1, keepdims=True)
        return (
            xp.where(enough, low, xp.maximum(low, beyond)),
            xp.where(enough, xp.minimum(high, within), high),
        )

    # Zero is settled first and exactly, so that the interval agrees with the p-value.
    negative, not_positive = (backend.rows.searchsorted(t, c, side) for side in ("left", "right"))
    every = effect(c, t[..., :1]), effect(c, t[..., -1:])
    low, high = xp.min(every[0], axis=-1, keepdims=True), xp.max(every[1], axis=-1, keepdims=True)
    low, high = narrowed(*narrowed(low, high, not_positive), negative)

    def bisect(_: Any, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        low, high, moving = state
        if backend.known_all_false(moving):
            return state
        # The geometric mean halves the number of floats between the two.
        first, second = (xp.sqrt(backend.clip(xp.abs(end), tiny, huge)) for end in (low, high))
        d = xp.where(high < 0, -first, first) * second
        prefixes = backend.rows.searchsorted(t, finite + d * scale, "right")
        prefixes = xp.where(
            d < 0, xp.minimum(prefixes, negative), xp.maximum(prefixes, not_positive)
        )
        new_low, new_high = narrowed(low, high, prefixes)
        return new_low, new_high, (new_low < new_high) & ((new_low != low) | (new_high != high))

    low, _, _ = backend.iterate(bisect, (low, high, low < high), limits.bits)
    return low, probability(not_positive)


def _standard_deviation(effect: Effect, control: Distribution, treatment: Distribution) -> Array:
    backend, xp = effect.backend, effect.backend.xp
    c = backend.reals(control.values)
    mean, variance = _moments(backend, backend.reals(treatment.values), treatment.pmf)
    total = _moments(backend, effect(c, mean), control.pmf)[1]
    if effect.relative:
        variance = _expected(backend, variance / effect.scale(c) ** 2, control.pmf)
    total = total + variance
    return xp.where(xp.isnan(total), math.inf, xp.sqrt(total))


def _moments(backend: Backend, values: Array, pmf: Array) -> tuple[Array, Array]:
    middle = values.shape[-1] // 2
    centre = values[..., middle : middle + 1]
    mean = _expected(backend, values - centre, pmf)
    return centre + mean, _expected(backend, (values - centre - mean) ** 2, pmf)


def _expected(backend: Backend, values: Array, pmf: Array) -> Array:
    return backend.xp.sum(backend.xp.where(pmf > 0, values * pmf, 0.0), axis=-1, keepdims=True)
