"""Arms that hold the same units. Their two ranks are correlated as the units' two scores are."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from quantboot._backends import HOST, Backend, elementwise
from quantboot._designs import Design
from quantboot._designs.clusters import Clustered
from quantboot._designs.ids import shared_codes
from quantboot._designs.scores import Products, Scores
from quantboot._notices import warn
from quantboot._ranks.level import Level
from quantboot._settings import Settings
from quantboot._sources.arrays import ArraySample
from quantboot._types import Array, Size


@dataclass(frozen=True)
class Pairs(Design):
    """Adds the correlation between the arms to the design that each arm has by itself."""

    alone: Design

    @property
    def is_independent(self) -> bool:
        return self.alone.is_independent

    def check(self, settings: Settings, cause: str) -> None:
        is_exact = settings.n_resamples == math.inf
        if is_exact or settings.simultaneous or settings.method != "binomial":
            raise ValueError(
                "paired=True correlates the arms' binomial ranks at each quantile. So it needs "
                "method='binomial' and a finite n_resamples, and does not support "
                "simultaneous=True."
            )
        self.alone.check(settings, cause)

    @property
    def min_units(self) -> int:
        return self.alone.min_units

    def correlation(
        self,
        backend: Backend,
        settings: Settings,
        control: Scores,
        treatment: Scores,
        worth: Sequence[Size],
    ) -> Array:
        variance = backend.reals(np.array([[q * (1 - q)] for q in settings.q]))
        return _correlation(backend, treatment.products(control), variance, *worth)

    def reconcile(
        self, backend: Backend, scores: Sequence[Scores], n: Sequence[Size], worth: list[Size]
    ) -> list[Size]:
        return self.alone.reconcile(backend, scores, n, worth)

    def effective_size(self, backend: Backend, settings: Settings, scores: Scores, n: Size) -> Size:
        return self.alone.effective_size(backend, settings, scores, n)

    def max_effective_size(self, max_n: int) -> int:
        return self.alone.max_effective_size(max_n)

    def doubts(
        self, backend: Backend, settings: Settings, level: Level, scores: Scores, n: Size
    ) -> Sequence[Array | bool]:
        return self.alone.doubts(backend, settings, level, scores, n)

    def explain(self, settings: Settings, doubt: int, quantiles: np.ndarray) -> str:
        return self.alone.explain(settings, doubt, quantiles)


@elementwise
def _correlation(
    backend: Backend, sums: Products, variance: Array, n_control: Size, n_treatment: Size
) -> Array:
    """`variance` is q(1 - q), which one value adds to the variance of a rank."""
    xp = backend.xp
    correlation = sums.cross / (xp.sqrt(sums.control_squares) * xp.sqrt(sums.treatment_squares))
    correlation = xp.where(xp.isfinite(correlation), backend.clip(correlation, -1.0, 1.0), 0.0)
    # Only pairs that lie on opposite sides of the two estimates lower the correlation, and a sample
    # of nearly equal pairs may have none. This counts half of such a pair more in each direction.
    of_rank = xp.maximum(variance * backend.reals(n_control), variance * backend.reals(n_treatment))
    return correlation * (of_rank / (of_rank + 0.5))


def pair_up(
    backend: Backend,
    data: dict[str, object],
    samples: dict[str, ArraySample],
    has_one_length: bool,
) -> dict[str, ArraySample]:
    """Check that the caller's two arms can be paired, and give their ids the same codes."""
    for name, sample in samples.items():
        if type(sample) is not ArraySample:
            kind = "a Dask array" if sample.is_chunked else type(data[name]).__name__
            message = (
                f"paired=True needs to know which values go together, so it takes two arrays in "
                f"memory or two Clustered samples, but {name} is {kind}."
            )
            if kind == "Grouped":
                message += (
                    " Make one call for each group, or pass compare() a table with paired=True, "
                    "the group as `by` and the pair's id as `cluster`."
                )
            raise TypeError(message)
    (first, second), (control, treatment) = data.values(), samples.values()
    if isinstance(first, Clustered) and isinstance(second, Clustered):
        if backend is not HOST:  # There the ids are codes already.
            return samples
        codes = _codes_of_pairs(control, first.ids, second.ids)
        return {
            name: sample.with_label("ids", np.reshape(own, sample.labels["ids"].shape))
            for (name, sample), own in zip(samples.items(), codes, strict=True)
        }
    if isinstance(first, Clustered) or isinstance(second, Clustered):
        raise TypeError(
            "paired=True pairs arrays by row and Clustered samples by id, but only one arm is "
            "Clustered. Give both arms their ids."
        )
    if not has_one_length:
        raise ValueError(
            f"paired=True needs a row in each arm for every pair, but control has shape "
            f"{control.shape} and treatment {treatment.shape}. If some units are in one arm only, "
            "pass Clustered(values, ids) for both."
        )
    return samples


def _codes_of_pairs(
    control: ArraySample, control_ids: object, treatment_ids: object
) -> list[Array]:
    """Flat codes for the two arms' ids, that mean the same in both."""
    codes, _, is_known = shared_codes(control_ids, treatment_ids)
    size = math.prod(control.labels["ids"].shape)
    c, t = slice(size), slice(size, None)
    if not np.isin(codes[c][is_known[c]], codes[t][is_known[t]], kind="table").any():
        raise ValueError(
            "paired=True needs ids that are in both arms, but these share none. An id must be "
            "written in the same way in both."
        )
    return [codes[c], codes[t]]


def check_sharing(cluster: str, shared: int, paired: bool, design: Design) -> None:
    """Pairs need clusters that are in several variants, and independent arms need there be none."""
    if paired and not shared:
        raise ValueError(
            f"paired=True needs ids that are in several variants, but none in {cluster!r} is. "
            "An id must be written in the same way in all of them."
        )
    if shared and not paired:
        advice = "If an id is the same unit in each, pass paired=True."
        if "paired=True" in design.unsupported:
            advice = "If a unit is alike in each, that makes them wider than they need be."
        warn(
            f"{shared:,} of the clusters in {cluster!r} appear in several variants, but the "
            f"intervals treat the variants as independent. {advice}"
        )
