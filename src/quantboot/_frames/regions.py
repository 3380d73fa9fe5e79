"""Ranges of values that all groups share, and the cells that a histogram cuts them into.

The gap between two pivots has three regions: a narrow one beside each pivot, where the wanted
ranks should lie, and the middle. A scan passes few rows of narrow regions on, so it is quick.
"""

import math
from collections.abc import Sequence
from functools import reduce
from itertools import pairwise
from operator import or_
from typing import Any, NamedTuple

import narwhals.stable.v2 as nw
import numpy as np
from numpy.typing import NDArray

from quantboot._frames.events import Events, X
from quantboot._frames.pilot import ERROR, Pilot

_CELLS = 1024
# Keeps the edges of cells away from round numbers, where last digits would decide the side.
_SHIFT = 0.4142135
#: A cell's number, divided by this, is its region's.
STRIDE = 2**21
# For a few large groups a query costs more than fetching up to 64 sqrt(n) values on a guess.
_GUESS_FROM = 2**19
_MOST_GUESSES = 16
_GUESS_SPARE = 64


class Guess(NamedTuple):
    """The cells in which part of a window of one group probably lies."""

    group: int
    first: int
    last: int


class Regions:
    """The regions for `windows` of shape ``(groups, windows, 2)``.

    `below` has, for each group, the number of values below each pivot, between 0 and its size.
    """

    def __init__(
        self, events: Events, pilot: Pilot, below: NDArray[np.int64], windows: NDArray[np.int64]
    ) -> None:
        self._events = events
        self.guesses: list[Guess] = []
        #: The regions that the windows are expected to lie in.
        self.likely: list[int] = []
        least, greatest = events.extremes
        pivots, sizes = [least, *pilot.pivots, None], below[:, -1:]
        lows: list[Any] = []
        for gap, (low, high) in enumerate(pairwise(pivots)):
            start, end = below[:, gap, None], below[:, gap + 1, None]
            part = np.clip([windows[..., 0] - 1, windows[..., 1]], start, end)
            wanted = (part[0] < part[1]) & (low != _before(high, greatest))
            # The near and far end of each window's part, in ranks from either pivot.
            rises, falls = part - start, (end - part)[::-1]
            up = wanted & (gap > 0) & ((rises[1] <= falls[1]) | (high is None))
            sides = [(3 * gap, low, rises, up), (3 * gap + 2, high, falls, wanted & ~up)]
            inner, likely, guesses = [low, high], [], []
            for side, (region, pivot, ranks, chosen) in enumerate(sides):
                if not chosen.any():
                    continue
                reach = (ranks[1] / sizes)[chosen].max()
                step = None if pivot is None else pilot.step(pivot, reach, up=not side)
                if step is None:
                    inner = [greatest, least]
                    break
                inner[side], share = step
                likely.append(region)
                guesses += _guesses(region, ranks, chosen, sizes, share)
            if inner[0] >= (greatest if inner[1] is None else inner[1]) and wanted.any():
                inner, likely, guesses = [low, high], [3 * gap + 1], []
            lows += [low, *inner]
            self.likely += likely
            self.guesses += guesses
        if len(self.guesses) > _MOST_GUESSES:
            self.guesses = []
        #: The least and greatest value of each region. The last gap has no third.
        self.lows = lows[:-1]
        self.highs = [max(_before(edge, greatest), least) for edge in lows[1:]]

    def rows(self, regions: Sequence[int]) -> nw.LazyFrame[Any]:
        """The rows in `regions`: the metric `x`, the group's hash `parent`, and the `cell`."""
        tests, cell = [], None
        for region in regions:
            low, high = self.lows[region], self.highs[region]
            # A middle may span any number of magnitudes.
            within = _logarithmic() if region % 3 == 1 else linear(low, float(high - low) or 1.0)
            within += _first_cell(region)
            tests.append(X.is_between(low, high))
            cell = within if cell is None else nw.when(tests[-1]).then(within).otherwise(cell)
        assert cell is not None
        # One range for neighbours, which a scan applies faster than two.
        firsts = [self.lows[r] for r in regions if r - 1 not in regions]
        lasts = [self.highs[r] for r in regions if r + 1 not in regions]
        inside = reduce(or_, map(X.is_between, firsts, lasts))
        return self._events.rows.filter(inside).select("x", "parent", cell=cell.cast(nw.Int64))


def linear(origin: Any, span: Any) -> nw.Expr:
    """Cells of equal width."""
    share: nw.Expr = (X - origin).cast(nw.Float64) / span
    return (share * _CELLS + _SHIFT).floor()


def _logarithmic() -> nw.Expr:
    """Cells 0.8% wide. The constants keep zero and infinity finite, and the two signs apart."""
    size = (X.cast(nw.Float64).abs() + 5e-324).log() * 128 + (100_000 + _SHIFT)
    return size.clip(upper_bound=1e6).floor() * (1 - 2 * (X < 0).cast(nw.Int32))


def _first_cell(region: int) -> int:
    return region * STRIDE + STRIDE // 2


def _before(edge: Any, greatest: Any) -> Any:
    """The greatest value below an edge, where None is the end."""
    if edge is None:
        return greatest
    return edge - 1 if isinstance(edge, int) else math.nextafter(edge, -math.inf)


def _guesses(
    region: int,
    ranks: NDArray[np.int64],
    chosen: NDArray[np.bool],
    sizes: NDArray[np.int64],
    share: float,
) -> list[Guess]:
    """Take the rows of a narrow region, `share` of them all, to be spread evenly over it."""
    near, far = ranks[0] * (1 - ERROR), ranks[1] * (1 + ERROR)
    worthwhile = chosen & (sizes >= _GUESS_FROM) & (far - near <= _GUESS_SPARE * np.sqrt(sizes))
    ends = np.array([near, far]) / (share * sizes)
    first, last = (1 - ends[::-1] if region % 3 else ends) * _CELLS + _first_cell(region)
    return [
        Guess(at[0], math.floor(first[at]), math.ceil(last[at]))
        for at in zip(*np.nonzero(worthwhile), strict=True)
    ]
