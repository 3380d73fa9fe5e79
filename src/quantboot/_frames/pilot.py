"""Guess from the first rows of a table between which values each quantile lies.

A guess only saves time. Exact counts show where it was wrong, and the search goes on from there.
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from quantboot._frames.queries import extremes, loosened

ROWS = 16_384
# Each edge costs a sum over all rows. Beyond this many, a histogram is cheaper.
_MOST_EDGES = 16


def guess_edges(
    values: NDArray[Any], counts: NDArray[Any], n_groups: int, q: Sequence[float], margin: float
) -> list[Any]:
    """Rising edges, with a pair around each quantile that should hold it in every group.

    `values` and `counts` come from the first rows, which fall in `n_groups` groups. A pair also
    leaves room for the values within `margin`. An edge belongs to the bin above it.
    """
    if not values.size:
        return []
    order = np.argsort(values)
    shares = np.cumsum(counts[order], dtype=float) / counts.sum(dtype=float)
    levels = np.sort(q)
    # In standard errors of the pilot. Many groups tend to be small, and so to have wide windows.
    width = min(4 * math.sqrt(n_groups), 32) * np.sqrt(levels * (1 - levels) / values.size)
    lows, highs = (
        values[order[np.searchsorted(shares[:-1], levels + side * width)]].tolist()
        for side in (-1, 1)
    )

    edges: list[Any] = []
    for low, high in zip(lows, highs, strict=True):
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
    least, greatest = extremes(values.dtype)
    return [edge for edge in edges if least < edge < greatest]
