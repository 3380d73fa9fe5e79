"""Pair each variant with the control, and gather the results in a tidy frame."""

import math
from collections.abc import Callable
from itertools import product
from typing import Any, NamedTuple

import narwhals.stable.v2 as nw
import numpy as np

from quantboot._frames.columns import VARIANT, Columns, listing
from quantboot._frames.labels import factorize
from quantboot._frames.source import Arm, Source

_FIGURES: dict[str, Any] = {
    "q": nw.Float64,
    "n_control": nw.Int64,
    "n_treatment": nw.Int64,
    **dict.fromkeys(("control", "treatment", "estimate", "low", "high", "pvalue"), nw.Float64),
    "reliable": nw.Boolean,
}


class Comparison(NamedTuple):
    """One metric of one variant against the control, in one segment."""

    #: A number, or one for each quantile, by column. Those left out are NaN.
    figures: dict[str, Any]
    #: Why it is not reliable.
    reasons: list[str]


def check_names(columns: Columns) -> None:
    """The `by` columns keep their names in the result, where these must be free."""
    for segment in columns.segments:
        if (name := columns.names[segment]) in ("metric", VARIANT, *_FIGURES):
            raise ValueError(f"The result has its own column {name!r}: rename that `by` column.")


class Report:
    """Every variant but the control, in every segment, whether or not it has rows there."""

    def __init__(self, source: Source, control: Any) -> None:
        self._columns = columns = source.columns
        labels = source.labels
        if not len(labels):
            raise ValueError("`frame` has no rows to compare: it is empty, or they lack labels.")
        variants, variant = factorize(labels, [VARIANT], sort=True)
        self._variants = variants[VARIANT]
        self._control = _find_control(self._variants.to_list(), control, columns.names[VARIANT])
        self._segments, segment = labels.head(1), np.zeros_like(variant)
        if columns.segments:
            self._segments, segment = factorize(labels, columns.segments, sort=True)
        places = zip(segment.tolist(), variant.tolist(), strict=True)
        self._groups = {place: group for group, place in enumerate(places)}
        self._comparisons: dict[tuple[int, int, int], Comparison] = {}

    def add(self, metric: str, arms: list[Arm], compare: Callable[[Arm, Arm], Comparison]) -> None:
        """Make the comparisons of one metric."""
        arms = [*arms, Arm()]
        for segment, variant in product(range(len(self._segments)), range(len(self._variants))):
            if variant != self._control:
                pair = (arms[self._groups.get((segment, v), -1)] for v in (self._control, variant))
                place = segment, self._columns.metrics.index(metric), variant
                self._comparisons[place] = compare(*pair)

    def problems(self) -> list[str]:
        """A sentence for each comparison that has an unreliable row."""
        by = self._columns.segments
        names = [self._columns.names[column] for column in by]
        segments = self._segments.select(by).rows() if by else [()]
        variants = self._variants.to_list()
        problems = []
        for (segment, metric, variant), comparison in sorted(self._comparisons.items()):
            if comparison.reasons:
                where = [f"{n}={v!r}" for n, v in zip(names, segments[segment], strict=True)]
                where += [f"metric={self._metric(metric)!r}", f"variant={variants[variant]!r}"]
                problems.append(f"{', '.join(where)}: {' '.join(comparison.reasons)}")
        return problems

    def table(self, q: tuple[float, ...]) -> Any:
        """A row for each comparison and quantile, in the library of the labels."""
        places = sorted(self._comparisons)
        segment, metric, variant = np.repeat(places, len(q), axis=0).T
        figures = [self._comparisons[place].figures | {"q": q} for place in places]
        backend = self._segments.implementation
        series = [
            nw.new_series("metric", list(map(self._metric, metric)), nw.String, backend=backend),
            nw.maybe_reset_index(self._variants[variant]),
        ]
        for name, dtype in _FIGURES.items():
            parts = [np.broadcast_to(row.get(name, math.nan), len(q)) for row in figures]
            series.append(nw.new_series(name, np.concatenate(parts), dtype, backend=backend))
        by = self._columns.segments
        table = nw.maybe_reset_index(self._segments[segment]).with_columns(series)
        table = table.select(*by, "metric", VARIANT, *_FIGURES)
        return table.rename({column: self._columns.names[column] for column in by}).to_native()

    def _metric(self, number: int) -> str:
        return str(self._columns.names[self._columns.metrics[number]])


def _find_control(labels: list[Any], control: Any, column: Any) -> int:
    if np.ndim(control) or control not in labels:
        raise ValueError(
            f"`control` is {control!r}, which is not in column {column!r}. "
            f"The labels there are {listing(labels)}."
        )
    if len(labels) == 1:
        raise ValueError(f"Column {column!r} holds only the control, {control!r}.")
    return labels.index(control)
