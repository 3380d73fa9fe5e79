"""Guess from the first rows where the quantiles lie.

A guess only saves time. Exact counts show where it was wrong, and the search goes on from there.
"""

import math
from bisect import bisect_left, bisect_right
from collections.abc import Sequence
from typing import Any

import numpy as np

from quantboot._frames.events import Events, loosened

_ROWS = 16_384
# Each pivot costs a sum over all rows. Beyond this, a histogram is cheaper.
_MOST_QUANTILES = 8
# A value with this share of the rows is worth counting on both sides.
_TIED = 0.02
# The pilot says little of a group whose quantile lies further than this share from a pivot.
_FURTHEST = 0.1
#: How far, relative to itself, the pilot's measure of a distance may be off.
ERROR = 0.3
_LEAST_STEP = 200


class Pilot:
    """A few values of a metric, and rising `pivots` near its quantiles.

    Like every edge between values, a pivot belongs to the side above it.
    """

    def __init__(self, events: Events, q: Sequence[float]) -> None:
        head = events.fetch(events.rows.select("x").head(_ROWS))["x"]
        self._values = values = np.sort(head).tolist()
        pivots: set[Any] = set()
        for level in q if values and len(q) <= _MOST_QUANTILES else ():
            value = values[int(level * (len(values) - 1))]
            tied = bisect_right(values, value) - bisect_left(values, value) > _TIED * len(values)
            pivots.update(_edges_around(value)[: 1 + tied])
        least, greatest = events.extremes
        self.pivots = sorted(pivot for pivot in pivots if least < pivot < greatest)

    def step(self, pivot: Any, share: float, *, up: bool) -> tuple[Any, float] | None:
        """An edge safely more than `share` of the rows from `pivot`, and the share up to it."""
        values, start = self._values, bisect_left(self._values, pivot)
        rows = int((1 + ERROR) * share * len(values)) + _LEAST_STEP
        place = start + rows if up else start - rows
        if share > _FURTHEST or not 0 <= place < len(values):
            return None
        edge = _edges_around(values[place])[up]
        # The engine subtracts across this range, which must give a finite number.
        if not abs(edge - pivot) < 2**62:
            return None
        return edge, abs(bisect_left(values, edge) - start) / len(values)


def _edges_around(value: Any) -> tuple[Any, Any]:
    low, high = loosened(value, value)
    return low, high + 1 if isinstance(value, int) else math.nextafter(high, math.inf)
