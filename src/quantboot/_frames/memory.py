"""A table held in memory: split it into NumPy arrays."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np
from numpy.typing import NDArray

from quantboot._frames.columns import CLUSTER, Columns
from quantboot._frames.labels import factorize, plain
from quantboot._frames.source import Arm
from quantboot._samples.clusters import Clustered


class MemorySource:
    """A pandas, Polars or PyArrow table."""

    def __init__(self, frame: nw.DataFrame[Any], columns: Columns) -> None:
        chosen = (nw.nth(at).alias(name) for name, at in columns.positions.items())
        self._frame = plain(frame.select(chosen))
        self.columns = columns = replace(columns, dtypes=self._frame.schema)
        self.rows = self._frame.lazy()
        self.labels, group = factorize(self._frame, columns.keys, columns.present(*columns.keys))
        sizes = np.bincount(group + 1, minlength=len(self.labels) + 1)[1:]
        self.unlabelled = len(group) - int(sizes.sum())
        # A narrow type gets NumPy's radix sort.
        narrow = group.astype(np.min_scalar_type(-len(self.labels) - 1))
        order = np.argsort(narrow, kind="stable")[self.unlabelled :]
        self._members = np.split(order, np.cumsum(sizes))[:-1]
        self._ids = None
        if columns.clustered:
            self._ids = factorize(self._frame, [CLUSTER], columns.present(CLUSTER))[1]

    def arms(self, metric: str) -> list[Arm]:
        values, present = self._numbers(metric)
        if self._ids is not None:
            present &= self._ids >= 0
        arms = []
        for members in self._members:
            kept = members[present[members]]
            sample: Any = None
            if kept.size:
                sample = values[kept]
                if self._ids is not None:
                    sample = Clustered(sample, self._ids[kept])
            arms.append(Arm(sample, kept.size, members.size - kept.size))
        return arms

    def collect(self, query: nw.LazyFrame[Any]) -> nw.DataFrame[Any]:
        return query.collect()

    def _numbers(self, metric: str) -> tuple[NDArray[Any], NDArray[np.bool]]:
        """The values of `metric`, and which of them are not missing."""
        column = self._frame[metric]
        present = ~np.asarray(column.is_null().to_numpy(), dtype=bool)
        # Nulls go first, or the conversion would turn integers into floats.
        column = column.drop_nulls()
        if column.dtype == nw.Duration:
            found = self.columns.in_units(metric, column.to_numpy().astype(np.int64))
        elif column.dtype in (nw.Object, nw.Decimal):
            found = _to_floats(column.to_list(), self.columns.names[metric])
        else:
            found = column.cast(self.columns.number_type(metric)).to_numpy()
        values = np.zeros(present.size, dtype=found.dtype)
        values[present] = found
        return values, present & ~np.isnan(values)


def _to_floats(items: list[Any], name: Any) -> NDArray[np.float64]:
    """Convert Python objects, which is how pandas holds decimals and booleans with gaps."""
    for kind in set(map(type, items)):
        if not hasattr(kind, "__float__") or issubclass(kind, str | complex):
            raise TypeError(f"`value` column {name!r} must hold numbers, not {kind.__name__}.")
    return np.array(items, dtype=np.float64)
