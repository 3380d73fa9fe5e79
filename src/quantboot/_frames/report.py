"""The result as a tidy table, and the words for its unreliable rows."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np
from numpy.typing import NDArray

from quantboot._frames.columns import VARIANT, Columns
from quantboot._frames.layout import Layout

COMPARISON_FIGURES = (
    *("q", "n_control", "n_treatment", "control", "treatment"),
    *("estimate", "low", "high", "pvalue", "reliable"),
)
SUMMARY_FIGURES = ("q", "n", "estimate", "low", "high", "reliable")
_DTYPES: dict[str, Any] = {"b": nw.Boolean, "i": nw.Int64, "f": nw.Float64}


def check_names(columns: Columns) -> None:
    """The `by` columns keep their names in the result, where these must be free."""
    taken = (VARIANT, *COMPARISON_FIGURES) if VARIANT in columns.names else SUMMARY_FIGURES
    for segment in columns.segments:
        if (name := columns.names[segment]) in ("metric", *taken):
            raise ValueError(f"The result has its own column {name!r}: rename that `by` column.")


def in_table_order(layout: Layout, by_metric: Sequence[NDArray[Any]]) -> NDArray[Any]:
    """Each metric's ``(cells, Q)``, as one array of shape ``(segments, metrics, variants, Q)``."""
    shape = len(layout.segments), -1, by_metric[0].shape[-1]
    return np.stack([array.reshape(shape) for array in by_metric], axis=1)


def result_table(columns: Columns, layout: Layout, figures: Mapping[str, NDArray[Any]]) -> Any:
    """A row for each entry of `figures`, which are `in_table_order`, in the labels' library."""
    segment, metric, variant, _ = np.indices(figures["q"].shape).reshape(4, -1)
    backend = layout.segments.implementation
    names = [str(columns.names[column]) for column in columns.metrics]
    series = [layout.segments[column][segment] for column in columns.segments]
    series.append(nw.new_series("metric", names, nw.String, backend=backend)[metric])
    if layout.variants is not None:
        series.append(layout.variants[variant])
    for name in SUMMARY_FIGURES if layout.variants is None else COMPARISON_FIGURES:
        array = figures["n_sample" if name == "n" else name].ravel()
        series.append(nw.new_series(name, array, _DTYPES[array.dtype.kind], backend=backend))
    first, *others = map(nw.maybe_reset_index, series)
    table = first.to_frame().with_columns(others)
    return table.rename({column: columns.names[column] for column in columns.segments}).to_native()


def describe(columns: Columns, layout: Layout, segment: int, metric: int, variant: int) -> str:
    """The labels by which to find some rows of the result."""
    labels = layout.segments[[segment]]
    parts = [f"{columns.names[key]}={labels[key].to_list()[0]!r}" for key in columns.segments]
    parts.append(f"metric={str(columns.names[columns.metrics[metric]])!r}")
    if layout.variants is not None:
        parts.append(f"variant={layout.variants[[variant]].to_list()[0]!r}")
    return ", ".join(parts)
