"""Draw each resample's Poisson weights, and find its quantiles."""

import math
import numbers
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from fractions import Fraction

import numpy as np
from numpy.typing import ArrayLike

from quantboot._extras import require
from quantboot._reference.containers import check_paired
from quantboot._reference.inputs import (
    LEFT_OUT,
    Data,
    Floats,
    Ints,
    NanPolicy,
    check_choice,
    checked_quantiles,
    read,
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
) -> list[tuple[Floats, Floats]]:
    """Give each sample's estimates and replicates, shaped to broadcast against the others."""
    levels = checked_quantiles(q)
    check_choice("nan_policy", nan_policy, ("propagate", "omit", "raise"))
    arms = [read(name, sample, axis, nan_policy) for name, sample in samples.items()]
    if len(samples) == 2:
        check_paired(values_of(samples["control"]), values_of(samples["treatment"]), axis)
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
                kept = codes[index] != LEFT_OUT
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
    clusters: Ints,
    levels: list[Fraction],
    n_resamples: int,
    rng: np.random.Generator,
    advance: Callable[[int], object],
) -> Ints:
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
