"""The percentile interval after infinitely many replicates, from the two arms' whole laws.

For each control value, the treatment values whose effect is at most some d form a prefix of their
table. So one search gives the CDF at d, and bisecting on d inverts it with no outer product.
"""

import math
from typing import Any, NamedTuple

from quantboot._backends import Backend
from quantboot._intervals.percentile import Summary
from quantboot._intervals.values import Effect
from quantboot._settings import Settings
from quantboot._types import Array

# The tables leave out about 1e-16 of each law.
_MIN_PVALUE = 1e-15


class Law(NamedTuple):
    """Rising values and their probabilities."""

    values: Array
    pmf: Array


def summarise(effect: Effect, settings: Settings, control: Law, treatment: Law) -> Summary:
    backend, xp = effect.backend, effect.backend.xp
    bounds, tails = [], []
    if settings.sides[0]:
        low, up_to_zero = _lower_bound(effect, control, treatment, float(settings.tail))
        bounds, tails = [low], [up_to_zero]
    if settings.sides[1]:
        # Small probabilities are accurate only when summed from their own end.
        laws = (Law(-xp.flip(v, axis=-1), xp.flip(p, axis=-1)) for v, p in (control, treatment))
        mirrored = effect._replace(origin=-effect.origin)
        high, from_zero = _lower_bound(mirrored, next(laws), next(laws), float(settings.tail))
        bounds, tails = [*bounds, 0.0 - high], [*tails, from_zero]
    pvalue = backend.clip(len(tails) * xp.minimum(tails[0], tails[-1]), _MIN_PVALUE, 1.0)
    return Summary(bounds[0], bounds[-1], pvalue, _standard_deviation(effect, control, treatment))


def _lower_bound(effect: Effect, control: Law, treatment: Law, tail: float) -> tuple[Array, Array]:
    """The least effect at which the CDF exceeds ``tail``, and the CDF at zero."""
    backend, xp = effect.backend, effect.backend.xp
    c, t = control.values, treatment.values
    limits = xp.finfo(c.dtype)
    tiny, huge = float(limits.smallest_normal), float(limits.max)
    cdf = xp.cumulative_sum(treatment.pmf, axis=-1, include_initial=True)
    finite = backend.clip(c, -huge, huge)
    scale = effect.scale(finite)

    def probability(prefixes: Array) -> Array:
        return xp.sum(control.pmf * backend.gather(cdf, prefixes), axis=-1, keepdims=True)

    def narrowed(low: Array, high: Array, prefixes: Array) -> tuple[Array, Array]:
        # Moving to an effect that occurs keeps the answer inside, however d was rounded.
        enough = probability(prefixes) > tail
        places = prefixes - backend.to_index(enough)
        edge = effect(c, backend.gather(t, backend.clip(places, 0, t.shape[-1] - 1)))
        within = xp.max(xp.where(places >= 0, edge, -math.inf), axis=-1, keepdims=True)
        beyond = xp.min(xp.where(places < t.shape[-1], edge, math.inf), axis=-1, keepdims=True)
        return (
            xp.where(enough, low, xp.maximum(low, beyond)),
            xp.where(enough, xp.minimum(high, within), high),
        )

    # Zero is settled first and exactly, so that the interval agrees with the p-value.
    negative, not_positive = (backend.searchsorted(t, c, side) for side in ("left", "right"))
    every = effect(c, t[..., :1]), effect(c, t[..., -1:])
    low, high = xp.min(every[0], axis=-1, keepdims=True), xp.max(every[1], axis=-1, keepdims=True)
    low, high = narrowed(*narrowed(low, high, not_positive), negative)

    def bisect(_: Any, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        low, high, moving = state
        if backend.is_clear(moving):
            return state
        # The geometric mean halves the number of floats between the two.
        first, second = (xp.sqrt(backend.clip(xp.abs(end), tiny, huge)) for end in (low, high))
        d = xp.where(high < 0, -first, first) * second
        prefixes = backend.searchsorted(t, finite + d * scale, "right")
        prefixes = xp.where(
            d < 0, xp.minimum(prefixes, negative), xp.maximum(prefixes, not_positive)
        )
        new_low, new_high = narrowed(low, high, prefixes)
        return new_low, new_high, (new_low < new_high) & ((new_low != low) | (new_high != high))

    low, _, _ = backend.iterate(bisect, (low, high, low < high), limits.bits)
    return low, probability(not_positive)


def _standard_deviation(effect: Effect, control: Law, treatment: Law) -> Array:
    backend, xp = effect.backend, effect.backend.xp
    c = backend.to_real(control.values)
    mean, variance = _moments(backend, backend.to_real(treatment.values), treatment.pmf)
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
