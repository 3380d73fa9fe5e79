"""Why an interval is not reliable, as bits on the device. `messages.py` puts them into words."""

import math
from collections.abc import Sequence
from enum import IntEnum

from quantboot._backends import Backend, elementwise
from quantboot._intervals.effects import Effect, QuantileValues
from quantboot._ranks.level import Level, missing_bounds
from quantboot._samples.arms import Arm
from quantboot._settings import Settings
from quantboot._types import Array

MIN_CLUSTERS = 40
# Buckets are too wide where interpolation may move the estimate by this many standard errors.
MAX_INTERPOLATION_ERROR = 0.4
# An error of this share of a bucket means that the density may more than double across it.
_STEEP = 0.1
# As much of a whole distribution as the default number of replicates would show.
_VISIBLE = 1e-4


class Diagnostic(IntEnum):
    # These leave an arm with no estimate. A lone sample counts as the control.
    NAN_IN_CONTROL = 1 << 0
    NAN_IN_TREATMENT = 1 << 1
    INVALID_CONTROL = 1 << 2
    INVALID_TREATMENT = 1 << 3
    TOO_CLOSE_IN_CONTROL = 1 << 4
    TOO_CLOSE_IN_TREATMENT = 1 << 5
    EMPTY = 1 << 6
    # These leave an interval that cannot be taken at its word.
    THIN_TAIL = 1 << 7
    FEW_CLUSTERS = 1 << 8
    FEW_RESAMPLES = 1 << 9
    TIED = 1 << 10
    WIDE_BUCKETS = 1 << 11
    ZERO_CONTROL = 1 << 12
    NOT_FINITE = 1 << 13


#: The bit for each arm, in order.
HAS_NAN = Diagnostic.NAN_IN_CONTROL, Diagnostic.NAN_IN_TREATMENT
INVALID_INPUT = Diagnostic.INVALID_CONTROL, Diagnostic.INVALID_TREATMENT
TOO_CLOSE = Diagnostic.TOO_CLOSE_IN_CONTROL, Diagnostic.TOO_CLOSE_IN_TREATMENT

Flags = dict[Diagnostic, Array | bool]


def why_undefined(
    backend: Backend, settings: Settings, arm: Arm, x: QuantileValues, position: int
) -> Array | int:
    """The bits that leave an arm with no estimate. The control has `position` 0."""
    source = arm.source
    flags = {
        HAS_NAN[position]: settings.nan_policy != "omit" and source.has_nan,
        INVALID_INPUT[position]: source.invalid_input,
        Diagnostic.EMPTY: source.size == 0,
    }
    bits = as_bits(backend, flags)
    if x.interpolation is None or x.interpolation.too_close is False:
        return bits
    # What was read from a column that is undefined already means nothing.
    return bits | as_bits(backend, {TOO_CLOSE[position]: x.interpolation.too_close & (bits == 0)})


def resamples_needed(settings: Settings) -> int:
    tail = settings.strictest_tail
    return math.ceil(tail.denominator / tail.numerator) - 1


def diagnose_sizes(
    backend: Backend, settings: Settings, level: Level, arms: Sequence[Arm], missing: Array = None
) -> Flags:
    """Whether there are values, clusters and replicates enough.

    One sample passes which of its bounds are `missing`. For a difference that is worked out here.
    """
    if missing is None:
        first, second = (missing_bounds(backend, settings, level, arm.n_effective) for arm in arms)
        missing = first | second
    few_clusters: Array | bool = False
    for arm in arms:
        few_clusters = _has_few_clusters(backend, settings, level, arm) | few_clusters
    count = settings.n_resamples
    if level.is_sequential and 0 < count < math.inf:
        few_resamples = (count + 1) * level.tail < 1
    else:
        few_resamples = 0 < count < resamples_needed(settings)
    return {
        Diagnostic.THIN_TAIL: missing[..., :1] | missing[..., 1:],
        Diagnostic.FEW_CLUSTERS: few_clusters,
        Diagnostic.FEW_RESAMPLES: few_resamples,
    }


def diagnose_values(
    backend: Backend, settings: Settings, estimate: Array, low: Array, high: Array
) -> Flags:
    """Whether the interval is a point, or not finite. An open side still has its bound here."""
    tied, not_finite = _tied_and_not_finite(backend, estimate, low, high, settings.sides)
    return {Diagnostic.TIED: tied, Diagnostic.NOT_FINITE: not_finite}


@elementwise
def _tied_and_not_finite(
    backend: Backend, estimate: Array, low: Array, high: Array, sides: tuple[bool, bool]
) -> tuple[Array, Array]:
    finite = backend.xp.isfinite(estimate)
    for bound, is_given in zip((low, high), sides, strict=True):
        if is_given:
            finite = finite & backend.xp.isfinite(bound)
    return low == high, ~finite


def is_biased(backend: Backend, interpolation_error: Array, standard_error: Array) -> Array:
    too_large = backend.xp.abs(interpolation_error) > MAX_INTERPOLATION_ERROR * standard_error
    return too_large[..., :1] | too_large[..., 1:]


def hides_the_effect(
    effect: Effect, control: QuantileValues, treatment: QuantileValues, standard_error: Array
) -> Array:
    """Whether the buckets of either arm are too wide for the size of the effect to be trusted."""
    backend, arms = effect.backend, (control, treatment)
    c, t = (x.estimate + (x.interpolation.error if x.interpolation else 0) for x in arms)
    change = effect(c, t) - effect(control.estimate, treatment.estimate)
    wide = is_biased(backend, change, standard_error)
    # The arms' errors cancel where they share a bucket. But if the density in it is far from even,
    # the counts say little about where in it either arm's values lie.
    for spread in (x.interpolation for x in arms if x.interpolation):
        is_steep = backend.xp.abs(spread.error) > _STEEP * (spread.upper - spread.lower)
        error = backend.xp.where(is_steep, spread.error, 0.0) / effect.scale(control.estimate)
        wide = wide | is_biased(backend, error, standard_error)
    return wide


def can_be_zero(backend: Backend, values: Array, pmf: Array | None) -> Array:
    """Whether replicates, or the values of a distribution with this `pmf`, touch or span zero."""
    xp = backend.xp

    def occurs(flags: Array) -> Array:
        if pmf is None:
            return xp.any(flags, axis=-1, keepdims=True)
        return xp.sum(xp.where(flags, pmf, 0.0), axis=-1, keepdims=True) > _VISIBLE

    return occurs(values <= 0) & occurs(values >= 0)


def as_bits(backend: Backend, flags: Flags) -> Array | int:
    """The flags as one integer for each column and quantile, or an int where all are known."""
    bits: Array | int = sum(int(bit) for bit, flag in flags.items() if flag is True)
    for bit, flag in flags.items():
        if not isinstance(flag, bool) and not backend.known_all_false(flag):
            bits = _with_bit(backend, bits, int(bit), flag)
    return bits


@elementwise
def _with_bit(backend: Backend, bits: Array | int, bit: int, flag: Array) -> Array:
    return backend.indexes(flag) * bit | bits


def _has_few_clusters(backend: Backend, settings: Settings, level: Level, arm: Arm) -> Array | bool:
    if (sums := arm.cluster_sums) is None:
        return False
    # Clusters of uneven size weigh as fewer of equal size. They may lose up to half in that way.
    weighted = backend.reals(arm.n) ** 2 / sums.squared_sizes
    count = backend.indexes(backend.xp.minimum(backend.reals(sums.n_clusters), 2 * weighted))
    # A sample that happens to hold none of the rare slow clusters shows no design effect at all.
    thin = missing_bounds(backend, settings, level, count)
    return thin[..., :1] | thin[..., 1:] | (count < MIN_CLUSTERS)
