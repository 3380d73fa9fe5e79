"""A table that stays in its engine: collect only the ranks that will be read."""

from typing import Any, NamedTuple

import narwhals.stable.v2 as nw
import numpy as np
from numpy.typing import NDArray

from quantboot._backends import HOST
from quantboot._frames.cluster_sums import cluster_sums
from quantboot._frames.columns import CLUSTER, Columns
from quantboot._frames.engines import engine_for
from quantboot._frames.events import Events, X, check_unchanged
from quantboot._frames.labels import plain
from quantboot._frames.pilot import Pilot
from quantboot._frames.search import Search
from quantboot._frames.source import Arm
from quantboot._ranks.support import rank_window
from quantboot._samples.base import ClusterSums, Sample
from quantboot._samples.design_effect import effective_size
from quantboot._settings import Settings


class _Tally(NamedTuple):
    events: Events
    pilot: Pilot
    groups: nw.DataFrame[Any]  # keys, hash and number of rows, in the order of the hashes
    counts: NDArray[np.int64]
    unlabelled: int


class LazySource:
    """A Polars lazy frame, a DuckDB relation or a Spark data frame, with numbered columns."""

    def __init__(self, frame: nw.LazyFrame[Any], columns: Columns, settings: Settings) -> None:
        self.columns = columns
        self._q, self._z = settings.q, settings.z
        self._engine = engine_for(frame)
        self.rows = nw.from_native(self._engine.project(frame.to_native(), columns))
        self._first = self._tally(columns.metrics[0])
        self.labels = self._first.groups.select(*columns.keys)
        self.unlabelled = self._first.unlabelled

    def arms(self, metric: str) -> list[Arm]:
        tally = self._first if metric == self.columns.metrics[0] else self._tally(metric)
        hashes, rows = (tally.groups[name].to_numpy() for name in ("parent", "rows"))
        check_unchanged(self._first.groups["parent"].to_numpy(), hashes)
        sizes = tally.counts[:, -1]
        samples: list[Any] = []
        if sizes.any():
            filled = sizes > 0
            search = Search(tally.events, tally.pilot, hashes[filled], tally.counts[filled])
            samples = self._samples(search, metric)
        remaining = iter(samples)
        return [
            Arm(next(remaining) if size else None, size, total - size)
            for size, total in zip(sizes.tolist(), rows.tolist(), strict=True)
        ]

    def collect(self, query: nw.LazyFrame[Any]) -> Any:
        return plain(nw.from_native(self._engine.collect(query.to_native()), eager_only=True))

    def _samples(self, search: Search, metric: str) -> list[Any]:
        sums = cluster_sums(search, self._q) if self.columns.clustered else None
        effects = np.ones((search.sizes.size, len(self._q)))
        if sums:
            sizes = search.sizes[:, None, None]
            with HOST.context():
                effects = (sizes / effective_size(HOST, sums, sizes, self._z))[..., 0]
        windows = [
            [rank_window(size, q, effect) for q, effect in zip(self._q, row, strict=True)]
            for size, row in zip(search.sizes.tolist(), effects.tolist(), strict=True)
        ]
        known: list[Any] = [None] * search.sizes.size
        if sums:
            known = [ClusterSums(*own) for own in zip(*sums[:-1], strict=True)]
        return [
            Sample(
                self.columns.in_units(metric, x),
                counts,
                cluster_sums=own,
                max_total=int(counts.sum()),
            )
            for (x, counts), own in zip(search.counts(np.array(windows)), known, strict=True)
        ]

    def _tally(self, metric: str) -> _Tally:
        """Find the groups, and count the values of each below the pilot's pivots."""
        keys = self.columns.keys
        dtype = self.columns.number_type(metric)
        x = nw.col(metric).cast(dtype)
        if self.columns.clustered:
            x = nw.when(self.columns.present(CLUSTER)).then(x)
        rows = self.rows.with_columns(x=x)
        present = ~X.is_null()
        if dtype.is_float():
            rows = nw.from_native(self._engine.with_nan_flag(rows.to_native(), "x", "nan"))
            present &= ~nw.col("nan")
        usable = self._with_hash(rows.filter(~X.is_null(), self.columns.present(*keys)))
        # DuckDB cannot move a test on two columns into its scan. As a step of its own it sees
        # only the few rows that pass, and gathers them into full batches for the steps after.
        usable = usable.filter(~(X.cast(nw.Float64) + nw.col("parent")).is_nan())
        events = Events(usable, self._engine, np.dtype(str(dtype).lower()))
        pilot = Pilot(events, self._q)
        tests = [*(pivot > X for pivot in pilot.pivots), present]
        counted = {f"count{i}": test.cast(self._engine.COUNTABLE) for i, test in enumerate(tests)}
        names = list(counted)
        sums = (
            rows.select(*keys, **counted)
            .group_by(*keys)
            .agg(nw.col(names).sum(), rows=nw.len())
            .with_columns(nw.col(*names, "rows").cast(nw.Int64))
        )
        found = self.collect(self._with_hash(sums))
        groups = found.filter(self.columns.present(*keys)).sort("parent")
        if groups["parent"].n_unique() < len(groups):
            raise RuntimeError("Two groups share a 64-bit hash. Change the order of `by`.")
        counts = np.column_stack([groups[name].fill_null(0).to_numpy() for name in names])
        # NaN is below no pivot, unless DuckDB sees from a file's range that all numbers are.
        counts = np.minimum(counts, counts[:, -1:])
        unlabelled = int(found["rows"].to_numpy().sum() - groups["rows"].to_numpy().sum())
        return _Tally(events, pilot, groups, counts, unlabelled)

    def _with_hash(self, rows: nw.LazyFrame[Any]) -> Any:
        return nw.from_native(self._engine.with_hash(rows.to_native(), self.columns.keys, "parent"))
