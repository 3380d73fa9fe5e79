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
    VARIANT,
    Columns,
    checked_counts,
    column_numbers,
)
from quantboot._frames.labels import encode, factorize, plain
from quantboot._frames.layout import Metric
from quantboot._settings import Settings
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
        self._clusters = encode(frame[CLUSTER])[0] if columns.clustered else None
        events = self._events(self._groups, self._counts)
        self.sizes, self.unlabelled = events[1:], int(events[0])

    def read(self, metric: str, controls: NDArray[np.intp] | None) -> Metric:
        values, present = column_numbers(self._frame[metric], self.columns)
        arrays = [self._groups, self._counts, self._clusters]
        groups, counts, clusters = _kept(arrays, present)
        usable = groups >= 0 if self.unlabelled else None
        if clusters is not None and not clusters.all():
            usable = (groups >= 0) & (clusters > 0)
        values, groups, counts, clusters = _kept([values, groups, counts, clusters], usable)
        sizes = self.sizes if values.size == len(self._frame) else self._events(groups, counts)[1:]
        if not values.size:
            return Metric(None, sizes)
        values = self.columns.for_core(metric, values, self.settings)
        labels = {} if clusters is None else {"ids": clusters}
        sample = GroupedSample(
            values=values, labels=labels, groups=groups, n_groups=sizes.size, counts=counts
        )
        source = sample.source(HOST, request_for(self.settings))
        scores = GroupedScores(self.settings, sample, source, controls)
        return Metric(OpenSample(source, scores, sizes.shape), sizes)

    def shared_clusters(self) -> int:
        assert self._clusters is not None
        usable = (self._groups >= 0) & (self._clusters > 0)
        clusters = self._clusters[usable]
        variants = factorize(self.labels, [VARIANT])[0][self._groups[usable]]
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
