"""How many independent values a clustered sample is worth, at each quantile.

A quantile's error is, to first order, a mean of scores: +1 for each value above the estimate and
-1 for each below. The design effect is the variance of that mean with clusters over that without.
"""

from typing import NamedTuple

from quantboot._backends import Backend, elementwise
from quantboot._samples.base import ClusterSums
from quantboot._samples.cluster_totals import ClusterTotals
from quantboot._types import Array

# Chosen by simulation: enough to mend the coverage, and seldom reached where the sample is typical.
_SHARE_OF_IMPLIED = 0.8


class Scores(NamedTuple):
    #: Each cluster's total of centred scores, over one less its share of the values. Dividing makes
    #: it what leaving the cluster out would change, which a large cluster otherwise understates.
    by_cluster: Array
    #: The sum of the squares of the values' own centred scores.
    within: Array


class Centring(NamedTuple):
    """What the scores take from the sample as a whole."""

    #: The score of a value that equals the estimate, and the mean score.
    tied: Array
    mean: Array
    #: As in `Scores`.
    within: Array


def scores(backend: Backend, totals: ClusterTotals, spread_rank: Array | None) -> Scores:
    """`spread_rank` is given under `resolution`: the number of spread values below the estimate."""
    sizes, above, below = map(backend.reals, totals)
    n, n_above, n_below = (backend.xp.sum(x, axis=-1, keepdims=True) for x in (sizes, above, below))
    tied, mean, within = centring(backend, n, n_above, n_below, spread_rank)
    return Scores(_by_cluster(backend, sizes, above, below, n, tied, mean), within)


@elementwise
def _by_cluster(
    backend: Backend, sizes: Array, above: Array, below: Array, n: Array, tied: Array, mean: Array
) -> Array:
    # A lone cluster has nothing to be compared with, and a centred total of zero.
    return centred_total(sizes, above, below, tied, mean) * (n / backend.clip(n - sizes, 1.0))


@elementwise
def centring(
    backend: Backend, n: Array, n_above: Array, n_below: Array, spread_rank: Array | None
) -> Centring:
    n_tied = n - n_above - n_below
    tied = backend.reals(tie_score(backend, n, n_above, n_below, spread_rank))
    mean = (n_above - n_below + tied * n_tied) / n
    return Centring(tied, mean, n_above + n_below + tied**2 * n_tied - n * mean**2)


def centred_total(sizes: Array, above: Array, below: Array, tied: Array, mean: Array) -> Array:
    """A cluster's total of centred scores. Being plain arithmetic, it also builds SQL."""
    return (1 - tied) * above - (1 + tied) * below + (tied - mean) * sizes


def tie_score(
    backend: Backend, n: Array, n_above: Array, n_below: Array, spread_rank: Array | None
) -> Array | float:
    """The score of a value that equals the estimate.

    It is 0, so that -x has the design effect of x. If ties are spread, it is the tie's mean score.
    """
    if spread_rank is None:
        return 0.0
    tied_below = backend.reals(spread_rank) - n_below
    return backend.clip(1 - 2 * tied_below / backend.clip(n - n_above - n_below, 1.0), -1.0, 1.0)


def cluster_sums(backend: Backend, totals: ClusterTotals, spread_rank: Array | None) -> ClusterSums:
    rows, sizes = backend.rows, backend.reals(totals.sizes)
    by_cluster, within = scores(backend, totals, spread_rank)
    between = rows.sum_of_squares(by_cluster)
    return ClusterSums(
        between=between,
        between_per_value=backend.xp.sum(
            by_cluster**2 / backend.clip(sizes, 1.0), axis=-1, keepdims=True
        ),
        # Scaled before it is squared again, which float32 could not hold.
        concentration=rows.sum_of_squares(by_cluster * (by_cluster / between)),
        within=within,
        n_clusters=rows.count(totals.sizes > 0),
        squared_sizes=rows.sum_of_squares(sizes),
    )


@elementwise
def effective_size(backend: Backend, sums: ClusterSums, n: Array | int, z: Array | float) -> Array:
    """`n` over the design effect, for an interval that reaches `z` standard errors."""
    xp = backend.xp
    # A sample whose largest clusters happen to miss the tail has both a low estimate and a low
    # design effect. What the sizes imply does not depend on those few, so it sets a floor.
    floor = backend.clip(_SHARE_OF_IMPLIED * _implied_by_sizes(backend, sums, n), 1.0)
    design_effect = xp.maximum(sums.between / sums.within, floor)
    # The design effect is itself an estimate, and a few clusters may carry most of it. So widen as
    # Student's t does, with degrees of freedom that count those clusters and not all.
    design_effect = design_effect * _t_over_z(z, 3 / sums.concentration) ** 2
    # Nothing is estimated where all values are tied, or each is a cluster of its own.
    is_estimated = (sums.within > 0) & (sums.between > 0) & (sums.n_clusters < n)
    # Rounding what is lost, and not what is left, keeps a large n exact in float32.
    lost = xp.where(is_estimated, backend.reals(n) * (1 - 1 / design_effect), 0.0)
    return backend.clip(n - backend.indexes(xp.round(lost)), 1)


def _implied_by_sizes(backend: Backend, sums: ClusterSums, n: Array | int) -> Array:
    """Kish's design effect, for one correlation within all clusters, by analysis of variance."""
    n, n_clusters = backend.reals(n), backend.reals(sums.n_clusters)
    correlation = (n * sums.between_per_value / sums.within - n_clusters) / (n - n_clusters)
    return 1 + backend.clip(correlation, most=1.0) * (sums.squared_sizes / n - 1)


def _t_over_z(z: Array | float, freedom: Array) -> Array:
    """Student's quantile over the normal's, by Fisher's series. `freedom` is at least 3."""
    s = z * z
    first = (s + 1) / 4
    second = ((5 * s + 16) * s + 3) / 96
    third = (((3 * s + 19) * s + 17) * s - 15) / 384
    fourth = ((((79 * s + 776) * s + 1482) * s - 1920) * s - 945) / 92160
    return 1 + (first + (second + (third + fourth / freedom) / freedom) / freedom) / freedom
