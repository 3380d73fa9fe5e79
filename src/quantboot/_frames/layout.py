"""Which groups each line of the result is made from."""

from __future__ import annotations

from collections import Counter
from typing import Any, NamedTuple

import narwhals.stable.v2 as nw
import numpy as np
from numpy.typing import NDArray

from quantboot._frames.columns import VARIANT, listing
from quantboot._frames.labels import factorize, factorize_sorted
from quantboot._frames.table import Table
from quantboot._frames.warning import warn

# A column with this many labels may be an id that was passed by mistake.
_MANY_LABELS = 1000
_TINY_GROUP = 10
_MOST_COMPARISONS = 10**8


class Layout(NamedTuple):
    """A cell is one segment, or for `compare` one variant in one segment, in that order."""

    #: The labels of the segments, and of the variants other than the control, in order.
    segments: nw.DataFrame[Any]
    variants: nw.Series[Any] | None
    #: For each arm, the group that it has in each cell, or -1 where it has no rows.
    arms: dict[str, NDArray[np.intp]]
    #: For each group, the control group of its segment, or -1.
    controls: NDArray[np.intp] | None = None

    @property
    def n_cells(self) -> int:
        return len(self.segments) * (1 if self.variants is None else len(self.variants))


def summary_layout(table: Table) -> Layout:
    """A cell for each segment."""
    segment, segments = factorize_sorted(table.labels, table.columns.segments)
    _warn_of_odd_labels(table, suspect=False)
    return Layout(segments, None, {"sample": np.argsort(segment)})


def comparison_layout(table: Table, control: Any) -> Layout:
    """A cell for every variant but the control in every segment, with rows there or not."""
    columns = table.columns
    variant, variants = factorize_sorted(table.labels, [VARIANT])
    place = _find_control(variants[VARIANT].to_list(), control, columns.names[VARIANT])
    segment, segments = factorize_sorted(table.labels, columns.segments)
    if len(segments) * len(variants) > _MOST_COMPARISONS:
        raise ValueError(
            f"There are {len(variants):,} variants in {columns.names[VARIANT]!r} to compare in "
            f"each of {len(segments):,} segments, which is too many. Is one column an id?"
        )
    group = np.full((len(segments), len(variants)), -1)
    group[segment, variant] = np.arange(segment.size)
    others = np.delete(np.arange(len(variants)), place)
    controls, treatments = group[:, place].repeat(others.size), group[:, others].ravel()

    one_sided = float(np.mean((controls < 0) | (treatments < 0))) > 0.5
    _warn_of_odd_labels(table, suspect=one_sided or len(variants) >= _MANY_LABELS)
    arms = {"control": controls, "treatment": treatments}
    return Layout(
        segments, nw.maybe_reset_index(variants[VARIANT][others]), arms, group[segment, place]
    )


def _find_control(labels: list[Any], control: Any, column: Any) -> int:
    try:
        place = None if np.ndim(control) else labels.index(control)
    except (ValueError, TypeError):  # pandas.NA is neither equal nor unequal
        place = None
    if place is None:
        raise ValueError(
            f"`control` is {control!r}, which is not in column {column!r}. "
            f"The labels there are {listing(labels)}."
        )
    if len(labels) == 1:
        raise ValueError(f"Column {column!r} holds only the control, {control!r}.")
    return place


def _warn_of_odd_labels(table: Table, suspect: bool) -> None:
    """Warn of a column that looks like an id, and of labels that look like misspellings."""
    names = table.columns.names
    labels = {key: factorize(table.labels, [key])[1][key] for key in table.columns.keys}
    if not labels:
        return
    key = max(labels, key=lambda key: len(labels[key]))
    size = np.median(table.sizes)
    if len(labels[key]) >= _MANY_LABELS and (suspect or size < _TINY_GROUP):
        warn(
            f"`{'variant' if key == VARIANT else 'by'}` column {names[key]!r} has "
            f"{len(labels[key]):,} labels, and a typical group has {size:,.0f} of the rows. "
            "If it identifies users, pass it as `cluster` instead."
        )
    for key, series in labels.items():
        if alike := _alike(series):
            warn(
                f"Column {names[key]!r} has labels that differ only in case or spaces: "
                f"{listing(alike)}. Each is a group of its own."
            )


def _alike(labels: nw.Series[Any]) -> list[str]:
    """The labels that would be the same as another, but for case and spaces."""
    if labels.dtype not in (nw.String, nw.Categorical, nw.Enum, nw.Object):
        return []
    texts = [label for label in labels.to_list() if isinstance(label, str)]
    folded = ["".join(text.casefold().split()) for text in texts]
    if len(set(folded)) == len(folded):
        return []
    times = Counter(folded)
    return [text for key, text in sorted(zip(folded, texts, strict=True)) if times[key] > 1]
