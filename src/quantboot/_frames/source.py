"""What `compare` asks of a table, wherever the table lives."""

from __future__ import annotations

from typing import Any, NamedTuple, Protocol

import narwhals.stable.v2 as nw

from quantboot._frames.columns import CLUSTER, VARIANT, Columns


class Arm(NamedTuple):
    """One metric of one variant in one segment."""

    sample: Any = None
    """What `quantile_diff_ci` takes, without the missing values. None if there are no others."""
    size: int = 0
    missing: int = 0


class Source(Protocol):
    """A table whose rows fall into groups, one for each variant in each segment."""

    columns: Columns
    rows: nw.LazyFrame[Any]
    """The rows, under the plain column names."""
    labels: nw.DataFrame[Any]
    """The key columns of each group, in no particular order."""
    unlabelled: int
    """The number of rows in no group, because a key is missing."""

    def arms(self, metric: str) -> list[Arm]:
        """One arm for each row of `labels`."""

    def collect(self, query: nw.LazyFrame[Any]) -> nw.DataFrame[Any]:
        """Run a query built on `rows`."""


def count_shared_clusters(source: Source) -> int:
    """The number of clusters that appear in more than one variant."""
    query = (
        source.rows.filter(source.columns.present(CLUSTER, *source.columns.keys))
        .group_by(CLUSTER, VARIANT)
        .agg(nw.len().alias("events"))
        .group_by(CLUSTER)
        .agg(nw.len().alias("variants"))
        .filter(nw.col("variants") > 1)
        .select(nw.len())
    )
    return int(source.collect(query).item())
