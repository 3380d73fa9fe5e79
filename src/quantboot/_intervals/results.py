"""What the public functions return."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from quantboot._backends.records import Record
from quantboot._intervals.printing import as_table
from quantboot._settings import Settings
from quantboot._types import Array


class UnreliableIntervalWarning(UserWarning):
    """Says why `reliable` is False, and what would help.

    It is given wherever the reason is known without waiting for a device. On JAX and on
    accelerators that leaves only what follows from the shapes, so read `reliable` there.
    """


class ConfidenceInterval(NamedTuple):
    """The pair ``(low, high)``. An open side is infinite."""

    low: Array
    high: Array


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class QuantileResult(Record):
    """The result of `quantile_ci`. Each array has shape ``(*q.shape, *batch)``.

    Attributes
    ----------
    estimate : array
        What `numpy.quantile` gives.
    confidence_interval : ConfidenceInterval
        The bounds. One that the sample is too small to give is infinite.
    reliable : array of bool
        False where the interval cannot be taken at its word.
    """

    _arrays = ("estimate", "confidence_interval", "reliable")
    _constants = ("_settings",)
    _named_tuples = (ConfidenceInterval,)

    estimate: Array
    confidence_interval: ConfidenceInterval
    reliable: Array
    _settings: Settings

    def __repr__(self) -> str:
        columns = {"estimate": self.estimate, **self.confidence_interval._asdict()}
        return as_table(
            "Quantile", self._settings, columns | {"reliable": self.reliable}, self._rebuilt
        )


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class DifferenceResult(Record):
    """The result of `quantile_diff_ci`. Each array has shape ``(*q.shape, *batch)``.

    Attributes
    ----------
    estimate : array
        The treatment's quantile less the control's, or with `relative` the lift.
    confidence_interval : ConfidenceInterval
        The bounds on that effect.
    reliable : array of bool
        False where the interval cannot be taken at its word.
    control, treatment : array
        Each arm's own quantile.
    standard_error : array
        The standard deviation of the replicates.
    pvalue : array
        At most ``1 - confidence_level`` exactly when the interval excludes zero.
    bootstrap_distribution : array or None
        The replicates on an added last axis, or None if there are none or they were not kept.
    """

    _arrays = (
        *QuantileResult._arrays,
        *("control", "treatment", "standard_error", "pvalue", "bootstrap_distribution"),
    )
    _constants = ("_settings",)

    estimate: Array
    confidence_interval: ConfidenceInterval
    reliable: Array
    control: Array
    treatment: Array
    standard_error: Array
    pvalue: Array
    bootstrap_distribution: Array
    _settings: Settings

    def __repr__(self) -> str:
        columns = {"control": self.control, "treatment": self.treatment, "estimate": self.estimate}
        columns |= self.confidence_interval._asdict()
        columns |= {"pvalue": self.pvalue, "reliable": self.reliable}
        title = "Relative difference" if self._settings.relative else "Difference"
        return as_table(f"{title} in quantiles", self._settings, columns, self._rebuilt)


@dataclass(frozen=True, eq=False)
class RankDistribution:
    """The result of `rank_distribution`: consecutive 1-based ranks, and their probabilities."""

    ranks: np.ndarray[Any, np.dtype[np.int64]]
    pmf: np.ndarray[Any, np.dtype[np.float64]]

    def __repr__(self) -> str:
        mode = self.ranks[self.pmf.argmax()]
        return f"RankDistribution(ranks={self.ranks[0]}..{self.ranks[-1]}, mode={mode})"
