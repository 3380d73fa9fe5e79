"""The scores of the groups of a table in memory.

A cluster that has values in several groups counts as one unit in each, so there may be nearly as
many units as rows. They are scored a block of groups at a time, which fits in the cache.
"""

from __future__ import annotations

from typing import Self

import numpy as np

from quantboot._backends import HOST
from quantboot._designs.counting import N_STRETCHES, UnitCounts, stretch_of
from quantboot._designs.scores import (
    NO_CLUSTERS,
    ArrayScores,
    Products,
    ScoreSums,
    joined,
    lined_up,
)
from quantboot._settings import Settings
from quantboot._sources import Source
from quantboot._sources.grouped import GroupedSample, cut_by_key, gather_groups, sort_groups
from quantboot._threads import thread_map
from quantboot._types import Array

_ROWS_A_BLOCK = 2**16
_FEW_GROUPS = 16


class GroupedScores(ArrayScores):
    _sample: GroupedSample

    def __init__(
        self, settings: Settings, sample: GroupedSample, source: Source, controls: np.ndarray | None
    ) -> None:
        """For pairs, `controls` has the control group of each group's segment, or -1."""
        super().__init__(HOST, settings, sample, source)
        self._controls = controls

    def products(self, control: Self) -> Products:
        between = self.sums().between
        return Products(self._cross, between[self._controls], between)

    def _compute_sums(self) -> ScoreSums:
        sample, controls, n_groups = self._sample, self._controls, self._sample.n_groups
        if "ids" not in sample.labels:
            raise NotImplementedError(NO_CLUSTERS)
        # A paired group is scored with its control, so the groups of one control are laid together.
        numbers = np.arange(n_groups)
        control_of = numbers if controls is None else np.where(controls < 0, numbers, controls)
        group_at = control_of.argsort(stable=True)
        place_of = group_at.argsort()
        codes = np.asarray(sample.groups if controls is None else place_of.take(sample.groups))
        given = [sample.values, sample.labels["ids"], sample.counts]
        starts, columns = gather_groups(
            codes, n_groups, [np.asarray(x) for x in given if x is not None]
        )

        def sum_up(places: np.ndarray) -> tuple[ScoreSums, Array | None]:
            first, stop = places[0], places[-1] + 1
            values, ids, *counts = (x[starts[first] : starts[stop]] for x in columns)
            block = GroupedSample(
                values=values,
                labels={"ids": ids},
                groups=np.arange(places.size).repeat(np.diff(starts[first : stop + 1])),
                n_groups=places.size,
                counts=counts[0] if counts else None,
            )
            groups = group_at[places]
            partners = None if controls is None else place_of[control_of[groups]] - first
            scores = _BlockScores(self._settings, block, self._source.take(groups))
            return scores.sums_and_cross(partners)

        blocks = _blocks(starts, control_of[group_at])
        sums, crosses = zip(*thread_map(sum_up, blocks), strict=True)
        if controls is not None:
            self._cross = np.concatenate(crosses)[place_of]
        return ScoreSums._make(
            None if parts[0] is None else np.concatenate(parts)[place_of]
            for parts in zip(*sums, strict=True)
        )

    def _count_stretches(self, limits: Array) -> UnitCounts:
        sample, n_groups = self._sample, self._sample.n_groups
        rows = np.arange(sample.max_n)
        # Sort the rows by group and then by time, and find the first row of each time.
        in_order = sort_groups(HOST, sample.groups, n_groups, sample.labels["times"], rows)
        starts, times, order = map(np.asarray, in_order)
        groups = np.arange(n_groups).repeat(np.diff(starts))
        is_first = np.append(True, (times[1:] != times[:-1]) | (groups[1:] != groups[:-1]))
        first_of_time = np.maximum.accumulate(np.where(is_first, rows, 0))

        counts = np.ones_like(rows) if sample.counts is None else np.take(sample.counts, order)
        before = np.cumulative_sum(counts, include_initial=True)
        n_earlier, n = before[first_of_time] - before[starts][groups], np.diff(before[starts])
        stretches = groups * N_STRETCHES + stretch_of(n_earlier, n[groups])
        edges = stretches.searchsorted(np.arange(n_groups * N_STRETCHES + 1))
        found = _count_between(sample, order, np.diff(starts), edges, limits)
        sizes, above, below = (np.reshape(x, (-1, n_groups, N_STRETCHES)) for x in found[:3])
        return UnitCounts(sizes.swapaxes(0, 1), above.swapaxes(0, 1), below.swapaxes(0, 1))


def _blocks(starts: np.ndarray, controls: np.ndarray) -> list[np.ndarray]:
    """Cut groups that begin at these rows into blocks. Those with one control stay together."""
    first_rows = starts[controls.searchsorted(controls)]
    # A block needs a row, so empty groups at the end join the block before them.
    first_rows = first_rows.clip(max=first_rows[first_rows < starts[-1]].max())
    return cut_by_key(np.arange(controls.size), first_rows // _ROWS_A_BLOCK)


class _BlockScores(ArrayScores):
    """The units of a few groups, laid end to end in order of group and then of id."""

    _sample: GroupedSample

    def __init__(self, settings: Settings, sample: GroupedSample, source: Source) -> None:
        super().__init__(HOST, settings, sample, source)
        ids = np.asarray(sample.labels["ids"])
        self._n_ids = int(ids.max()) + 1
        keys = np.asarray(sample.groups) * self._n_ids + ids
        self._order = keys.argsort()
        keys = keys.take(self._order)
        #: Where each unit starts among the rows in that order, and where the last one ends.
        self._edges = np.flatnonzero(np.concatenate([[True], keys[1:] != keys[:-1], [True]]))
        self._keys = keys.take(self._edges[:-1])
        self._starts = self._keys.searchsorted(np.arange(sample.n_groups + 1) * self._n_ids)
        self._n_units = np.diff(self._starts)

    def sums_and_cross(self, partners: np.ndarray | None) -> tuple[ScoreSums, Array | None]:
        """The sums, and `Products.cross` of each group with the one that `partners` names."""
        sums, crosses = [], []
        for limits in self._parts(self._limits()):
            counts, scores, independent = self._score_units(*limits)
            sums.append(self._sum_up(counts, scores, independent))
            if partners is not None:
                moves = (partners - np.arange(partners.size)) * self._n_ids
                in_partner = self._keys + moves.repeat(self._n_units)
                crosses.append(self._dot(*lined_up(HOST, scores, self._keys, scores, in_partner)))
        return joined(HOST, sums), np.concatenate(crosses, axis=-2) if crosses else None

    def _count(self, limits: Array) -> UnitCounts:
        lengths = np.diff(self._edges[self._starts])
        return _count_between(self._sample, self._order, lengths, self._edges, limits)

    def _total(self, by_unit: Array) -> Array:
        """From ``(Q, units)`` to ``(groups, Q, 1)``."""
        # For a few long groups, `reduceat` is slow, and keeps other threads waiting.
        if self._n_units.size <= _FEW_GROUPS:
            groups = np.split(np.asarray(by_unit), self._starts[1:-1], axis=-1)
            return np.array([each.sum(axis=-1, dtype=float, keepdims=True) for each in groups])
        totals: np.ndarray = np.zeros((self._sample.n_groups, by_unit.shape[0], 1))
        has_units = self._n_units > 0
        sums = np.add.reduceat(by_unit, self._starts[:-1][has_units], axis=-1, dtype=float)
        totals[has_units, :, 0] = sums.T
        return totals

    def _dot(self, first: Array, second: Array) -> Array:
        return self._total(first * second)

    def _count_flags(self, flags: Array) -> Array:
        return self._total(flags)

    def _for_each_unit(self, by_column: Array) -> Array:
        if not np.ndim(by_column):
            return by_column
        by_group = np.transpose(by_column[..., 0])
        return by_group if self._n_units.size == 1 else by_group.repeat(self._n_units, axis=-1)


def _count_between(
    sample: GroupedSample, order: np.ndarray, lengths: np.ndarray, edges: np.ndarray, limits: Array
) -> UnitCounts:
    """In this `order` of the rows, the groups have these `lengths`, and the units these `edges`."""
    x = np.take(sample.values, order)
    counts = None if sample.counts is None else np.take(sample.counts, order)

    def by_unit(flags: np.ndarray) -> np.ndarray:
        amounts = flags.astype(np.int64) if counts is None else flags * counts
        return np.diff(np.cumulative_sum(amounts, include_initial=True).take(edges))

    lowers, uppers = np.transpose(limits)
    return UnitCounts(
        sizes=(np.diff(edges) if counts is None else by_unit(np.ones(x.size, bool)))[None],
        above=np.array([by_unit(x > lower.repeat(lengths)) for lower in lowers], float),
        below=np.array([by_unit(x < upper.repeat(lengths)) for upper in uppers], float),
    )
