"""Two samples."""

import math
from typing import Any

from quantboot import _core
from quantboot._api import call, options
from quantboot._api.labels import check_units, warn_if_misaligned
from quantboot._intervals.results import ConfidenceInterval, DifferenceResult


def quantile_diff_ci(
    control: Any,
    treatment: Any,
    q: Any = 0.5,
    *,
    relative: bool = False,
    confidence_level: float = 0.95,
    alternative: options.Alternative = "two-sided",
    method: options.Method = "binomial",
    n_resamples: float = 10_000,
    simultaneous: bool = False,
    axis: int | None = 0,
    nan_policy: options.NanPolicy = "propagate",
    rng: Any = None,
    keep_distribution: bool = True,
    resolution: Any = None,
    paired: bool = False,
    sequential_size: int | None = None,
) -> DifferenceResult:
    """A bootstrap interval and p-value for a difference in quantiles, without resampling.

    Parameters
    ----------
    control, treatment : array_like, Sorted, Counts, Histogram, Grouped or Clustered
        Samples of one array library and on one device, independent unless `paired`. They may differ
        in length. Their other axes broadcast, so one control can serve many treatments.
    q : float or 1-D sequence of floats
        The quantiles, each strictly between 0 and 1.
    relative : bool
        Whether the effect is ``(treatment - control) / abs(control)`` and not the difference.
    confidence_level : float
        Strictly between 0 and 1.
    alternative : {"two-sided", "less", "greater"}
        The effect that the p-value looks for. ``"less"`` gives only an upper bound, and
        ``"greater"`` only a lower one.
    method : {"binomial", "poisson", "multinomial"}
        The distribution of a replicate's rank. ``"binomial"`` is the fastest, and is an
        approximation that thin tails show. ``"poisson"`` is exactly the Poisson bootstrap.
        ``"multinomial"`` is exactly the percentile method of `scipy.stats.bootstrap` on
        `numpy.quantile`.
    n_resamples : int or math.inf
        The number of replicates, at most 20,000,000 over all quantiles. ``math.inf`` gives
        their limit, with no randomness, for ``"binomial"`` and ``"poisson"``.
    simultaneous : bool
        Whether the intervals and p-values hold for all of `q` at once.
    axis : int or None
        The axis of observations. None flattens. A 1-D arm takes its only axis.
    nan_policy : {"propagate", "omit", "raise"}
        Whether NaN makes its column's result NaN, is left out, or raises `ValueError`.
    rng : None, int, or the backend's generator or key
        The source of randomness. No global state is used. Under ``jit`` it cannot be None.
    keep_distribution : bool
        Whether to return the replicates. In a large batch they take most of the memory.
    resolution : float or timedelta, optional
        The step to which the values were rounded, such as 1 for whole milliseconds. Each tie is
        then read as if spread evenly over its step. Do not use it for truly discrete values.
    paired : bool
        Whether the arms hold the same units. Two arrays are paired by row, and two `Clustered`
        samples by id. A unit may be missing from one arm, and then still counts in the other.
    sequential_size : int, optional
        Makes the interval and p-value hold however often you look and whenever you stop, in large
        samples. It is the size of an arm at which they are tightest. Fix it before the first look.

    Returns
    -------
    result
        With `estimate`, `confidence_interval` (`low` and `high`), `pvalue`, `standard_error`,
        `control`, `treatment` and `reliable`, each of shape ``(*q.shape, *batch)``, and
        `bootstrap_distribution`, which adds a last axis or is None.

    Warns
    -----
    UnreliableIntervalWarning
        Where `reliable` is False.

    Examples
    --------
    >>> import math, numpy as np, quantboot as qb
    >>> control = np.arange(1001)
    >>> qb.quantile_diff_ci(control, control + 40, q=0.9, n_resamples=math.inf)
    Difference in quantiles, 95% interval (binomial)
      q  control  treatment  estimate  low  high   pvalue  reliable
    0.9      900        940        40   14    66  0.00328      True
    """
    settings = options.difference_settings(
        q,
        relative=relative,
        confidence_level=confidence_level,
        alternative=alternative,
        method=method,
        n_resamples=n_resamples,
        simultaneous=simultaneous,
        nan_policy=nan_policy,
        keep_distribution=keep_distribution,
        resolution=resolution,
        paired=paired,
        sequential_size=sequential_size,
    )
    data = {"control": control, "treatment": treatment}
    check_units(data)
    # `call.run` checks the data, and then calls this, compiled and in blocks where that helps.
    algorithm = _core.exact_difference if settings.n_resamples == math.inf else _core.difference
    fields, reasons = call.run(algorithm, settings, data, axis, rng)
    warn_if_misaligned(control, treatment, axis)
    call.warn(reasons)
    fields.setdefault("bootstrap_distribution", None)
    interval = ConfidenceInterval(fields.pop("low"), fields.pop("high"))
    return DifferenceResult(confidence_interval=interval, _settings=settings, **fields)
