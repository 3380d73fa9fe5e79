"""Values that come in correlated groups, such as the events of one user.

The design effect at a quantile is the variance of the mean score with clusters over that without.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from quantboot._backends import HOST, Backend, elementwise
from quantboot._designs import Design, DesignedContainer, size_for_effect, t_over_z
from quantboot._designs.ids import id_codes
from quantboot._designs.scores import Scores, ScoreSums
from quantboot._ranks.level import Level, interval_level, missing_bounds, values_needed
from quantboot._settings import Settings
from quantboot._sources.arrays import ArraySample, inner_sample
from quantboot._types import Array, ArrayLike, Size

_MIN_CLUSTERS = 40
# The design effect is at least this share of the one that the clusters' sizes imply. In simulations
# that restored the coverage under very uneven sizes, and seldom changed a typical interval.
_SHARE_OF_IMPLIED = 0.8
# An arm starts to borrow where the other has this many times its clusters, and then does in full.
_BORROWING_RATIOS = 1.2, 2.0


class Clustered(DesignedContainer):
    """A sample whose values are correlated within clusters, such as the events of each user.

    The interval is widened by the design effect at each quantile, which takes O(N) and no
    resampling. It is a large-sample approximation, so `reliable` is False with fewer than 40
    clusters (72 for p95, and 368 for p99), or with sizes so uneven that they weigh as half that.

    Parameters
    ----------
    values : array_like
        The observations.
    ids : array_like
        The cluster of each, in any order: integers or strings on NumPy, and integer codes on
        other backends. They have the shape of `values`, or are 1-D and serve every column.
        A value whose id is missing counts as NaN.

    Notes
    -----
    Clusters are taken to be independent, and so are the arms unless `paired`. The methods
    supported are ``"binomial"`` and ``"order-statistic"``, without ``simultaneous``.

    Examples
    --------
    >>> import numpy as np, quantboot as qb
    >>> users = np.repeat(np.arange(100), 10)
    >>> low, high = qb.quantile_ci(qb.Clustered(users * 1.0, users)).confidence_interval
    >>> print(low, high)
    39.0 60.0
    """

    _arrays = ("values", "ids")

    def __init__(self, values: ArrayLike, ids: ArrayLike) -> None:
        self.values = values
        self.ids: Any = ids

    def _design(self) -> Design:
        return Clusters()

    def _sample(self, name: str) -> tuple[Backend, ArraySample]:
        backend, sample = inner_sample(self, name, {"ids": self.ids})
        return backend, with_codes(backend, sample, "ids", self.ids)


def with_codes(backend: Backend, sample: ArraySample, name: str, labels: Any) -> ArraySample:
    """The sample with integer codes for the caller's `labels`, under `name`."""
    if backend is HOST:
        return sample.with_label(name, *id_codes(labels, name))
    if not backend.xp.isdtype(labels.dtype, "integral"):
        raise TypeError(f"{name} must be integer codes on {backend.name}, not {labels.dtype}.")
    is_signed = backend.xp.isdtype(labels.dtype, "signed integer")
    return sample.with_label(name, labels if is_signed else backend.indexes(labels))


@dataclass(frozen=True)
class Clusters(Design):
    """Clusters are independent of each other. The values within one need not be."""

    @property
    def min_units(self) -> int:
        return _MIN_CLUSTERS

    def effective_size(self, backend: Backend, settings: Settings, scores: Scores, n: Size) -> Size:
        return _effective_size(backend, scores.sums(), n, interval_level(backend, settings, [n]).z)

    def reconcile(
        self, backend: Backend, scores: Sequence[Scores], n: Sequence[Size], worth: list[Size]
    ) -> list[Size]:
        return borrowed_sizes(backend, [each.sums().n_units for each in scores], n, worth)

    def doubts(
        self, backend: Backend, settings: Settings, level: Level, scores: Scores, n: Size
    ) -> Sequence[Array]:
        count = scores.sums().as_if_even(backend, n)
        # A sample that happens to hold none of the rare slow clusters shows no design effect.
        thin = missing_bounds(backend, settings, level, count)
        return [thin[..., :1] | thin[..., 1:] | (count < _MIN_CLUSTERS)]

    def explain(self, settings: Settings, doubt: int, quantiles: np.ndarray) -> str:
        needed = np.maximum(values_needed(settings).max(axis=1), _MIN_CLUSTERS)[quantiles]
        takes = f"{needed[0]:,}"
        if np.ptp(needed):
            pairs = list(zip(needed, np.array(settings.q)[quantiles], strict=True))
            shown = pairs if len(pairs) <= 6 else [min(pairs), max(pairs)]
            takes = " and ".join(f"{size:,} for q={q:.15g}" for size, q in shown)
        text = (
            f"there are too few clusters. It takes {takes}, with sizes even enough to weigh as "
            "half that many."
        )
        if settings.sequential_size:
            text += " A sequential interval takes more."
        return text


@elementwise
def _effective_size(backend: Backend, sums: ScoreSums, n: Size, z: Array | float) -> Array:
    """`n` over the design effect, for an interval that reaches `z` standard errors."""
    xp = backend.xp
    # A sample whose largest clusters happen to miss the tail has both a low estimate and a low
    # design effect. What the sizes imply does not depend on those few, so it sets a floor.
    floor = backend.clip(_SHARE_OF_IMPLIED * _implied_by_sizes(backend, sums, n), 1.0)
    design_effect = xp.maximum(sums.between / sums.independent, floor)
    # The design effect is itself an estimate, and a few clusters may carry most of it. So widen as
    # Student's t does, with degrees of freedom that count those clusters and not all. Normal
    # scores have a kurtosis of 3, so for k like clusters the concentration is 3 / k.
    design_effect = design_effect * t_over_z(z, 3 / sums.concentration) ** 2
    # Nothing is estimated where all values are tied, or each is a cluster of its own.
    is_estimated = (sums.independent > 0) & (sums.between > 0) & (sums.n_units < n)
    return size_for_effect(backend, n, xp.where(is_estimated, design_effect, 1.0))


def borrowed_sizes(
    backend: Backend, n_clusters: Sequence[Size], n: Sequence[Size], worth: Sequence[Size]
) -> list[Size]:
    """A small arm may hold none of the rare, large clusters that the other shows to exist."""
    arms = list(zip(n_clusters, n, worth, strict=True))
    return [_borrowing(backend, *arms), _borrowing(backend, *arms[::-1])]


@elementwise
def _borrowing(backend: Backend, own: tuple[Size, ...], other: tuple[Size, ...]) -> Array:
    """An arm's effective size, if it takes on a greater design effect from a larger arm.

    Each tuple has an arm's number of clusters, its size and its effective size.
    """
    (count, n, worth), (other_count, other_n, other_worth) = own, other
    start, full = _BORROWING_RATIOS
    ratio = backend.reals(other_count) / backend.clip(backend.reals(count), 1.0)
    share = backend.clip((ratio - start) / (full - start), 0.0, 1.0)
    effect = backend.reals(n) / backend.reals(worth)
    borrowed = share * (backend.reals(other_n) / backend.reals(other_worth) - effect)
    return backend.xp.where(borrowed > 0, size_for_effect(backend, n, effect + borrowed), worth)


def _implied_by_sizes(backend: Backend, sums: ScoreSums, n: Size) -> Array:
    """Kish's design effect, for one correlation within all clusters, by analysis of variance."""
    n, n_clusters = backend.reals(n), backend.reals(sums.n_units)
    correlation = (n * sums.between_per_value / sums.independent - n_clusters) / (n - n_clusters)
    return 1 + backend.clip(correlation, most=1.0) * (sums.squared_sizes / n - 1)
