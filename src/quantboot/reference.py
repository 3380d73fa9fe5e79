"""The Poisson bootstrap by literal resampling: slow, plain, and a judge of the fast path.

These are Algorithms 1 and 2 of Schultzberg and Ankargren (2022). They run on NumPy in
O(N B) time. They read containers as the rest of the package does, but share none of its
statistics, so that a mistake there cannot hide behind the same mistake here.
"""

import math
import numbers
from collections.abc import Callable
from dataclasses import dataclass, field
from fractions import Fraction
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import ArrayLike, NDArray

from quantboot._api.options import Alternative, NanPolicy
from quantboot._designs.clusters import Clustered
from quantboot._designs.runs import Runs
from quantboot._designs.strata import Stratified
from quantboot._designs.time_series import TimeSeries
from quantboot._designs.weights import Weighted
from quantboot._notices import progress_bar
from quantboot._sources.arrays import Sorted
from quantboot._sources.containers import as_numbers, is_null, read_container, units_of
from quantboot._sources.counts import Counts
from quantboot._sources.grouped import Grouped
from quantboot._sources.histogram import Histogram

__all__ = ["quantile_ci", "quantile_diff_ci"]

_BLOCK = 2**18  # Poisson weights held at once, unless one resample alone needs more
_MAX_REPLICATES = 2**28  # 2 GiB of float64, over all quantiles and batch columns

_Floats: TypeAlias = NDArray[np.float64]
_Ints: TypeAlias = NDArray[np.int64]
_Data: TypeAlias = ArrayLike | Sorted | Clustered | Weighted

_LEFT_OUT, _NO_ID = -2, -1  # These stand in for a cluster code.


class _Rows(NamedTuple):
    """An arm or one column of it, with observations on the last axis."""

    values: _Floats
    clusters: _Ints
    #: The sampling weights, if it has any.
    weights: _Floats | None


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
    x: _Data,
    q: ArrayLike = 0.5,
    *,
    confidence_level: float = 0.95,
    alternative: Alternative = "two-sided",
    n_resamples: int = 10_000,
    axis: int | None = 0,
    nan_policy: NanPolicy = "propagate",
    rng: int | np.random.Generator | None = None,
    progress: bool = False,
) -> _QuantileResult:
    """Bootstrap a quantile by Poisson resampling (the paper's Algorithm 1).

    Parameters
    ----------
    x : array_like, Sorted, Clustered or Weighted
        The sample. Masked entries are left out. The values of one cluster are drawn together. A
        row keeps its sampling weight, and a resample then gives its weighted quantile.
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
    alpha = _checked_alpha(confidence_level, alternative)
    [(estimate, replicates)] = _bootstrap({"x": x}, q, n_resamples, axis, nan_policy, rng, progress)
    return _QuantileResult(
        estimate=estimate[()],
        confidence_interval=_Interval(*_bounds(replicates, alpha, alternative)),
        standard_error=_standard_error(replicates),
        bootstrap_distribution=replicates,
    )


def quantile_diff_ci(
    control: _Data,
    treatment: _Data,
    q: ArrayLike = 0.5,
    *,
    relative: bool = False,
    confidence_level: float = 0.95,
    alternative: Alternative = "two-sided",
    n_resamples: int = 10_000,
    axis: int | None = 0,
    nan_policy: NanPolicy = "propagate",
    rng: int | np.random.Generator | None = None,
    progress: bool = False,
    paired: bool = False,
) -> _DifferenceResult:
    """Bootstrap a difference in quantiles by Poisson resampling (the paper's Algorithm 2).

    Parameters
    ----------
    control, treatment : array_like, Sorted, Clustered or Weighted
        Independent unless `paired`. Their lengths may differ, and their batch axes broadcast.
    q : float or 1-D sequence of float, default 0.5
        Quantiles, strictly between 0 and 1. All are read from the same resamples.
    relative : bool, default False
        Divide treatment - control by ``abs(control)``, in the estimate and in each replicate.
    confidence_level, alternative, n_resamples, axis, nan_policy, rng, progress
        As in `quantile_ci`.
    paired : bool, default False
        Give row i of two arrays, or an id of two `Clustered` samples, one weight in both arms.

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
    alpha = _checked_alpha(confidence_level, alternative)
    arms = {"control": control, "treatment": treatment}
    (c, c_replicates), (t, t_replicates) = _bootstrap(
        arms, q, n_resamples, axis, nan_policy, rng, progress, paired
    )
    replicates = _effect(c_replicates, t_replicates, relative)
    estimate = _effect(c, t, relative)
    return _DifferenceResult(
        estimate=estimate[()],
        confidence_interval=_Interval(*_bounds(replicates, alpha, alternative)),
        standard_error=_standard_error(replicates),
        bootstrap_distribution=replicates,
        pvalue=_pvalue(replicates, alternative),
        control=np.broadcast_to(c, estimate.shape)[()],
        treatment=np.broadcast_to(t, estimate.shape)[()],
    )


def _bootstrap(
    samples: dict[str, _Data],
    q: ArrayLike,
    n_resamples: int,
    axis: int | None,
    nan_policy: NanPolicy,
    rng: int | np.random.Generator | None,
    progress: bool,
    paired: bool = False,
) -> list[tuple[_Floats, _Floats]]:
    """Give each sample's estimates and replicates, shaped to broadcast against the others."""
    levels = _checked_quantiles(q)
    _check_choice("nan_policy", nan_policy, ("propagate", "omit", "raise"))
    own_codes = _paired_codes(*samples.values()) if paired else [None] * len(samples)
    arms = [
        _read(name, sample, axis, nan_policy, codes)
        for (name, sample), codes in zip(samples.items(), own_codes, strict=True)
    ]
    if paired and own_codes[0] is None and arms[0][0].shape[-1] != arms[1][0].shape[-1]:
        raise ValueError("paired=True needs arms of one length, or two Clustered samples")
    if len(samples) == 2:
        _check_aligned(_values_of(samples["control"]), _values_of(samples["treatment"]), axis)
    shapes = [arm.values.shape[:-1] for arm in arms]
    try:
        batch = np.broadcast_shapes(*shapes)
    except ValueError:
        raise ValueError(f"control and treatment have batch shapes {shapes} that clash") from None
    most = _MAX_REPLICATES // max(1, len(levels) * math.prod(batch))
    whole = isinstance(n_resamples, numbers.Integral) and not isinstance(n_resamples, bool)
    if not (whole and 1 <= n_resamples <= most):
        raise ValueError(f"n_resamples must be an integer from 1 to {most}, not {n_resamples!r}")
    generator = np.random.default_rng(rng)

    # Paired arms are resampled together, column by column, and others each by itself.
    groups = [(arms, batch)] if paired else [([arm], arm[0].shape[:-1]) for arm in arms]
    results = []
    total = n_resamples * sum(math.prod(shape) for _, shape in groups)
    with progress_bar(progress, total, "resamples") as advance:
        for together, shape in groups:
            estimates = np.full((len(together), len(levels), *shape), np.nan)
            replicates = np.full((*estimates.shape, n_resamples), np.nan)
            for index in np.ndindex(shape):
                columns = dict(enumerate(_column(arm, shape, index) for arm in together))
                defined = {at: column for at, column in columns.items() if column is not None}
                if not defined:
                    advance(n_resamples)
                    continue
                positions = _resample([*defined.values()], levels, n_resamples, generator, advance)
                for (at, column), own in zip(defined.items(), positions, strict=True):
                    estimates[at][:, *index] = [_estimate(column, level) for level in levels]
                    replicates[at][:, *index] = column.values[own]
            padded = (*np.shape(q), *(1,) * (len(batch) - len(shape)), *shape)
            for estimate, replicate in zip(estimates, replicates, strict=True):
                results.append((estimate.reshape(padded), replicate.reshape(*padded, n_resamples)))
    return results


def _column(arm: _Rows, batch: tuple[int, ...], index: tuple[int, ...]) -> _Rows | None:
    """One column in the order of its values, or None if it is empty or holds NaN."""

    def own(x: Any) -> Any:
        return np.broadcast_to(x, (*batch, x.shape[-1]))[index]

    values, clusters = own(arm.values), own(arm.clusters)
    (kept,) = np.nonzero(clusters != _LEFT_OUT)
    if not kept.size or np.isnan(values[kept]).any():
        return None
    rows = kept[np.argsort(values[kept], kind="stable")]
    return _Rows(
        values[rows], clusters[rows], None if arm.weights is None else own(arm.weights)[rows]
    )


def _resample(
    columns: list[_Rows],
    levels: list[Fraction],
    n_resamples: int,
    rng: np.random.Generator,
    advance: Callable[[int], object],
) -> _Ints:
    """Find where in each sorted arm each resample's quantiles stand, counting from 0.

    A cluster is drawn the same number of times in all arms.
    """
    distinct = np.unique(np.concatenate([column.clusters for column in columns]))
    arms = [np.searchsorted(distinct, column.clusters) for column in columns]
    positions = np.empty((len(arms), len(levels), n_resamples), dtype=np.int64)
    done = 0
    while done < n_resamples:
        rows = min(max(1, _BLOCK // sum(map(len, arms))), n_resamples - done)
        weights = rng.poisson(1.0, (rows, distinct.size))
        # With each value repeated by its weight, value i fills the ranks up to filled[i].
        every = [np.cumsum(np.take(weights, clusters, axis=1), axis=1) for clusters in arms]
        # An empty resample has no quantile.
        kept = np.all([filled[:, -1] > 0 for filled in every], axis=0)
        count = int(kept.sum())
        uniforms = rng.random(count)  # All quantiles share these, so that they never cross.
        for arm, column, filled in zip(positions, columns, (x[kept] for x in every), strict=True):
            if column.weights is not None:
                weighed = np.cumsum(np.diff(filled, prepend=0) * column.weights, axis=1)
            for row, level in zip(arm, levels, strict=True):
                if column.weights is None:
                    is_reached = filled >= _rank(level, filled[:, -1], uniforms)[:, None]
                else:
                    is_reached = weighed / weighed[:, -1:] >= float(level)
                row[done : done + count] = np.argmax(is_reached, axis=1)
        done += count
        advance(count)
    return positions


def _rank(q: Fraction, sizes: _Ints, uniforms: _Floats) -> _Ints:
    """Definition 1: q(S + 1), rounded up with probability equal to its fractional part."""
    scaled = (sizes.astype(object) + 1) * q.numerator  # Python integers cannot overflow
    floor = (scaled // q.denominator).astype(np.int64)
    fraction = (scaled % q.denominator / q.denominator).astype(np.float64)
    ranks: _Ints = np.clip(floor + (uniforms < fraction), 1, sizes)
    return ranks


def _estimate(column: _Rows, q: Fraction) -> float:
    if column.weights is None:
        return _interpolate(column.values, q)
    return float(
        np.quantile(column.values, float(q), weights=column.weights, method="inverted_cdf")
    )


def _interpolate(ordered: _Floats, q: Fraction) -> float:
    """`numpy.quantile`, except that an infinite neighbour of no weight does not make it NaN."""
    position = q * (ordered.size - 1)
    low, high = float(ordered[math.floor(position)]), float(ordered[math.ceil(position)])
    if low == high or math.isinf(low) or math.isinf(high):
        return low if low == high else low + high
    return low + float(position % 1) * (high - low)


def _effect(control: _Floats, treatment: _Floats, relative: bool) -> _Floats:
    with np.errstate(all="ignore"):
        change = treatment - control
        # No change is no lift, even from a control of zero.
        return np.where(change == 0, 0.0, change / np.abs(control) if relative else change)


def _bounds(
    replicates: _Floats, alpha: Fraction, alternative: Alternative
) -> tuple[_Floats, _Floats]:
    tail = alpha / 2 if alternative == "two-sided" else alpha
    k = math.floor((replicates.shape[-1] + 1) * tail)
    ordered = np.sort(replicates, axis=-1)
    low = -np.inf if k == 0 or alternative == "less" else ordered[..., k - 1]
    high = np.inf if k == 0 or alternative == "greater" else ordered[..., -k]
    return _unless_nan(low, replicates), _unless_nan(high, replicates)


def _pvalue(replicates: _Floats, alternative: Alternative) -> _Floats:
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


def _read(
    name: str, sample: _Data, axis: int | None, nan_policy: NanPolicy, shared: _Ints | None
) -> _Rows:
    """Give the values, a cluster code for each, and any weights."""
    given = _numbers(name, _values_of(sample))
    if axis is not None and not (
        isinstance(axis, numbers.Integral) and -given.ndim <= axis < given.ndim
    ):
        raise ValueError(f"axis={axis!r} is not an axis of {name}, of shape {given.shape}")

    def to_last(array: Any) -> Any:
        return array.ravel() if axis is None else np.moveaxis(array, axis, -1)

    values = to_last(np.ma.getdata(given)).astype(np.float64)
    left_out = to_last(np.ma.getmaskarray(given))
    codes = np.arange(values.shape[-1])

    def laid_out(what: str, array: Any) -> Any:
        if array.shape == given.shape:
            return to_last(array)
        if array.shape != values.shape[-1:]:
            raise ValueError(f"{name} has {what} of shape {array.shape} for {given.shape} values")
        return array

    weights = None
    if isinstance(sample, Weighted):
        weights = laid_out("weights", np.ma.filled(_numbers("weights", sample.weights), 0))
        if not np.all((weights >= 0) & (weights < np.inf)):
            raise ValueError(f"{name} has weights that are negative, infinite or missing")
        left_out, sample = left_out | (weights == 0), sample.values
    if isinstance(sample, Clustered):
        codes = laid_out("ids", _cluster_codes(sample.ids) if shared is None else shared)
    values = np.where(codes == _NO_ID, np.nan, values)
    missing = np.isnan(values) & ~left_out
    if nan_policy == "raise" and missing.any():
        raise ValueError(f"{name} has a missing value or id, and nan_policy is 'raise'")
    is_dropped = left_out | (missing & (nan_policy == "omit"))
    return _Rows(values, np.where(is_dropped, _LEFT_OUT, codes), weights)


def _paired_codes(control: _Data, treatment: _Data) -> list[_Ints | None]:
    """For paired arms, codes for their ids that mean the same in both. Arrays have none."""
    if not (isinstance(control, Clustered) and isinstance(treatment, Clustered)):
        if any(isinstance(arm, Clustered | Sorted | Weighted) for arm in (control, treatment)):
            raise TypeError("paired=True needs two arrays, or two Clustered samples")
        return [None, None]
    seen: dict[object, int] = {}
    shared: list[_Ints | None] = []
    for sample in (control, treatment):
        codes = _cluster_codes(sample.ids)
        known = codes != _NO_ID
        labels = read_container(sample.ids, "ids")[0][known].tolist()
        codes[known] = [seen.setdefault(label, len(seen)) for label in labels]
        shared.append(codes)
    return shared


def _values_of(sample: _Data) -> Any:
    return (
        _values_of(sample.values) if isinstance(sample, Sorted | Clustered | Weighted) else sample
    )


def _numbers(name: str, sample: Any) -> Any:
    if isinstance(sample, Histogram | Grouped | Runs | Stratified | TimeSeries):
        raise TypeError(f"{name} is {type(sample).__name__}, but the reference takes plain values")
    if isinstance(sample, Counts):
        raise TypeError(
            f"{name} is Counts, but the reference resamples each value: "
            "pass numpy.repeat(values, counts)"
        )
    entries, _ = read_container(sample, name)
    if entries.dtype.kind in "iuO":
        integers = (item for item in entries.ravel().tolist() if isinstance(item, numbers.Integral))
        if any(abs(int(item)) > 2**53 for item in integers if not isinstance(item, np.timedelta64)):
            raise ValueError(f"{name} has integers beyond 2**53, which float64 would round")
    array, nulls = as_numbers(sample, name)
    if nulls is not None:
        array = array + np.where(nulls, np.nan, 0.0)
    if array.dtype.kind not in "biuf":
        raise TypeError(f"{name} must hold real numbers, not {array.dtype}")
    if array.ndim == 0 or array.size == 0:
        raise ValueError(f"{name} must be an array of at least one value, not shape {array.shape}")
    return array


def _cluster_codes(ids: Any) -> _Ints:
    labels, nulls = read_container(ids, "ids")
    items = labels.ravel().tolist()  # Whatever is masked becomes None.
    known = np.reshape([not is_null(item) for item in items], labels.shape)
    if nulls is not None:
        known &= ~nulls
    codes = np.full(labels.shape, _NO_ID, dtype=np.int64)
    present = np.ma.getdata(labels)[known]
    if present.dtype == object:  # NumPy then finds one type in which they can all be sorted.
        present = np.array(present.tolist())
    codes[known] = np.unique(present, return_inverse=True)[1]
    return codes


def _checked_quantiles(q: ArrayLike) -> list[Fraction]:
    array = np.asarray(q)
    if array.ndim > 1 or array.size == 0:
        raise ValueError(f"q must be a number or a 1-D sequence of them, not shape {array.shape}")
    return [_probability("q", level) for level in array.ravel()]


def _checked_alpha(confidence_level: float, alternative: Alternative) -> Fraction:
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


def _check_aligned(control: Any, treatment: Any, axis: int | None) -> None:
    """Refuse arms whose units or xarray labels say that they cannot be compared as they lie."""
    first, second = units_of(control), units_of(treatment)
    if first is not None and second is not None and first != second:
        raise TypeError(f"control is in {first} but treatment is in {second}")
    if axis is None or not all(hasattr(type(arm), "coords") for arm in (control, treatment)):
        return
    orders = [(control.dims, treatment.dims)]
    for dim in set(control.dims) - {control.dims[axis]}:
        if dim in control.coords and dim in treatment.coords:
            orders.append((control[dim].values.tolist(), treatment[dim].values.tolist()))
    if any(one != other and set(one) == set(other) for one, other in orders):
        raise ValueError("control and treatment have the same labels in different orders")
