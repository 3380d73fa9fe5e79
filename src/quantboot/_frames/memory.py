"""A table that is held in memory: its columns become NumPy arrays."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np
from numpy.typing import NDArray

from quantboot._arms import OpenSample, request_for
from quantboot._backends import HOST
from quantboot._designs import Design
from quantboot._designs.grouped_scores import GroupedScores
from quantboot._designs.ids import numeric_codes
from quantboot._designs.strata import named
from quantboot._frames.columns import (
    CLUSTER,
    COUNT,
    STRATUM,
    TIME,
    VARIANT,
    WEIGHT,
    Columns,
    checked_counts,
    checked_weights,
    column_numbers,
)
from quantboot._frames.labels import encode, factorize, plain
from quantboot._frames.layout import Batch, Metric, no_batches, one_batch
from quantboot._settings import Settings
from quantboot._sources.containers import as_times
from quantboot._sources.grouped import GroupedSample, count_codes
from quantboot._sources.weighted import WeightedSample


class MemoryTable:
    """A pandas, Polars or PyArrow table."""

    def __init__(
        self, frame: nw.DataFrame[Any], columns: Columns, settings: Settings, design: Design
    ) -> None:
        self.settings, self.design = settings, design
        frame = plain(frame.select(nw.nth(at).alias(n) for n, at in columns.positions.items()))
        self.columns = columns = replace(columns, dtypes=frame.schema)
        self._counts = None
        if columns.counted:
            counts, present = column_numbers(frame[COUNT], columns)
            counts = checked_counts(counts if present is None else np.append(counts, np.nan))
            if not counts.all():  # A label that only rows with a count of zero have makes no group.
                frame, counts = frame[np.flatnonzero(counts)], counts[counts > 0]
            self._counts = counts
        #: What the design needs to know of each row, and which rows have that and a group.
        self._row_labels: dict[str, np.ndarray] = {}
        if WEIGHT in columns.names:
            weights, present = column_numbers(frame[WEIGHT], columns)
            weights = weights if present is None else np.append(weights, np.nan)
            weights = checked_weights(weights, columns)
            if not weights.all():
                frame, weights = frame[np.flatnonzero(weights)], weights[weights > 0]
            self._row_labels["weights"] = weights
        self._frame = frame
        self._groups, self.labels = factorize(frame, columns.keys)
        usable = self._groups >= 0
        if CLUSTER in columns.names:
            self._row_labels["ids"] = encode(frame[CLUSTER])[0]
            usable &= self._row_labels["ids"] > 0
        if TIME in columns.names:
            name = f"`time` column {columns.names[TIME]!r}"
            self._row_labels["times"], no_time = as_times(frame[TIME].to_native(), name)
            usable &= True if no_time is None else ~no_time
        if STRATUM in columns.names:
            self._row_labels["strata"], strata = factorize(frame, [STRATUM])
            usable &= self._row_labels["strata"] >= 0
            self.design = named(design, strata[STRATUM].to_list())
        self._usable = None if usable.all() else usable
        events = self._events(self._groups, self._counts)
        self.sizes, self.unlabelled = events[1:], int(events[0])

    def read(self, metric: str, controls: NDArray[np.intp] | None) -> Metric:
        settings = self.columns.settings_for(metric, self.settings)
        values, present = column_numbers(self._frame[metric], self.columns)
        arrays = [self._usable, self._groups, self._counts, *self._row_labels.values()]
        usable, *arrays = _kept(arrays, present)
        values, groups, counts, *row_labels = _kept([values, *arrays], usable)
        sizes = self.sizes if values.size == len(self._frame) else self._events(groups, counts)[1:]
        if not values.size:
            return Metric(no_batches, sizes, settings)
        values = self.columns.for_core(metric, values)
        labels = dict(zip(self._row_labels, row_labels, strict=True))
        if self.columns.weighted:
            rows = WeightedSample(values=values, labels=labels)
            return Metric(
                _WeightedGroups(rows, groups, sizes, self.design, settings), sizes, settings
            )
        sample = GroupedSample(
            values=values, labels=labels, groups=groups, n_groups=sizes.size, counts=counts
        )
        source = sample.source(HOST, request_for(settings))
        scores = GroupedScores(settings, sample, source, controls)
        # The sums are computed now, as inside a block's thread they could start no threads.
        if "ids" in labels:
            scores.sums()
        return Metric(partial(one_batch, OpenSample(source, scores, sizes.shape)), sizes, settings)

    def shared_clusters(self) -> int:
        clusters, groups = _kept([self._row_labels["ids"], self._groups], self._usable)
        variants = factorize(self.labels, [VARIANT])[0][groups]
        one_variant = np.zeros(clusters.max(initial=0) + 1, variants.dtype)
        one_variant[clusters] = variants
        return int(np.count_nonzero(np.bincount(clusters[variants != one_variant[clusters]])))

    def is_empty(self, column: str) -> bool:
        return not encode(self._frame[column])[0].any()

    def _events(self, groups: np.ndarray, counts: np.ndarray | None) -> NDArray[np.int64]:
        """The number of events in no group, and then in each."""
        if counts is None:
            return np.asarray(count_codes(groups + 1, len(self.labels) + 1))
        totals = np.zeros(len(self.labels) + 1, np.int64)
        np.add.at(totals, groups + 1, counts)
        return totals


class _WeightedGroups:
    """`Metric.batches` for weighted rows. Each cell goes to the core as a call on arrays does."""

    def __init__(
        self,
        rows: WeightedSample,
        groups: np.ndarray,
        sizes: np.ndarray,
        design: Design,
        settings: Settings,
    ) -> None:
        self._rows, self._design, self._settings = rows, design, settings
        self._by_group = np.split(groups.argsort(kind="stable"), sizes.cumsum()[:-1])

    def __call__(self, arms: Sequence[np.ndarray]) -> Iterator[Batch]:
        for cell, groups in enumerate(zip(*arms, strict=True)):
            samples = [self._sample(self._by_group[group]) for group in groups]
            yield Batch(slice(cell, cell + 1), self._design.reweigh(HOST, self._settings, samples))

    def _sample(self, rows: np.ndarray) -> WeightedSample:
        sample = self._rows.map(lambda x: x[rows])
        if "ids" in sample.labels:  # Totals by id take a slot for each code up to the greatest.
            sample.labels["ids"] = numeric_codes(np.asarray(sample.labels["ids"]))
        return sample


def _kept(arrays: list[Any], keep: NDArray[np.bool] | None) -> list[Any]:
    return [array if array is None or keep is None else array[keep] for array in arrays]
