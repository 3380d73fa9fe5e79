"""What a pilot sample tells of a quantile's standard error. It needs no estimate of a density."""

from collections.abc import Sequence
from statistics import NormalDist

from quantboot._backends import Backend
from quantboot._backends.random import UniformDraws
from quantboot._intervals.effects import QuantileValues, quantile_values
from quantboot._intervals.fields import quantile_fields
from quantboot._intervals.percentile import standard_deviation
from quantboot._ranks.draws import Noise, bootstrap_ranks
from quantboot._ranks.level import interval_level, missing_bounds
from quantboot._samples.arms import Arm, order_statistics, prepare
from quantboot._samples.base import Sample
from quantboot._settings import Settings
from quantboot._types import Fields

_REPLICATES = 2_000
_MIN_STEPS = 8


def read_pilot(
    backend: Backend, settings: Settings, samples: Sequence[Sample | Arm], noise: Sequence[Noise]
) -> Fields:
    """As `_core.one_sample`, with the standard error and the pilot's sizes as further fields."""
    (arm,) = prepare(backend, settings, samples)
    # Evenly spaced probabilities stand in for random ones, so the answer needs no seed.
    scores = [NormalDist().inv_cdf((at + 0.5) / _REPLICATES) for at in range(_REPLICATES)]
    evenly = Noise(UniformDraws(backend, normal=backend.reals(scores)))
    ranks = bootstrap_ranks(backend, settings, evenly, arm.n_effective, arm.max_n)
    x = quantile_values(backend, settings, order_statistics(backend, settings, arm, ranks))

    # The replicates rise, so the pilot's own interval lies at two fixed places among them.
    level = interval_level(backend, settings, [arm.n])
    depth = int(_REPLICATES * level.tail)
    bounds = backend.rows.gather(x.at_ranks, backend.indexes([depth, _REPLICATES - 1 - depth]))
    missing = missing_bounds(backend, settings, level, arm.n_effective)
    # Whether buckets are too wide depends on the planned size, so that is judged later.
    spread = x.interpolation
    unjudged = None if spread is None else spread._replace(error=0 * spread.error)
    interval = QuantileValues(x.estimate, bounds, unjudged)
    fields = quantile_fields(backend, settings, level, arm, interval, missing)
    if spread is not None:
        largest = backend.xp.max(backend.xp.abs(spread.error), axis=-1, keepdims=True)
        fields["interpolation_error"] = largest

    fields["standard_error"] = standard_deviation(backend, x.at_ranks)
    # Where many ranks fall on a few values, the rounding step would pass for sampling error.
    steps, rank_steps = (backend.rows.count(y[..., 1:] > y[..., :-1]) for y in (x.at_ranks, ranks))
    fields["is_coarse"] = (steps > 0) & (steps < _MIN_STEPS) & (rank_steps > 4 * steps)
    sizes = {"n": arm.n, "n_effective": arm.n_effective}
    if arm.cluster_sums is not None:
        sizes["n_clusters"] = arm.cluster_sums.n_clusters
    return fields | {name: backend.indexes([[0]]) + size for name, size in sizes.items()}
