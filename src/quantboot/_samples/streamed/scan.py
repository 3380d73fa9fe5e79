"""One pass over a column: count the values between cuts, and keep those of some cells."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from quantboot._backends import HOST
from quantboot._types import Array

_PIECE_BYTES = 2**22
_BLOCK_BYTES = 2**19  # small enough to stay in a core's cache while it is compared again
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
        for piece in _slices(column, _PIECE_BYTES // self.cuts.itemsize):
            piece, masked = HOST.unmask(piece)
            piece = HOST.decode(piece if masked is None else piece[~masked], self.unit)
            if self.checksum:  # a sum of bit patterns, which no order of summing changes
                bits = piece.view(f"u{piece.itemsize}")
                tally.checksum += int(bits.sum(dtype=bits.dtype))
            ends, cells = split(piece)
            tally.counts += np.diff(ends, prepend=0)
            tally.nans += piece.size - int(ends[-1])
            for cell, values in cells.items():
                self._keep(tally, cell, Reservoir([values], values.size), rng)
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
        # NaN fails both < and >=. Turning from one to the other at a cell that is kept sends NaN
        # there, which saves a search of the whole piece.
        turn = min(self.limits, default=None)
        if turn is None or not self.cuts.size:
            piece, turn = _present(piece), turn or 0
        if not self.cuts.size or not piece.size:
            return np.full(self.cuts.size + 1, piece.size), dict.fromkeys(self.limits, piece)

        counts, parts = [], []
        for block in _slices(piece, _BLOCK_BYTES // piece.itemsize):
            beyond = [
                block < cut if at < turn else block >= cut for at, cut in enumerate(self.cuts)
            ]
            counts.append([np.count_nonzero(flags) for flags in beyond])
            parts.append([block.compress(_inside(beyond, cell, turn)) for cell in self.limits])
        cells = dict(zip(self.limits, map(np.concatenate, zip(*parts, strict=True)), strict=True))
        size = piece.size
        if cells:
            with_nan, cells[turn] = cells[turn], _present(cells[turn])
            size -= with_nan.size - cells[turn].size
        ends = np.append(np.sum(counts, axis=0), 0)
        ends[turn:] = size - ends[turn:]
        return ends, cells

    def _sorted(self, piece: Array) -> tuple[Array, dict[int, Array]]:
        piece = np.sort(_present(piece))
        ends = np.append(piece.searchsorted(self.cuts), piece.size)
        starts = np.append(0, ends)
        return ends, {cell: piece[starts[cell] : ends[cell]].copy() for cell in self.limits}


def _slices(x: Array, length: int) -> Iterator[Array]:
    return (x[start : start + length] for start in range(0, x.size, length))


def _present(x: Array) -> Array:
    return x[x == x] if x.dtype.kind == "f" and np.isnan(x.max(initial=0)) else x


def _inside(beyond: list[Array], cell: int, turn: int) -> Array:
    """Which values lie in a cell, from which lie beyond each cut as seen from cell ``turn``."""
    first, *second = beyond[max(cell - 1, 0) : cell + 1]
    if cell == turn:
        return first == second[0] if second else ~first
    return first ^ second[0] if second else first
