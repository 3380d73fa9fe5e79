"""The diagnostics in words: what went wrong, where, and what would help."""

from collections.abc import Mapping

import numpy as np

from quantboot._intervals.diagnostics import (
    HAS_NAN,
    MIN_CLUSTERS,
    Diagnostic,
    resamples_needed,
)
from quantboot._ranks.level import values_needed
from quantboot._settings import Settings
from quantboot._types import Array

# Each of these can make a bound infinite, and says so better than NOT_FINITE does.
_UNBOUNDED = Diagnostic.THIN_TAIL | Diagnostic.FEW_RESAMPLES | Diagnostic.ZERO_CONTROL


def explain(settings: Settings, bits: Array, figures: Mapping[str, Array]) -> list[str]:
    """A sentence for each diagnostic that is set in NumPy `bits` of shape ``(Q, columns)``.

    `figures` are the result's fields in the same shape, of which a sentence may quote one.
    """
    bits = np.where(bits & Diagnostic.NOT_FINITE, bits & ~Diagnostic.TIED, bits)  # tied at infinity
    bits = np.where(bits & _UNBOUNDED, bits & ~Diagnostic.NOT_FINITE, bits)
    bits = np.where(bits & Diagnostic.NAN_IN_TREATMENT, bits | HAS_NAN[0], bits)  # one sentence
    present = int(np.bitwise_or.reduce(bits, axis=None))
    sentences = []
    for diagnostic in Diagnostic:
        if present & diagnostic:
            hit = (bits & diagnostic) != 0
            if cause := _cause(settings, diagnostic, hit, figures):
                sentences.append(f"At {_place(settings, hit)}, {cause}")
    return sentences


def _place(settings: Settings, hit: Array) -> str:
    q = [f"{settings.q[at]:.15g}" for at in np.flatnonzero(hit.any(axis=1))]
    listed = ", ".join(q if len(q) <= 6 else [*q[:5], "...", q[-1]])
    if hit.shape[1] == 1:
        return f"q={listed}"
    return f"q={listed} in {hit.any(axis=0).sum()} of {hit.shape[1]} columns"


def _cause(
    settings: Settings, diagnostic: Diagnostic, hit: Array, figures: Mapping[str, Array]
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
        case Diagnostic.FEW_CLUSTERS:
            size = max(MIN_CLUSTERS, int(values_needed(settings)[hit.any(axis=1)].max()))
            text = (
                f"there are too few clusters. It takes {size:,}, with sizes even enough to "
                "weigh as half that many."
            )
            if settings.sequential_size:
                text += " A sequential interval takes more."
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
                f"{_number(value)}. If that is a floor, a cap or a category, choose a q beyond it."
            )
            if settings.resolution is None:
                text += " If the values are rounded, pass their step as `resolution`."
            return text
        case Diagnostic.WIDE_BUCKETS:
            ends = figures["bucket_lower"][hit], figures["bucket_upper"][hit]
            firsts = np.unique(ends[0], return_index=True)[1][:3]
            listed = ", and ".join(
                f"from {_number(ends[0][at])} to {_number(ends[1][at])}" for at in firsts
            )
            text = f"the bucket {listed} is too wide, for so many values, to trust "
            if not settings.n_resamples:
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
    return ""  # the others raise an error wherever they can be seen


def _number(value: Array) -> str:
    return str(value) if isinstance(value, np.timedelta64) else f"{value:.7g}"
