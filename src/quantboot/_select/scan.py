"""One pass over a column: count the values in each bin, and keep those of some bins."""

import threading
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from quantboot._select.dtypes import to_sortable
from quantboot._threads import thread_map
from quantboot._types import Array

_BLOCK = 2**18
_MIN_FOR_A_THREAD = 2**21
_MAX_COMPARISONS = 32  # beyond this, sorting a block is faster than comparing it to each edge
_PILOT_RANGE = 2**12, 2**22
_PILOT_BLOCK = 2**13


class Plan(NamedTuple):
    """Bin ``i`` holds the values from ``edges[i]`` up to, but not including, the next edge."""

    #: They rise from the least value of the sortable dtype, so every value but NaN has a bin.
    edges: Array
    #: For each bin, whether its values are kept.
    keep: Array
    #: How many values may be kept before they are thinned. None asks for a pilot sample.
    limit: int | None
    #: As in `Request`.
    unit: Any


@dataclass
class Tally:
    """What a pass has found so far."""

    counts: Array
    #: One in every `stride` of the values in the bins to keep, in no order.
    kept: list[Array] = field(default_factory=list)
    stride: int = 1
    nans: int = 0
    checksum: int = 0

    def add(self, other: "Tally", plan: Plan) -> None:
        self.counts = self.counts + other.counts
        self.nans += other.nans
        self.checksum += other.checksum
        offered = int(self.counts[plan.keep].sum())
        limit = plan.limit or 2 * pilot_size(offered)
        stride = max(self.stride, other.stride, 1 << (max(offered - 1, 0) // limit).bit_length())
        self.kept = [subsample(part, stride // self.stride, offered) for part in self.kept]
        self.kept += [subsample(part, stride // other.stride, offered) for part in other.kept]
        self.stride = stride


def pilot_size(n: int) -> int:
    """The size that balances sorting the pilot sample against sorting what it brackets."""
    return max(_PILOT_RANGE[0], min(int(n ** (2 / 3)), _PILOT_RANGE[1]))


def subsample(values: Array, stride: int, seed: int) -> Array:
    """One value at random from each `stride` of them, which no period in the data can fool."""
    if stride == 1:
        return values
    places = np.arange(0, values.size, stride)
    places += np.random.default_rng([seed, values.size]).integers(stride, size=places.size)
    return values[places[places < values.size]]


def pilot_sample(column: Array, unit: Any) -> Tally:
    """A subsample in one bin, whose count is only an estimate. It takes no pass."""
    stride = max(1, column.size // pilot_size(column.size))
    step = stride * _PILOT_BLOCK  # in steps, so that Ctrl-C is heard while a disk seeks
    kept = []
    for start in range(0, column.size, step):
        values = _unmasked(subsample(column[start : start + step], stride, start), unit)
        kept.append(values[values == values])
    count = max(1, stride * sum(part.size for part in kept))
    return Tally(np.array([count]), kept, stride=max(stride, 2))


def scan_column(
    column: Array, plan: Plan, *, checksum: bool = False, threads: bool = True
) -> Tally:
    """Scan a 1-D array a block at a time, so that memory is bounded and Ctrl-C is heard."""
    total, lock = Tally(np.zeros(plan.edges.size, np.int64)), threading.Lock()

    def scan_block(start: int) -> None:
        block = _unmasked(column[start : start + _BLOCK], plan.unit)
        counts, kept = count_and_keep(block, plan.edges, plan.keep)
        tally = Tally(counts, [kept], nans=block.size - int(counts.sum()))
        if checksum:  # a sum of bit patterns, which no order of summing changes
            bits = block.view(f"u{block.itemsize}")
            tally.checksum = int(bits.sum(dtype=bits.dtype))
        with lock:
            total.add(tally, plan)

    most = column.size // _MIN_FOR_A_THREAD if threads else 1
    thread_map(scan_block, range(0, column.size, _BLOCK), most)
    return total


def count_and_keep(block: Array, edges: Array, keep: Array) -> tuple[Array, Array]:
    """How many values lie in each bin, and the values of the bins to keep."""
    if edges.size > _MAX_COMPARISONS:
        ordered = np.sort(block[block == block])
        counts = np.diff(ordered.searchsorted(edges), append=ordered.size)
        return counts, ordered[keep.repeat(counts)]
    at_least = np.zeros(edges.size + 1, np.int64)
    wanted = np.zeros(block.size, bool)
    for at, edge in enumerate(edges):
        reached = block >= edge
        at_least[at] = np.count_nonzero(reached)
        if keep[at] != (at > 0 and keep[at - 1]):  # keeping starts or stops at this edge
            wanted ^= reached
    return -np.diff(at_least), block.compress(wanted)


def _unmasked(x: Array, unit: Any) -> Array:
    return to_sortable(x.compressed() if isinstance(x, np.ma.MaskedArray) else x, unit)
