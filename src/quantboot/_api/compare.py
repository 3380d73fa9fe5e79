"""Each variant of an experiment against its control, from a table of events."""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from functools import partial
from typing import TYPE_CHECKING, Any

from quantboot._api.difference import difference
from quantboot._api.options import difference_settings
from quantboot._extras import require
from quantboot._intervals.results import UnreliableIntervalWarning
from quantboot._settings import Settings

if TYPE_CHECKING:
    from quantboot._frames.report import Comparison
    from quantboot._frames.source import Arm

_MOST_PROBLEMS = 5


def compare(
    frame: Any,
    *,
    value: str | Sequence[str],
    variant: str,
    control: Any,
    q: Any = 0.5,
    by: str | Sequence[str] | None = None,
    cluster: str | None = None,
    relative: bool = False,
    confidence_level: float = 0.95,
    alternative: str = "two-sided",
    method: str = "binomial",
    n_resamples: float = 10_000,
    simultaneous: bool = False,
    nan_policy: str = "omit",
    rng: Any = None,
) -> Any:
    """Compare the quantiles of each variant in a table of events with the control's.

    Needs the ``frames`` extra.

    Parameters
    ----------
    frame : table
        One row for each event: a pandas, Polars or PyArrow table, or a Polars lazy frame, DuckDB
        relation or Spark data frame. The lazy ones stay in their engine, which scans them a few
        times and hands over only the values near each quantile.
    value : str or sequence of str
        The metrics: columns of numbers, booleans or durations. Durations are reported in seconds.
    variant : str
        The column that says which variant an event belongs to.
    control : label
        The label of the control in that column.
    q : float or sequence of float, default 0.5
        The quantiles, strictly between 0 and 1.
    by : str or sequence of str, optional
        Columns that split the events into segments, each compared on its own.
    cluster : str, optional
        The unit that was randomised, such as the user, where it has several events. The interval
        is then a large-sample approximation, as for `Clustered`.
    relative, confidence_level, alternative, method, n_resamples, simultaneous
        As in `quantile_diff_ci`. A simultaneous band holds over the quantiles of one comparison,
        not over metrics, variants or segments.
    nan_policy : {"omit", "propagate", "raise"}, default "omit"
        What to do with a null or NaN in a metric or in `cluster`: leave the row out and warn,
        make the comparisons it belongs to NaN, or raise ValueError. A row with no variant or
        segment belongs to no comparison: it is left out with a warning, or raises.
    rng : int or numpy.random.Generator, optional
        With an int, each comparison is what `quantile_diff_ci` gives with that seed.

    Returns
    -------
    table
        An eager frame of the library of `frame`, or a PyArrow table for DuckDB and Spark. It has
        a row for each segment, metric, variant and quantile, with the `by` columns and ``metric,
        variant, q, n_control, n_treatment, control, treatment, estimate, low, high, pvalue,
        reliable``. Where a segment lacks the control or a variant, the row is NaN and not reliable.

    Warns
    -----
    UnreliableIntervalWarning
        If any row is not reliable, with the reasons.
    UserWarning
        If rows were left out, or a cluster appears in several variants.

    Examples
    --------
    >>> import pandas as pd
    >>> import quantboot as qb
    >>> events = pd.DataFrame({"arm": ["a"] * 101 + ["b"] * 101, "ms": range(202)})
    >>> table = qb.compare(events, value="ms", variant="arm", control="a", rng=0)
    >>> table[["metric", "variant", "q", "control", "treatment", "estimate", "reliable"]]
      metric variant    q  control  treatment  estimate  reliable
    0     ms       b  0.5     50.0      151.0     101.0      True
    """
    require("narwhals.stable.v2", extra="frames")
    from quantboot._frames.opening import open_source
    from quantboot._frames.report import Report
    from quantboot._frames.source import count_shared_clusters

    settings = difference_settings(
        q,
        relative=relative,
        confidence_level=confidence_level,
        alternative=alternative,
        method=method,
        n_resamples=n_resamples,
        simultaneous=simultaneous,
        nan_policy=nan_policy,
        keep_distribution=False,
    )
    if cluster is not None and (method != "binomial" or simultaneous):  # before any scan
        raise ValueError(
            "`cluster` serves only method='binomial', without simultaneous=True. The other methods "
            "resample single values, and clusters say nothing of how quantiles vary together."
        )
    source = open_source(frame, settings, value=value, variant=variant, by=by, cluster=cluster)
    report, columns = Report(source, control), source.columns
    left_out: list[str] = []

    def note_missing(count: int, *where: str) -> None:
        if count:
            names = " or ".join(repr(columns.names[column]) for column in where)
            left_out.append(f"{count:,} {'row' if count == 1 else 'rows'} with no {names}")
            if nan_policy == "raise":
                raise ValueError(f"`frame` has {left_out[-1]}, and nan_policy='raise'.")

    note_missing(source.unlabelled, *columns.keys)
    for metric in columns.metrics:
        arms = source.arms(metric)
        if nan_policy != "propagate":
            note_missing(sum(arm.missing for arm in arms), *columns.needed_for(metric))
        report.add(metric, arms, partial(_compare_arms, settings=settings, rng=rng))

    if left_out:
        warnings.warn(f"Left out for null or NaN: {'; '.join(left_out)}.", stacklevel=2)
    if columns.clustered and (shared := count_shared_clusters(source)):
        warnings.warn(
            f"{shared:,} of the clusters in {cluster!r} appear in several variants. The intervals "
            "treat the variants as independent, which needs each cluster to be in one.",
            stacklevel=2,
        )
    if problems := report.problems():
        lines = ["Some rows have reliable=False.", *problems[:_MOST_PROBLEMS]]
        if len(problems) > _MOST_PROBLEMS:
            lines.append(f"{len(problems) - _MOST_PROBLEMS:,} more comparisons have such rows.")
        warnings.warn("\n".join(lines), UnreliableIntervalWarning, stacklevel=2)
    return report.table(settings.q)


def _compare_arms(control: Arm, treatment: Arm, settings: Settings, rng: Any) -> Comparison:
    from quantboot._frames.report import Comparison

    figures: dict[str, Any] = {"n_control": control.size, "n_treatment": treatment.size}
    samples, gaps = {}, []
    for role, arm in (("control", control), ("treatment", treatment)):
        if arm.missing and settings.nan_policy == "propagate":
            gaps.append(f"The {role} has missing values; nan_policy='omit' leaves them out.")
        elif not arm.size:
            gaps.append(f"The {role} has no values.")
        else:
            samples[role] = arm.sample
    if gaps:
        for role, sample in samples.items():  # its own quantiles are still worth seeing
            figures[role] = difference(sample, sample, settings, rng=0)[0].control
        return Comparison(figures | {"reliable": False}, gaps)
    result, reasons = difference(control.sample, treatment.sample, settings, rng=rng)
    figures["low"], figures["high"] = result.confidence_interval
    for name in ("control", "treatment", "estimate", "pvalue", "reliable"):
        figures[name] = getattr(result, name)
    return Comparison(figures, reasons)
