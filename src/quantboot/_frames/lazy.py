"""A table that stays in its engine: collect only the ranks that will be read.

One query reads the first rows, to guess where the quantiles lie. One finds the groups, and counts
their values on each side of the guesses. `search.py` goes on from there, for each metric.
"""

from __future__ import annotations

from typing import Any, cast

import narwhals.stable.v2 as nw
import numpy as np
from numpy.typing import NDArray

from quantboot._backends import HOST
from quantboot._frames import pilot
from quantboot._frames.cluster_sums import sums_in_engine
from quantboot._frames.columns import CLUSTER, COUNT, VARIANT, Columns
from quantboot._frames.engines import engine_for
from quantboot._frames.labels import factorize, plain
from quantboot._frames.numbers import as_counts, not_numbers
from quantboot._frames.queries import MetricRows
from quantboot._frames.search import Search
from quantboot._frames.table import Metric
from quantboot._frames.windows import ranks_read
from quantboot._samples.arms import prepare
from quantboot._samples.base import Sample
from quantboot._settings import Settings


class LazyTable:
    """A Polars lazy frame, a DuckDB relation or a Spark data frame, with numbered columns."""

    def __init__(self, frame: nw.LazyFrame[Any], columns: Columns, settings: Settings) -> None:
        self.columns, self.settings = columns, settings
        self._engine = engine_for(frame)
        self._rows: nw.LazyFrame[Any]
        self._rows = nw.from_native(self._engine.project(frame.to_native(), columns))
        labels = [*columns.keys, CLUSTER] if columns.clustered else columns.keys
        self._rows = self._nan_to_null(self._rows, *labels)
        if columns.counted:
            self._rows = self._with_checked_counts()
        self._rows = self._rows.with_columns(map(self._as_numbers, columns.metrics))
        self._edges = self._guess_edges()
        self._find_groups()

    def read(self, metric: str, controls: NDArray[np.intp] | None) -> Metric:
        columns, settings, below = self.columns, self.settings, self._below[metric]
        sizes = below[:, -1]
        if not sizes.any():
            return Metric(None, sizes)
        rows = MetricRows(
            self._rows.with_columns(x=nw.col(metric)),
            self._groups,
            columns.keys,
            columns.counted,
            self._dtype(metric),
            self._engine,
        )
        search = Search(rows, self._edges[metric], below)
        sums = sums_in_engine(settings, search, controls) if columns.clustered else None
        first, last = ranks_read(settings, sizes, sums)
        groups, values, counts = search.read(first, last, self._margin(metric))
        values = columns.for_core(metric, values, settings)
        sample = Sample(
            values, counts, groups=groups, n_groups=sizes.size, cluster_sums=sums, is_sorted=True
        )
        return Metric(prepare(HOST, settings, [sample])[0], sizes)

    def shared_clusters(self) -> int:
        labelled = self._rows.drop_nulls([CLUSTER, *self.columns.keys])
        variants = labelled.select(CLUSTER, VARIANT).unique().group_by(CLUSTER).agg(n=nw.len())
        return int(self._collect(variants.filter(nw.col("n") > 1).select(nw.len())).item())

    def is_empty(self, column: str) -> bool:
        present = self._rows.select(known=~nw.col(column).is_null()).filter("known")
        return not len(self._collect(present.head(1)))

    def _as_numbers(self, column: str) -> nw.Expr:
        """A column in the type that it is ranked in, and null where a metric has no cluster."""
        if self.columns.is_numeric(column):
            numbers = nw.col(column).cast(self.columns.number_type(column))
        elif self.is_empty(column):  # whatever type the reader of a file took it for
            numbers = nw.lit(None, nw.Float64)
        else:
            raise not_numbers(self._rows, column, self.columns, self._collect)
        if self.columns.clustered and column != COUNT:
            numbers = nw.when(~nw.col(CLUSTER).is_null()).then(numbers)
        return numbers.alias(column)

    def _with_checked_counts(self) -> nw.LazyFrame[Any]:
        """The rows whose count is not zero, with the count as an integer."""
        rows = self._rows.with_columns(self._as_numbers(COUNT))
        reals = self._nan_to_null(rows.select(nw.col(COUNT).cast(nw.Float64)), COUNT)
        count = nw.col(COUNT)
        # Every float from 2^53 on is whole, and some engines cannot floor a far larger one.
        is_whole = count.clip(-1.0, 2.0**53).floor() == count.clip(-1.0, 2.0**53)
        summary = reals.with_columns(bad=(count.is_null() | ~is_whole).cast(nw.Int32)).select(
            least=count.min(), total=count.sum(), bad=nw.col("bad").max()
        )
        least, total, bad = (float(figure or 0) for figure in self._collect(summary).rows()[0])
        # A single count that fails as the column does, if it does.
        as_counts(np.array([least if least < 0 else np.nan if bad else total]))
        return rows.with_columns(count.cast(nw.Int64)).filter(count > 0)

    def _guess_edges(self) -> dict[str, list[Any]]:
        columns = self.columns
        chosen = [*columns.keys, *columns.metrics]
        if columns.counted:
            chosen.append(COUNT)
        head = self._collect(self._rows.select(chosen).head(pilot.ROWS))
        groups, _ = factorize(head, columns.keys)
        counts = head[COUNT].to_numpy() if columns.counted else np.ones(len(head))
        edges = {}
        for metric in columns.metrics:
            values = head[metric].fill_null(0).to_numpy().astype(self._dtype(metric))
            known = ~head[metric].is_null().to_numpy() & ~np.isnan(values) & (groups >= 0)
            edges[metric] = pilot.guess_edges(
                values[known], counts[known], groups[known], self.settings.q, self._margin(metric)
            )
        return edges

    def _find_groups(self) -> None:
        """Run the tally, and set apart the rows that lack a key."""
        keys = self.columns.keys
        found, groups = self._engine.collect_groups(self._tally().to_native(), keys)
        tally = plain(nw.from_native(found, eager_only=True))
        self._groups = nw.from_native(groups)
        n_groups = len(tally.drop_nulls(list(keys))) if keys else int(tally["events"][0] > 0)
        events = tally["events"].to_numpy()
        self.sizes, self.unlabelled = events[:n_groups], int(events[n_groups:].sum())
        tally = tally.head(n_groups)
        self.labels = tally.select(keys or "events")
        self._below = {
            metric: np.column_stack(
                [tally[f"{metric}_{i}"].to_numpy() for i in range(len(edges) + 1)]
            )
            for metric, edges in self._edges.items()
        }

    def _tally(self) -> nw.LazyFrame[Any]:
        """For each group, its events, and each metric's values below each edge and in all."""
        columns, keys = self.columns, self.columns.keys
        tests: dict[str, nw.Expr] = {}
        for metric, edges in self._edges.items():
            tests |= {f"{metric}_{i}": nw.col(metric) < edge for i, edge in enumerate(edges)}
            tests[f"{metric}_{len(edges)}"] = ~nw.col(metric).is_null()
        if columns.counted:
            terms = {name: test.cast(nw.Int64) * nw.col(COUNT) for name, test in tests.items()}
            events = nw.col(COUNT).sum()
        else:
            terms = {name: test.cast(self._engine.COUNTABLE) for name, test in tests.items()}
            events = nw.len()
        rows = self._nan_to_null(self._rows, *columns.metrics).with_columns(**terms)
        totals = [nw.col(*terms).sum(), events.alias("events")]
        query = rows.group_by(*keys).agg(totals) if keys else rows.select(totals)
        query = query.with_columns(nw.col(*terms, "events").cast(nw.Int64).fill_null(0))
        if not keys:
            return query
        # Rows that lack a key go last, so that the groups are numbered from zero.
        unlabelled = nw.any_horizontal(nw.col(*keys).is_null(), ignore_nulls=False)
        return query.with_columns(unlabelled=unlabelled).sort("unlabelled")

    def _margin(self, metric: str) -> float:
        """How far from a value the core reads the neighbouring ties, in the engine's units."""
        return 2 * float(self.settings.resolution or 0) * self.columns.ticks_per_unit(metric)

    def _dtype(self, metric: str) -> np.dtype[Any]:
        return np.dtype(str(self.columns.number_type(metric)).lower())

    def _nan_to_null(self, rows: nw.LazyFrame[Any], *names: str) -> nw.LazyFrame[Any]:
        schema = rows.collect_schema()
        floats = [name for name in names if schema[name].is_float()]
        native = self._engine.nan_to_null(rows.to_native(), floats)
        return cast("nw.LazyFrame[Any]", nw.from_native(native))

    def _collect(self, query: nw.LazyFrame[Any]) -> nw.DataFrame[Any]:
        return plain(nw.from_native(self._engine.collect(query.to_native()), eager_only=True))
