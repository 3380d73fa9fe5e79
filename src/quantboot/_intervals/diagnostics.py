"""Why an interval is not reliable: as bits on the device. `reasons.py` puts them in words."""

import math
from collections.abc import Sequence
from enum import IntEnum
from typing import TypeAlias, cast

import numpy as np

from quantboot._arms import Arm
from quantboot._backends import Backend, elementwise
from quantboot._designs import MAX_DOUBTS
from quantboot._intervals.effects import Effect, QuantileValues
from quantboot._ranks.level import Level, missing_bounds, values_needed
from quantboot._settings import Settings
from quantboot._types import Array

# Buckets are too wide where interpolation may move the estimate by this many standard errors.
MAX_INTERPOLATION_ERROR = 0.4
# An error of this share of a bucket means that the density may more than double across it.
_STEEP = 0.1
# As much of a whole distribution as the default number of replicates would show.
_VISIBLE = 1e-4
# The binomial's ranks lie half a rank too far out in a tail. In arms of like size that cancels. An
# arm that is this many times smaller needs this many times the usual values for a one-sided bound.
_LOPSIDED_RATIO, _LOPSIDED_FACTOR = 3, 4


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
    FEW_RESAMPLES = 1 << 8
    TIED = 1 << 9
    WIDE_BUCKETS = 1 << 10
    ZERO_CONTROL = 1 << 11
    NOT_FINITE = 1 << 12
    LOPSIDED = 1 << 13
    HEAP_IN_CONTROL = 1 << 14
    HEAP_IN_TREATMENT = 1 << 15
    CAP_IN_CONTROL = 1 << 16
    CAP_IN_TREATMENT = 1 << 17
    # These say which arm of a difference has the THIN_TAIL.
    THIN_CONTROL = 1 << 18
    THIN_TREATMENT = 1 << 19


#: The bit for each arm, in order.
HAS_NAN = Diagnostic.NAN_IN_CONTROL, Diagnostic.NAN_IN_TREATMENT
INVALID_INPUT = Diagnostic.INVALID_CONTROL, Diagnostic.INVALID_TREATMENT
TOO_CLOSE = Diagnostic.TOO_CLOSE_IN_CONTROL, Diagnostic.TOO_CLOSE_IN_TREATMENT
HEAPED = Diagnostic.HEAP_IN_CONTROL, Diagnostic.HEAP_IN_TREATMENT
CAPPED = Diagnostic.CAP_IN_CONTROL, Diagnostic.CAP_IN_TREATMENT
THIN_IN = Diagnostic.THIN_CONTROL, Diagnostic.THIN_TREATMENT

#: The fields that hold each arm's `Design.figure`, and all that only the warning needs.
QUOTED = "figure_of_control", "figure_of_treatment"
FOR_THE_WARNING = ("bucket_lower", "bucket_upper", *QUOTED)

#: Where each bit is set.
Flags: TypeAlias = dict[int, Array | bool]


def doubt_bit(position: int, doubt: int) -> int:
    """The bit for one of the `Design.doubts` of an arm. These follow those of `Diagnostic`."""
    assert doubt < MAX_DOUBTS
    return 1 << len(Diagnostic) + MAX_DOUBTS * position + doubt


def why_undefined(
    backend: Backend, settings: Settings, arm: Arm, x: QuantileValues, position: int
) -> Array | int:
    """The bits that leave an arm with no estimate. The control has `position` 0."""
    source = arm.source
    flags: Flags = {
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
    backend: Backend,
    settings: Settings,
    level: Level,
    arms: Sequence[Arm],
    missing: Array | None = None,
) -> Flags:
    """Whether there are values and replicates enough, and what each arm's design doubts.

    One sample passes which of its bounds are `missing`. For a difference that is worked out here.
    """
    flags: Flags = {}
    if missing is None:
        by_arm = [missing_bounds(backend, settings, level, arm.n_for_tails) for arm in arms]
        *thin, flags[Diagnostic.THIN_TAIL] = _thin_arms(
            backend, *(x[..., side] for x in by_arm for side in (slice(1), slice(1, 2)))
        )
        flags |= dict(zip(THIN_IN, thin, strict=True))
        flags[Diagnostic.LOPSIDED] = _is_lopsided(backend, settings, *arms)
    else:
        flags[Diagnostic.THIN_TAIL] = missing[..., :1] | missing[..., 1:]
    count = settings.n_resamples
    if level.is_sequential and settings.is_random:
        few_resamples = (count + 1) * level.tail < 1
    else:
        few_resamples = 0 < count < resamples_needed(settings)
    flags[Diagnostic.FEW_RESAMPLES] = few_resamples
    for position, arm in enumerate(arms):
        doubts = arm.design.doubts(backend, settings, level, arm.scores, arm.n)
        flags |= {doubt_bit(position, at): flag for at, flag in enumerate(doubts)}
    return flags


@elementwise
def _thin_arms(
    backend: Backend, c_low: Array, c_high: Array, t_low: Array, t_high: Array
) -> tuple[Array, Array, Array]:
    """Whether the control lacks a bound, whether the treatment does, and whether either does."""
    return c_low | c_high, t_low | t_high, c_low | c_high | t_low | t_high


def _is_lopsided(
    backend: Backend, settings: Settings, control: Arm, treatment: Arm
) -> Array | bool:
    """Whether a one-sided bound rests on the inner side of a small arm's tail."""
    if all(settings.sides) or settings.method != "binomial" or settings.sequential_size:
        return False
    q, c, t = np.array(settings.q)[:, None], control.n_for_tails, treatment.n_for_tails
    in_a_tail = np.where(np.abs(q - 0.5) > 0.25, lopsided_needs(settings)[:, None], 0)
    needed = backend.indexes(np.minimum(in_a_tail, backend.max_size))
    by_treatment = backend.indexes(rests_on_treatment(settings)[:, None]) == 1
    t_is_small, c_is_small = t < c // _LOPSIDED_RATIO, c < t // _LOPSIDED_RATIO
    return (by_treatment & (t < needed) & t_is_small) | (~by_treatment & (c < needed) & c_is_small)


def lopsided_needs(settings: Settings) -> np.ndarray:
    return _LOPSIDED_FACTOR * np.minimum(values_needed(settings).max(axis=1), 2**60)


def rests_on_treatment(settings: Settings) -> np.ndarray:
    return (np.array(settings.q) > 0.5) == (settings.alternative == "greater")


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
    known = sum(int(bit) for bit, flag in flags.items() if flag is True)
    unknown = {
        int(bit): flag
        for bit, flag in flags.items()
        if not isinstance(flag, bool) and not backend.known_all_false(flag)
    }
    return _with_bits(backend, known, tuple(unknown.items())) if unknown else known


@elementwise
def _with_bits(backend: Backend, bits: Array | int, flags: tuple[tuple[int, Array], ...]) -> Array:
    for bit, flag in flags:
        bits = backend.indexes(flag) * bit | bits
    return cast(Array, bits)
