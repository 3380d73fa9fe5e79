"""How large an experiment must be."""

import math
from numbers import Real
from typing import Any

import numpy as np

from quantboot._api import call, options
from quantboot._api.labels import check_units
from quantboot._backends import HOST, backend_for, to_host
from quantboot._intervals.diagnostics import MAX_INTERPOLATION_ERROR, MIN_CLUSTERS
from quantboot._power.equation import Experiment
from quantboot._power.pilot import read_pilot
from quantboot._power.result import PowerResult
from quantboot._ranks.level import values_needed
from quantboot._samples.conversion import as_numbers
from quantboot._samples.units import units_of
from quantboot._settings import Settings
from quantboot._types import Array, Fields

_NANOSECOND = np.timedelta64(1, "ns")


def quantile_power(
    pilot: Any,
    q: Any = 0.5,
    *,
    effect: Any = None,
    n: Any = None,
    power: Any = None,
    relative: bool = False,
    ratio: float = 1,
    confidence_level: float = 0.95,
    alternative: options.Alternative = "two-sided",
    axis: int | None = 0,
    nan_policy: options.NanPolicy = "propagate",
    resolution: Any = None,
) -> PowerResult:
    """Given two of an effect, a sample size and the power to detect it, find the third.

    It plans for one call of `quantile_diff_ci`, on independent arms that are like the pilot.

    Parameters
    ----------
    pilot : array_like, Sorted, Counts, Histogram, Grouped or Clustered
        Data like the control's, such as last week's. Its clusters carry through.
    q : float or 1-D sequence of floats
        The quantiles, each strictly between 0 and 1.
    effect : float, timedelta or array_like, optional
        The true difference in quantiles, or with `relative` the true lift.
    n : int or array_like, optional
        The size of the control. It counts values, not clusters.
    power : float or array_like, optional
        The chance that the interval excludes zero.
    relative : bool
        Whether the effect is a share of the control's quantile.
    ratio : float
        The size of the treatment over that of the control.
    confidence_level, alternative, axis, nan_policy, resolution
        As in `quantile_diff_ci`.

    Returns
    -------
    result
        With NumPy arrays `effect`, `n`, `power` and `reliable`. The two that were given broadcast
        against each other, and their shape follows ``(*q.shape, *batch)``.

    Warns
    -----
    UnreliableIntervalWarning
        Where the pilot or the planned size is too thin for the quantile, or ties in the pilot
        leave no standard error.

    Examples
    --------
    >>> import numpy as np, quantboot as qb
    >>> qb.quantile_power(np.arange(100_000), 0.5, effect=[500, 1000], power=0.8)
    Power for a difference in quantiles, 95% test
      q  effect        n  power  reliable
    0.5     500  156,979  0.800      True
    0.5    1000   39,245  0.800      True
    """
    settings = options.basic_settings(q, "binomial", options.Method, nan_policy, resolution)
    settings = options.with_interval(settings, confidence_level, alternative)
    settings = settings._replace(relative=options.flag("relative", relative))
    if isinstance(ratio, bool) or not isinstance(ratio, Real) or not 0 < float(ratio) < math.inf:
        raise ValueError(f"ratio must be a positive number, not {ratio!r}.")
    if sum(each is None for each in (effect, n, power)) != 1:
        raise TypeError("Give exactly two of effect, n and power. The third is worked out.")

    if units_of(effect) is not None:
        if relative:
            raise TypeError(f"A relative effect is a plain number, not {effect}.")
        check_units({"pilot": pilot, "effect": effect})

    # Both tails of the pilot count, and its fields are read as plain values.
    for_pilot = settings._replace(alternative="two-sided", relative=False)
    fields, reasons = call.run(read_pilot, for_pilot, {"pilot": pilot}, axis)
    if not backend_for(fields["estimate"]).is_readable(fields["estimate"]):
        raise ValueError(
            "quantile_power reads the pilot's values, so call it outside jit and vmap."
        )
    fields = {name: to_host(array) for name, array in fields.items()}
    is_duration = fields["estimate"].dtype.kind == "m"
    effect = _checked_effect(effect, is_duration and not settings.relative, settings, n is None)
    n, power = _checked_size(n), _checked_power(power, settings)
    try:
        cases = np.broadcast_shapes(*(x.shape for x in (effect, n, power) if x is not None))
    except ValueError:
        raise ValueError("The two of effect, n and power that are given must broadcast.") from None

    batch_ndim = fields["estimate"].ndim - (not settings.scalar_q)
    fields = {
        name: _as_floats(x).reshape(x.shape + (1,) * len(cases)) for name, x in fields.items()
    }
    with np.errstate(all="ignore"):
        has_error = np.isfinite(fields["estimate"]) & (fields["standard_error"] > 0)
        deviation = np.where(has_error, fields["standard_error"] * np.sqrt(fields["n"]), np.nan)
        experiment = Experiment(settings, fields["estimate"], deviation, float(ratio))
        if power is None:
            power = experiment.power(effect, n)
        elif n is None:
            n = experiment.size(effect, power)
        else:
            effect = experiment.effect(n, power)
        effect, n, power = (np.array(x) for x in np.broadcast_arrays(effect, n, power))
        problems = _problems(for_pilot, settings.relative, fields, n * min(float(ratio), 1))

    reliable = (fields["reliable"] > 0) & np.isfinite(effect + n + power)
    for reason, applies in problems.items():
        reliable = reliable & ~applies
        if applies.any():
            reasons.append(reason)
    if not reasons and not reliable.all():
        reasons = [
            "The pilot gives no usable standard error, or no effect of that sign has this power."
        ]
    call.warn(reasons)
    if is_duration and not settings.relative:
        effect = np.where(np.isfinite(effect), effect, np.nan).round() * _NANOSECOND
    return PowerResult(
        effect=np.asarray(effect)[()],
        n=(n.astype(np.int64) if np.all(n < 2**63) else n)[()],
        power=power[()],
        reliable=np.asarray(reliable)[()],
        _settings=settings,
        _ratio=float(ratio),
        _batch_ndim=batch_ndim,
    )


def _problems(
    settings: Settings, relative: bool, pilot: Fields, smaller: Array
) -> dict[str, Array]:
    """What could be wrong with the plan, and where it is. `smaller` is the smaller arm's size."""
    needed = values_needed(settings).max(axis=1)
    needed = needed[0] if settings.scalar_q else needed.reshape(-1, *[1] * (smaller.ndim - 1))
    growth = smaller / pilot["n"]
    thin = growth * pilot["n_effective"] < needed
    if "n_clusters" in pilot:
        thin |= growth * pilot["n_clusters"] < np.maximum(needed, MIN_CLUSTERS)
    standard_error = pilot["standard_error"] * np.sqrt(2 / growth)  # of a difference
    wide = pilot.get("interpolation_error", 0) > MAX_INTERPOLATION_ERROR * standard_error
    return {
        "Ties in the pilot are too coarse to give a standard error. If the values are rounded, "
        "pass their step as `resolution`.": pilot["is_coarse"] > 0,
        "At the planned size the buckets may be too wide to trust the size of an effect. "
        "Record finer ones.": wide,
        "At the planned size the tail is too thin, or there are too few clusters, for the interval "
        "to be reliable. Plan for more, or choose a less extreme q.": thin,
        "The pilot's quantile can be zero, so a relative effect has no bound. "
        "Use relative=False.": relative & (pilot["low"] <= 0) & (pilot["high"] >= 0),
    }


def _as_floats(x: Array) -> Array:
    """Floats, in which durations count nanoseconds."""
    return np.asarray(x / _NANOSECOND if x.dtype.kind == "m" else x, np.float64)


def _as_array(name: str, value: object) -> Array:
    try:
        is_on_host = backend_for(value) is HOST
        array = as_numbers([value], name)[0][0] if is_on_host else to_host(value)
    except TypeError:
        array = np.empty((), object)
    array = np.asarray(array)
    if array.dtype.kind not in "iufm" or not array.size:
        raise TypeError(f"{name} must be a number or a sequence of some, not {value!r}.")
    if not np.isfinite(array).all():
        raise ValueError(f"{name} must be finite, not {value}.")
    return array


def _checked_effect(value: object, is_duration: bool, settings: Settings, finds_n: bool) -> Array:
    if value is None:
        return None
    array = _as_array("effect", value)
    if (array.dtype.kind == "m") != is_duration:
        kind = "a timedelta, as the pilot holds durations" if is_duration else "a number"
        raise TypeError(f"effect must be {kind}, not {value!r}.")
    effect = _as_floats(array)
    finds_rise, finds_fall = settings.sides
    if finds_n and not np.all((finds_rise & (effect > 0)) | (finds_fall & (effect < 0))):
        raise ValueError(
            f"No size can detect an effect of {value} with alternative={settings.alternative!r}."
        )
    return effect


def _checked_size(value: object) -> Array:
    if value is None:
        return None
    n = _as_array("n", value)
    if n.dtype.kind == "m" or np.any(n < 1):
        raise ValueError(f"n must be a size of at least 1, not {value}.")
    return np.round(n).astype(np.float64)


def _checked_power(value: object, settings: Settings) -> Array:
    if value is None:
        return None
    power, alpha = _as_floats(_as_array("power", value)), float(settings.alpha)
    if not np.all((alpha < power) & (power < 1)):
        raise ValueError(
            f"power must lie strictly between {alpha:g}, which no effect at all gives, and 1, "
            f"not {value}."
        )
    return power
