"""The ranges of ranks that a call reads."""

import numpy as np

from quantboot._ranks.support import rank_window
from quantboot._types import Array


def quantile_windows(n: int, q: tuple[float, ...]) -> Array:
    """The first and last rank around each quantile, with shape ``(Q, 2)``."""
    return np.array([rank_window(max(n, 1), quantile) for quantile in q])


def row_windows(ranks: Array) -> Array:
    """The first and last rank in each row of ``(Q, K)`` ranks, with shape ``(Q, 2)``."""
    return np.stack([ranks.min(axis=-1), ranks.max(axis=-1)], axis=-1)


def merge_windows(windows: Array) -> Array:
    """The same ranks as windows that are in order and do not touch."""
    if len(windows) == 1:
        return windows
    first, last = np.sort(windows.astype(np.int64), axis=0).T
    gaps = first[1:] > last[:-1] + 1
    return np.stack([first[np.append(True, gaps)], last[np.append(gaps, True)]], axis=-1)
