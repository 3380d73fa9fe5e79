"""The O(sqrt(N)) ranks on which every law lives, and the sizes at which it runs off the end."""

import math
from collections.abc import Iterable
from fractions import Fraction

from quantboot._ranks.levels import Levels
from quantboot._settings import as_written
from quantboot._types import Array

# Less than 1e-16 of any law lies beyond this many standard deviations and ranks.
_DEVIATIONS = 8.5
_PADDING = 30
# Covers the different ways in which the laws round their centres.
_SLACK = 2
#: The relative error within which a probability counts as equal to a tail.
TIE = 1e-12


def reach(variance: float) -> int:
    """How far from its centre a law of this variance extends."""
    return int(_DEVIATIONS * math.sqrt(variance)) + _PADDING + _SLACK


def widest_variance(capacity: int, q: Iterable[float]) -> float:
    return (capacity + 1) * max(level * (1 - level) for level in q)


def rank_window(n: int, q: float, design_effect: float = 1.0) -> tuple[int, int]:
    """The first and last rank that any method reads."""
    stretch = (n + 1) / (max(1, round(n / design_effect)) + 1)
    centre = math.floor(as_written(q) * n)
    width = math.ceil(stretch * (reach((n + 1) / stretch * q * (1 - q)) + _SLACK))
    return max(1, centre - width), min(n, centre + width)


def confined(levels: Levels, n: Array, centre: Array, offsets: Array) -> Array:
    """The ranks ``centre + offsets``, kept inside the law's window and inside 1..n."""
    backend = levels.backend
    deviation = backend.xp.sqrt(backend.to_real(n) * levels.q * levels.complement)
    width = backend.to_index(_DEVIATIONS * deviation) + _PADDING
    # Clamp before adding: the sum could overflow.
    least, most = backend.clip(1 - centre, -width), backend.clip(n - centre, most=width)
    return centre + backend.clip(offsets, least, most)


def sizes_needed(q: float, tail: Fraction) -> tuple[int, int]:
    """The smallest samples whose minimum and maximum bound the quantile at this level."""
    log_tail = math.log(tail)
    low, high = (min(log_tail / log, 2.0**62) for log in (math.log1p(-q), math.log(q)))
    return math.ceil(low * (1 - TIE)), math.ceil(high * (1 - TIE))


def stretched(levels: Levels, ranks: Array, fewer: Array, n: Array) -> Array:
    """Ranks among ``fewer`` values, moved to the same relative places among ``n``."""
    backend = levels.backend
    source, source_fraction = levels.times(fewer, plus=1)
    target, target_fraction = levels.times(n, plus=1)
    stretch = (backend.to_real(n) + 1) / (backend.to_real(fewer) + 1)
    offsets = (backend.to_real(ranks - source) - source_fraction) * stretch + target_fraction
    return target + backend.clip(
        backend.to_index(backend.xp.round(offsets)), 1 - target, n - target
    )
