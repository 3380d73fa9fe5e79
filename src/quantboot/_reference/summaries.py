"""Summaries of replicates. One NaN replicate makes each of them NaN."""

import math
from fractions import Fraction

import numpy as np
from numpy.typing import ArrayLike

from quantboot._reference.inputs import Alternative, Floats


def effect(control: Floats, treatment: Floats, relative: bool) -> Floats:
    with np.errstate(all="ignore"):
        change = treatment - control
        # No change is no lift, even from a control of zero.
        return np.where(change == 0, 0.0, change / np.abs(control) if relative else change)


def bounds(replicates: Floats, alpha: Fraction, alternative: Alternative) -> tuple[Floats, Floats]:
    tail = alpha / 2 if alternative == "two-sided" else alpha
    k = math.floor((replicates.shape[-1] + 1) * tail)
    ordered = np.sort(replicates, axis=-1)
    low = -np.inf if k == 0 or alternative == "less" else ordered[..., k - 1]
    high = np.inf if k == 0 or alternative == "greater" else ordered[..., -k]
    return _unless_nan(low, replicates), _unless_nan(high, replicates)


def pvalue(replicates: Floats, alternative: Alternative) -> Floats:
    greater = (1 + np.sum(replicates <= 0, axis=-1)) / (replicates.shape[-1] + 1)
    less = (1 + np.sum(replicates >= 0, axis=-1)) / (replicates.shape[-1] + 1)
    both = np.minimum(1.0, 2 * np.minimum(less, greater))
    by_alternative = {"two-sided": both, "less": less, "greater": greater}
    return _unless_nan(by_alternative[alternative], replicates)


def standard_error(replicates: Floats) -> Floats:
    if replicates.shape[-1] == 1:
        return _unless_nan(np.nan, replicates)
    with np.errstate(all="ignore"):
        # Centring on one replicate makes the spread of equal replicates exactly zero.
        return _unless_nan(np.std(replicates - replicates[..., :1], axis=-1, ddof=1), replicates)


def _unless_nan(summary: ArrayLike, replicates: Floats) -> Floats:
    return np.where(np.isnan(replicates).any(axis=-1), np.nan, summary)[()]
