"""The ranges of ranks that a call reads."""

import math

import numpy as np

from quantboot._ranks.support import rank_window
from quantboot._select.base import Request
from quantboot._types import Array

_SKEW = 12  # ranks, for the longer tail of a skewed distribution


def likely_window(n: int, q: float, request: Request) -> tuple[int, int]:
    """The first and last rank around a quantile that the call is at all likely to read."""
    if not request.n_draws:
        return rank_window(n, q)
    # By a normal tail bound, about one call in a thousand draws a rank further out.
    deviations = math.sqrt(2 * math.log(100 * request.n_draws * len(request.q)))
    halfwidth = deviations * math.sqrt(n * q * (1 - q)) + _SKEW
    return max(1, int(n * q - halfwidth)), min(n, int(n * q + halfwidth))


def quantile_windows(n: int, request: Request) -> Array:
    """The same for each quantile, with shape ``(Q, 2)``."""
    return np.array([likely_window(max(n, 1), q, request) for q in request.q])


def row_windows(ranks: Array) -> Array:
    """The first and last rank in each row of ``(..., Q, K)`` ranks, with shape ``(Q, 2)``."""
    others = (*range(ranks.ndim - 2), -1)
    return np.array([ranks.min(others), ranks.max(others)]).T


def merge_windows(windows: Array) -> Array:
    """The same ranks as windows that are in order and do not touch."""
    if len(windows) == 1:
        return windows
    first, last = np.sort(windows.astype(np.int64), axis=0).T
    gaps = first[1:] > last[:-1] + 1
    return np.stack([first[np.append(True, gaps)], last[np.append(gaps, True)]], axis=-1)
