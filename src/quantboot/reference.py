"""The Poisson bootstrap by literal resampling: slow, plain, and a judge of the fast path.

These are Algorithms 1 and 2 of Schultzberg and Ankargren (2022). They run on NumPy in
O(N B) time, and share no logic with the rest of the package, so that a mistake there cannot
hide behind the same mistake here.
"""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from quantboot._reference import summaries
from quantboot._reference.inputs import Alternative, Data, Floats, NanPolicy, checked_alpha
from quantboot._reference.resampling import bootstrap

__all__ = ["quantile_ci", "quantile_diff_ci"]


class _Interval(NamedTuple):
    low: Floats
    high: Floats


@dataclass(frozen=True, eq=False)
class _QuantileResult:
    estimate: Floats
    confidence_interval: _Interval
    standard_error: Floats
    bootstrap_distribution: Floats = field(repr=False)


@dataclass(frozen=True, eq=False)
class _DifferenceResult(_QuantileResult):
    pvalue: Floats
    control: Floats
    treatment: Floats


def quantile_ci(
    x: Data,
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
    x : array_like, Sorted or Clustered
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
    alpha = checked_alpha(confidence_level, alternative)
    [(estimate, replicates)] = bootstrap({"x": x}, q, n_resamples, axis, nan_policy, rng, progress)
    return _QuantileResult(
        estimate=estimate[()],
        confidence_interval=_Interval(*summaries.bounds(replicates, alpha, alternative)),
        standard_error=summaries.standard_error(replicates),
        bootstrap_distribution=replicates,
    )


def quantile_diff_ci(
    control: Data,
    treatment: Data,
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
    control, treatment : array_like, Sorted or Clustered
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
    alpha = checked_alpha(confidence_level, alternative)
    arms = {"control": control, "treatment": treatment}
    (c, c_replicates), (t, t_replicates) = bootstrap(
        arms, q, n_resamples, axis, nan_policy, rng, progress, paired
    )
    replicates = summaries.effect(c_replicates, t_replicates, relative)
    estimate = summaries.effect(c, t, relative)
    return _DifferenceResult(
        estimate=estimate[()],
        confidence_interval=_Interval(*summaries.bounds(replicates, alpha, alternative)),
        standard_error=summaries.standard_error(replicates),
        bootstrap_distribution=replicates,
        pvalue=summaries.pvalue(replicates, alternative),
        control=np.broadcast_to(c, estimate.shape)[()],
        treatment=np.broadcast_to(t, estimate.shape)[()],
    )
