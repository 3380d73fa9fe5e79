"""Guess from the first rows of a table between which values each quantile lies.

A guess only saves time. Exact counts show where it was wrong, and the search goes on from there.
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from quantboot._frames.queries import loosened
from quantboot._select.dtypes import extremes

ROWS = 16_384
# Each edge costs a sum over all rows. Beyond this many, a histogram is cheaper.
_MOST_EDGES = 16
# Up to this many groups get a guess each. More share one, as the pilot has few rows of any.
_FEW_GROUPS = 8
# How far a guess reaches, in standard errors of the pilot. A shared one allows for the differences
# between groups, and for the wide windows of small ones.
_OWN_DEVIATIONS, _SHARED_DEVIATIONS = 3.5, 32


def guess_edges(
    values: NDArray[Any],
    counts: NDArray[Any],
    groups: NDArray[Any],
    q: Sequence[float],
    margin: float,
) -> list[Any]:
    """Rising edges, in pairs that should enclose each quantile of each group.

    The arrays come from the first rows. A pair also leaves room for the values within `margin`.
    An edge belongs to the bin above it.
    """
    labels = np.unique(groups)
    if labels.size > _FEW_GROUPS:
        ranges = _ranges(values, counts, q, _SHARED_DEVIATIONS)
    else:
        ranges = []
        for label in labels:
            ranges += _ranges(values[groups == label], counts[groups == label], q, _OWN_DEVIATIONS)

    edges: list[Any] = []
    for low, high in sorted(ranges):
        if values.dtype.kind == "f":
            low, high = loosened(low - margin, high + margin)
            high = math.nextafter(high, math.inf)
        else:
            low, high = low - math.ceil(margin), high + math.ceil(margin) + 1
        if edges and low <= edges[-1]:
            edges[-1] = max(edges[-1], high)
        else:
            edges += [low, high]
    if len(edges) > _MOST_EDGES:
        edges = [edges[0], edges[-1]]
    least, greatest = extremes(values.dtype).tolist()
    return [edge for edge in edges if least < edge < greatest]


def _ranges(
    values: NDArray[Any], counts: NDArray[Any], q: Sequence[float], deviations: float
) -> list[tuple[Any, Any]]:
    """The values so many standard errors below and above each quantile."""
    order, quantiles = np.argsort(values), np.array(q)
    shares = np.cumsum(counts[order], dtype=float) / counts.sum(dtype=float)
    width = deviations * np.sqrt(quantiles * (1 - quantiles) / values.size)
    lows = values[order[np.searchsorted(shares[:-1], quantiles - width)]]
    highs = values[order[np.searchsorted(shares[:-1], quantiles + width)]]
    return list(zip(lows.tolist(), highs.tolist(), strict=True))
