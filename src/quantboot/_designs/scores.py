"""Scores: what each unit of a sample adds to the error of its quantile.

To first order, that error is a mean of scores: +1 for each value above the estimate, and -1 for
each below. A unit is a cluster if the sample has "ids" among its labels, and else a single value.
A unit's score v is the total of its values' scores, each less the mean score, times n / (n - m)
for a unit of m values. That factor makes v what leaving the unit out would change, which a large
unit otherwise understates.

This file computes them for arrays, and `_frames/sql_scores.py` does so in SQL.
"""

from __future__ import annotations

import math
import threading
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np

from quantboot._backends import HOST, Backend, elementwise
from quantboot._backends.numpy import compiled, kernel_path
from quantboot._designs.ids import combine, renumber
from quantboot._ranks import estimate_ranks
from quantboot._select.kernel import DTYPES
from quantboot._settings import Settings
from quantboot._sources import Source, readable_size
from quantboot._sources.arrays import ArraySample
from quantboot._sources.dtypes import to_sortable
from quantboot._sources.grouped import GroupedSample
from quantboot._types import Array

_MIN_FOR_KERNEL = 2**9  # A shorter column does not repay a call of its own.
_BLOCK = 2**22  # This many values are counted at a time, so that Ctrl-C is heard.
NO_CLUSTERS = "The scores of groups can be summed only by cluster, and these have none."


class ScoreSums(NamedTuple):
    """Sums over a sample's units, in arrays that broadcast against ``(*batch, Q, 1)``."""

    #: The sum of v**2.
    between: Array
    #: The sum of v**2 over the unit's size.
    between_per_value: Array
    #: The sum of v**4, over `between` squared: one over the number of units that carry it.
    concentration: Array
    #: What `between` would be if each value were a unit: the sum of its centred score squared.
    independent: Array
    #: How many units have a value, and the sum of the squares of their sizes.
    n_units: Array
    squared_sizes: Array


class Products(NamedTuple):
    """Sums over units of the products of two arms' scores. A unit that an arm lacks scores 0."""

    cross: Array
    control_squares: Array
    treatment_squares: Array


class Scores(ABC):
    """The scores of one arm, at each quantile of each column.

    A design asks only for sums of them, so it works on any backend and in any engine. Nothing is
    computed until it asks, and that takes a pass over the data. Where the batch is made of groups,
    as in a table, there are sums only for clusters.
    """

    def __init__(self) -> None:
        self._sums: ScoreSums | None = None
        self._lock = threading.Lock()  # Blocks of a batch may share these scores across threads.

    def sums(self) -> ScoreSums:
        """Sums of this arm's scores. They are computed once."""
        with self._lock:
            if self._sums is None:
                self._sums = self._compute_sums()
            return self._sums

    @abstractmethod
    def products(self, control: Self) -> Products:
        """Sums of the products of this arm's scores with those of the same units in `control`.

        In a table, one `Scores` serves all groups, and sets each against its segment's control.
        """

    def take(self, groups: slice | Array) -> Scores:
        """The scores of some of the groups, where those are the batch."""
        return _SomeGroups(self, groups)

    @abstractmethod
    def _compute_sums(self) -> ScoreSums: ...


class _SomeGroups(Scores):
    """The sums are computed once for all groups, and each part picks out its own."""

    def __init__(self, whole: Scores, groups: slice | Array) -> None:
        super().__init__()
        self._whole, self._groups = whole, groups

    def products(self, control: Self) -> Products:
        return Products(*(x[self._groups, ...] for x in self._whole.products(control._whole)))

    def _compute_sums(self) -> ScoreSums:
        return ScoreSums(*(x[self._groups, ...] for x in self._whole.sums()))


class Centring(NamedTuple):
    """What the scores take from the sample as a whole."""

    #: The score of a value that equals the estimate, and the mean score.
    tied: Array
    mean: Array
    #: What `between` would be if each value were a unit: the sum of its centred score squared.
    independent: Array


@elementwise
def centring(
    backend: Backend, n: Array, n_above: Array, n_below: Array, spread_rank: Array | None
) -> Centring:
    """`spread_rank` is given under `resolution`, which spreads each tie over its rounding step.

    It is the number of values that then lie below the estimate.
    """
    n_tied = n - n_above - n_below
    # A value that equals the estimate scores 0, so that -x has the design effect of x. If ties are
    # spread, it gets the mean score of the spread values.
    tied = backend.reals(0.0)
    if spread_rank is not None:
        tied_below = backend.reals(spread_rank) - n_below
        tied = backend.clip(1 - 2 * tied_below / backend.clip(n_tied, 1.0), -1.0, 1.0)
    mean = (n_above - n_below + tied * n_tied) / n
    return Centring(tied, mean, n_above + n_below + tied**2 * n_tied - n * mean**2)


@elementwise
def _unit_score(
    backend: Backend, size: Array, above: Array, below: Array, n: Array, tied: Array, mean: Array
) -> Array:
    total = (1 - tied) * above - (1 + tied) * below + (tied - mean) * size
    # A lone unit has nothing to be compared with, and a total of zero.
    return total * (n / backend.clip(n - size, 1.0))


class UnitCounts(NamedTuple):
    """Counts with a slot for each unit on the last axis. A slot that is not used holds zeros."""

    #: How many values the unit has, with shape ``(*batch, 1, slots)``. Missing ones do not count.
    sizes: Array
    #: How many of them lie above and below each estimate, with shape ``(*batch, Q, slots)``.
    above: Array
    below: Array
    #: The id in each slot, in order, where an id's last slot is its own. None if slot i has id i.
    ids: Array | None = None


class ArrayScores(Scores):
    """The scores of a sample in memory, whose `source` gives the estimates."""

    def __init__(
        self, backend: Backend, settings: Settings, sample: ArraySample, source: Source
    ) -> None:
        super().__init__()
        self._backend, self._settings = backend, settings
        self._sample, self._source = sample, source

    def products(self, control: Self) -> Products:
        xp, by_quantile = self._backend.xp, []
        c_limits, t_limits = control._limits(), self._limits()
        for at in range(len(self._settings.q)):  # One at a time, as each takes a score a unit.
            c_counts, c, _ = control._score_units(*_of_quantile(c_limits, at))
            t_counts, t, _ = self._score_units(*_of_quantile(t_limits, at))
            cross = self._dot(*_lined_up(self._backend, c, c_counts.ids, t, t_counts.ids))
            by_quantile.append((cross, self._dot(c, c), self._dot(t, t)))
        return Products(*(xp.concat(sums, axis=-2) for sums in zip(*by_quantile, strict=True)))

    def _compute_sums(self) -> ScoreSums:
        if isinstance(self._sample, GroupedSample):
            raise NotImplementedError(NO_CLUSTERS)
        return self._sum_up(*self._score_units(*self._limits()))

    def _limits(self) -> tuple[Array, Array | None]:
        """The two values beside each estimate, and under `resolution` the rank of the lower."""
        n = readable_size(self._backend, self._source)
        ranks, _ = estimate_ranks(self._backend, self._settings.q, n)
        spread_rank = None if self._settings.resolution is None else ranks[..., :1]
        return self._source.values_at(ranks, span=2), spread_rank

    def _score_units(
        self, limits: Array, spread_rank: Array | None
    ) -> tuple[UnitCounts, Array, Array]:
        """Each unit's counts and its score, and `ScoreSums.independent`."""
        backend, counts = self._backend, self._count(limits)
        sizes, above, below = (backend.reals(x) for x in (counts.sizes, counts.above, counts.below))
        n = self._total(sizes)
        whole = centring(backend, n, self._total(above), self._total(below), spread_rank)
        n, tied, mean = (self._for_each_unit(x) for x in (n, whole.tied, whole.mean))
        scores = _unit_score(backend, sizes, above, below, n, tied, mean)
        return counts._replace(sizes=sizes), scores, whole.independent

    def _sum_up(self, counts: UnitCounts, scores: Array, independent: Array) -> ScoreSums:
        backend, sizes, squares = self._backend, counts.sizes, scores * scores
        between = self._total(squares)
        # The squares are scaled before they are squared again, which float32 could not hold.
        shares = squares / self._for_each_unit(between)
        return ScoreSums(
            between=between,
            between_per_value=self._total(squares / backend.clip(sizes, 1.0)),
            concentration=self._dot(shares, shares),
            independent=independent,
            n_units=self._count_flags(sizes > 0),
            squared_sizes=self._dot(sizes, sizes),
        )

    # Here each column has its own row of units. `GroupedScores` overrides the rest.

    def _count(self, limits: Array) -> UnitCounts:
        return count_units(self._backend, self._sample, limits, self._settings.unit)

    def _total(self, by_unit: Array) -> Array:
        return self._backend.xp.sum(by_unit, axis=-1, keepdims=True)

    def _dot(self, first: Array, second: Array) -> Array:
        return self._backend.rows.vecdot(first, second)

    def _count_flags(self, flags: Array) -> Array:
        return self._backend.rows.count(flags)

    def _for_each_unit(self, by_column: Array) -> Array:
        return by_column


class GroupedScores(ArrayScores):
    """The scores of the groups of a table in memory.

    The units of all groups are laid end to end along one axis. A cluster that has values in
    several groups counts as one unit in each.
    """

    _sample: GroupedSample

    def __init__(
        self, settings: Settings, sample: GroupedSample, source: Source, controls: Array | None
    ) -> None:
        """For pairs, `controls` has the control group of each group's segment, or -1."""
        super().__init__(HOST, settings, sample, source)
        self._controls = controls

    def products(self, control: Self) -> Products:
        between = self.sums().between
        return Products(self._cross, between[self._controls], between)

    def _compute_sums(self) -> ScoreSums:
        if "ids" not in self._sample.labels:
            raise NotImplementedError(NO_CLUSTERS)
        groups, ids = np.asarray(self._sample.groups), np.asarray(self._sample.labels["ids"])
        n_ids = int(np.max(ids)) + 1
        # Units are numbered in order of group, and then of id.
        self._unit_of_row, rows = renumber(
            *combine((groups + 1, self._sample.n_groups + 1), (ids, n_ids))
        )
        self._group_of_unit, id_of_unit = HOST.indexes(groups[rows]), HOST.indexes(ids[rows])
        counts, scores, independent = self._score_units(*self._limits())
        if self._controls is not None:
            keys = self._group_of_unit * n_ids + id_of_unit
            partners = self._controls[self._group_of_unit] * n_ids + id_of_unit
            self._cross = self._dot(*_lined_up(HOST, scores, keys, scores, partners))
        return self._sum_up(counts, scores, independent)

    def _count(self, limits: Array) -> UnitCounts:
        x, groups, counts = self._sample.values, self._sample.groups, self._sample.counts

        def by_unit(flags: np.ndarray) -> Array:
            return np.bincount(self._unit_of_row, flags if counts is None else flags * counts)

        return UnitCounts(
            sizes=by_unit(np.ones(x.shape))[None],
            above=np.array([by_unit(x > lower[groups]) for lower in np.transpose(limits[..., 0])]),
            below=np.array([by_unit(x < upper[groups]) for upper in np.transpose(limits[..., 1])]),
        )

    def _total(self, by_unit: Array) -> Array:
        """From ``(Q, units)`` to ``(groups, Q, 1)``."""
        n_groups = self._sample.n_groups
        totals = [np.bincount(self._group_of_unit, row, n_groups) for row in np.asarray(by_unit)]
        return np.column_stack(totals)[..., None]

    def _dot(self, first: Array, second: Array) -> Array:
        return self._total(first * second)

    def _count_flags(self, flags: Array) -> Array:
        return self._total(flags)

    def _for_each_unit(self, by_column: Array) -> Array:
        if not np.ndim(by_column):
            return by_column
        return np.transpose(by_column[self._group_of_unit, :, 0])


def _of_quantile(limits: tuple[Array, Array | None], at: int) -> tuple[Array, Array | None]:
    values, spread_rank = limits
    row = ..., slice(at, at + 1), slice(None)
    return values[row], None if spread_rank is None else spread_rank[row]


def _lined_up(
    backend: Backend, first: Array, first_ids: Array | None, second: Array, second_ids: Array | None
) -> tuple[Array, Array]:
    """Two arms' scores, with each unit that is in both in the same slot of both."""
    if first_ids is None or second_ids is None:
        shared = min(first.shape[-1], second.shape[-1])
        return first[..., :shared], second[..., :shared]
    rows = backend.rows
    slots = backend.clip(rows.searchsorted(first_ids, second_ids, "right") - 1, 0)
    is_shared = rows.gather(first_ids, slots) == second_ids
    return backend.xp.where(is_shared, rows.gather(first, slots), 0.0), second


def count_units(
    backend: Backend, sample: ArraySample, limits: Array, unit: np.dtype | None
) -> UnitCounts:
    """Count each unit's values above ``limits[..., 0]``, and those below ``limits[..., 1]``."""
    xp, x = backend.xp, to_sortable(backend, sample.values, unit)
    ids, n_quantiles = sample.labels.get("ids"), limits.shape[-2]
    has_kernel = backend is HOST and kernel_path() != "numpy"
    if ids is not None and has_kernel and sample.shape[-1] >= _MIN_FOR_KERNEL:
        return _by_kernel(x, sample, limits)
    present = x == x
    if (left_out := sample.left_out()) is not None:
        present = present & ~left_out
    if ids is None:
        x, present = x[..., None, :], present[..., None, :]
        return UnitCounts(present, present & (x > limits[..., :1]), present & (x < limits[..., 1:]))

    flags = [present]
    flags += [present & (x > limits[..., at, :1]) for at in range(n_quantiles)]
    flags += [present & (x < limits[..., at, 1:]) for at in range(n_quantiles)]
    if backend is HOST:
        slot_ids, (sizes, *sides) = None, _by_bincount(ids, flags)
    else:
        slot_ids, (sizes, *sides) = _by_running_sums(backend, ids, flags)
    above, below = xp.stack(sides[:n_quantiles], axis=-2), xp.stack(sides[n_quantiles:], axis=-2)
    return UnitCounts(sizes[..., None, :], above, below, slot_ids)


def _by_kernel(x: Array, sample: ArraySample, limits: Array) -> UnitCounts:
    """One pass over each column, which finds all of a cluster's counts in one place."""
    ids, n = sample.labels["ids"], sample.shape[-1]
    batch = np.broadcast_shapes(sample.batch, limits.shape[:-2])
    slots, width = int(np.max(ids)) + 1, 1 + 2 * limits.shape[-2]
    counts = np.zeros((*batch, width, slots), np.int64)
    x, ids = np.broadcast_to(x, (*batch, n)), np.broadcast_to(ids, (*batch, n))
    limits = np.broadcast_to(limits, (*batch, *limits.shape[-2:]))
    left_out = sample.left_out()
    for column in np.ndindex(batch):
        own_limits = np.ascontiguousarray(limits[column], x.dtype)
        # Counts of one byte stay in the cache, and overflow into `counts`.
        recent = np.zeros((slots, width), np.uint8)
        for start in range(0, n, _BLOCK):
            part = (*column, slice(start, start + _BLOCK))
            present = ... if left_out is None else ~np.broadcast_to(left_out, x.shape)[part]
            values = np.ascontiguousarray(x[part][present])
            codes = np.ascontiguousarray(ids[part][present], np.int64)
            dtype = DTYPES[x.dtype]
            compiled.cluster_totals(dtype, values, codes, own_limits, recent, counts[column])
        counts[column] += recent.T
    return UnitCounts(counts[..., :1, :], counts[..., 1::2, :], counts[..., 2::2, :])


def _by_bincount(ids: Array, flags: Sequence[Array]) -> list[Array]:
    """On the host, the ids are codes from zero up."""
    slots = int(np.max(ids)) + 1
    totals: list[Array] = []
    for flag in flags:
        flag, bins = HOST.rows.broadcast(flag, ids)
        batch = flag.shape[:-1]
        if (columns := math.prod(batch)) > 1:
            bins = bins + slots * np.arange(columns).reshape(*batch, 1)
        totals.append(
            np.bincount(np.ravel(bins), np.ravel(flag), slots * columns).reshape(*batch, -1)
        )
    return totals


def _by_running_sums(
    backend: Backend, ids: Array, flags: Sequence[Array]
) -> tuple[Array, list[Array]]:
    """The sorted ids, and each flag's totals in the last row of each id.

    The array API standard has no scatter, so the totals come from running sums.
    """
    xp, rows = backend.xp, backend.rows
    order = xp.argsort(ids, axis=-1, stable=False)
    ids, order = rows.gather(ids, order)[..., None, :], order[..., None, :]
    ones = backend.indexes(rows.gather(xp.stack(rows.broadcast(*flags), axis=-2), order))
    running = xp.cumulative_sum(ones, axis=-1, dtype=backend.index)
    starts, stops = (rows.searchsorted(ids, ids, side) for side in ("left", "right"))
    totals = _at_last_rows(backend, running, starts, stops, backend.arange(0, ids.shape[-1]))
    return ids, [totals[..., at, :] for at in range(len(flags))]


@elementwise
def _at_last_rows(
    backend: Backend, running: Array, starts: Array, stops: Array, row: Array
) -> Array:
    """How much the `running` totals grow from a cluster's start to its last row, and else zero."""
    xp, rows = backend.xp, backend.rows
    before = xp.where(starts > 0, rows.gather(running, backend.clip(starts - 1, 0)), 0)
    return xp.where(row == stops - 1, rows.gather(running, stops - 1) - before, 0)
