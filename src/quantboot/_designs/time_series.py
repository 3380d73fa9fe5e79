"""Values in order of time, where neighbours are alike: one long run, or a production metric.

The series is cut into eight long periods, which are taken to be independent. This is the method of
batch means, applied to the scores. So few periods need no tuning, whereas a length that is chosen
from the data is chosen too short just when it matters.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self

import numpy as np

from quantboot._backends import HOST, Backend, elementwise
from quantboot._designs import Design, DesignedContainer, size_for_effect, t_over_z
from quantboot._designs.counting import N_STRETCHES
from quantboot._designs.scores import Scores, Stretches
from quantboot._ranks.level import Level
from quantboot._settings import Settings
from quantboot._sources.arrays import ArraySample, inner_sample
from quantboot._sources.containers import as_times
from quantboot._types import Array, ArrayLike, Size

_N_PERIODS = 8
# Ties in time can leave stretches empty. With fewer than this many in use, drift cannot be seen.
_MIN_STRETCHES = 16
# This F ratio is reached where the periods explain 35% of the variance of all 64 stretches.
_DRIFT_RATIO = 4.3
# A first stretch that lies this many standard deviations from the later ones is a warm-up.
_WARM_UP_DEVIATIONS = 6


class TimeSeries(DesignedContainer):
    """One long run or a production metric, in which values that are close in time are alike.

    The estimate is that of the plain values. The interval is widened by how much the quantile
    varies between eight consecutive periods, so there is no block length to choose. `reliable` is
    False for a series that warms up or drifts, or has fewer than 64 values.

    Parameters
    ----------
    values : array_like
        The observations.
    times : array_like, optional
        The time of each: numbers, or on NumPy also datetimes or durations. They may be unsorted
        and tied, and have gaps, as only their order is used. They have the shape of `values`, or
        are 1-D and serve every column. A value whose time is missing counts as NaN. By default
        the values are in order already.

    Notes
    -----
    One run cannot show how much runs differ. To compare two builds, repeat each and use `Runs`.
    The methods supported are ``"binomial"`` and ``"order-statistic"``, without ``simultaneous``,
    ``paired`` or ``sequential_size``.

    Examples
    --------
    >>> import numpy as np, quantboot as qb
    >>> in_spells = np.random.default_rng(0).normal(100, 10, 500).repeat(20)
    >>> print(np.round(qb.quantile_ci(in_spells).confidence_interval, 1))
    [99.2 99.8]
    >>> print(np.round(qb.quantile_ci(qb.TimeSeries(in_spells)).confidence_interval, 1))
    [ 98.1 100.8]
    """

    _arrays = ("values", "times")

    def __init__(self, values: ArrayLike, times: ArrayLike | None = None) -> None:
        self.values = values
        self.times: Any = times

    def _design(self) -> Design:
        return Periods()

    def _sample(self, name: str) -> tuple[Backend, ArraySample]:
        given = {} if self.times is None else {"times": self.times}
        backend, values = inner_sample(self, name, given)
        sample = SeriesSample(**vars(values))
        if self.times is None:
            return backend, sample
        if backend is HOST:
            return backend, sample.with_label("times", *as_times(self.times, "times"))
        return backend, sample.with_label("times", backend.asarray(self.times, "times"))


@dataclass(eq=False, kw_only=True)
class SeriesSample(ArraySample):
    """A bare array whose order matters."""

    def observations_last(self, backend: Backend, axis: int | None, keep_order: bool) -> Self:
        sample = super().observations_last(backend, axis, keep_order=True)
        xp, times = backend.xp, sample.labels.get("times")
        if backend is HOST or times is None or not backend.is_float(times):
            return sample
        # Only NumPy's samples have flags for nulls. Elsewhere the value itself becomes NaN.
        values = sample.values if backend.is_float(sample.values) else backend.reals(sample.values)
        is_missing = xp.isnan(times)
        labels = {"times": xp.where(is_missing, math.inf, times)}
        return replace(sample, values=xp.where(is_missing, math.nan, values), labels=labels)


@dataclass(frozen=True)
class Periods(Design):
    """The series forgets its past in much less than an eighth of its length."""

    unsupported: ClassVar[dict[str, str]] = {
        "paired=True": "If both arms served the same requests, pair them as clusters, with a "
        "minute or so of time as each id.",
        "sequential_size": "Its periods would change with every look, so fix the length of the "
        "run beforehand.",
    }

    def effective_size(self, backend: Backend, settings: Settings, scores: Scores, n: Size) -> Size:
        xp, stretches = backend.xp, scores.stretches()
        sizes, totals = (xp.sum(_by_period(backend, x), axis=-1) for x in stretches[:2])
        shares = sizes / backend.reals(n)
        # The mean score was estimated from these totals, which shrinks each square by its share.
        variance = xp.sum(totals * totals / backend.clip(1 - shares, 0.01), axis=-1, keepdims=True)
        n_periods = 1 / backend.rows.vecdot(shares, shares)
        return _effective_size(backend, n, variance, stretches.independent, n_periods, settings.z)

    def doubts(
        self, backend: Backend, settings: Settings, level: Level, scores: Scores, n: Size
    ) -> Sequence[Array]:
        stretches = scores.stretches()
        n_used = backend.rows.count(stretches.sizes > 0)
        is_short = (n_used < _MIN_STRETCHES) | (n < N_STRETCHES)
        is_unsteady = _drifts(backend, stretches, n_used) | _warms_up(backend, stretches, n_used)
        return [is_short, is_unsteady & ~is_short]

    def explain(self, settings: Settings, doubt: int, quantiles: np.ndarray) -> str:
        if doubt == 0:
            return (
                f"the series is too short. It takes {N_STRETCHES} values, spread over at least "
                f"{_MIN_STRETCHES} distinct times. Run for longer, or record finer times."
            )
        return (
            "the series warms up or drifts, so no one quantile describes it. Plot it, and leave "
            "out any warm-up. If it still wanders, run for longer, or repeat the run and use Runs."
        )


def _by_period(backend: Backend, by_stretch: Array) -> Array:
    """From ``(..., 64)`` to ``(..., 8, 8)``, with the stretches of each period last."""
    return backend.xp.reshape(by_stretch, (*by_stretch.shape[:-1], _N_PERIODS, -1))


@elementwise
def _effective_size(
    backend: Backend, n: Size, variance: Array, independent: Array, n_periods: Array, z: float
) -> Array:
    """`n` over the design effect, for an interval that reaches `z` standard errors."""
    design_effect = backend.clip(variance / independent, 1.0)
    # The variance comes from few periods, so the interval is widened as Student's t does.
    design_effect = design_effect * t_over_z(z, backend.clip(n_periods - 1, 3.0)) ** 2
    # Nothing is estimated where all values are tied.
    return size_for_effect(backend, n, backend.xp.where(independent > 0, design_effect, 1.0))


def _drifts(backend: Backend, stretches: Stretches, n_used: Array) -> Array:
    """Whether the periods differ by more than their stretches do, by analysis of variance."""
    xp = backend.xp

    def sum_of_squares(sizes: Array, totals: Array) -> Array:
        return xp.sum(totals * totals / backend.clip(sizes, 1.0), axis=-1, keepdims=True)

    between = sum_of_squares(*(xp.sum(_by_period(backend, x), axis=-1) for x in stretches[:2]))
    within = sum_of_squares(stretches.sizes, stretches.totals) - between
    ratio = between / (_N_PERIODS - 1) / (within / backend.reals(n_used - _N_PERIODS))
    # Periods that differ by no more than independent values would cannot mislead.
    matters = between / (_N_PERIODS - 1) > _variance_of_a_score(backend, stretches)
    return matters & ((ratio > _DRIFT_RATIO) | (within <= 0))


def _warms_up(backend: Backend, stretches: Stretches, n_used: Array) -> Array:
    """Whether the first stretch is unlike the later ones. A brief warm-up makes no drift."""
    xp, later = backend.xp, N_STRETCHES // _N_PERIODS
    sizes, totals = stretches.sizes[..., later:], stretches.totals[..., later:]
    mean = xp.sum(totals, axis=-1, keepdims=True) / xp.sum(sizes, axis=-1, keepdims=True)
    squares = (stretches.totals - mean * stretches.sizes) ** 2 / backend.clip(stretches.sizes, 1.0)
    usual = xp.sum(squares[..., later:], axis=-1, keepdims=True)
    usual = usual / (backend.reals(n_used) * (1 - 1 / _N_PERIODS))
    usual = xp.maximum(usual, _variance_of_a_score(backend, stretches))
    return squares[..., :1] > _WARM_UP_DEVIATIONS**2 * usual


def _variance_of_a_score(backend: Backend, stretches: Stretches) -> Array:
    return stretches.independent / backend.xp.sum(stretches.sizes, axis=-1, keepdims=True)
