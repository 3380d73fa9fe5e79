"""Draw a panel on Matplotlib axes."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from quantboot._plots.panels import Curve, Panel

_MOST_NAMED = 12
_MOST_INSIDE = 4  # entries of a legend
# In inches, for rows that have a name each.
_LEAST_ROW_HEIGHT, _ROW_HEIGHT = 0.12, 0.22
_LETTER_WIDTH = 0.08
_MOST_ROWS = 100
_BINS = 40
_MOST_TICKS = 13
# Quantiles are crowded if two lie within this share of the axis.
_CROWDED = 0.1
_UNRELIABLE = {"marker": "x", "ms": 8, "color": "k", "ls": "none", "zorder": 3, "clip_on": False}


def _plain(text: str) -> str:
    """Matplotlib would read a label such as "$5 to $10" as mathematics."""
    return text.replace("$", r"\$")


def _as_given(q: float) -> str:
    return np.format_float_positional(q)


def size(panel: Panel) -> tuple[float, float]:
    """The width and height in inches that leave a panel room beside the names of its curves."""
    is_list = np.ptp(np.hstack([curve.q for curve in panel.curves])) == 0
    n_curves = len(panel.curves)
    names_are_outside = (
        n_curves <= _MOST_ROWS if is_list else _MOST_INSIDE <= n_curves <= _MOST_NAMED
    )
    if not names_are_outside:
        return 7, 3
    longest = min(max(len(curve.name) for curve in panel.curves), 60)
    return max(7, 6 + _LETTER_WIDTH * longest), max(3, _ROW_HEIGHT * n_curves)


def draw(ax: Any, panel: Panel) -> Any:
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
        _set_quantile_axis(ax, np.unique(q))
        ax.set(xlabel="quantile", ylabel=panel.quantity)
        values, rule, set_limits = ax.yaxis, ax.axhline, ax.set_ylim
    else:
        if panel.replicates is None:
            _draw_intervals(ax, curves)
            ax.set_ylabel(_plain(panel.named_by))
        else:
            _draw_replicates(ax, curves[0], replicates[np.isfinite(replicates)])
        ax.set_xlabel(f"{panel.quantity} at q = {_as_given(q[0])}")
        values, rule, set_limits = ax.xaxis, ax.axvline, ax.set_xlim
    if panel.effect:
        rule(0, color="0.3", linewidth=0.8, zorder=1)
    if np.isinf([low, high]).any():  # end the axis where open intervals do, or they look closed
        set_limits(*edges)
    if panel.title:
        ax.set_title(_plain(panel.title))
    if not reliable.all():
        ax.plot([], [], label="unreliable", in_layout=False, **_UNRELIABLE)
    if entries := len(ax.get_legend_handles_labels()[0]):
        outside = {"loc": "upper left", "bbox_to_anchor": (1, 1)} if entries > _MOST_INSIDE else {}
        ax.legend(title=_plain(panel.named_by) if np.ptp(q) else None, **outside)
    return values


def _draw_bands(ax: Any, curves: Sequence[Curve]) -> None:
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


def _set_quantile_axis(ax: Any, q: NDArray[Any]) -> None:
    """Use a logit axis if the rising `q` crowd into a tail, and it sets them further apart."""
    logit = np.log(q / (1 - q))
    closest, closest_as_logit = (np.diff(x).min() / np.ptp(x) for x in (q, logit))
    is_crowded = closest < _CROWDED and closest_as_logit > 1.5 * closest
    if is_crowded:
        ax.set_xscale("logit")
        ax.minorticks_off()
    elif q.size > _MOST_TICKS and np.ptp(q) > _CROWDED:
        return
    # Matplotlib's own labels would round a q such as 0.9999999 to 1.
    places = logit if is_crowded else q
    ticks = [0]
    for at in range(1, q.size):
        if places[at] - places[ticks[-1]] >= np.ptp(places) / _MOST_TICKS:
            ticks.append(at)
    ax.set_xticks(q[ticks], [_as_given(level) for level in q[ticks]])


def _draw_intervals(ax: Any, curves: Sequence[Curve]) -> None:
    _, estimate, low, high, reliable = np.array([curve[1:] for curve in curves])[..., 0].T
    rows, shown = np.arange(len(curves)), np.isfinite(estimate)
    ax.hlines(rows, low, high, color="C0", linewidth=2)
    ax.plot(estimate, rows, "o", color="C0")
    if (flagged := (reliable == 0) & shown).any():
        ax.plot(estimate[flagged], rows[flagged], **_UNRELIABLE)
    if not shown.all():
        ax.plot(0 * rows[~shown], rows[~shown], transform=ax.get_yaxis_transform(), **_UNRELIABLE)
    if len(curves) * _LEAST_ROW_HEIGHT <= ax.figure.get_figheight() * ax.get_position().height:
        ax.set_yticks(rows, [_plain(curve.name) for curve in curves])
    ax.set_ylim(len(curves) - 0.5, -0.5)


def _draw_replicates(ax: Any, curve: Curve, replicates: NDArray[Any]) -> None:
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
