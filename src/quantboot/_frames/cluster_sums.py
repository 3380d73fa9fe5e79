"""The design effect of every group and quantile, from sums made in the engine."""

from collections.abc import Sequence

import narwhals.stable.v2 as nw
import numpy as np

from quantboot._frames.columns import CLUSTER
from quantboot._frames.events import X, check_unchanged
from quantboot._frames.search import Search
from quantboot._samples.base import ClusterSums


def cluster_sums(search: Search, q: Sequence[float]) -> ClusterSums:
    """Sum, for each cluster and then each group, the sign of each value against each quantile."""
    events, levels = search.events, range(len(q))
    last = search.sizes[:, None] - 1
    below = np.floor(np.array(q) * last).astype(np.int64)
    pivots = search.values_at(np.hstack([below, np.minimum(below + 1, last)]) + 1)
    table = {"parent": search.hashes}
    for i in levels:
        table |= {f"lower{i}": pivots[:, i], f"upper{i}": pivots[:, len(q) + i]}

    signs = {
        f"sum{i}": (nw.col(f"lower{i}") < X).cast(nw.Int64)
        - (nw.col(f"upper{i}") > X).cast(nw.Int64)
        for i in levels
    }
    rows = events.rows.select("x", "parent", CLUSTER)
    clusters = (
        events.join(rows, table, "parent")
        .select("parent", CLUSTER, **signs)
        .with_columns(**{f"nonzero{i}": nw.col(f"sum{i}").abs() for i in levels})
        .group_by("parent", CLUSTER)
        .agg(nw.col(*signs, *(f"nonzero{i}" for i in levels)).sum(), size=nw.len())
        .drop(CLUSTER)
        .with_columns(nw.all().cast(nw.Int64))
    )
    n, size = nw.col("size").sum().over("parent"), nw.col("size").cast(nw.Float64)
    clusters = clusters.with_columns(
        n=n, **{f"total{i}": nw.col(f"sum{i}").sum().over("parent") for i in levels}
    )
    n, products = nw.col("n").cast(nw.Float64), {"squared_sizes": size * size}
    for i in levels:
        centred = nw.col(f"sum{i}") - nw.col(f"total{i}") / n * size
        score = centred * n / (n - size).clip(1.0)
        products |= {f"square{i}": score**2, f"fourth{i}": score**4}
    found = events.fetch(
        clusters.with_columns(**products)
        .group_by("parent")
        .agg(nw.exclude("parent").sum(), clusters=nw.len())
        .with_columns(nw.exclude("parent").cast(nw.Float64))
    )
    order = np.argsort(found["parent"])
    check_unchanged(search.sizes, found["size"][order])
    sizes, n_clusters, squared_sizes = (
        found[name][order, None, None] for name in ("size", "clusters", "squared_sizes")
    )
    total, nonzero, square, fourth = (
        np.column_stack([found[f"{name}{i}"][order] for i in levels])[..., None]
        for name in ("sum", "nonzero", "square", "fourth")
    )
    concentration = fourth / np.where(square > 0, square, np.nan) ** 2
    return ClusterSums(square, concentration, nonzero - total**2 / sizes, n_clusters, squared_sizes)
