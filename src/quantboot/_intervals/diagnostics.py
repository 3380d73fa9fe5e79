"""Why an interval is not reliable: first as bits on the device, and then in words."""

import math
from collections.abc import Mapping, Sequence
from enum import IntEnum
from itertools import product
from typing import TypeAlias

import numpy as np

from quantboot._arms import Arm
from quantboot._backends import Backend, elementwise
from quantboot._designs import MAX_DOUBTS, Design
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


#: The bit for each arm, in order.
HAS_NAN = Diagnostic.NAN_IN_CONTROL, Diagnostic.NAN_IN_TREATMENT
INVALID_INPUT = Diagnostic.INVALID_CONTROL, Diagnostic.INVALID_TREATMENT
TOO_CLOSE = Diagnostic.TOO_CLOSE_IN_CONTROL, Diagnostic.TOO_CLOSE_IN_TREATMENT

# Each of these can make a bound infinite, and says so better than NOT_FINITE does.
_UNBOUNDED = Diagnostic.THIN_TAIL | Diagnostic.FEW_RESAMPLES | Diagnostic.ZERO_CONTROL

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
    if missing is None:
        first, second = (missing_bounds(backend, settings, level, arm.n_for_tails) for arm in arms)
        missing = first | second
    count = settings.n_resamples
    if level.is_sequential and settings.is_random:
        few_resamples = (count + 1) * level.tail < 1
    else:
        few_resamples = 0 < count < resamples_needed(settings)
    flags: Flags = {
        Diagnostic.THIN_TAIL: missing[..., :1] | missing[..., 1:],
        Diagnostic.FEW_RESAMPLES: few_resamples,
    }
    for position, arm in enumerate(arms):
        doubts = arm.design.doubts(backend, settings, level, arm.scores, arm.n)
        flags |= {doubt_bit(position, at): flag for at, flag in enumerate(doubts)}
    return flags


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


def explain(
    settings: Settings,
    designs: Sequence[Design],
    bits: np.ndarray,
    figures: Mapping[str, np.ndarray],
) -> list[str]:
    """A sentence for each diagnostic that is set in NumPy `bits` of shape ``(Q, columns)``.

    `figures` are the result's fields in the same shape, of which a sentence may quote one.
    """
    # Bounds that are both infinite are not reported as tied.
    bits = np.where(bits & Diagnostic.NOT_FINITE, bits & ~Diagnostic.TIED, bits)
    bits = np.where(bits & _UNBOUNDED, bits & ~Diagnostic.NOT_FINITE, bits)
    # NaN in either arm gets the same sentence.
    bits = np.where(bits & Diagnostic.NAN_IN_TREATMENT, bits | HAS_NAN[0], bits)
    present = int(np.bitwise_or.reduce(bits, axis=None))
    sentences = []
    for diagnostic in Diagnostic:
        if present & diagnostic:
            hit = (bits & diagnostic) != 0
            if cause := _cause(settings, diagnostic, hit, figures):
                sentences.append(f"At {_place(settings, hit)}, {cause}")
    for design, doubt in product(dict.fromkeys(designs), range(MAX_DOUBTS)):
        # Arms with one design share a sentence.
        own = sum(doubt_bit(at, doubt) for at, each in enumerate(designs) if each == design)
        if present & own:
            hit = (bits & own) != 0
            cause = design.explain(settings, doubt, hit.any(axis=1))
            sentences.append(f"At {_place(settings, hit)}, {cause}")
    return sentences


def _place(settings: Settings, hit: np.ndarray) -> str:
    q = [f"{settings.q[at]:.15g}" for at in np.flatnonzero(hit.any(axis=1))]
    listed = ", ".join(q if len(q) <= 6 else [*q[:5], "...", q[-1]])
    if hit.shape[1] == 1:
        return f"q={listed}"
    return f"q={listed} in {hit.any(axis=0).sum()} of {hit.shape[1]} columns"


def _cause(
    settings: Settings, diagnostic: Diagnostic, hit: np.ndarray, figures: Mapping[str, np.ndarray]
) -> str:
    level = f"{settings.confidence_level * 100:.12g}%"
    if settings.simultaneous:
        level += " simultaneous"
    match diagnostic:
        case Diagnostic.NAN_IN_CONTROL:
            return (
                "the data holds NaN, a null or a missing id. "
                "Pass nan_policy='omit' to leave those out."
            )
        case Diagnostic.EMPTY:
            return "a sample has no values once the missing ones are left out."
        case Diagnostic.THIN_TAIL if settings.sequential_size:
            return (
                f"the tail is too thin for a {level} sequential interval, which needs more values "
                "than a usual one, and most of all far below sequential_size. Collect more."
            )
        case Diagnostic.FEW_RESAMPLES if settings.sequential_size:
            return (
                "a sequential interval reaches further into the tails than these replicates do. "
                "Raise n_resamples, or choose a sequential_size nearer the data's."
            )
        case Diagnostic.THIN_TAIL:
            size = int(values_needed(settings)[hit.any(axis=1)].max())
            text = (
                f"the tail is too thin. A {level} interval needs at least {size:,} independent "
                "values in a sample. Collect more, or choose a less extreme q."
            )
            if settings.method == "multinomial":
                text += " The default method needs fewer than 'multinomial' does."
            if hit.shape[1] >= size and hit.all():
                text += " Or is `axis` not the axis of observations?"
            return text
        case Diagnostic.FEW_RESAMPLES:
            return (
                f"a {level} interval needs n_resamples of at least {resamples_needed(settings):,}."
            )
        case Diagnostic.TIED if settings.paired:
            return (
                "the interval collapses to a point, which is not certainty: the arms move exactly "
                "together there, or many values are tied. For rounded values, pass `resolution`."
            )
        case Diagnostic.TIED:
            value = figures["control" if "control" in figures else "estimate"][hit][0]
            text = (
                "ties collapse the interval to a point, which is not certainty: many values equal "
                f"{_quoted(value)}. If that is a floor, a cap or a category, choose a q beyond it."
            )
            if settings.resolution is None:
                text += " If the values are rounded, pass their step as `resolution`."
            return text
        case Diagnostic.WIDE_BUCKETS:
            ends = figures["bucket_lower"][hit], figures["bucket_upper"][hit]
            firsts = np.unique(ends[0], return_index=True)[1][:3]
            listed = ", and ".join(
                f"from {_quoted(ends[0][at])} to {_quoted(ends[1][at])}" for at in firsts
            )
            text = f"the bucket {listed} is too wide, for so many values, to trust "
            if settings.is_one_sample:
                return text + "where in it the quantile lies. Record finer buckets."
            return text + (
                "the size of the effect. The p-value still holds if both arms have the same "
                "buckets, though it cannot see a change inside one. Record finer buckets."
            )
        case Diagnostic.ZERO_CONTROL:
            return (
                "the control quantile can reach zero, so a relative effect has no bound. "
                "Use relative=False."
            )
        case Diagnostic.NOT_FINITE:
            return (
                "the estimate or a bound is infinite or undefined. "
                "Choose a q further from infinite values, or give a histogram higher buckets."
            )
    return ""  # The other diagnostics raise an error wherever they can be seen.


def _quoted(value: np.ndarray) -> str:
    return str(value) if isinstance(value, np.timedelta64) else f"{value:.7g}"


def too_close_error(name: str) -> ValueError:
    return ValueError(
        f"{name} has values that lie closer together than the resolution, or that are too large "
        "for floats to resolve it. Pass the step to which they were rounded, in their own unit, "
        "or none if they were not."
    )
