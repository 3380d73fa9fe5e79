"""Arms that are compared within strata, such as the days of a ramp-up.

Each arm is weighted to the mix of strata that both have together, and each score is centred within
its stratum. So a difference in the mix is no effect, and what the strata explain is no noise.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from quantboot._backends import HOST, Backend, backend_for, untraced
from quantboot._designs import Design, DesignedContainer, design_of
from quantboot._designs.clusters import Clustered, with_codes
from quantboot._designs.counting import totals_by_code
from quantboot._designs.ids import renumber, shared_codes
from quantboot._designs.scores import Scores
from quantboot._designs.weights import Weighted, Weights
from quantboot._ranks.level import Level
from quantboot._settings import Settings
from quantboot._sources.arrays import ArraySample, checked_bound, inner_sample
from quantboot._sources.counts import present_amounts
from quantboot._sources.weighted import WeightedSample
from quantboot._types import Array, ArrayLike, Size

_MIN_UNITS = 5
_THIN = 1  # The place of the doubt about a thin stratum, after that of `Weights`.


class Stratified(DesignedContainer):
    """An arm whose values lie in strata, such as days, endpoints or bins of an earlier value.

    Both arms are weighted to the mix of strata that they have together, so the effect is for that
    mix. This removes the bias of a ramp-up, and narrows the interval by what the strata explain.
    **A value's stratum must not depend on the treatment.**

    Parameters
    ----------
    values : array_like, Clustered or Weighted
        The observations.
    strata : array_like
        The stratum of each, written in the same way in both arms: any labels on NumPy, and codes
        from 0 up on other backends. They have the shape of `values`, or are 1-D and serve every
        column. A value whose stratum is missing counts as NaN.
    n_strata : int, optional
        One more than the greatest code. It is needed under ``jit``, and on a GPU it saves a wait.

    Notes
    -----
    It serves only a difference, with `Stratified` for both arms, and takes the options that
    `Weighted` takes. `reliable` is False if a stratum has under five values or clusters in an arm.

    Examples
    --------
    >>> import numpy as np, quantboot as qb
    >>> def arm(by_day):
    ...     day = np.repeat([0, 1], by_day)
    ...     ms = np.concatenate([np.linspace(0, 10, n) for n in by_day]) + 5 * day
    ...     return qb.Stratified(ms, day)
    >>> effect = qb.quantile_diff_ci(arm([9000, 5000]), arm([1000, 5000]), rng=0)
    >>> print(f"{effect.control:.2f} {effect.treatment:.2f}")
    7.50 7.50
    """

    _arrays = ("values", "strata")
    _constants = ("n_strata",)

    @untraced
    def __init__(
        self,
        values: ArrayLike | Clustered | Weighted,
        strata: ArrayLike,
        n_strata: int | None = None,
    ) -> None:
        self.values = values
        self.strata: Any = strata
        self.n_strata = checked_bound("n_strata", n_strata)
        if n_strata is None and (backend := backend_for(strata)) is not HOST:
            with backend.context():
                greatest = backend.xp.max(backend.indexes(strata))
            if not backend.is_readable(greatest):
                raise ValueError("Under jit or vmap the strata cannot be read, so pass n_strata.")
            self.n_strata = max(int(greatest), 0) + 1

    def _design(self) -> Design:
        return Strata(is_clustered=design_of(self.values).min_units > 0)

    def _sample(self, name: str) -> tuple[Backend, ArraySample]:
        backend, sample = inner_sample(self, name, {"strata": self.strata}, (Clustered, Weighted))
        sample = with_codes(backend, sample, "strata", self.strata)
        return backend, WeightedSample(**vars(sample))


def match_strata(
    backend: Backend, data: dict[str, object], samples: dict[str, ArraySample]
) -> tuple[dict[str, ArraySample], tuple[Design, ...]]:
    """Give the strata of the caller's two arms the same codes, and their designs the names."""
    arms = [arm for arm in data.values() if isinstance(arm, Stratified)]
    if len(arms) < len(data):
        raise TypeError("Only one arm is Stratified. Give both arms their strata.")
    codes = [sample.labels["strata"] for sample in samples.values()]
    names: Sequence[object] = range(max(arm.n_strata or 0 for arm in arms))
    if backend is HOST:
        joined, labels, is_known = shared_codes(arms[0].strata, arms[1].strata)
        places, examples = renumber(np.where(is_known, joined + 1, 0), int(joined.max()) + 2)
        # Python would make a bare number of a time in nanoseconds.
        names = labels[examples].astype(str if labels.dtype.kind in "mM" else object).tolist()
        parts = np.split(places.clip(0), [np.size(codes[0])])
        codes = [part.reshape(own.shape) for part, own in zip(parts, codes, strict=True)]
        if any(len(names) > (arm.n_strata or np.inf) for arm in arms):
            raise ValueError(f"There are {len(names):,} strata, which is more than n_strata.")
    matched = {
        name: sample.with_label("strata", own)
        for (name, sample), own in zip(samples.items(), codes, strict=True)
    }
    return matched, tuple(named(design_of(arm), names) for arm in arms)


def named(design: Design, names: Sequence[object]) -> Design:
    """The design, with the `names` of its strata in the order of their codes."""
    assert isinstance(design, Strata)
    return replace(design, n_strata=max(len(names), 1), names=names)


@dataclass(frozen=True)
class Strata(Weights):
    """Within each stratum, units were assigned to the arms at random."""

    n_strata: int = 1
    names: Sequence[object] = field(default=(), compare=False)

    def check(self, settings: Settings, cause: str) -> None:
        super().check(settings, cause)
        if settings.is_one_sample:
            raise ValueError(
                f"{cause}, which balances two arms against each other, so it needs a difference. "
                "For one sample with a known mix of strata, use Weighted."
            )

    def reweigh(
        self, backend: Backend, settings: Settings, samples: Sequence[ArraySample]
    ) -> list[ArraySample]:
        xp, arms, totals, counts = backend.xp, [], [], []
        for sample in samples:
            assert isinstance(sample, WeightedSample)
            codes = backend.indexes(sample.labels["strata"])
            inside = backend.clip(codes, 0, self.n_strata - 1)
            # A code that is out of range makes its column invalid, through a missing weight.
            weights = backend.reals(sample.labels.get("weights", 1.0))
            labels = {"strata": inside, "weights": xp.where(codes == inside, weights, np.nan)}
            arms.append(replace(sample, labels=sample.labels | labels))
            _, present, _ = present_amounts(backend, arms[-1], labels["weights"], settings.unit)
            (total,) = totals_by_code(backend, inside, [present], self.n_strata)
            totals.append(total)
            counts.append(self._count_units(backend, arms[-1], present > 0))

        balanced: list[ArraySample] = []
        for own, other in ((0, 1), (1, 0))[: len(arms)]:
            other %= len(arms)  # An arm of a table that has no partner keeps its own mix.
            factors, thin = balance(backend, totals[own], totals[other], counts[own], counts[other])
            labels = dict(arms[own].labels)
            labels["weights"] = labels["weights"] * backend.rows.gather(factors, labels["strata"])
            arm = replace(arms[own], labels=labels, thin_stratum=thin, n_strata=self.n_strata)
            balanced.append(arm)
        return balanced

    def _count_units(self, backend: Backend, sample: ArraySample, is_present: Array) -> Array:
        """How many rows, or clusters if there are any, have a value in each stratum."""
        xp, strata = backend.xp, sample.labels["strata"]
        if "ids" in sample.labels:
            # Sorting a key for each cluster in each stratum leaves one first row of each.
            ids = backend.indexes(sample.labels["ids"]) % (backend.max_size // self.n_strata)
            keys = backend.rows.sort(xp.where(is_present, ids * self.n_strata + strata, -1))
            earlier = xp.concat([xp.full_like(keys[..., :1], -1), keys[..., :-1]], axis=-1)
            strata, is_present = keys % self.n_strata, keys != earlier
        return xp.round(
            totals_by_code(backend, strata, [backend.reals(is_present)], self.n_strata)[0]
        )

    def doubts(
        self, backend: Backend, settings: Settings, level: Level, scores: Scores, n: Size
    ) -> Sequence[Array]:
        return [*super().doubts(backend, settings, level, scores, n), scores.thin_stratum() >= 0]

    def explain(self, settings: Settings, doubt: int, quantiles: np.ndarray) -> str:
        if doubt != _THIN:
            return super().explain(settings, doubt, quantiles)
        units = "clusters" if self.is_clustered else "values"
        return (
            f"a stratum has fewer than {_MIN_UNITS} {units} in an arm. Merge it with another, or "
            "leave it out of both arms."
        )

    def figure(self, scores: Scores) -> Array:
        return scores.thin_stratum()

    def quote(self, doubt: int, figures: np.ndarray) -> str:
        return f"has too few in stratum {self.names[int(figures[0])]!r}" if doubt == _THIN else ""


def balance(
    backend: Backend, total: Array, other_total: Array, count: Array, other_count: Array
) -> tuple[Array, Array]:
    """What an arm's weights are multiplied by in each stratum, and its thinnest stratum or -1.

    The arrays have the weight and the number of units of each stratum, in this arm and the other. A
    stratum that either lacks is left out, as nothing can be compared there. If that would leave
    nothing, the weights stay as they are.
    """
    xp = backend.xp
    is_shared = (count > 0) & (other_count > 0)
    factors = xp.where(
        is_shared, 1 + other_total / total, backend.reals(~backend.rows.any(is_shared))
    )
    if_used = xp.where(count + other_count > 0, count, float(_MIN_UNITS))
    thinnest = backend.indexes(xp.argsort(if_used, axis=-1)[..., :1])
    return factors, xp.where(backend.rows.gather(if_used, thinnest) < _MIN_UNITS, thinnest, -1)
