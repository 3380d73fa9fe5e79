"""Types shared by every layer."""

from typing import Any, NamedTuple, TypeAlias

# The array API standard has no static type that all of its libraries satisfy.
Array: TypeAlias = Any


class Reading(NamedTuple):
    """All that an interval learns of a sample. Arrays broadcast against ``(*batch, Q, 1)``."""

    #: The two values between which the estimate lies, and the weight of the upper one.
    neighbours: Array
    weight: Array
    #: The values at the planned ranks, and their probabilities if the ranks are a whole law.
    values: Array
    pmf: Array | None
    #: Whether the first half of `values` are to be interpolated with the second.
    paired: bool
    #: How many independent values the sample is worth.
    independent: Array
    #: The number of clusters, and how many of equal size would weigh the same.
    clusters: Array | None
    weighted_clusters: Array | None
    empty: Array | bool
    has_nan: Array | bool
    faulty: Array | bool
