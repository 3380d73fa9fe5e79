"""Each segment's quantiles with their intervals, from a table of events."""

from collections.abc import Sequence
from typing import Any

from quantboot._api import options
from quantboot._extras import require


def summarize(
    frame: Any,
    *,
    value: str | Sequence[str],
    q: Any = 0.5,
    by: str | Sequence[str] | None = None,
    cluster: str | None = None,
    count: str | None = None,
    confidence_level: float = 0.95,
    alternative: options.Alternative = "two-sided",
    method: options.OneSampleMethod = "order-statistic",
    nan_policy: options.NanPolicy = "omit",
    resolution: Any = None,
    sequential_size: int | None = None,
    progress: bool = False,
) -> Any:
    """The quantiles of each metric in a table of events, with their intervals, for each segment.

    Needs the ``frames`` extra. Each row is what `quantile_ci` gives on that segment.

    Parameters
    ----------
    frame, value, q, by, count, nan_policy, resolution, progress
        As in `compare`.
    cluster : str, optional
        The unit whose events are alike, such as the user. The interval is then a large-sample
        approximation, as for `Clustered`.
    confidence_level, alternative, method, sequential_size
        As in `quantile_ci`.

    Returns
    -------
    table
        Of the type that `compare` returns. It has a row for each segment, metric and quantile,
        with the `by` columns and ``metric, q, n, estimate, low, high, reliable``.

    Warns
    -----
    UnreliableIntervalWarning
        If any row is not reliable, with the reasons.
    UserWarning
        If rows were left out, labels differ only in case or spaces, or `by` looks like an id.

    Examples
    --------
    >>> import pandas as pd
    >>> import quantboot as qb
    >>> events = pd.DataFrame({"endpoint": ["/a"] * 101 + ["/b"] * 101, "ms": range(202)})
    >>> qb.summarize(events, value="ms", by="endpoint", q=0.9)
      endpoint metric    q    n  estimate    low   high  reliable
    0       /a     ms  0.9  101      90.0   84.0   96.0      True
    1       /b     ms  0.9  101     191.0  185.0  197.0      True
    """
    require("narwhals.stable.v2", extra="frames")
    from quantboot._api.tables import analyse
    from quantboot._frames.layout import summary_layout
    from quantboot._frames.opening import open_table

    settings = options.basic_settings(q, method, options.OneSampleMethod, nan_policy, resolution)
    settings = options.with_interval(settings, confidence_level, alternative, sequential_size)
    progress = options.flag("progress", progress)
    if cluster is not None and method == "poisson":  # before any scan
        raise ValueError(
            "`cluster` does not support method='poisson', which resamples single values. "
            "Use the default method."
        )
    table = open_table(frame, settings, value=value, by=by, cluster=cluster, count=count)
    return analyse(table, summary_layout(table), None, progress)
