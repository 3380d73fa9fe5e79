"""Guess from the first rows where the quantiles lie.

A guess only saves time. Exact counts show where it was wrong, and the search goes on from there.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from quantboot._frames.events import Events, loosened

_ROWS = 8192
# Half a band in units of sqrt(q(1 - q)): room for an effect and for drift, not only for noise.
_MARGIN = 0.1
# Each band costs two sums over all rows. Beyond this, a histogram is cheaper.
_MOST_BANDS = 4


class Band(NamedTuple):
    """A closed range of values."""

    low: Any
    high: Any


def find_bands(events: Events, q: Sequence[float]) -> list[Band]:
    """Disjoint, rising bands that probably hold the quantiles `q` of every large group."""
    head = events.rows.select("x").head(_ROWS)
    pilot = np.sort(events.fetch(head)["x"]).tolist()
    bands: list[Band] = []
    for level in sorted(q) if pilot else ():
        margin = _MARGIN * math.sqrt(level * (1 - level))
        low = pilot[max(math.floor((level - margin) * len(pilot)), 0)]
        high = pilot[min(math.ceil((level + margin) * len(pilot)), len(pilot) - 1)]
        low, high = loosened(low, high)
        if bands and low <= bands[-1].high:
            last = bands.pop()
            low, high = min(low, last.low), max(high, last.high)
        bands.append(Band(low, high))
    # The engine subtracts a band's low edge from its values, which must give a finite number.
    bands = [band for band in bands if band.high - band.low < 2**62]
    return bands if len(bands) <= _MOST_BANDS else []
