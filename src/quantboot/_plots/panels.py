"""What a picture shows, taken from a result or from the table of `compare`."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from quantboot._backends import to_host
from quantboot._extras import require
from quantboot._intervals.results import DifferenceResult, QuantileResult

_FIELDS = ("q", "estimate", "low", "high", "reliable")
_EFFECTS = {False: "treatment \N{MINUS SIGN} control", True: "lift over control"}


class Curve(NamedTuple):
    """One comparison, with an entry for each quantile."""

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
    batch = estimate.shape[0 if settings.scalar_q else 1 :]
    fields = [estimate, *result.confidence_interval, result.reliable]
    columns = np.stack([_floats(field).reshape(len(settings.q), -1) for field in fields]).T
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
    needed = ("metric", "variant", "control", "treatment", *_FIELDS)
    if table is native or not set(needed) <= set(table.columns):
        raise TypeError(
            "`result` must come from qb.quantile_diff_ci or qb.quantile_ci, or be a table from "
            f"qb.compare with the columns {', '.join(needed)}. "
            f"This {type(native).__name__} is neither."
        )
    if not len(table):
        raise ValueError("`result` has no rows to draw.")
    by = table.columns[: table.columns.index("metric")]
    rows: dict[Any, dict[tuple[Any, ...], list[int]]] = {}
    for number, (metric, *labels) in enumerate(table[:, ["metric", *by, "variant"]].rows()):
        rows.setdefault(metric, {}).setdefault(tuple(labels), []).append(number)
    figures = {name: np.asarray(table[name].to_numpy(), float) for name in needed[2:]}
    with np.errstate(all="ignore"):
        # The table does not say whether it is relative, but its estimates do.
        change = figures["treatment"] - figures["control"]
        errors = abs(np.array([change / abs(figures["control"]), change]) - figures["estimate"])
        relative = bool(np.sum(errors[0] < errors[1]) > np.sum(errors[0] > errors[1]))
    for numbers in (numbers for curves in rows.values() for numbers in curves.values()):
        points = np.nan_to_num([figures[name][numbers] for name in ("q", "estimate")])
        if np.unique(points, axis=1).shape[1] > np.unique(points[0]).size:
            raise ValueError(
                "`result` has several rows for one metric, variant and quantile. "
                "Keep the `by` columns that tell them apart, in front of `metric`."
            )
    return [
        Panel(
            [
                Curve(
                    ", ".join([str(labels[-1]), *map("{} = {}".format, by, labels)]),
                    *(figures[name][numbers] for name in _FIELDS),
                )
                for labels, numbers in curves.items()
            ],
            _EFFECTS[relative],
            relative=relative,
            title=str(metric),
        )
        for metric, curves in rows.items()
    ]
