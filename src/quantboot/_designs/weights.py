"""A sample in which each row stands for many, as in a log that keeps only some requests.

The variance of the weighted scores gives an effective size. Ranks are drawn for that size, and the
weighted quantile is read at each rank's share (Woodruff 1952).
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from quantboot._backends import HOST, Backend, elementwise
from quantboot._designs import Design, DesignedContainer, t_over_z
from quantboot._designs.clusters import Clustered, Clusters, borrowed_sizes
from quantboot._designs.scores import Scores, ScoreSums
from quantboot._ranks.level import Level, missing_bounds, values_needed
from quantboot._settings import Settings
from quantboot._sources.arrays import ArraySample, as_amounts, inner_sample
from quantboot._sources.weighted import WeightedSample
from quantboot._types import Array, ArrayLike, Size

# A log that keeps its whole tail is worth more there than its rows: up to this many times.
_MAX_WORTH_OF_A_ROW = 1024
# By chance, a tail would hold none of the heavy rows 5% of the time if it should hold the first
# number of them, and hardly ever if the second.
_HEAVY_ROWS_IN_A_TAIL = 3.0, 5.0


class Weighted(DesignedContainer):
    """A sample with sampling weights, such as a log that keeps one in a hundred quick requests.

    The estimate is ``numpy.quantile(values, q, weights=weights, method="inverted_cdf")``. Where q
    falls exactly between two values it is the lower, though NumPy's rounding may give the upper.
    The interval allows for the rows having been sampled, and is a large-sample approximation. If
    each row really did occur that many times, its weight is a count: use `Counts`.

    Parameters
    ----------
    values : array_like or Clustered
        The observations.
    weights : array_like
        How many each stands for: one over its chance of being kept. Only their ratios matter, and
        a zero drops its row. They have the shape of `values`, or are 1-D and serve every column.

    Raises
    ------
    ValueError
        When it is used, if a weight is negative, infinite or missing. Under ``jit`` or on an
        accelerator the result is NaN instead.

    Notes
    -----
    The methods supported are ``"binomial"`` and ``"order-statistic"``, without ``simultaneous``,
    ``paired`` or ``sequential_size``.

    Examples
    --------
    >>> import numpy as np, quantboot as qb
    >>> kept = np.r_[np.arange(0, 90_000, 100), np.arange(90_000, 100_000)]
    >>> qb.quantile_ci(qb.Weighted(kept, np.where(kept < 90_000, 100, 1)), 0.99)
    Quantile, 95% interval (order-statistic)
       q  estimate    low   high  reliable
    0.99     98999  98913  99084      True
    """

    _arrays = ("values", "weights")

    def __init__(self, values: ArrayLike | Clustered, weights: ArrayLike) -> None:
        self.values = values
        self.weights: Any = weights

    def _design(self) -> Design:
        return Weights(is_clustered=isinstance(self.values, Clustered))

    def _sample(self, name: str) -> tuple[Backend, ArraySample]:
        backend, sample = inner_sample(self, name, {"weights": self.weights}, (Clustered,))
        numbers = as_amounts(backend, self.weights, "weights", "numbers")
        if backend.on_cpu and 0 not in numbers.shape:
            with backend.context():
                check_weights(backend, numbers, f"{name}'s weights")
        return backend, WeightedSample(**vars(sample.with_label("weights", numbers)))


def check_weights(backend: Backend, weights: Array, name: str) -> None:
    """Raise for weights that cannot be used, if they can be read."""
    reals = weights if backend is HOST else backend.reals(weights)
    least, greatest = backend.xp.min(reals), backend.xp.max(reals)
    if not backend.is_readable(least):
        return
    if least != least:
        raise ValueError(f"{name} must not be missing. To leave a row out, give it a weight of 0.")
    if least < 0:
        raise ValueError(f"{name} must not be negative, but one is {float(least):g}.")
    if greatest == np.inf:
        raise ValueError(f"{name} must be finite. Is one the inverse of a sampling rate of zero?")
    if greatest == 0:
        raise ValueError(f"{name} are all zero, which leaves no values.")


@dataclass(frozen=True)
class Weights(Design):
    """Units were kept independently, each with a chance that its weight makes up for."""

    #: Whether the units are clusters, and not rows.
    is_clustered: bool

    unsupported: ClassVar[dict[str, str]] = {"paired=True": "", "sequential_size": ""}

    @property
    def min_units(self) -> int:
        return Clusters().min_units if self.is_clustered else 0

    def effective_size(self, backend: Backend, settings: Settings, scores: Scores, n: Size) -> Size:
        return _effective_size(backend, scores.sums(), n, settings.z, self.is_clustered)

    def max_effective_size(self, max_n: int) -> int:
        return _MAX_WORTH_OF_A_ROW * max_n

    def reconcile(
        self, backend: Backend, scores: Sequence[Scores], n: Sequence[Size], worth: list[Size]
    ) -> list[Size]:
        if not self.is_clustered:
            return worth
        counts = [each.sums().n_units for each in scores]
        return borrowed_sizes(backend, counts, counts, worth)

    def doubts(
        self, backend: Backend, settings: Settings, level: Level, scores: Scores, n: Size
    ) -> Sequence[Array]:
        if self.is_clustered:
            return Clusters().doubts(backend, settings, level, scores, n)
        # A sample that happens to hold no heavy row in the tail shows no sign of such rows.
        thin = missing_bounds(backend, settings, level, scores.sums().as_if_even(backend, n))
        return [thin[..., :1] | thin[..., 1:]]

    def explain(self, settings: Settings, doubt: int, quantiles: np.ndarray) -> str:
        if self.is_clustered:
            return Clusters().explain(settings, doubt, quantiles)
        return (
            f"there are too few rows, or a few have most of the weight. It takes "
            f"{values_needed(settings)[quantiles].max():,}, with weights even enough to weigh as "
            "half that many. Keep more of the rows that are now sampled least."
        )


@elementwise
def _effective_size(
    backend: Backend, sums: ScoreSums, n: Size, z: float, is_clustered: bool
) -> Array:
    """The size of a plain sample whose share below the estimate would vary as much."""
    xp, total = backend.xp, backend.reals(n)
    size = total / sums.between * sums.independent
    # The variance is itself an estimate, so the interval is widened as for clusters.
    size = size / t_over_z(z, 3 / sums.concentration) ** 2
    # Kish's size is that for weights which have nothing to do with the values. A few heavy rows may
    # all miss the tail by chance, so only enough of them can show that the sample is worth more. A
    # large cluster is no heavy row, as its values need not all lie on one side.
    by_kish = total / sums.squared_sizes * total
    if sums.heavy_in_tail is not None and not is_clustered:
        few, enough = _HEAVY_ROWS_IN_A_TAIL
        doubt = backend.clip((enough - sums.heavy_in_tail) / (enough - few), 0.0, 1.0)
        size = 1 / xp.maximum(1 / size, doubt / by_kish)
    # Where all values are tied, nothing is estimated.
    is_estimated = (sums.independent > 1e-6 * total) & (sums.between > 0)
    size = xp.where(is_estimated, size, by_kish)
    most = backend.clip(backend.reals(sums.n_units) * _MAX_WORTH_OF_A_ROW, most=total / 2)
    return backend.indexes(xp.where(size >= 1, backend.clip(xp.round(size), most=most), 1.0))
