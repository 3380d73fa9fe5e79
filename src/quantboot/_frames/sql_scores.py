"""The scores of a table that stays in its engine. `_designs/scores.py` defines them.

One query counts each cluster's values on either side of its group's estimate, turns the counts
into the cluster's score v, and sums powers of v by group. For a series it counts by time, and
then totals the times of each stretch.
"""

from __future__ import annotations

from typing import Any, Self

import narwhals.stable.v2 as nw
import numpy as np

from quantboot._backends import HOST
from quantboot._designs.counting import N_STRETCHES, UnitCounts
from quantboot._designs.scores import (
    NO_CLUSTERS,
    Centring,
    Products,
    Scores,
    ScoreSums,
    Stretches,
    centring,
    score_stretches,
)
from quantboot._frames.columns import CLUSTER, COUNT, TIME
from quantboot._frames.engines import Arrays, X, check_unchanged
from quantboot._frames.narrowing import Search
from quantboot._ranks import estimate_ranks
from quantboot._settings import Settings
from quantboot._types import Array


class SqlScores(Scores):
    """A cluster that has values in several groups counts as one unit in each."""

    def __init__(self, settings: Settings, search: Search, controls: np.ndarray | None) -> None:
        """For pairs, `controls` has the control group of each group's segment, or -1."""
        super().__init__()
        self._settings, self._search, self._controls = settings, search, controls

    def products(self, control: Self) -> Products:
        between = self.sums().between
        return Products(self._cross, between[self._controls], between)

    def _compute_sums(self) -> ScoreSums:
        search, settings = self._search, self._settings
        if CLUSTER not in search.rows.rows.collect_schema():
            raise NotImplementedError(NO_CLUSTERS)
        n = np.maximum(search.sizes, 1)[:, None, None]
        ranks, spread_rank = self._estimate_ranks()
        limits, n_above, n_below = _read_limits(search, ranks)
        whole = centring(HOST, n.astype(float), n_above, n_below, spread_rank)
        clusters = _scored(search, _totals(search, limits, CLUSTER), whole)
        found = search.rows.collect(self._sum_by_group(clusters))

        def column(name: str) -> np.ndarray:
            """With shape ``(groups, 1, 1)``. A group with no values has no row, and gets zero."""
            array = np.zeros((n.size, 1, 1), found[name].dtype)
            array[found["group"], 0, 0] = found[name]
            return array

        def columns(name: str) -> np.ndarray:
            return np.concatenate([column(f"{name}{i}") for i in range(len(settings.q))], axis=1)

        check_unchanged(search.sizes, column("size").ravel())
        if self._controls is not None:
            self._cross = columns("cross")
        between = columns("square")
        return ScoreSums(
            between=between,
            between_per_value=columns("per_value"),
            concentration=columns("fourth") / between**2,
            independent=whole.independent,
            n_units=column("clusters"),
            squared_sizes=column("squared_size"),
        )

    def _compute_stretches(self) -> Stretches:
        search, each_q = self._search, range(len(self._settings.q))
        ranks, spread_rank = self._estimate_ranks()
        by_time = _totals(search, _read_limits(search, ranks)[0], TIME)
        names = ["size", *(f"{side}{i}" for side in ("above", "below") for i in each_q)]
        by_stretch = _with_stretch(search, by_time).group_by("group", "stretch")
        totals = by_stretch.agg(nw.col(*names).sum()).with_columns(nw.col(*names).cast(nw.Int64))
        found = search.rows.collect(totals)

        counts = np.zeros((search.sizes.size, len(names), N_STRETCHES), np.int64)
        stretches = found["stretch"].clip(0, N_STRETCHES - 1)
        counts[found["group"], :, stretches] = np.column_stack([found[name] for name in names])
        check_unchanged(search.sizes, counts[:, 0].sum(axis=-1))
        above, below = np.split(counts[:, 1:], 2, axis=1)
        return score_stretches(HOST, UnitCounts(counts[:, :1], above, below), spread_rank)

    def _estimate_ranks(self) -> tuple[Array, Array | None]:
        """The two ranks beside each estimate, and under `resolution` the lower one by itself."""
        n = np.maximum(self._search.sizes, 1)[:, None, None]
        ranks, _ = estimate_ranks(HOST, self._settings.q, n)
        return ranks, None if self._settings.resolution is None else ranks[..., :1]

    def _sum_by_group(self, clusters: nw.LazyFrame[Any]) -> nw.LazyFrame[Any]:
        each_q, size = range(len(self._settings.q)), nw.col("size").cast(nw.Float64)
        terms = {"squared_size": size * size}
        for i in each_q:
            square = nw.col(f"v{i}") * nw.col(f"v{i}")
            terms[f"square{i}"] = square
            terms[f"per_value{i}"] = square / size
            terms[f"fourth{i}"] = square * square
        if self._controls is not None:
            controls = {"group": np.arange(self._controls.size), "control": self._controls}
            is_control = (nw.col("group") == nw.col("control")).cast(nw.Int32)
            in_control = {f"c{i}": nw.col(f"v{i}") * is_control for i in each_q}
            clusters = self._search.rows.join(clusters, controls).with_columns(**in_control)
            for i in each_q:
                # The window hands each cluster's v in the control to its other variants.
                partner = nw.col(f"c{i}").sum().over("control", CLUSTER)
                terms[f"cross{i}"] = nw.col(f"v{i}") * partner
        by_group = clusters.select("group", "size", **terms).group_by("group")
        sums = by_group.agg(nw.col("size", *terms).sum(), clusters=nw.len())
        return sums.with_columns(nw.col("size").cast(nw.Int64))


def _read_limits(search: Search, ranks: Array) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The values at each pair of `ranks`, and how many lie above the first and below the second."""
    bins = search.read(np.arange(search.sizes.size)[:, None], ranks[..., 0], ranks[..., 1])
    last_ranks, stops = np.cumsum(bins.size), np.cumsum(search.sizes)[:, None, None]
    starts = stops - search.sizes[:, None, None]
    places = np.minimum(np.searchsorted(last_ranks, starts + ranks), last_ranks.size - 1)
    n_above = stops - last_ranks[places[..., :1]]
    n_below = (last_ranks - bins.size)[places[..., 1:]] - starts
    return bins.low[places], n_above.astype(float), n_below.astype(float)


def _totals(search: Search, limits: np.ndarray, label: str) -> nw.LazyFrame[Any]:
    """A row for each `label` in each group, with its size and its values above and below."""
    rows, table = search.rows, {"group": np.arange(search.sizes.size)}
    weight = nw.col(COUNT) if rows.counted else nw.lit(1, nw.Int64)
    terms = {"size": weight}
    for i in range(limits.shape[1]):
        table[f"lower{i}"], table[f"upper{i}"] = limits[:, i].T
        terms[f"above{i}"] = (nw.col(f"lower{i}") < X).cast(nw.Int64) * weight
        terms[f"below{i}"] = (nw.col(f"upper{i}") > X).cast(nw.Int64) * weight
    values = rows.join(rows.present(), table).select("group", label, **terms)
    return values.group_by("group", label).agg(nw.col(*terms).sum())


def _with_stretch(search: Search, by_time: nw.LazyFrame[Any]) -> nw.LazyFrame[Any]:
    """Give each time its stretch, as `stretch_of` does for arrays."""
    length, longer = np.divmod(search.sizes, N_STRETCHES)
    table = {"group": np.arange(length.size), "length": length, "longer": longer}
    rows = by_time.with_columns(through=nw.col("size").cum_sum().over("group", order_by=TIME))
    rows = search.rows.join(rows, table)
    n_earlier = (nw.col("through") - nw.col("size")).cast(nw.Int64)
    among_longer = n_earlier // (nw.col("length") + 1)
    among_shorter = (n_earlier - nw.col("longer")) // nw.col("length").clip(1)
    return rows.with_columns(stretch=nw.max_horizontal(among_longer, among_shorter).cast(nw.Int64))


def _scored(search: Search, totals: nw.LazyFrame[Any], whole: Centring) -> nw.LazyFrame[Any]:
    """The `totals` with each cluster's score, as ``v0``, ``v1`` and so on."""
    table: Arrays = {"group": np.arange(search.sizes.size), "n": search.sizes.astype(float)}
    tied, means = np.broadcast_arrays(whole.tied, whole.mean)
    size, n = nw.col("size").cast(nw.Float64), nw.col("n")
    scores = {}
    for i in range(tied.shape[1]):
        table[f"tied{i}"], table[f"mean{i}"] = tied[:, i, 0], means[:, i, 0]
        above, below, tie, mean = (
            nw.col(f"{name}{i}").cast(nw.Float64) for name in ("above", "below", "tied", "mean")
        )
        total = (1 - tie) * above - (1 + tie) * below + (tie - mean) * size
        scores[f"v{i}"] = total * (n / (n - size).clip(1.0))
    return search.rows.join(totals, table).with_columns(**scores)
