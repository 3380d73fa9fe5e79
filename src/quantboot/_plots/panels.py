"""What a picture shows, taken from a result or from the table of `compare` or `summarize`."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from quantboot._backends import to_host
from quantboot._extras import require
from quantboot._intervals.printing import quantile_axis
from quantboot._intervals.results import DifferenceResult, QuantileResult

_FIELDS = ("q", "estimate", "low", "high", "reliable")
_COMPARED = {"variant", "control", "treatment"}
_EFFECTS = {False: "treatment \N{MINUS SIGN} control", True: "lift over control"}


class Curve(NamedTuple):
    """One comparison or one sample, with an entry for each quantile."""

    name: str
    q: NDArray[Any]
    estimate: NDArray[Any]
    low: NDArray[Any]
    high: NDArray[Any]
    reliable: NDArray[Any]


class Panel(NamedTuple):
    curves: list[Curve]
    quantity: str
    effect: bool = True
    relative: bool = False
    title: str = ""
    replicates: NDArray[Any] | None = None
    #: The columns whose labels make up the curves' names, where the names do not say.
    named_by: str = ""


def panels_of(result: Any) -> list[Panel]:
    is_result = isinstance(result, DifferenceResult | QuantileResult)
    return [_result_panel(result)] if is_result else _table_panels(result)


def _result_panel(result: Any) -> Panel:
    settings, effect = result._settings, isinstance(result, DifferenceResult)
    relative = effect and settings.relative
    quantity = _EFFECTS[relative] if effect else "value"
    estimate = to_host(result.estimate)
    if estimate.dtype.kind == "m":
        quantity += " (seconds)"
    fields = np.stack(
        [_floats(x) for x in (estimate, *result.confidence_interval, result.reliable)]
    )
    q_axis = quantile_axis(settings, estimate.shape, result._rebuilt)
    if q_axis is None and len(settings.q) > 1:
        raise ValueError(
            f"`result` has been through JAX, and its shape {estimate.shape} does not show which "
            f"axis holds the {len(settings.q)} quantiles. Use `axis` in place of vmap."
        )
    fields = fields[:, None] if q_axis is None else np.moveaxis(fields, q_axis + 1, 1)
    batch = fields.shape[2:]
    columns = fields.reshape(4, len(settings.q), -1).T
    curves = [
        Curve(f"column {', '.join(map(str, at))}" if batch else "", np.array(settings.q), *column.T)
        for at, column in zip(np.ndindex(batch), columns, strict=True)
    ]
    replicates = None
    if effect and estimate.size == 1 and result.bootstrap_distribution is not None:
        replicates = _floats(result.bootstrap_distribution).ravel()
    return Panel(curves, quantity, effect, relative, replicates=replicates)


def _floats(array: Any) -> NDArray[np.float64]:
    host = to_host(array)
    return np.asarray(host / np.timedelta64(1, "s") if host.dtype.kind == "m" else host, float)


def _table_panels(native: Any) -> list[Panel]:
    table = require("narwhals.stable.v2", extra="frames").from_native(
        native, eager_only=True, pass_through=True
    )
    columns = [] if table is native else table.columns
    by = columns[: columns.index("metric")] if "metric" in columns else []
    is_comparison = not _COMPARED.isdisjoint(columns[len(by) :])
    if not {"metric", *_FIELDS, *(_COMPARED if is_comparison else ())} <= set(columns):
        raise TypeError(
            "`result` must come from qb.quantile_diff_ci or qb.quantile_ci, or be a table from "
            f"qb.summarize with the columns metric, {', '.join(_FIELDS)}, or one from qb.compare "
            f"with variant, control and treatment too. This {type(native).__name__} is neither."
        )
    if not len(table):
        raise ValueError("`result` has no rows to draw.")

    figures = {name: np.asarray(table[name].to_numpy(), float) for name in _FIELDS}
    keys = [*by, "variant"] if is_comparison else by
    rows: dict[Any, dict[tuple[Any, ...], list[int]]] = {}
    for number, (metric, *labels) in enumerate(table[:, ["metric", *keys]].rows()):
        rows.setdefault(metric, {}).setdefault(tuple(labels), []).append(number)

    relative = is_comparison and _is_relative(table)
    quantity = _EFFECTS[relative] if is_comparison else "value"
    named_by = "" if is_comparison else ", ".join(map(str, by))
    panels = []
    for metric, rows_by_labels in rows.items():
        curves = []
        for labels, numbers in rows_by_labels.items():
            parts = [f"{name} = {label}" for name, label in zip(by, labels, strict=False)]
            name = ", ".join([str(labels[-1]), *parts] if is_comparison else map(str, labels))
            curves.append(Curve(name, *(figures[field][numbers] for field in _FIELDS)))
            _check_one_estimate(curves[-1])
        panels.append(Panel(curves, quantity, is_comparison, relative, str(metric), None, named_by))
    return panels


def _is_relative(table: Any) -> bool:
    """A comparison does not say whether it is relative, but its estimates do."""
    control, treatment, estimate = (
        np.asarray(table[name].to_numpy(), float) for name in ("control", "treatment", "estimate")
    )
    with np.errstate(all="ignore"):
        change = treatment - control
        as_lift, as_difference = abs(change / abs(control) - estimate), abs(change - estimate)
    return bool(np.sum(as_lift < as_difference) > np.sum(as_lift > as_difference))


def _check_one_estimate(curve: Curve) -> None:
    points = np.nan_to_num([curve.q, curve.estimate])
    if np.unique(points, axis=1).shape[1] > np.unique(curve.q).size:
        raise ValueError(
            "`result` has several rows for one metric, variant and quantile. "
            "Keep the `by` columns that tell them apart, in front of `metric`."
        )
