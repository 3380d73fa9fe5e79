"""Checked data, in the one form that the core takes."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple, Self

from quantboot._backends import Backend
from quantboot._backends.records import Record
from quantboot._types import Array


class ClusterSums(NamedTuple):
    """Sums over a sample's clusters, in arrays that broadcast against ``(*batch, Q, 1)``.

    `design_effect.py` defines a value's centred score, and a cluster's total v of them.
    """

    #: The sum of v**2.
    between: Array
    #: The sum of v**2 over the cluster's size.
    between_per_value: Array
    #: The sum of v**4, over `between` squared: one over the number of clusters that carry it.
    concentration: Array
    #: The sum of the squares of the values' own centred scores.
    within: Array
    n_clusters: Array
    squared_sizes: Array
    #: For a paired treatment whose sums were made elsewhere, the sum of its v times the control's.
    cross: Array = None


@dataclass(eq=False)
class Sample(Record):
    """Arrays of one backend with an entry for each observation, and what is known about them.

    Each array has the sample's `shape`, or is 1-D and serves every column of the batch.
    """

    _observed = (
        "values",
        "counts",
        "upper",
        "ids",
        "groups",
        "masked",
        "nulls",
        "masked_ids",
        "null_ids",
    )
    _arrays = (*_observed, "cluster_sums")
    _constants = ("is_sorted", "max_total", "n_groups", "cumulative", "log")

    values: Array
    #: How often each value occurs, if not once.
    counts: Array = None
    #: For a histogram, the upper edge of each bucket. `values` are then the lower edges.
    upper: Array = None
    #: The cluster of each value, as an integer code.
    ids: Array = None
    #: The group of each value, as an integer code. The groups are then the batch.
    groups: Array = None
    #: Which values are left out whatever the `nan_policy`, and which count as NaN. NumPy only.
    masked: Array = None
    nulls: Array = None
    #: The same for the ids, which may have another shape than the values.
    masked_ids: Array = None
    null_ids: Array = None
    #: Stands in for `ids` where the sums were made elsewhere, as by a SQL engine.
    cluster_sums: ClusterSums | None = None
    is_sorted: bool = False
    #: A bound on the total of `counts`.
    max_total: int = 0
    n_groups: int = 0
    #: For a histogram: whether its counts are running totals, and whether its scale is log.
    cumulative: bool = False
    log: bool = False

    @cached_property
    def arrays(self) -> dict[str, Array]:
        """Those that are present, by name."""
        own = vars(self)
        return {name: own[name] for name in self._observed if own[name] is not None}

    @cached_property
    def shape(self) -> tuple[int, ...]:
        return max([tuple(array.shape) for array in self.arrays.values()], key=len)

    @property
    def is_clustered(self) -> bool:
        return self.ids is not None or self.cluster_sums is not None

    @property
    def is_chunked(self) -> bool:
        """Whether the values are Dask's, which are read in passes and never sliced."""
        return hasattr(self.values, "chunks")

    @property
    def invalid_input_message(self) -> str:
        """What is wrong with it if its source finds `invalid_input`. A bare array has none."""
        if self.groups is not None:
            return "is Grouped, but has a code that is out of range"
        if self.upper is not None:
            return (
                "is a Histogram, but along this `axis` its edges do not rise, its cumulative "
                "counts fall, or its counts are not whole numbers"
            )
        if self.counts is not None:
            return "has counts that are negative or fractional, or whose total overflows"
        if self.is_sorted:
            return "is Sorted, but its values are not in ascending order along the axis"
        return ""

    def left_out(self) -> Array | None:
        """Which observations are masked or null. NaN among the values is not looked for."""
        return either(either(self.masked, self.masked_ids), either(self.nulls, self.null_ids))

    def counted_as_nan(self) -> Array | None:
        """Which of those are null and not masked."""
        nulls, masked = either(self.nulls, self.null_ids), either(self.masked, self.masked_ids)
        return nulls if nulls is None or masked is None else nulls & ~masked

    def map(self, function: Callable[[Array], Array]) -> Self:
        """The sample with `function` applied to each of its `arrays`."""
        return replace(self, **{name: function(array) for name, array in self.arrays.items()})


class Container(Record):
    """The base of the public classes that hold a caller's data."""

    values: Any

    def __repr__(self) -> str:
        parts = ", ".join(_described(getattr(self, name)) for name in self._arrays)
        return f"{type(self).__name__}({parts})"


def _described(data: Any) -> str:
    shape = f" of shape {tuple(data.shape)}" if hasattr(data, "shape") else ""
    return f"<{type(data).__name__}{shape}>"


def as_size(backend: Backend, counts: Array) -> Array | int:
    """Counts of shape ``(*batch, 1)`` in the form of `Source.size`."""
    if backend.synchronous and (most := int(backend.xp.max(counts))) == int(backend.xp.min(counts)):
        return most
    return counts[..., None]


def either(first: Array | None, second: Array | None) -> Array | None:
    """Where either of two optional masks is set."""
    return second if first is None else first if second is None else first | second
