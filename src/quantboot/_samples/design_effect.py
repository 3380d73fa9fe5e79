"""How many independent values a clustered sample is worth, at each quantile."""

from quantboot._backends import Backend
from quantboot._samples.base import ClusterSums, Sample
from quantboot._samples.cluster_totals import cluster_totals
from quantboot._settings import Settings
from quantboot._types import Array


def cluster_sums(
    backend: Backend, settings: Settings, sample: Sample, neighbours: Array
) -> ClusterSums:
    """The sums for quantiles that lie between `neighbours`, of shape ``(*batch, Q, 2)``."""
    totals = cluster_totals(backend, sample, neighbours, settings.unit)
    sizes, above, below = map(backend.reals, totals)

    def total(terms: Array) -> Array:
        return backend.xp.sum(terms, axis=-1, keepdims=True)

    # Scoring ties as 0 makes the design effect the same for -x as for x.
    n, n_above, n_below = total(sizes), total(above), total(below)
    mean_score = (n_above - n_below) / n
    return ClusterSums(
        between=backend.rows.sum_of_squares(above - below - mean_score * sizes),
        within=n_above + n_below - n * mean_score**2,
        n_clusters=backend.rows.count(sizes > 0),
        squared_sizes=backend.rows.sum_of_squares(sizes),
    )


def effective_size(backend: Backend, sums: ClusterSums, n: Array | int) -> Array:
    """`n` over the design effect, which is taken to be at least 1."""
    design_effect = backend.xp.where(sums.within > 0, sums.between / sums.within, 1.0)
    # Rounding what is lost, and not what is left, keeps a large n exact in float32.
    lost = backend.reals(n) * (1 - 1 / backend.clip(design_effect, 1.0))
    return backend.clip(n - backend.indexes(backend.xp.round(lost)), 1)
