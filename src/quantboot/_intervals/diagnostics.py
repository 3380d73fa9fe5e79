"""Why an interval is not reliable: first as bits on the device, and then in words."""

import math
from collections.abc import Mapping, Sequence
from enum import IntEnum
from itertools import product
from typing import TypeAlias, cast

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
    AT_GAP = 1 << 18
    # These say which arm of a difference has the THIN_TAIL.
    THIN_CONTROL = 1 << 19
    THIN_TREATMENT = 1 << 20


#: The bit for each arm, in order.
HAS_NAN = Diagnostic.NAN_IN_CONTROL, Diagnostic.NAN_IN_TREATMENT
INVALID_INPUT = Diagnostic.INVALID_CONTROL, Diagnostic.INVALID_TREATMENT
TOO_CLOSE = Diagnostic.TOO_CLOSE_IN_CONTROL, Diagnostic.TOO_CLOSE_IN_TREATMENT
HEAPED = Diagnostic.HEAP_IN_CONTROL, Diagnostic.HEAP_IN_TREATMENT
CAPPED = Diagnostic.CAP_IN_CONTROL, Diagnostic.CAP_IN_TREATMENT
_THIN = Diagnostic.THIN_CONTROL, Diagnostic.THIN_TREATMENT

#: The fields that hold each arm's number of units, and all that only the warning needs.
UNIT_COUNTS = "units_in_control", "units_in_treatment"
FOR_THE_WARNING = ("bucket_lower", "bucket_upper", *UNIT_COUNTS)

# Each of these can make a bound infinite, and says so better than NOT_FINITE does.
_UNBOUNDED = Diagnostic.THIN_TAIL | Diagnostic.FEW_RESAMPLES | Diagnostic.ZERO_CONTROL

_CONSEQUENCES = [
    (Diagnostic.NOT_FINITE, Diagnostic.TIED | sum(CAPPED)),
    (_UNBOUNDED, Diagnostic.NOT_FINITE),
    (Diagnostic.THIN_TAIL, Diagnostic.LOPSIDED),
    (Diagnostic.TIED, sum(CAPPED)),
]

_ARMS = "the control", "the treatment"
_CAUSES_IN_AN_ARM = {
    HEAPED: "far more values of {} lie on the quantile's own step than on those beside it. So "
    "they were not just rounded to `resolution`. If the clock is coarser than that, pass its true "
    "step. If the value is a floor or a cap, such as zero or a timeout, leave `resolution` out.",
    CAPPED: "the quantile of {} is its greatest value. If that is a cap such as a timeout, the "
    "true quantile lies beyond it, and the effect may be understated or overstated. Choose a lower "
    "q, or raise the cap.",
}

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
        flags |= dict(zip(_THIN, thin, strict=True))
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
    in_a_tail = np.where(np.abs(q - 0.5) > 0.25, _lopsided_needs(settings)[:, None], 0)
    needed = backend.indexes(np.minimum(in_a_tail, backend.max_size))
    by_treatment = backend.indexes(_rests_on_treatment(settings)[:, None]) == 1
    t_is_small, c_is_small = t < c // _LOPSIDED_RATIO, c < t // _LOPSIDED_RATIO
    return (by_treatment & (t < needed) & t_is_small) | (~by_treatment & (c < needed) & c_is_small)


def _lopsided_needs(settings: Settings) -> np.ndarray:
    return _LOPSIDED_FACTOR * np.minimum(values_needed(settings).max(axis=1), 2**60)


def _rests_on_treatment(settings: Settings) -> np.ndarray:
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


def explain(
    settings: Settings,
    designs: Sequence[Design],
    bits: np.ndarray,
    figures: Mapping[str, np.ndarray],
) -> list[str]:
    """A sentence for each diagnostic that is set in NumPy `bits` of shape ``(Q, columns)``.

    `figures` are the result's fields in the same shape, of which a sentence may quote one.
    """
    # Where one cause brings another with it, only the first is reported.
    for cause, consequence in _CONSEQUENCES:
        bits = np.where(bits & cause, bits & ~consequence, bits)
    # NaN in either arm gets the same sentence.
    bits = np.where(bits & Diagnostic.NAN_IN_TREATMENT, bits | HAS_NAN[0], bits)
    present = int(np.bitwise_or.reduce(bits, axis=None))
    sentences = []
    for diagnostic in Diagnostic:
        if present & diagnostic:
            hit = (bits & diagnostic) != 0
            if text := _cause(settings, diagnostic, hit, figures):
                sentences.append(f"At {_place(settings, hit)}, {text}")
            if diagnostic == Diagnostic.THIN_TAIL and (arms := _arms(settings, present, _THIN)):
                sentences[-1] += f" It is too thin in {arms}."
    for own, text in _CAUSES_IN_AN_ARM.items():
        if present & sum(own):
            hit, arms = (bits & sum(own)) != 0, _arms(settings, present, own) or "the sample"
            sentences.append(f"At {_place(settings, hit)}, {text.format(arms)}")
    for design, doubt in product(dict.fromkeys(designs), range(MAX_DOUBTS)):
        # Arms with one design share a sentence.
        by_arm = [doubt_bit(at, doubt) * (each == design) for at, each in enumerate(designs)]
        if present & sum(by_arm):
            hit = (bits & sum(by_arm)) != 0
            text = design.explain(settings, doubt, hit.any(axis=1))
            sentences.append(f"At {_place(settings, hit)}, {text}")
            sentences[-1] += _which_arms(settings, bits, by_arm, figures)
    return sentences


def _arms(settings: Settings, present: int, by_arm: Sequence[int]) -> str:
    """The arms of a difference whose bit is `present`."""
    names = [name for name, bit in zip(_ARMS, by_arm, strict=False) if present & bit]
    return "" if settings.is_one_sample else "both arms" if len(names) > 1 else "".join(names)


def _which_arms(
    settings: Settings, bits: np.ndarray, by_arm: Sequence[int], figures: Mapping[str, np.ndarray]
) -> str:
    """A sentence that names the arms in doubt, with the fewest units of each if it has any."""
    counts = []
    for name, bit, field in zip(_ARMS, by_arm, UNIT_COUNTS, strict=False):
        found = figures[field][bits & bit != 0] if field in figures else np.empty(0)
        if found.size and np.isfinite(fewest := found.min()):
            counts.append(f"{'the sample' if settings.is_one_sample else name} has {fewest:,.0f}")
    if counts:
        return f" Here {' and '.join(counts)}."
    arms = _arms(settings, int(np.bitwise_or.reduce(bits, axis=None)), by_arm)
    return f" This concerns {arms}." if arms else ""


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
                "the size of the effect. If both arms have the same buckets, a small p-value shows "
                "that their distributions differ, but not that this quantile does. Record finer "
                "buckets."
            )
        case Diagnostic.ZERO_CONTROL:
            return (
                "the control quantile can reach zero, so a relative effect has no bound. "
                "Use relative=False."
            )
        case Diagnostic.AT_GAP:
            return (
                "the quantiles of both arms lie at a gap in the values, where this method covers "
                "too seldom. Use the default method, which allows for that."
            )
        case Diagnostic.LOPSIDED:
            at = hit.any(axis=1)
            small = " or ".join(_ARMS[each] for each in set(_rests_on_treatment(settings)[at] * 1))
            return (
                f"a one-sided bound rests on the tail of {small}, which is much the smaller arm. "
                f"That takes {_lopsided_needs(settings)[at].max():,} values. Collect more, or use "
                "alternative='two-sided'."
            )
        case Diagnostic.NOT_FINITE:
            arms = {
                name: figures[name][hit] for name in ("control", "treatment") if name in figures
            }
            infinite = [name for name, quantile in arms.items() if np.isinf(quantile).any()]
            text = "the estimate or a bound is infinite or undefined. "
            if len(infinite) == 1:
                return text + (
                    f"The quantile of the {infinite[0]} is infinite, and the other is not. "
                    "If infinity stands for a failure, that arm has too many failures."
                )
            return text + (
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
