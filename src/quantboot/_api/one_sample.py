"""One sample."""

from typing import Any

from quantboot import _core
from quantboot._api import call, options
from quantboot._intervals.results import ConfidenceInterval, QuantileResult
from quantboot._types import Array


def quantile_ci(
    x: Any,
    q: Any = 0.5,
    *,
    confidence_level: float = 0.95,
    alternative: options.Alternative = "two-sided",
    method: options.OneSampleMethod = "order-statistic",
    axis: int | None = 0,
    nan_policy: options.NanPolicy = "propagate",
    resolution: Any = None,
    sequential_size: int | None = None,
) -> QuantileResult:
    """A confidence interval for a quantile, between two order statistics. It is not random.

    Parameters
    ----------
    x : array_like, Sorted, Counts, Histogram, Grouped or Clustered
        The sample.
    q : float or 1-D sequence of floats
        The quantiles, each strictly between 0 and 1.
    confidence_level : float
        Strictly between 0 and 1.
    alternative : {"two-sided", "less", "greater"}
        ``"less"`` gives only an upper bound, and ``"greater"`` only a lower one.
    method : {"order-statistic", "binomial", "poisson"}
        ``"order-statistic"`` covers at least as often as the level says, for any distribution.
        The others bound the bootstrap's percentile interval, by that distribution of its ranks.
    axis : int or None
        The axis of observations. None flattens.
    nan_policy : {"propagate", "omit", "raise"}
        Whether NaN makes its column's result NaN, is left out, or raises `ValueError`.
    resolution : float or timedelta, optional
        The step to which the values were rounded, such as 1 for whole milliseconds. Each tie is
        then read as if spread evenly over its step. Do not use it for truly discrete values.
    sequential_size : int, optional
        Makes the interval hold however often you look and whenever you stop. It is the size at
        which the interval is tightest. Fix it before the first look. The guarantee is exact for the
        default method on independent values, and otherwise holds in large samples.

    Returns
    -------
    result
        With `estimate`, `confidence_interval` (`low` and `high`) and `reliable`, each of shape
        ``(*q.shape, *batch)``. A bound that the sample is too small to give is infinite.

    Warns
    -----
    UnreliableIntervalWarning
        Where `reliable` is False.

    Examples
    --------
    >>> import quantboot as qb
    >>> qb.quantile_ci(range(1, 21))
    Quantile, 95% interval (order-statistic)
      q  estimate  low  high  reliable
    0.5      10.5    6    15      True
    """
    settings = options.basic_settings(q, method, options.OneSampleMethod, nan_policy, resolution)
    settings = options.with_interval(settings, confidence_level, alternative, sequential_size)
    fields, reasons = call.run(_core.one_sample, settings, {"x": x}, axis)
    call.warn(reasons)
    interval = ConfidenceInterval(fields.pop("low"), fields.pop("high"))
    return QuantileResult(confidence_interval=interval, _settings=settings, **fields)


def bootstrap_quantiles(
    x: Any,
    q: Any,
    *,
    method: options.Method = "multinomial",
    n_resamples: int = 10_000,
    axis: int | None = 0,
    nan_policy: options.NanPolicy = "propagate",
    rng: Any = None,
    resolution: Any = None,
) -> Array:
    """Bootstrap replicates of several quantiles, as if each came from one resample.

    Use them to bootstrap any function of quantiles, such as an interquartile range.

    Parameters
    ----------
    x : array_like, Sorted, Counts, Histogram or Grouped
        The sample.
    q : float or 1-D sequence of floats
        The quantiles, each strictly between 0 and 1.
    method : {"multinomial", "poisson", "binomial"}
        The first two have exactly the joint distribution of their bootstrap. ``"binomial"`` joins
        the quantiles by their large-sample correlation.
    n_resamples : int
        The number of replicates, at most 20,000,000 over all quantiles.
    axis : int or None
        The axis of observations. None flattens.
    nan_policy : {"propagate", "omit", "raise"}
        Whether NaN makes its column's replicates NaN, is left out, or raises `ValueError`.
    rng : None, int, or the backend's generator or key
        The source of randomness. Under ``jit`` it cannot be None.
    resolution : float or timedelta, optional
        The step to which the values were rounded, such as 1 for whole milliseconds. Each tie is
        then read as if spread evenly over its step. Do not use it for truly discrete values.

    Returns
    -------
    array
        Of shape ``(*q.shape, *batch, n_resamples)``.

    Examples
    --------
    >>> import numpy as np, quantboot as qb
    >>> lower, upper = qb.bootstrap_quantiles(np.arange(1001), [0.25, 0.75], rng=0)
    >>> print(round(np.std(upper - lower)))
    16
    """
    settings = options.basic_settings(q, method, options.Method, nan_policy, resolution)
    count = options.whole_number("n_resamples", n_resamples)
    settings = settings._replace(n_resamples=count, simultaneous=True, keep_distribution=True)
    fields, _ = call.run(_core.one_sample_replicates, settings, {"x": x}, axis, rng)
    return fields["bootstrap_distribution"]
