"""How many values it takes before a tail is thick enough for an interval."""

import math
from functools import lru_cache

import numpy as np

from quantboot._backends import Backend
from quantboot._ranks.level import MIN_TAIL, Level
from quantboot._ranks.support import TOLERANCE
from quantboot._settings import Settings
from quantboot._types import Array

# The ordinary bootstrap of an interpolated quantile covers too seldom until a sample has this many
# times the values that the other methods need.
_MULTINOMIAL_FACTOR = 3


@lru_cache(maxsize=64)
def values_needed(settings: Settings) -> Array:
    """The smallest samples whose minimum and whose maximum bound each quantile, as ``(Q, 2)``.

    Those are the n at which (1 - q)**n and q**n fall to the tail probability.
    """
    q = np.array(settings.q)
    log_chances = np.column_stack([np.log1p(-q), np.log(q)])
    sizes = np.minimum(math.log(settings.strictest_tail) / log_chances, 2.0**61)
    sizes = np.ceil(sizes * (1 - TOLERANCE)).astype(np.int64)
    if settings.method == "multinomial":
        return sizes * _MULTINOMIAL_FACTOR
    # One sample needs only the bounds that it gives. A difference draws on both tails of its arms.
    return sizes if settings.n_resamples else sizes * settings.sides


def missing_bounds(backend: Backend, settings: Settings, level: Level, n: Array | int) -> Array:
    """Whether `n` values are too few for a lower and for an upper bound, as ``(..., Q, 2)``."""
    if not level.is_sequential:
        return n < backend.indexes(np.minimum(values_needed(settings), backend.max_size))
    xp, needed = backend.xp, backend.reals(values_needed(settings))
    growth = xp.where(level.tail < MIN_TAIL, math.inf, xp.log(level.tail) / math.log(settings.tail))
    return backend.reals(n) < needed * growth
