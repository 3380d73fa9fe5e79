"""Repeated runs, where each run's own quantile is one observation.

Two runs of one build differ by more than the values within a run suggest, so only the spread
between runs measures the error (Ibragimov and Müller 2010). This file has the container, the
options and the words. `_intervals/student.py` has the interval.
"""

from collections.abc import Iterable, Mapping, Set
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from quantboot._backends import Backend, backend_for
from quantboot._designs import Design, DesignedContainer, Independent
from quantboot._ranks.level import values_needed
from quantboot._settings import Settings
from quantboot._sources.arrays import ArraySample, Container, SampleLike, array_sample
from quantboot._sources.containers import is_dask
from quantboot._types import ArrayLike

#: The `method` of a result that comes from runs.
STUDENT = "t across runs"
#: The places of this design's doubts.
FEW_RUNS, THIN_RUN, EQUAL_RUNS, SHORTER_RUNS = range(4)


class Runs(DesignedContainer):
    """Repeated runs of a benchmark or a load test. Each run's own quantile is one observation.

    The estimate is the mean of those: the quantile of a typical run. The interval is Student's,
    and for a difference the wider of the pooled one and Welch's. So it includes the noise between
    runs, and the values within a run need not be independent. Nothing is drawn.

    Parameters
    ----------
    runs : sequence of samples, or array_like
        One sample for each run: an array, `Sorted`, `Counts`, `Histogram` or `Grouped`. They may
        differ in length. An array stands for its rows, and is read as one batch. The `axis` of a
        call is that of each run.

    Notes
    -----
    Both arms of a difference must be `Runs`, and one of them may have a single run. With
    ``paired=True``, run i goes with run i. A run that has no values under ``nan_policy="omit"`` is
    left out. `simultaneous`, `sequential_size` and the other methods are not supported.

    Examples
    --------
    >>> import numpy as np, quantboot as qb
    >>> old = qb.Runs([np.arange(101) + noise for noise in (0, 4, 2)])
    >>> new = qb.Runs([np.arange(101) + noise for noise in (9, 13, 11, 15)])
    >>> qb.quantile_diff_ci(old, new, q=0.9)
    Difference in quantiles, 95% interval (t across runs)
      q  control  treatment  estimate     low    high   pvalue  reliable
    0.9       92        102        10  5.1911  14.809  0.00447      True
    """

    _arrays = ("values",)

    def __init__(self, runs: Iterable[SampleLike] | ArrayLike) -> None:
        if isinstance(runs, Container):
            raise TypeError(
                f"Runs takes a sequence with one sample for each run, not {type(runs).__name__}."
            )
        if hasattr(type(runs), "columns"):
            raise TypeError(
                "Runs cannot tell whether a table's rows or its columns are the runs. Pass a list "
                "of its columns, or use compare() with `run`."
            )
        if getattr(runs, "ndim", 0) > 1 and not is_dask(runs):
            self.values = runs
        elif isinstance(runs, Iterable) and not isinstance(runs, str | bytes | Mapping | Set):
            self.values = tuple(runs)
        else:
            raise TypeError(f"Runs takes a sequence of samples, not {type(runs).__name__}.")

    def __repr__(self) -> str:
        if isinstance(self.values, tuple):
            return f"Runs(<{len(self.values)} samples>)"
        return super().__repr__()

    def _sample(self, name: str) -> tuple[Backend, ArraySample]:
        raise ValueError(
            f"{name} is Runs, which has no replicates. Pass it to quantile_ci, quantile_diff_ci "
            "or quantile_power."
        )

    def _named(self, name: str) -> dict[str, object]:
        """The samples to read, under the names that errors call them by."""
        if not isinstance(self.values, tuple):
            return {name: RunsInRows(self.values)}
        if not self.values:
            raise ValueError(f"{name} is Runs, but has no runs.")
        runs = {f"run {at} of {name}": run for at, run in enumerate(self.values)}
        for run_name, run in runs.items():
            if isinstance(run, DesignedContainer):
                raise TypeError(
                    f"{run_name} is {type(run).__name__}. Only a run's quantile is used, whatever "
                    "made its values alike, so pass the values themselves."
                )
        return runs

    def _count(self) -> int:
        return len(self.values) if isinstance(self.values, tuple) else self.values.shape[0]


class RunsInRows(Container):
    """An array whose first axis runs over the runs."""

    _arrays = ("values",)

    def __init__(self, values: Any) -> None:
        self.values = values

    def _sample(self, name: str) -> tuple[Backend, ArraySample]:
        backend = backend_for(self.values)
        sample = array_sample(backend, self.values, name)
        if not sample.shape[0]:
            raise ValueError(f"{name} is Runs, but has no runs.")
        return backend, RowsSample(**vars(sample))


@dataclass(eq=False, kw_only=True)
class RowsSample(ArraySample):
    """The checks see the shape of one run. Laid out, the runs are the last axis of the batch."""

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(self.values.shape[1:])

    def observations_last(self, backend: Backend, axis: int | None, keep_order: bool) -> Any:
        xp, whole = backend.xp, ArraySample(values=self.values, masks=self.masks, nulls=self.nulls)
        if axis is None:
            return whole.map(lambda x: xp.reshape(x, (x.shape[0], -1)))
        return whole.map(lambda x: xp.moveaxis(xp.moveaxis(x, axis + 1, -1), 0, -2))


@dataclass(frozen=True)
class BetweenRuns(Independent):
    """Runs are independent of each other. Within one, only the estimate is read."""

    unsupported: ClassVar[dict[str, str]] = {
        "sequential_size": "Fix the number of runs beforehand: quantile_power says how many."
    }

    def check(self, settings: Settings, cause: str) -> None:
        Design.check(self, settings, cause)

    def explain(self, settings: Settings, doubt: int, quantiles: np.ndarray) -> str:
        if doubt == FEW_RUNS:
            needed = "two" if settings.is_one_sample or settings.paired else "two in one arm"
            return (
                "there are too few runs to measure the noise between them. It takes at least "
                f"{needed}, and five in each are better."
            )
        if doubt == THIN_RUN:
            return (
                "the tail of a run is too thin. Each run needs at least "
                f"{values_in_a_run(settings)[quantiles].max():,} values. Make the runs longer, or "
                "choose a less extreme q."
            )
        if doubt == SHORTER_RUNS:
            return (
                "the runs of one arm are so much shorter that their quantiles are not comparable "
                "with the other's. Give all runs about the same number of values."
            )
        what = "all pairs of runs differ by the same amount" if settings.paired else _ALL_EQUAL
        text = f"{what}, which leaves no measure of the noise between runs."
        if settings.resolution is None:
            text += " If the values are rounded, pass their step as `resolution`."
        return text


_ALL_EQUAL = "all runs of a sample have the same quantile"


def values_in_a_run(settings: Settings) -> np.ndarray:
    """How many values a run needs for each quantile: as many as a plain interval would."""
    return values_needed(settings._replace(alternative="two-sided")).max(axis=1)
