"""Pictures of results."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from quantboot._backends import to_host
from quantboot._extras import require
from quantboot._intervals.results import DifferenceResult, QuantileResult

_FIELDS = ("q", "estimate", "low", "high", "reliable")
_EFFECTS = {False: "treatment \N{MINUS SIGN} control", True: "lift over control"}
_MOST_NAMED = 12
_BINS = 40
_UNRELIABLE = {"marker": "x", "ms": 8, "color": "k", "ls": "none", "zorder": 3, "clip_on": False}


class _Curve(NamedTuple):
    """One comparison, with an entry for each quantile."""

    name: str
    q: NDArray[Any]
    estimate: NDArray[Any]
    low: NDArray[Any]
    high: NDArray[Any]
    reliable: NDArray[Any]


class _Panel(NamedTuple):
    curves: list[_Curve]
    quantity: str
    effect: bool = True
    relative: bool = False
    title: str = ""
    replicates: NDArray[Any] | None = None


def plot(result: Any, *, ax: Any = None) -> Any:
    """Draw a result, or the table from `compare`. Needs the ``plot`` extra.

    Several quantiles give the estimate against the quantile, with its band. A single quantile
    gives a histogram of the replicates with the interval; where there are no replicates, or
    several comparisons, it gives one interval under another. Effects get a line at zero, and
    a cross marks what is not reliable. An open side of an interval runs to the edge.

    Parameters
    ----------
    result : result or table
        What `quantile_diff_ci`, `quantile_ci` or `compare` returned. A table may be filtered.
    ax : matplotlib.axes.Axes or sequence of them, optional
        Where to draw; by default a new figure. A table needs one for each metric.

    Returns
    -------
    matplotlib.axes.Axes
        What was drawn on. For a table of several metrics, an array with one for each.

    Examples
    --------
    >>> import numpy as np
    >>> import quantboot as qb
    >>> x = np.arange(1000.0)
    >>> ax = qb.plot(qb.quantile_diff_ci(x, 1.1 * x, [0.1, 0.5, 0.9], rng=0))
    >>> ax.get_xlabel()
    'quantile'
    """
    ticker = require("matplotlib.ticker", extra="plot")
    is_result = isinstance(result, DifferenceResult | QuantileResult)
    panels = [_result_panel(result)] if is_result else _table_panels(result)
    if ax is None:
        pyplot = require("matplotlib.pyplot", extra="plot")
        size = 7, 1 + 3 * len(panels)
        _, ax = pyplot.subplots(len(panels), figsize=size, layout="constrained")
    axes = np.ravel(ax)
    if axes.size != len(panels):
        raise ValueError(
            f"`ax` must hold one Axes for each metric, {len(panels)} in all, not {axes.size}."
        )
    for axis, panel in zip(axes, panels, strict=True):
        values = _draw(axis, panel)
        if panel.relative:
            values.set_major_formatter(ticker.PercentFormatter(xmax=1))
    return axes[0] if axes.size == 1 else axes


def _result_panel(result: Any) -> _Panel:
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
        _Curve(
            f"column {', '.join(map(str, at))}" if batch else "", np.array(settings.q), *column.T
        )
        for at, column in zip(np.ndindex(batch), columns, strict=True)
    ]
    replicates = None
    if effect and estimate.size == 1 and result.bootstrap_distribution is not None:
        replicates = _floats(result.bootstrap_distribution).ravel()
    return _Panel(curves, quantity, effect, relative, replicates=replicates)


def _floats(array: Any) -> NDArray[np.float64]:
    host = to_host(array)
    return np.asarray(host / np.timedelta64(1, "s") if host.dtype.kind == "m" else host, float)


def _table_panels(native: Any) -> list[_Panel]:
    table = require("narwhals.stable.v2", extra="frames").from_native(
        native, eager_only=True, pass_through=True
    )
    needed = ("metric", "variant", "control", "treatment", *_FIELDS)
    if table is native or not set(needed) <= set(table.columns):
        raise TypeError(
            "`result` must be a result of quantboot, or a table from `compare` with the columns "
            f"{', '.join(needed)}; this {type(native).__name__} is neither."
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
        lift = (figures["treatment"] - figures["control"]) / abs(figures["control"])
        known = np.isfinite(lift) & (lift != 0) & (abs(figures["control"]) != 1)
        relative = bool(
            known.any() and np.allclose(lift[known], figures["estimate"][known], atol=0)
        )
    return [
        _Panel(
            [
                _Curve(
                    ", ".join([str(labels[-1]), *map("{} = {}".format, by, labels)]),
                    *(figures[name][numbers] for name in _FIELDS),
                )
                for labels, numbers in curves.items()
            ],
            _EFFECTS[relative],
            relative=relative,
            title=_plain(str(metric)),
        )
        for metric, curves in rows.items()
    ]


def _plain(text: str) -> str:
    """Matplotlib would read a label such as "$5 to $10" as mathematics."""
    return text.replace("$", r"\$")


def _draw(ax: Any, panel: _Panel) -> Any:
    """Draw a panel, and return the axis along which its values lie."""
    q, estimate, low, high, reliable = np.hstack([curve[1:] for curve in panel.curves])
    replicates = np.empty(0) if panel.replicates is None else panel.replicates
    shown = np.r_[estimate, low, high, replicates, [0.0] * panel.effect]
    shown = shown[np.isfinite(shown)] if np.isfinite(shown).any() else np.zeros(1)
    margin = 0.1 * (np.ptp(shown) or 1)
    edges = shown.min() - margin, shown.max() + margin
    curves = [
        curve._replace(low=np.clip(curve.low, *edges), high=np.clip(curve.high, *edges))
        for curve in panel.curves
    ]
    if np.ptp(q):
        _draw_bands(ax, curves)
        ax.set(xlabel="quantile", ylabel=panel.quantity)
        values, rule, set_limits = ax.yaxis, ax.axhline, ax.set_ylim
    else:
        if panel.replicates is None:
            _draw_intervals(ax, curves)
        else:
            _draw_replicates(ax, curves[0], replicates[np.isfinite(replicates)])
        ax.set_xlabel(f"{panel.quantity} at q = {q[0]:g}")
        values, rule, set_limits = ax.xaxis, ax.axvline, ax.set_xlim
    if panel.effect:
        rule(0, color="0.3", linewidth=0.8, zorder=1)
    if np.isinf([low, high]).any():  # end the axis where open intervals do, or they look closed
        set_limits(*edges)
    if panel.title:
        ax.set_title(panel.title)
    if not reliable.all():
        ax.plot([], [], label="unreliable", in_layout=False, **_UNRELIABLE)
    if entries := len(ax.get_legend_handles_labels()[0]):
        ax.legend(**({"loc": "upper left", "bbox_to_anchor": (1, 1)} if entries > 4 else {}))
    return values


def _draw_bands(ax: Any, curves: Sequence[_Curve]) -> None:
    for curve in curves:
        q, estimate, low, high, reliable = np.array(curve[1:])[:, np.argsort(curve.q)]
        name = _plain(curve.name) if len(curves) <= _MOST_NAMED else ""
        (line,) = ax.plot(q, estimate, marker="o", markersize=3, label=name)
        ax.fill_between(q, low, high, color=line.get_color(), alpha=0.2, linewidth=0)
        shown = np.isfinite(estimate)
        if (flagged := (reliable == 0) & shown).any():
            ax.plot(q[flagged], estimate[flagged], **_UNRELIABLE)
        if not shown.all():  # with no value to stand at, the cross goes on the axis
            ax.plot(q[~shown], 0 * q[~shown], transform=ax.get_xaxis_transform(), **_UNRELIABLE)


def _draw_intervals(ax: Any, curves: Sequence[_Curve]) -> None:
    _, estimate, low, high, reliable = np.array([curve[1:] for curve in curves])[..., 0].T
    rows, shown = np.arange(len(curves)), np.isfinite(estimate)
    ax.hlines(rows, low, high, color="C0", linewidth=2)
    ax.plot(estimate, rows, "o", color="C0")
    if (flagged := (reliable == 0) & shown).any():
        ax.plot(estimate[flagged], rows[flagged], **_UNRELIABLE)
    if not shown.all():
        ax.plot(0 * rows[~shown], rows[~shown], transform=ax.get_yaxis_transform(), **_UNRELIABLE)
    if len(curves) <= 2 * _MOST_NAMED:
        ax.set_yticks(rows, [_plain(curve.name) for curve in curves])
    ax.set_ylim(len(curves) - 0.5, -0.5)


def _draw_replicates(ax: Any, curve: _Curve, replicates: NDArray[Any]) -> None:
    distinct = np.unique(replicates)
    bins: Any = _BINS
    if distinct.size > 1 and np.ptp(distinct) <= 2 * _BINS * (step := np.diff(distinct).min()):
        bins = np.arange(distinct[0] - step / 2, distinct[-1] + step, step)  # a bar for each value
    ax.hist(replicates, bins, color="0.7", label="replicates")
    ax.set_ylabel("count")
    if np.isfinite(estimate := curve.estimate[0]):
        ax.axvspan(*curve.low, *curve.high, color="C0", alpha=0.2, linewidth=0, label="interval")
        ax.axvline(estimate, color="C0", label="estimate")
        place, transform = (estimate, 0.5), ax.get_xaxis_transform()
    else:
        place, transform = (0.5, 0.5), ax.transAxes
    if not curve.reliable[0]:
        ax.plot(*place, transform=transform, **_UNRELIABLE)
