"""The O(sqrt(n)) ranks on which a distribution lives."""

import math
from collections.abc import Sequence

import numpy as np

from quantboot._backends import Backend, elementwise
from quantboot._ranks.quantiles import Quantiles, quantiles_for
from quantboot._types import Array

# Less than 1e-16 of any distribution lies beyond this many standard deviations and ranks.
_DEVIATIONS = 8.5
_PADDING = 30
# Covers the different ways in which the distributions round their centres.
_SLACK = 2
#: The relative error within which a probability counts as equal to a tail probability.
TOLERANCE = 1e-12


def support_halfwidth(variance: float) -> int:
    """How many ranks a distribution of this variance extends to each side of its centre."""
    return int(_DEVIATIONS * math.sqrt(variance)) + _PADDING + _SLACK


def own_halfwidth(quantiles: Quantiles, n: Array | int) -> Array:
    """The same for each column and quantile, less the slack."""
    backend = quantiles.backend
    deviation = (backend.reals(n) * quantiles.q * quantiles.complement) ** 0.5
    return backend.indexes(_DEVIATIONS * deviation) + _PADDING


def window_width(q: Sequence[float], max_n: int) -> int:
    """The most consecutive ranks that are read for one of the quantiles `q`."""
    return 2 * support_halfwidth((max_n + 1) * max(each * (1 - each) for each in q)) + 1


def rank_window(n: int, q: float) -> tuple[int, int]:
    """The first and last rank that any method reads."""
    centre = math.floor(q * n)  # the slack covers its rounding
    width = support_halfwidth((n + 1) * q * (1 - q)) + _SLACK
    return max(1, centre - width), min(n, centre + width)


def rank_windows(n: Array, q: Sequence[float], n_effective: Array) -> tuple[Array, Array]:
    """The same for NumPy sizes that broadcast against ``(..., Q)``, and may be worth fewer."""
    quantiles, stretch = np.array(q), (n + 1) / (n_effective + 1)
    halfwidth = _DEVIATIONS * np.sqrt((n_effective + 1) * quantiles * (1 - quantiles)) + _PADDING
    # In floats, the centre of a huge sample is out by more ranks than the slack covers.
    width = np.ceil(stretch * (halfwidth + 2 * _SLACK) + n * 2.0**-51)
    centre, width = (np.minimum(x, n).astype(np.int64) for x in (quantiles * n, width))
    return np.maximum(centre - width, 1), centre + np.minimum(width, n - centre)


@elementwise
def offset_limits(quantiles: Quantiles, n: Array | int, centre: Array) -> tuple[Array, Array]:
    """The least and greatest offset from `centre` that stays in the window and in 1..n."""
    backend, halfwidth = quantiles.backend, own_halfwidth(quantiles, n)
    return backend.clip(1 - centre, -halfwidth), backend.clip(n - centre, most=halfwidth)


@elementwise
def clip_ranks(quantiles: Quantiles, n: Array | int, centre: Array, offsets: Array) -> Array:
    """The ranks ``centre + offsets``, kept in the window and in 1..n."""
    # Clip before adding, as the sum could overflow.
    return centre + quantiles.backend.clip(offsets, *offset_limits(quantiles, n, centre))


def rescale_ranks(
    backend: Backend, q: tuple[float, ...], ranks: Array, fewer: Array, n: Array | int
) -> Array:
    """Ranks among `fewer` values, moved to the same relative places among `n`."""
    return _rescaled(quantiles_for(backend, q, fewer), ranks, fewer, n)


@elementwise
def _rescaled(quantiles: Quantiles, ranks: Array, fewer: Array, n: Array | int) -> Array:
    backend, n = quantiles.backend, quantiles.backend.indexes(n)
    source, source_fraction = quantiles.times(fewer, plus=1)
    target, target_fraction = quantiles.times(n, plus=1)
    stretch = (backend.reals(n) + 1) / (backend.reals(fewer) + 1)
    offsets = (backend.reals(ranks - source) - source_fraction) * stretch + target_fraction
    return target + backend.clip(backend.indexes(backend.xp.round(offsets)), 1 - target, n - target)
