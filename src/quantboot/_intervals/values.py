"""Arithmetic on order statistics that neither overflows nor loses the digits of a difference."""

from collections.abc import Sequence
from typing import Any, NamedTuple

from quantboot._backends import Backend
from quantboot._types import Array, Reading


def float_dtype(backend: Backend, arms: Sequence[Reading]) -> Any:
    """Floats keep their precision, and integers get the best there is."""
    dtypes = (a.values.dtype if backend.is_float(a.values) else backend.real for a in arms)
    return backend.xp.result_type(*dtypes)


def as_floats(backend: Backend, arm: Reading, dtype: Any) -> Reading:
    def cast(x: Array) -> Array:
        return backend.xp.astype(x, dtype, copy=False)

    return arm._replace(
        neighbours=cast(arm.neighbours), values=cast(arm.values), weight=cast(arm.weight)
    )


def estimate(backend: Backend, arm: Reading) -> Array:
    return _between(backend, arm.neighbours[..., :1], arm.neighbours[..., 1:], arm.weight)


def replicates(backend: Backend, arm: Reading) -> Array:
    if not arm.paired:
        return arm.values
    half = arm.values.shape[-1] // 2
    return _between(backend, arm.values[..., :half], arm.values[..., half:], arm.weight)


def _between(backend: Backend, lower: Array, upper: Array, weight: Array) -> Array:
    """Interpolate with the roundings of ``numpy.quantile``, but make no NaN of an infinity."""
    xp = backend.xp
    gap = upper - lower
    point = xp.where(weight < 0.5, lower + gap * weight, upper - gap * (1 - weight))
    unbounded = ~xp.isfinite(gap)
    if backend.is_clear(unbounded):
        return point
    mixed = xp.where(weight == 0, lower, lower * (1 - weight) + upper * weight)
    return xp.where(unbounded, mixed, point)


class Effect(NamedTuple):
    """How a control and a treatment value, both measured from `origin`, make an effect."""

    backend: Backend
    relative: bool
    origin: Array | float

    def scale(self, control: Array) -> Array | float:
        return self.backend.xp.abs(control + self.origin) if self.relative else 1.0

    def __call__(self, control: Array, treatment: Array) -> Array:
        """Never NaN, so that effects can be ordered: equal values differ by zero."""
        backend, xp = self.backend, self.backend.xp
        effect = change = treatment - control
        if self.relative:
            effect = change / self.scale(control)
        undefined = xp.isnan(effect)
        if backend.is_clear(undefined):
            return effect
        return xp.where(undefined, xp.where(xp.isnan(change), 0.0, xp.sign(change)), effect)


def from_common_origin(
    backend: Backend, arms: Sequence[Reading], dtype: Any
) -> tuple[Array | float, list[Reading]]:
    """Both arms as floats, less an origin that keeps integers exact where floats would not."""
    xp = backend.xp
    exact_below = 1 / float(xp.finfo(dtype).eps)
    if any(backend.is_float(arm.values) for arm in arms):
        return 0.0, [as_floats(backend, arm, dtype) for arm in arms]

    def halves(x: Array) -> tuple[Array, Array]:
        low = x & ((1 << xp.iinfo(x.dtype).bits // 2) - 1)
        return xp.astype(x - low, dtype), xp.astype(low, dtype)

    origin = halves(arms[0].neighbours[..., :1])[0]
    origin = xp.where(xp.abs(origin) < exact_below / 2, 0.0, origin)

    def moved(x: Array) -> Array:
        if backend.is_clear(origin != 0):
            return x
        high, low = halves(x)
        return (high - origin) + low

    arms = [a._replace(neighbours=moved(a.neighbours), values=moved(a.values)) for a in arms]
    return origin, [as_floats(backend, arm, dtype) for arm in arms]
