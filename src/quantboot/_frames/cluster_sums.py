"""The sums over each group's clusters from which `design_effect.py` works, for every quantile.

In memory and in an engine the steps are the same: count each cluster's values on either side of
its group's estimate, turn the counts into the cluster's score v, and sum powers of v by group.
"""

from __future__ import annotations

from typing import Any

import narwhals.stable.v2 as nw
import numpy as np
from numpy.typing import NDArray

from quantboot._backends import HOST
from quantboot._frames.columns import CLUSTER, COUNT
from quantboot._frames.labels import combine, renumber
from quantboot._frames.queries import Arrays, X, check_unchanged
from quantboot._frames.search import Search
from quantboot._ranks import estimate_ranks
from quantboot._samples.arms import Arm, score_limits
from quantboot._samples.base import ClusterSums
from quantboot._samples.design_effect import Centring, centred_total, centring
from quantboot._settings import Settings
from quantboot._types import Array


def sums_in_memory(
    settings: Settings, arm: Arm, ids: NDArray[Any], controls: NDArray[np.intp] | None
) -> ClusterSums:
    """For a grouped `arm` whose values have these cluster codes. `controls` is as for `read`."""
    x, groups, counts = arm.sample.values, arm.sample.groups, arm.sample.counts
    n_groups = arm.n_groups
    # A cluster that has values in several groups counts as one cluster in each.
    bound = int(ids.max()) + 1
    cluster, examples = renumber(*combine((groups + 1, n_groups + 1), (ids, bound)))
    group, unit = groups[examples].astype(np.int64), ids[examples].astype(np.int64)

    def by_cluster(flags: Array) -> Array:
        return np.bincount(cluster, flags if counts is None else flags * counts, group.size)

    def by_group(terms: Array) -> Array:
        """From ``(Q, clusters)`` to ``(groups, Q, 1)``."""
        return np.column_stack([np.bincount(group, row, n_groups) for row in terms])[..., None]

    limits, spread_rank = score_limits(HOST, settings, arm.source, arm.n)
    sizes = by_cluster(np.ones(x.size))[None]
    above = np.array([by_cluster(x > lower[groups]) for lower in limits[..., 0].T])
    below = np.array([by_cluster(x < upper[groups]) for upper in limits[..., 1].T])

    n = by_group(sizes)
    whole = centring(HOST, n, by_group(above), by_group(below), spread_rank)
    tied, mean, own_n = (
        np.broadcast_to(each, whole.mean.shape)[group, :, 0].T for each in (*whole[:2], n)
    )
    v = centred_total(sizes, above, below, tied, mean) * (own_n / np.maximum(own_n - sizes, 1))

    cross = None
    if controls is not None:
        keys, wanted = group * bound + unit, controls[group] * bound + unit
        partner = np.minimum(np.searchsorted(keys, wanted), keys.size - 1)
        cross = by_group(v * np.where(keys[partner] == wanted, v[:, partner], 0))
    between = by_group(v**2)
    return ClusterSums(
        between=between,
        between_per_value=by_group(v**2 / sizes),
        concentration=by_group((v**2) ** 2) / between**2,
        within=whole.within,
        n_clusters=by_group(sizes > 0),
        squared_sizes=by_group(sizes**2),
        cross=cross,
    )


def sums_in_engine(
    settings: Settings, search: Search, controls: NDArray[np.intp] | None
) -> ClusterSums:
    """For the metric of a `search`, which finds the estimates. `controls` is as for `read`."""
    n = np.maximum(search.sizes, 1)[:, None, None]
    ranks, _ = estimate_ranks(HOST, settings.q, n)
    limits, n_above, n_below = _read_limits(search, ranks)
    spread_rank = None if settings.resolution is None else ranks[..., :1]
    whole = centring(HOST, n.astype(float), n_above, n_below, spread_rank)

    clusters = _scored(search, _totals(search, limits), whole)
    each_q, size = range(len(settings.q)), nw.col("size").cast(nw.Float64)
    terms = {"squared_size": size * size}
    for i in each_q:
        square = nw.col(f"v{i}") * nw.col(f"v{i}")
        terms |= {
            f"square{i}": square,
            f"per_value{i}": square / size,
            f"fourth{i}": square * square,
        }
    if controls is not None:
        clusters = search.rows.join(clusters, {"group": np.arange(n.size), "control": controls})
        is_control = (nw.col("group") == nw.col("control")).cast(nw.Int32)
        clusters = clusters.with_columns(**{f"c{i}": nw.col(f"v{i}") * is_control for i in each_q})
        for i in each_q:  # the window hands each cluster's v in the control to its other variants
            terms[f"cross{i}"] = nw.col(f"v{i}") * nw.col(f"c{i}").sum().over("control", CLUSTER)
    by_group = clusters.select("group", "size", **terms).group_by("group")
    sums = by_group.agg(nw.col("size", *terms).sum(), clusters=nw.len())
    found = search.rows.collect(sums.with_columns(nw.col("size").cast(nw.Int64)))

    def gathered(*names: str) -> Array:
        array = np.zeros((n.size, len(names), 1), found[names[0]].dtype)
        array[found["group"], :, 0] = np.column_stack([found[name] for name in names])
        return array

    check_unchanged(search.sizes, gathered("size").ravel())
    between = gathered(*(f"square{i}" for i in each_q))
    return ClusterSums(
        between=between,
        between_per_value=gathered(*(f"per_value{i}" for i in each_q)),
        concentration=gathered(*(f"fourth{i}" for i in each_q)) / between**2,
        within=whole.within,
        n_clusters=gathered("clusters"),
        squared_sizes=gathered("squared_size"),
        cross=None if controls is None else gathered(*(f"cross{i}" for i in each_q)),
    )


def _read_limits(search: Search, ranks: Array) -> tuple[Array, Array, Array]:
    """The values at each pair of `ranks`, and how many lie above the first and below the second."""
    _, values, counts = search.read(ranks[..., 0], ranks[..., 1])
    last_ranks, stops = np.cumsum(counts), np.cumsum(search.sizes)[:, None, None]
    starts = stops - search.sizes[:, None, None]
    places = np.minimum(np.searchsorted(last_ranks, starts + ranks), values.size - 1)
    n_above = stops - last_ranks[places[..., :1]]
    n_below = (last_ranks - counts)[places[..., 1:]] - starts
    return values[places], n_above.astype(float), n_below.astype(float)


def _totals(search: Search, limits: Array) -> nw.LazyFrame[Any]:
    """A row for each cluster of each group, with its size and its values above and below."""
    rows, table = search.rows, {"group": np.arange(search.sizes.size)}
    weight = nw.col(COUNT) if rows.counted else nw.lit(1, nw.Int64)
    terms = {"size": weight}
    for i in range(limits.shape[1]):
        table[f"lower{i}"], table[f"upper{i}"] = limits[:, i].T
        terms[f"above{i}"] = (nw.col(f"lower{i}") < X).cast(nw.Int64) * weight
        terms[f"below{i}"] = (nw.col(f"upper{i}") > X).cast(nw.Int64) * weight
    values = rows.join(rows.present(), table).select("group", CLUSTER, **terms)
    return values.group_by("group", CLUSTER).agg(nw.col(*terms).sum())


def _scored(search: Search, totals: nw.LazyFrame[Any], whole: Centring) -> nw.LazyFrame[Any]:
    """The `totals` with each cluster's score, as ``v0``, ``v1`` and so on."""
    table: Arrays = {"group": np.arange(search.sizes.size), "n": search.sizes.astype(float)}
    tied = np.broadcast_to(whole.tied, whole.mean.shape)
    size, n = nw.col("size").cast(nw.Float64), nw.col("n")
    scores = {}
    for i in range(tied.shape[1]):
        table[f"tied{i}"], table[f"mean{i}"] = tied[:, i, 0], whole.mean[:, i, 0]
        terms = (nw.col(f"{x}{i}").cast(nw.Float64) for x in ("above", "below", "tied", "mean"))
        scores[f"v{i}"] = centred_total(size, *terms) * (n / (n - size).clip(1.0))
    return search.rows.join(totals, table).with_columns(**scores)
