"""The Poisson bootstrap by literal resampling: slow, plain, and a judge of the fast path.

These are Algorithms 1 and 2 of Schultzberg and Ankargren (2022). They run on NumPy in
O(N B) time, and share no logic with the rest of the package, so that a mistake there cannot
hide behind the same mistake here.
"""

import math
import numbers
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from fractions import Fraction
from typing import Any, Literal, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import ArrayLike, NDArray

from quantboot._extras import require
from quantboot._samples.clusters import Clustered

__all__ = ["quantile_ci", "quantile_diff_ci"]

_Floats: TypeAlias = NDArray[np.float64]
_Ints: TypeAlias = NDArray[np.int64]
_Alternative: TypeAlias = Literal["two-sided", "less", "greater"]
_NanPolicy: TypeAlias = Literal["propagate", "omit", "raise"]

_BLOCK = 2**18  # Poisson weights held at once, unless one resample alone needs more
_MAX_REPLICATES = 2**28  # 2 GiB of float64, over all quantiles and batch columns
_LEFT_OUT, _NO_ID = -2, -1  # stand in for a cluster code


class _Interval(NamedTuple):
    low: _Floats
    high: _Floats


@dataclass(frozen=True, eq=False)
class _QuantileResult:
    estimate: _Floats
    confidence_interval: _Interval
    standard_error: _Floats
    bootstrap_distribution: _Floats = field(repr=False)


@dataclass(frozen=True, eq=False)
class _DifferenceResult(_QuantileResult):
    pvalue: _Floats
    control: _Floats
    treatment: _Floats


def quantile_ci(
    x: ArrayLike | Clustered,
    q: ArrayLike = 0.5,
    *,
    confidence_level: float = 0.95,
    alternative: _Alternative = "two-sided",
    n_resamples: int = 10_000,
    axis: int | None = 0,
    nan_policy: _NanPolicy = "propagate",
    rng: int | np.random.Generator | None = None,
    progress: bool = False,
) -> _QuantileResult:
    """Bootstrap a quantile by Poisson resampling (the paper's Algorithm 1).

    Parameters
    ----------
    x : array_like or Clustered
        The sample. Masked entries are left out. The values of one cluster share one weight.
    q : float or 1-D sequence of float, default 0.5
        Quantiles, strictly between 0 and 1. All are read from the same resamples.
    confidence_level : float, default 0.95
        Strictly between 0 and 1.
    alternative : {"two-sided", "less", "greater"}, default "two-sided"
        "less" leaves the interval open below, and "greater" above.
    n_resamples : int, default 10000
        The number of resamples, B. At most 2**28 replicates are kept in all.
    axis : int or None, default 0
        The axis that holds the observations. None flattens.
    nan_policy : {"propagate", "omit", "raise"}, default "propagate"
        What a NaN value or a missing cluster id does.
    rng : int, numpy.random.Generator or None
        The source of randomness.
    progress : bool, default False
        Show a progress bar. Needs the ``progress`` extra.

    Returns
    -------
    result
        Has ``estimate``, ``confidence_interval`` (``low``, ``high``) and ``standard_error``,
        of shape ``(*q.shape, *batch)``, and ``bootstrap_distribution``, with B as a last axis.

    Notes
    -----
    A resample of size S gives its order statistic of rank q(S + 1), rounded at random and
    clamped to 1..S. Empty resamples are drawn again. The bounds are the floor((B + 1) alpha / 2)-th
    replicate from each end, or infinite if B is too small for that. Thin tails and ties are not
    flagged.

    Examples
    --------
    >>> from quantboot import reference
    >>> result = reference.quantile_ci(range(1, 22), confidence_level=0.9, rng=0)
    >>> print(result.estimate, *result.confidence_interval)
    11.0 7.0 15.0
    """
    alpha = _alpha(confidence_level, alternative)
    [(estimate, replicates)] = _bootstrap({"x": x}, q, n_resamples, axis, nan_policy, rng, progress)
    return _QuantileResult(
        estimate=estimate[()],
        confidence_interval=_interval(replicates, alpha, alternative),
        standard_error=_standard_error(replicates),
        bootstrap_distribution=replicates,
    )


def quantile_diff_ci(
    control: ArrayLike | Clustered,
    treatment: ArrayLike | Clustered,
    q: ArrayLike = 0.5,
    *,
    relative: bool = False,
    confidence_level: float = 0.95,
    alternative: _Alternative = "two-sided",
    n_resamples: int = 10_000,
    axis: int | None = 0,
    nan_policy: _NanPolicy = "propagate",
    rng: int | np.random.Generator | None = None,
    progress: bool = False,
) -> _DifferenceResult:
    """Bootstrap a difference in quantiles by Poisson resampling (the paper's Algorithm 2).

    Parameters
    ----------
    control, treatment : array_like or Clustered
        Independent samples. Their lengths may differ, and their batch axes broadcast.
    q : float or 1-D sequence of float, default 0.5
        Quantiles, strictly between 0 and 1. All are read from the same resamples.
    relative : bool, default False
        Divide treatment - control by ``abs(control)``, in the estimate and in each replicate.
    confidence_level, alternative, n_resamples, axis, nan_policy, rng, progress
        As in `quantile_ci`.

    Returns
    -------
    result
        Has the fields that `quantile_ci` gives, each arm's estimate as ``control`` and
        ``treatment``, and ``pvalue``: (1 + replicates at or beyond zero) / (B + 1) for one side.

    Examples
    --------
    >>> from quantboot import reference
    >>> result = reference.quantile_diff_ci(range(100), range(50, 150), n_resamples=999, rng=0)
    >>> print(result.estimate, result.pvalue)
    50.0 0.002
    """
    alpha = _alpha(confidence_level, alternative)
    arms = {"control": control, "treatment": treatment}
    (c, c_replicates), (t, t_replicates) = _bootstrap(
        arms, q, n_resamples, axis, nan_policy, rng, progress
    )
    replicates = _effect(c_replicates, t_replicates, relative)
    estimate = _effect(c, t, relative)
    return _DifferenceResult(
        estimate=estimate[()],
        confidence_interval=_interval(replicates, alpha, alternative),
        standard_error=_standard_error(replicates),
        bootstrap_distribution=replicates,
        pvalue=_pvalue(replicates, alternative),
        control=np.broadcast_to(c, estimate.shape)[()],
        treatment=np.broadcast_to(t, estimate.shape)[()],
    )


# Resampling


def _bootstrap(
    samples: dict[str, ArrayLike | Clustered],
    q: ArrayLike,
    n_resamples: int,
    axis: int | None,
    nan_policy: _NanPolicy,
    rng: int | np.random.Generator | None,
    progress: bool,
) -> list[tuple[_Floats, _Floats]]:
    """Give each sample's estimates and replicates, shaped to broadcast against the others."""
    levels = _quantiles(q)
    _check_choice("nan_policy", nan_policy, ("propagate", "omit", "raise"))
    arms = [_read(name, sample, axis, nan_policy) for name, sample in samples.items()]
    shapes = [values.shape[:-1] for values, _ in arms]
    try:
        batch = np.broadcast_shapes(*shapes)
    except ValueError:
        raise ValueError(f"control and treatment have batch shapes {shapes} that clash") from None
    most = _MAX_REPLICATES // max(1, len(levels) * math.prod(batch))
    whole = isinstance(n_resamples, numbers.Integral) and not isinstance(n_resamples, bool)
    if not (whole and 1 <= n_resamples <= most):
        raise ValueError(f"n_resamples must be an integer from 1 to {most}, not {n_resamples!r}")
    generator = np.random.default_rng(rng)

    results = []
    with _progress_bar(progress, n_resamples * sum(map(math.prod, shapes))) as advance:
        for (values, codes), shape in zip(arms, shapes, strict=True):
            estimates = np.full((len(levels), *shape), np.nan)
            replicates = np.full((*estimates.shape, n_resamples), np.nan)
            for index in np.ndindex(shape):
                kept = codes[index] != _LEFT_OUT
                column, clusters = values[index][kept], codes[index][kept]
                if column.size == 0 or np.isnan(column).any():
                    advance(n_resamples)
                    continue
                order = np.argsort(column, kind="stable")
                column, clusters = column[order], clusters[order]
                estimates[:, *index] = [_interpolate(column, level) for level in levels]
                positions = _resample(clusters, levels, n_resamples, generator, advance)
                replicates[:, *index] = column[positions]
            padded = (*np.shape(q), *(1,) * (len(batch) - len(shape)), *shape)
            results.append((estimates.reshape(padded), replicates.reshape(*padded, n_resamples)))
    return results


def _resample(
    clusters: _Ints,
    levels: list[Fraction],
    n_resamples: int,
    rng: np.random.Generator,
    advance: Callable[[int], object],
) -> _Ints:
    """Find where in the sorted sample each resample's quantiles stand, counting from 0."""
    distinct, clusters = np.unique(clusters, return_inverse=True)
    positions = np.empty((len(levels), n_resamples), dtype=np.int64)
    done = 0
    while done < n_resamples:
        rows = min(max(1, _BLOCK // clusters.size), n_resamples - done)
        weights = rng.poisson(1.0, (rows, distinct.size))
        weights = weights[weights.any(axis=1)]  # an empty resample has no quantile
        # With each value repeated by its weight, value i fills the ranks up to filled[i].
        filled = np.cumsum(np.take(weights, clusters, axis=1), axis=1)
        uniforms = rng.random(len(filled))  # shared by all quantiles, so that they never cross
        for row, level in zip(positions, levels, strict=True):
            ranks = _rank(level, filled[:, -1], uniforms)
            row[done : done + len(filled)] = np.argmax(filled >= ranks[:, None], axis=1)
        done += len(filled)
        advance(len(filled))
    return positions


def _rank(q: Fraction, sizes: _Ints, uniforms: _Floats) -> _Ints:
    """Definition 1: q(S + 1), rounded up with probability equal to its fractional part."""
    scaled = (sizes.astype(object) + 1) * q.numerator  # Python integers cannot overflow
    floor = (scaled // q.denominator).astype(np.int64)
    fraction = (scaled % q.denominator / q.denominator).astype(np.float64)
    ranks: _Ints = np.clip(floor + (uniforms < fraction), 1, sizes)
    return ranks


def _interpolate(ordered: _Floats, q: Fraction) -> float:
    """`numpy.quantile`, except that an infinite neighbour of no weight does not make it NaN."""
    position = q * (ordered.size - 1)
    low, high = float(ordered[math.floor(position)]), float(ordered[math.ceil(position)])
    if low == high or math.isinf(low) or math.isinf(high):
        return low if low == high else low + high
    return low + float(position % 1) * (high - low)


@contextmanager
def _progress_bar(show: bool, total: int) -> Iterator[Callable[[int], object]]:
    if not show:
        yield lambda _: None
        return
    with require("tqdm", extra="progress").tqdm(total=total, unit=" resamples") as bar:
        yield bar.update


# Summaries. One NaN replicate makes each of them NaN.


def _effect(control: _Floats, treatment: _Floats, relative: bool) -> _Floats:
    with np.errstate(all="ignore"):
        change = treatment - control
        # No change is no lift, even from a control of zero.
        return np.where(change == 0, 0.0, change / np.abs(control) if relative else change)


def _interval(replicates: _Floats, alpha: Fraction, alternative: _Alternative) -> _Interval:
    tail = alpha / 2 if alternative == "two-sided" else alpha
    k = math.floor((replicates.shape[-1] + 1) * tail)
    ordered = np.sort(replicates, axis=-1)
    low = -np.inf if k == 0 or alternative == "less" else ordered[..., k - 1]
    high = np.inf if k == 0 or alternative == "greater" else ordered[..., -k]
    return _Interval(_unless_nan(low, replicates), _unless_nan(high, replicates))


def _pvalue(replicates: _Floats, alternative: _Alternative) -> _Floats:
    greater = (1 + np.sum(replicates <= 0, axis=-1)) / (replicates.shape[-1] + 1)
    less = (1 + np.sum(replicates >= 0, axis=-1)) / (replicates.shape[-1] + 1)
    both = np.minimum(1.0, 2 * np.minimum(less, greater))
    by_alternative = {"two-sided": both, "less": less, "greater": greater}
    return _unless_nan(by_alternative[alternative], replicates)


def _standard_error(replicates: _Floats) -> _Floats:
    if replicates.shape[-1] == 1:
        return _unless_nan(np.nan, replicates)
    with np.errstate(all="ignore"):
        # Centring on one replicate makes the spread of equal replicates exactly zero.
        return _unless_nan(np.std(replicates - replicates[..., :1], axis=-1, ddof=1), replicates)


def _unless_nan(summary: ArrayLike, replicates: _Floats) -> _Floats:
    return np.where(np.isnan(replicates).any(axis=-1), np.nan, summary)[()]


# Input


def _read(
    name: str, sample: ArrayLike | Clustered, axis: int | None, nan_policy: _NanPolicy
) -> tuple[_Floats, _Ints]:
    """Give the values and a cluster code for each, with observations on the last axis."""
    given = _numbers(name, sample.values if isinstance(sample, Clustered) else sample)
    if axis is not None and not (
        isinstance(axis, numbers.Integral) and -given.ndim <= axis < given.ndim
    ):
        raise ValueError(f"axis={axis!r} is not an axis of {name}, of shape {given.shape}")

    def to_last(array: Any) -> Any:
        return array.ravel() if axis is None else np.moveaxis(array, axis, -1)

    values = to_last(np.ma.getdata(given)).astype(np.float64)
    left_out = to_last(np.ma.getmaskarray(given))
    codes = np.arange(values.shape[-1])
    if isinstance(sample, Clustered):
        codes = _cluster_codes(sample.ids)
        if codes.shape == given.shape:
            codes = to_last(codes)
        elif codes.shape != values.shape[-1:]:
            raise ValueError(f"{name} has ids of shape {codes.shape} for {given.shape} values")
    values = np.where(codes == _NO_ID, np.nan, values)
    missing = np.isnan(values) & ~left_out
    if nan_policy == "raise" and missing.any():
        raise ValueError(f"{name} has a missing value or id, and nan_policy is 'raise'")
    return values, np.where(left_out | (missing & (nan_policy == "omit")), _LEFT_OUT, codes)


def _numbers(name: str, sample: Any) -> Any:
    try:
        array = sample if np.ma.isMaskedArray(sample) else np.asarray(sample)
    except ValueError as error:
        raise ValueError(f"{name} must be a rectangular array: {error}") from None
    if array.dtype.kind not in "biuf":
        raise TypeError(f"{name} must hold real numbers, not {array.dtype}")
    if array.ndim == 0 or array.size == 0:
        raise ValueError(f"{name} must be an array of at least one value, not shape {array.shape}")
    if array.dtype.kind in "iu" and np.any((array > 2**53) | (array < -(2**53))):
        raise ValueError(f"{name} has integers beyond 2**53, which float64 would round")
    return array


def _cluster_codes(ids: Any) -> _Ints:
    labels = np.ma.getdata(ids)
    known = ~np.ma.getmaskarray(ids) & np.vectorize(_is_id, otypes=[bool])(labels)
    codes = np.full(labels.shape, _NO_ID, dtype=np.int64)
    codes[known] = np.unique(labels[known], return_inverse=True)[1]
    return codes


def _is_id(label: object) -> bool:
    same = label == label  # False for NaN, and not even a bool for pandas' NA
    return label is not None and isinstance(same, bool | np.bool_) and bool(same)


def _quantiles(q: ArrayLike) -> list[Fraction]:
    array = np.asarray(q)
    if array.ndim > 1 or array.size == 0:
        raise ValueError(f"q must be a number or a 1-D sequence of them, not shape {array.shape}")
    return [_probability("q", level) for level in array.ravel()]


def _alpha(confidence_level: float, alternative: _Alternative) -> Fraction:
    _check_choice("alternative", alternative, ("two-sided", "less", "greater"))
    return 1 - _probability("confidence_level", confidence_level)


def _probability(name: str, value: Any) -> Fraction:
    """Read a probability as the decimal it prints as, so that 0.07 * 100 is exactly 7."""
    if not isinstance(value, numbers.Real):
        raise TypeError(f"{name} must be a real number, not {value!r}")
    number = float(value)
    if not 0 < number < 1:
        hint = f"; did you mean {number / 100:g}?" if 1 < number < 100 else ""
        raise ValueError(f"{name} must be strictly between 0 and 1, not {value}{hint}")
    return Fraction(str(value))


def _check_choice(name: str, value: str, choices: tuple[str, ...]) -> None:
    if value not in choices:
        raise ValueError(f"{name} must be one of {choices}, not {value!r}")
