"""The design effect of every group and quantile, from sums made in the engine."""

from collections.abc import Sequence
from typing import NamedTuple

import narwhals.stable.v2 as nw
import numpy as np
from numpy.typing import NDArray

from quantboot._frames.columns import CLUSTER
from quantboot._frames.events import X, check_unchanged
from quantboot._frames.search import Search


class ClusterSums(NamedTuple):
    """A row for each group."""

    design_effect: NDArray[np.float64]
    clusters: list[int]
    squared_sizes: list[int]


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
    products = {"squared_sizes": nw.col("size") * nw.col("size")}
    for i in levels:
        products[f"square{i}"] = nw.col(f"sum{i}") * nw.col(f"sum{i}")
        products[f"cross{i}"] = nw.col(f"sum{i}") * nw.col("size")
    found = events.fetch(
        clusters.with_columns(**products)
        .group_by("parent")
        .agg(nw.exclude("parent").sum(), clusters=nw.len())
        .select(nw.all().cast(nw.Int64))
    )
    order = np.argsort(found["parent"])
    check_unchanged(search.sizes, found["size"][order])

    def exact(*names: str) -> NDArray[np.object_]:
        """Python integers, since the terms below nearly cancel."""
        return np.column_stack([found[name][order] for name in names]).astype(object)

    n, squared_sizes = exact("size"), exact("squared_sizes")
    total, nonzero, square, cross = (
        exact(*(f"{name}{i}" for i in levels)) for name in ("sum", "nonzero", "square", "cross")
    )
    # Each is n squared times a sum of squares about the mean sign.
    between = n * n * square - 2 * n * total * cross + total * total * squared_sizes
    within = n * (n * nonzero - total * total)
    effect = np.maximum((between / np.maximum(within, 1)).astype(float), 1)
    return ClusterSums(effect, found["clusters"][order].tolist(), squared_sizes.ravel().tolist())
