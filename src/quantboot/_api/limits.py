"""Refuse at once what would run out of memory or time, with advice that works."""

import math
from collections.abc import Sequence

from quantboot._ranks import window_width
from quantboot._ranks.level import values_needed
from quantboot._settings import Settings

#: The most replicates of one column, over all its quantiles.
_MAX_REPLICATES = 20_000_000
#: The most replicates that a result may hold.
_MAX_KEPT = 10**9
#: With ``math.inf``, the most ranks of one column, over several quantiles.
_MAX_TABLE_ENTRIES = 2**26
# So many columns, each too short for any interval, are taken for a mistake in `axis`.
_MANY_COLUMNS = 10**5


def check_limits(settings: Settings, columns: int, sizes: Sequence[float]) -> None:
    """`sizes` has a bound on each sample's size, or NaN where none is known."""
    count, n_quantiles = settings.n_resamples, len(settings.q)
    if not count:
        return
    is_slow = count == math.inf or columns * n_quantiles * count >= _MAX_KEPT
    if columns >= _MANY_COLUMNS and is_slow and min(sizes) < values_needed(settings).max(1).min():
        raise ValueError(
            f"There are {columns:,} columns of only {min(sizes):,} values, too few for any "
            "interval. Is `axis` the axis of observations?"
        )
    if count == math.inf:
        _check_tables(settings, max(sizes))
        return
    if count * n_quantiles > _MAX_REPLICATES:
        raise ValueError(
            f"n_resamples times the number of quantiles must be at most {_MAX_REPLICATES:,}, not "
            f"{count * n_quantiles:,}. Use fewer, or split q over several calls."
        )
    kept = columns * n_quantiles * count
    if settings.keep_distribution and kept > _MAX_KEPT:
        message = (
            f"Keeping n_resamples={count:,} for {columns:,} columns would hold {kept:,} "
            f"replicates, and the limit is {_MAX_KEPT:,}. Use fewer, split the batch, or pass "
            "keep_distribution=False to quantile_diff_ci."
        )
        if columns > min(sizes):
            message += " Or is `axis` not the axis of observations?"
        raise ValueError(message)


def _check_tables(settings: Settings, max_n: float) -> None:
    width = 0 if math.isnan(max_n) else window_width(settings.q, int(max_n))
    # A single table that is too wide is refused where it is made, with other advice.
    if width <= _MAX_TABLE_ENTRIES < width * len(settings.q):
        raise ValueError(
            f"n_resamples=math.inf reads {width:,} ranks for each quantile here, and at most "
            f"{_MAX_TABLE_ENTRIES:,} in all. Split q over several calls, of up to "
            f"{_MAX_TABLE_ENTRIES // width:,} quantiles each."
        )
