"""Draw each resample's Poisson weights, and find its quantiles."""

import math
import numbers
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from fractions import Fraction

import numpy as np
from numpy.typing import ArrayLike

from quantboot._extras import require
from quantboot._reference.containers import check_aligned
from quantboot._reference.inputs import (
    LEFT_OUT,
    Data,
    Floats,
    Ints,
    NanPolicy,
    check_choice,
    checked_quantiles,
    read,
    shared_codes,
    values_of,
)

_BLOCK = 2**18  # Poisson weights held at once, unless one resample alone needs more
_MAX_REPLICATES = 2**28  # 2 GiB of float64, over all quantiles and batch columns


def bootstrap(
    samples: dict[str, Data],
    q: ArrayLike,
    n_resamples: int,
    axis: int | None,
    nan_policy: NanPolicy,
    rng: int | np.random.Generator | None,
    progress: bool,
    paired: bool = False,
) -> list[tuple[Floats, Floats]]:
    """Give each sample's estimates and replicates, shaped to broadcast against the others."""
    levels = checked_quantiles(q)
    check_choice("nan_policy", nan_policy, ("propagate", "omit", "raise"))
    own_codes = shared_codes(*samples.values()) if paired else [None] * len(samples)
    arms = [
        read(name, sample, axis, nan_policy, codes)
        for (name, sample), codes in zip(samples.items(), own_codes, strict=True)
    ]
    if paired and own_codes[0] is None and arms[0][0].shape[-1] != arms[1][0].shape[-1]:
        raise ValueError("paired=True needs arms of one length, or two Clustered samples")
    if len(samples) == 2:
        check_aligned(values_of(samples["control"]), values_of(samples["treatment"]), axis)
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

    # Paired arms are resampled together, column by column, and others each by itself.
    groups = [(arms, batch)] if paired else [([arm], arm[0].shape[:-1]) for arm in arms]
    results = []
    with _progress_bar(progress, n_resamples * sum(math.prod(s) for _, s in groups)) as advance:
        for together, shape in groups:
            estimates = np.full((len(together), len(levels), *shape), np.nan)
            replicates = np.full((*estimates.shape, n_resamples), np.nan)
            for index in np.ndindex(shape):
                columns = dict(enumerate(_column(arm, shape, index) for arm in together))
                defined = {at: column for at, column in columns.items() if column is not None}
                if not defined:
                    advance(n_resamples)
                    continue
                clusters = [codes for _, codes in defined.values()]
                positions = _resample(clusters, levels, n_resamples, generator, advance)
                for (at, (values, _)), own in zip(defined.items(), positions, strict=True):
                    estimates[at][:, *index] = [_interpolate(values, level) for level in levels]
                    replicates[at][:, *index] = values[own]
            padded = (*np.shape(q), *(1,) * (len(batch) - len(shape)), *shape)
            for estimate, replicate in zip(estimates, replicates, strict=True):
                results.append((estimate.reshape(padded), replicate.reshape(*padded, n_resamples)))
    return results


def _column(
    arm: tuple[Floats, Ints], batch: tuple[int, ...], index: tuple[int, ...]
) -> tuple[Floats, Ints] | None:
    """One column's sorted values and their clusters, or None if it is empty or holds NaN."""
    values, codes = (np.broadcast_to(x, (*batch, x.shape[-1]))[index] for x in arm)
    kept = codes != LEFT_OUT
    if not kept.any() or np.isnan(values[kept]).any():
        return None
    order = np.argsort(values[kept], kind="stable")
    return values[kept][order], codes[kept][order]


def _resample(
    arms: list[Ints],
    levels: list[Fraction],
    n_resamples: int,
    rng: np.random.Generator,
    advance: Callable[[int], object],
) -> Ints:
    """Find where in each sorted arm each resample's quantiles stand, counting from 0.

    An arm is given as the clusters of its values. A cluster has one weight in all arms.
    """
    distinct = np.unique(np.concatenate(arms))
    arms = [np.searchsorted(distinct, clusters) for clusters in arms]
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
        uniforms = rng.random(count)  # shared by all quantiles, so that they never cross
        for arm, filled in zip(positions, (filled[kept] for filled in every), strict=True):
            for row, level in zip(arm, levels, strict=True):
                ranks = _rank(level, filled[:, -1], uniforms)
                row[done : done + count] = np.argmax(filled >= ranks[:, None], axis=1)
        done += count
        advance(count)
    return positions


def _rank(q: Fraction, sizes: Ints, uniforms: Floats) -> Ints:
    """Definition 1: q(S + 1), rounded up with probability equal to its fractional part."""
    scaled = (sizes.astype(object) + 1) * q.numerator  # Python integers cannot overflow
    floor = (scaled // q.denominator).astype(np.int64)
    fraction = (scaled % q.denominator / q.denominator).astype(np.float64)
    ranks: Ints = np.clip(floor + (uniforms < fraction), 1, sizes)
    return ranks


def _interpolate(ordered: Floats, q: Fraction) -> float:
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
