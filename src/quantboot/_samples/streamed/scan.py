"""One pass over a column: count the values between cuts, and keep those of some cells."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from quantboot._backends import HOST
from quantboot._types import Array

_BLOCK_BYTES = 2**19  # small enough to stay in a core's cache while it is compared again
_MAX_COMPARISONS = 32  # beyond this, sorting a block is faster than comparing it to each cut
_SORTED_BLOCK_BYTES = 2**22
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
        compare = self.cuts.size <= _MAX_COMPARISONS
        length = (_BLOCK_BYTES if compare else _SORTED_BLOCK_BYTES) // self.cuts.itemsize
        for block in self._blocks(column, length, tally):
            below, cells = (self._compared if compare else self._sorted)(block)
            tally.counts += [*below, block.size]
            for cell, values in cells.items():
                self._keep(tally, cell, Reservoir([values], values.size), rng)
        tally.counts[1:] -= tally.counts[:-1].copy()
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

    def _blocks(self, column: Array, length: int, tally: Tally) -> Iterator[Array]:
        """The values that are not missing."""
        for start in range(0, column.size, length):
            block, masked = HOST.unmask(column[start : start + length])
            block = HOST.decode(block if masked is None else block[~masked], self.unit)
            if block.dtype.kind == "f" and np.isnan(block.max(initial=0)):
                present = block == block
                tally.nans += block.size - int(np.count_nonzero(present))
                block = block[present]
            if self.checksum:  # a sum of bit patterns, which no order of summing changes
                bits = block.view(f"u{block.itemsize}")
                tally.checksum += int(bits.sum(dtype=bits.dtype))
            yield block

    def _compared(self, block: Array) -> tuple[list[int], dict[int, Array]]:
        below = [block < cut for cut in self.cuts]
        cells = {}
        for cell in self.limits:
            inside = below[cell] if cell < len(below) else True
            inside = inside ^ below[cell - 1] if cell else inside
            cells[cell] = block if inside is True else block.compress(inside)
        return [int(np.count_nonzero(flags)) for flags in below], cells

    def _sorted(self, block: Array) -> tuple[list[int], dict[int, Array]]:
        block = np.sort(block)
        below = block.searchsorted(self.cuts).tolist()
        ends = [0, *below, block.size]
        return below, {cell: block[ends[cell] : ends[cell + 1]].copy() for cell in self.limits}
