"""The scores of a table that stays in its engine. `_designs/scores.py` defines them.

One query gives each row its score, totals those into each unit's score v, and sums powers of v by
group. For a series it counts by time, and then totals the times of each stretch.
"""

from __future__ import annotations

from typing import Any, Self

import narwhals.stable.v2 as nw
import numpy as np

from quantboot._backends import HOST
from quantboot._designs.counting import N_STRETCHES, UnitCounts
from quantboot._designs.scores import (
    NO_CLUSTERS,
    Products,
    Scores,
    ScoreSums,
    Stretches,
    centring,
    score_stretches,
)
from quantboot._designs.weighted_scores import (
    MAX_LEVERAGE,
    MAX_LEVERAGE_IN_STRATA,
    expected_in_tail,
    mean_signs,
    tail_spread_rank,
)
from quantboot._frames.columns import CLUSTER, COUNT, STRATUM, TIME
from quantboot._frames.engines import Arrays, X, check_unchanged, indicator
from quantboot._frames.narrowing import Search
from quantboot._ranks import estimate_ranks
from quantboot._settings import Settings
from quantboot._sources.weighted import size_of_weights
from quantboot._types import Array


class SqlScores(Scores):
    """A cluster that has values in several groups counts as one unit in each."""

    def __init__(
        self,
        settings: Settings,
        search: Search,
        controls: np.ndarray | None,
        thin_stratum: np.ndarray | None = None,
    ) -> None:
        """For pairs, `controls` has the control group of each group's segment, or -1.

        For strata, `thin_stratum` has each group's, with shape ``(groups, 1)``.
        """
        super().__init__()
        self._settings, self._search, self._controls = settings, search, controls
        self._thin_stratum = thin_stratum

    def thin_stratum(self) -> Array:
        assert self._thin_stratum is not None
        return self._thin_stratum[..., None]

    def products(self, control: Self) -> Products:
        between = self.sums().between
        return Products(self._cross, between[self._controls], between)

    def _compute_sums(self) -> ScoreSums:
        search, settings = self._search, self._settings
        if not (search.is_weighted or CLUSTER in search.rows.rows.collect_schema()):
            raise NotImplementedError(NO_CLUSTERS)
        n = np.maximum(search.sizes, 1)[:, None, None].astype(float)
        ranks, spread_rank = self._estimate_ranks()
        if search.is_weighted and spread_rank is None:
            spread_rank = tail_spread_rank(HOST, settings, n)
        limits, n_above, n_below = _read_limits(search, ranks)
        whole = centring(HOST, n, n_above, n_below, spread_rank)
        tied = np.broadcast_to(whole.tied, n_above.shape)[..., 0]

        # This table has the means that the scores are centred on, and the weight behind each.
        if self._thin_stratum is None:
            table = {"group": np.arange(n.size), "total": n.ravel()}
            means = np.broadcast_to(whole.mean, n_above.shape)[..., 0]
            most = MAX_LEVERAGE if search.is_weighted else 1 - 1 / n.ravel()
        else:
            table, means = _means_of_strata(search, limits, tied)
            most = MAX_LEVERAGE_IN_STRATA
        table["most"], groups = np.broadcast_to(most, len(means)), table["group"]
        for i in range(len(settings.q)):
            table[f"lower{i}"], table[f"upper{i}"] = limits[groups, i].T
            # A value at the estimate scores `base`. One above or below it is a step up or down.
            table[f"base{i}"] = tied[groups, i] - means[:, i]
            table[f"up{i}"], table[f"down{i}"] = 1 - tied[groups, i], 1 + tied[groups, i]
        found = search.rows.collect(self._sum_by_group(_scored(search, table, len(settings.q))))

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
        between, heavy_in_tail = columns("square"), None
        if search.is_weighted:
            sizes = column("squared_size"), column("fourth_size")
            heavy_in_tail = expected_in_tail(HOST, column("clusters"), columns("above"), *sizes)
        return ScoreSums(
            between=between,
            between_per_value=columns("per_value"),
            concentration=columns("fourth") / between**2,
            independent=whole.independent,
            n_units=column("clusters"),
            squared_sizes=column("squared_size"),
            heavy_in_tail=heavy_in_tail,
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
        n = self._search.sizes[:, None, None]
        n = np.maximum(size_of_weights(HOST, n) if self._search.is_weighted else n, 1)
        ranks, _ = estimate_ranks(HOST, self._settings.q, n)
        return ranks, None if self._settings.resolution is None else ranks[..., :1]

    def _sum_by_group(self, clusters: nw.LazyFrame[Any]) -> nw.LazyFrame[Any]:
        each_q, size = range(len(self._settings.q)), nw.col("size").cast(nw.Float64)
        terms = {"squared_size": size * size}
        if self._search.is_weighted:
            terms["fourth_size"] = size * size * size * size
            terms |= {f"above{i}": indicator(nw.col(f"v{i}") > 0).cast(nw.Float64) for i in each_q}
        for i in each_q:
            square = nw.col(f"v{i}") * nw.col(f"v{i}")
            terms[f"square{i}"] = square
            terms[f"per_value{i}"] = square / size
            terms[f"fourth{i}"] = square * square
        if self._controls is not None:
            controls = {"group": np.arange(self._controls.size), "control": self._controls}
            is_control = indicator(nw.col("group") == nw.col("control"))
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
        terms[f"above{i}"] = indicator(nw.col(f"lower{i}") < X) * weight
        terms[f"below{i}"] = indicator(nw.col(f"upper{i}") > X) * weight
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


def _means_of_strata(
    search: Search, limits: np.ndarray, tied: np.ndarray
) -> tuple[Arrays, np.ndarray]:
    """The `total` weight of each stratum of each group, and its mean sign at each quantile."""
    totals, each_q = _totals(search, limits, STRATUM), range(limits.shape[1])
    found = search.rows.collect(totals.with_columns(nw.all().cast(nw.Int64)))
    table = {"group": found["group"], STRATUM: found[STRATUM], "total": 1.0 * found["size"]}
    above, below = (np.column_stack([found[f"{x}{i}"] for i in each_q]) for x in ("above", "below"))
    means = mean_signs(HOST, table["total"][:, None], above, below, tied[found["group"]])
    return table, np.asarray(means)


def _scored(search: Search, table: Arrays, n_quantiles: int) -> nw.LazyFrame[Any]:
    """A row for each unit of each group, with its size, and its scores as ``v0`` and so on."""
    rows = search.rows
    terms = {"leverage": 1 / nw.col("total")}
    for i in range(n_quantiles):
        # Engines do arithmetic much faster than they choose between cases.
        above = indicator(nw.col(f"lower{i}") < X) * nw.col(f"up{i}")
        below = indicator(nw.col(f"upper{i}") > X) * nw.col(f"down{i}")
        terms[f"v{i}"] = nw.col(f"base{i}") + above - below
    units = rows.join(rows.present(), table).with_columns(**terms)
    if rows.counted:
        units = units.with_columns(nw.col(*terms) * nw.col(COUNT), size=nw.col(COUNT))
    if CLUSTER in rows.rows.collect_schema():
        units = units.group_by("group", "most", CLUSTER).agg(nw.col(*terms).sum(), size=rows.size)
    left = 1 - nw.min_horizontal("leverage", "most")
    return units.with_columns(nw.col(f"v{i}") / left for i in range(n_quantiles))
