"""One metric of a table that stays in its engine, and the means to query it."""

from __future__ import annotations

from dataclasses import dataclass
from functools import reduce
from operator import or_
from typing import Any, TypeAlias

import narwhals.stable.v2 as nw
import numpy as np
from numpy.typing import NDArray

from quantboot._frames.columns import COUNT
from quantboot._frames.engines import Engine

#: A small table of numbers, by column.
Arrays: TypeAlias = dict[str, NDArray[Any]]

#: The metric.
X = nw.col("x")

# A scan tests a few ranges quickly. In place of more, it gets one that spans them.
_MOST_RANGES = 6


@dataclass(frozen=True)
class MetricRows:
    """The rows of a table with one metric as `x`, which may be null or NaN."""

    rows: nw.LazyFrame[Any]
    #: The key columns of each group, and its number as `group`.
    groups: nw.LazyFrame[Any]
    keys: tuple[str, ...]
    #: Whether the rows have a count.
    counted: bool
    dtype: np.dtype[Any]
    engine: Engine

    @property
    def carried(self) -> list[str]:
        """The columns that make up a value."""
        return ["x", COUNT] if self.counted else ["x"]

    def present(self) -> nw.LazyFrame[Any]:
        """The rows that have a value, each with the number of its `group`."""
        return self._with_group(self.rows)

    def between(self, lows: NDArray[Any], highs: NDArray[Any]) -> nw.LazyFrame[Any]:
        """Those rows that lie in any of these ranges, and maybe more. The scan drops the rest."""
        order = np.argsort(lows)
        lows, highs = lows[order], np.maximum.accumulate(highs[order])
        gaps = np.flatnonzero(lows[1:] > highs[:-1])
        if gaps.size >= _MOST_RANGES:
            gaps = gaps[:0]
        ranges = map(loosened, lows[np.r_[0, gaps + 1]].tolist(), highs[np.r_[gaps, -1]].tolist())
        return self._with_group(self.rows.filter(reduce(or_, (X.is_between(*r) for r in ranges))))

    def join(self, rows: nw.LazyFrame[Any], table: Arrays) -> nw.LazyFrame[Any]:
        """Keep the `rows` that match `table` in the columns they share, and add its others."""
        uploaded = nw.from_native(self.engine.upload(self.rows.to_native(), table))
        return rows.join(uploaded, on=[n for n in rows.collect_schema().names() if n in table])

    def collect(self, query: nw.LazyFrame[Any]) -> Arrays:
        """Run a query whose result is all numbers."""
        found = nw.from_native(self.engine.collect(query.to_native()), eager_only=True)
        return {name: found[name].to_numpy() for name in found.columns}

    def _with_group(self, rows: nw.LazyFrame[Any]) -> nw.LazyFrame[Any]:
        if self.dtype.kind == "f":
            rows = nw.from_native(self.engine.nan_to_null(rows.to_native(), ["x"]))
        if not self.keys:
            return rows.filter(~X.is_null()).with_columns(group=nw.lit(0, nw.Int64))
        return rows.filter(~X.is_null()).join(self.groups, on=list(self.keys))


def loosened(low: Any, high: Any) -> tuple[Any, Any]:
    """Widen a range a little: a metric summed in parallel has other last digits in each query."""
    if isinstance(low, int):
        return low, high
    return low - min(abs(low), 1e308) * 1e-12, high + min(abs(high), 1e308) * 1e-12


def check_unchanged(expected: NDArray[Any], found: NDArray[Any]) -> None:
    """Fail if two queries disagree on how many rows there are."""
    if not np.array_equal(expected, found):
        raise RuntimeError(
            "`frame` gave different rows to two queries. A lazy frame is read several times, so it "
            "must not change meanwhile, be random, or be a stream that can be read only once. "
            "Write it to a table or a file first, or collect it."
        )
