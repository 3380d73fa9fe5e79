"""A table that is held in memory: its columns become NumPy arrays."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np
from numpy.typing import NDArray

from quantboot._arms import OpenSample, request_for
from quantboot._backends import HOST
from quantboot._designs import Design
from quantboot._designs.scores import GroupedScores
from quantboot._frames.columns import (
    CLUSTER,
    COUNT,
    TIME,
    VARIANT,
    Columns,
    checked_counts,
    column_numbers,
)
from quantboot._frames.labels import encode, factorize, plain
from quantboot._frames.layout import Metric
from quantboot._settings import Settings
from quantboot._sources.containers import as_times
from quantboot._sources.grouped import GroupedSample, count_codes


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
        self._frame = frame
        self._groups, self.labels = factorize(frame, columns.keys)
        #: What the design needs to know of each row, and which rows have that and a group.
        self._row_labels: dict[str, np.ndarray] = {}
        usable = self._groups >= 0
        if CLUSTER in columns.names:
            self._row_labels["ids"] = encode(frame[CLUSTER])[0]
            usable &= self._row_labels["ids"] > 0
        if TIME in columns.names:
            name = f"`time` column {columns.names[TIME]!r}"
            self._row_labels["times"], no_time = as_times(frame[TIME].to_native(), name)
            usable &= True if no_time is None else ~no_time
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
            return Metric(None, sizes, settings)
        values = self.columns.for_core(metric, values)
        labels = dict(zip(self._row_labels, row_labels, strict=True))
        sample = GroupedSample(
            values=values, labels=labels, groups=groups, n_groups=sizes.size, counts=counts
        )
        source = sample.source(HOST, request_for(settings))
        scores = GroupedScores(settings, sample, source, controls)
        return Metric(OpenSample(source, scores, sizes.shape), sizes, settings)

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


def _kept(arrays: list[Any], keep: NDArray[np.bool] | None) -> list[Any]:
    return [array if array is None or keep is None else array[keep] for array in arrays]
