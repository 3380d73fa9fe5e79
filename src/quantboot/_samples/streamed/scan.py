"""One pass over a column: count the values between cuts, and keep those of some cells."""

import operator
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import reduce
from typing import Any

import numpy as np

from quantboot._backends import HOST
from quantboot._types import Array

_PIECE = 2**19
_BLOCK = 2**13
_MAX_COMPARISONS = 32  # beyond this, sorting a piece is faster than comparing it to each cut
_SUBSAMPLE_RANGE = 2**12, 2**22


def subsample_size(count: int) -> int:
    """The size that balances ordering the subsample against ordering what it brackets."""
    return max(_SUBSAMPLE_RANGE[0], min(int(count ** (2 / 3)), _SUBSAMPLE_RANGE[1]))


def thinned(values: Array, stride: int, rng: np.random.Generator) -> Array:
    """One value at random from each ``stride`` of them, which no period in the data can fool."""
    if stride == 1:
        return values
    places = np.arange(0, values.size, stride)
    places += rng.integers(stride, size=places.size)
    return values[places[places < values.size]]


@dataclass
class Reservoir:
    """One in every `stride` of the `count` values offered."""

    pieces: list[Array] = field(default_factory=list)
    count: int = 0
    stride: int = 1

    def add(self, other: "Reservoir", limit: int, rng: np.random.Generator) -> None:
        self.count += other.count
        stride = max(self.stride, other.stride, 1 << (max(self.count - 1, 0) // limit).bit_length())
        if stride > self.stride and self.pieces:
            self.pieces = [thinned(np.concatenate(self.pieces), stride // self.stride, rng)]
        self.pieces += [thinned(piece, stride // other.stride, rng) for piece in other.pieces]
        self.stride = stride


@dataclass
class Tally:
    counts: Array
    kept: dict[int, Reservoir]
    nans: int = 0
    checksum: int = 0


@dataclass(frozen=True)
class Scan:
    """Cell ``i`` holds the values from ``cuts[i - 1]`` up to, but not including, ``cuts[i]``."""

    cuts: Array
    #: For each cell to keep, how many values it may hold before it is thinned. None asks for a
    #: subsample, whose size follows the number of values.
    limits: dict[int, int | None]
    unit: Any
    checksum: bool

    def visit(self, column: Array, seed: int) -> Tally:
        tally, rng = self._empty(), np.random.default_rng(seed)
        split = self._compared if self.cuts.size <= _MAX_COMPARISONS else self._sorted
        for start in range(0, column.size, _PIECE):
            piece, masked = HOST.unmask(column[start : start + _PIECE])
            piece = HOST.decode(piece if masked is None else piece[~masked], self.unit)
            if self.checksum:  # a sum of bit patterns, which no order of summing changes
                bits = piece.view(f"u{piece.itemsize}")
                tally.checksum += int(bits.sum(dtype=bits.dtype))
            ends, cells = split(piece)
            tally.counts += ends
            tally.nans += piece.size - int(ends[-1])
            for cell, values in cells.items():
                self._keep(tally, cell, Reservoir([values], values.size), rng)
        tally.counts = np.diff(tally.counts, prepend=0)
        return tally

    def merge(self, tallies: Sequence[Tally], seed: int) -> Tally:
        merged, rng = self._empty(), np.random.default_rng(seed)
        for tally in tallies:
            merged.counts += tally.counts
            merged.nans += tally.nans
            merged.checksum += tally.checksum
            for cell, reservoir in tally.kept.items():
                self._keep(merged, cell, reservoir, rng)
        for reservoir in merged.kept.values():
            reservoir.pieces = [np.concatenate([self.cuts[:0], *reservoir.pieces])]
        return merged

    def _empty(self) -> Tally:
        counts = np.zeros(self.cuts.size + 1, np.int64)
        return Tally(counts, {cell: Reservoir() for cell in self.limits})

    def _keep(self, tally: Tally, cell: int, offer: Reservoir, rng: np.random.Generator) -> None:
        reservoir = tally.kept[cell]
        limit = self.limits[cell] or 2 * subsample_size(reservoir.count + offer.count)
        reservoir.add(offer, limit, rng)

    def _compared(self, piece: Array) -> tuple[Array, dict[int, Array]]:
        """How many values lie up to the end of each cell, and the values of the cells to keep."""
        if not self.cuts.size:
            piece = _present(piece)
            return np.array([piece.size]), dict.fromkeys(self.limits, piece)
        *below, under_greatest = _below(piece, self.cuts)
        size = piece.size if under_greatest.all() else np.count_nonzero(piece == piece)
        ends = [0 if at in self.limits else np.count_nonzero(row) for at, row in enumerate(below)]
        if not self.limits:
            return np.array([*ends, size]), {}

        # Going down from the last cell, flip at each cut where keeping starts or stops.
        flips = [r for at, r in enumerate(below) if (at in self.limits) != (at + 1 in self.limits)]
        if self.cuts.size in self.limits:
            flips.append(np.ones(piece.size, bool))
        values = piece.compress(reduce(operator.ixor, flips))
        del below, under_greatest, flips  # as large as the piece itself
        alone = len(self.limits) == 1
        cells = {min(self.limits): _present(values)} if alone else self._sorted(values)[1]
        for cell in sorted(cells.keys() - {self.cuts.size}):
            ends[cell] = (ends[cell - 1] if cell else 0) + cells[cell].size
        return np.array([*ends, size]), cells

    def _sorted(self, piece: Array) -> tuple[Array, dict[int, Array]]:
        piece = np.sort(_present(piece))
        ends = np.append(piece.searchsorted(self.cuts), piece.size)
        starts = np.append(0, ends)
        return ends, {cell: piece[starts[cell] : ends[cell]].copy() for cell in self.limits}


def _present(x: Array) -> Array:
    return x if (nans := HOST.nans(x)) is None else x[~nans]


def _below(piece: Array, cuts: Array) -> Array:
    """A row of flags for each cut, and one for the greatest value, which NaN is never below."""
    greatest = np.inf if cuts.dtype.kind == "f" else np.iinfo(cuts.dtype).max
    cuts = np.append(cuts, cuts.dtype.type(greatest))
    below = np.empty((cuts.size, piece.size), bool)
    # In this order each block meets every cut while it is in the cache. One call for all of them
    # also matters to threads, which queue for the GIL after each.
    blocks = piece.size // _BLOCK if piece.size and not piece.size % _BLOCK else 1
    by_block = below.reshape(cuts.size, blocks, -1).swapaxes(0, 1)
    np.less(piece.reshape(blocks, 1, -1), cuts[:, None], out=by_block, order="C")
    return below
