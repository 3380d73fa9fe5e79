"""One metric of a table that stays in its engine, and the means to query it."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np
from numpy.typing import NDArray

from quantboot._frames.engines import Engine

Table = Mapping[str, NDArray[Any]]

#: The metric.
X = nw.col("x")


@dataclass(frozen=True)
class Events:
    """The rows that have a value `x` and a group, whose hash is `parent`, with any `cluster`."""

    rows: nw.LazyFrame[Any]
    engine: Engine
    dtype: np.dtype[Any]

    @property
    def extremes(self) -> tuple[Any, Any]:
        """The least and greatest value of the type."""
        if self.dtype.kind == "f":
            return -np.inf, np.inf
        return np.iinfo(self.dtype).min, np.iinfo(self.dtype).max

    def join(self, rows: nw.LazyFrame[Any], table: Table, *on: str) -> nw.LazyFrame[Any]:
        """Keep the `rows` that match a row of `table`, and give them its columns."""
        uploaded = nw.from_native(self.engine.upload(self.rows.to_native(), table))
        return rows.join(uploaded, on=list(on))

    def fetch(self, query: nw.LazyFrame[Any]) -> Table:
        """Run a query whose result is all numbers."""
        found = nw.from_native(self.engine.collect(query.to_native()), eager_only=True)
        return {name: found[name].to_numpy() for name in found.columns}


def loosened(low: Any, high: Any) -> tuple[Any, Any]:
    """Widen a range a little: a metric summed in parallel has other last digits in each query."""
    if isinstance(low, int):
        return low, high
    return low - abs(low) * 1e-12, high + abs(high) * 1e-12


def check_unchanged(expected: NDArray[Any], found: NDArray[Any]) -> None:
    """Fail if two queries disagree on how many rows there are."""
    if not np.array_equal(expected, found):
        raise RuntimeError(
            "`frame` gave different rows to two queries. `compare` reads a lazy frame several "
            "times, so it must not change meanwhile, be random, or be a stream that can be read "
            "only once. Write it to a table or a file first, or collect it."
        )
