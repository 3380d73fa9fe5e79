"""Arithmetic on order statistics that neither overflows nor loses the digits of a difference."""

from collections.abc import Sequence
from typing import Any, NamedTuple

from quantboot._backends import Backend
from quantboot._types import Array, Reading

_BASE = 2**16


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
        if (undefined := backend.nans(effect)) is None:
            return effect
        signs = xp.astype(change > 0, effect.dtype) - xp.astype(change < 0, effect.dtype)
        return xp.where(undefined, signs, effect)


def from_common_origin(
    backend: Backend, arms: Sequence[Reading], dtype: Any
) -> tuple[Array | float, list[Reading]]:
    """Both arms as floats, less an origin that keeps integers exact where floats would not."""
    xp = backend.xp
    if any(backend.is_float(arm.values) for arm in arms):
        return 0.0, [as_floats(backend, arm, dtype) for arm in arms]

    def digits(x: Array) -> tuple[Array, Array]:
        """Integers of any type, as two parts whose differences cannot overflow."""
        x = x if xp.iinfo(x.dtype).max > _BASE else backend.to_index(x)
        return backend.to_index(x // _BASE), x % _BASE

    start = digits(arms[0].neighbours[..., :1])[0]
    start = xp.where(xp.abs(start) < int(0.5 / xp.finfo(dtype).eps) // _BASE, 0, start)

    def moved(x: Array) -> Array:
        if backend.is_clear(start):
            return x
        high, low = digits(x)
        return xp.astype(high - start, dtype) * _BASE + xp.astype(low, dtype)

    arms = [a._replace(neighbours=moved(a.neighbours), values=moved(a.values)) for a in arms]
    return xp.astype(start, dtype) * _BASE, [as_floats(backend, arm, dtype) for arm in arms]
