"""Pictures of results."""

from typing import Any

import numpy as np

from quantboot._extras import require
from quantboot._plots.drawing import draw, size
from quantboot._plots.panels import panels_of


def plot(result: Any, *, ax: Any = None) -> Any:
    """Draw a result, or a table from `compare` or `summarize`. Needs the ``plot`` extra.

    Several quantiles give the estimate against the quantile, with its band, on a logit axis if
    they crowd into a tail. A single quantile gives a histogram of the replicates with the interval;
    where there are no replicates, or several rows, it gives one interval under another. Effects get
    a line at zero, and a cross marks what is not reliable. An open side runs to the edge.

    Parameters
    ----------
    result : result or table
        What `quantile_diff_ci`, `quantile_ci`, `compare` or `summarize` returned. A table may be
        filtered.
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
    panels = panels_of(result)
    if ax is None:
        pyplot = require("matplotlib.pyplot", extra="plot")
        width, height = np.max([size(panel) for panel in panels], axis=0)
        inches = width, 1 + len(panels) * height
        _, ax = pyplot.subplots(len(panels), figsize=inches, layout="constrained")
    axes = np.ravel(ax)
    if axes.size != len(panels):
        raise ValueError(
            f"`ax` must hold one Axes for each metric, {len(panels)} in all, not {axes.size}."
        )
    for axis, panel in zip(axes, panels, strict=True):
        values = draw(axis, panel)
        if panel.relative:
            values.set_major_formatter(ticker.PercentFormatter(xmax=1))
    return axes[0] if axes.size == 1 else axes
