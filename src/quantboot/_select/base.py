"""The one interface through which the core reads data."""

from abc import ABC, abstractmethod
from typing import Any, NamedTuple

from quantboot._types import Array


class Request(NamedTuple):
    """What a call is going to read, as far as that is known before the data is seen."""

    q: tuple[float, ...]
    #: Whether NaN is left out. If not, a column that holds one may give any values.
    omit_nan: bool = False
    #: For durations, the dtype in whose unit they are counted. They are read as floats.
    unit: Any = None
    #: The step to which the values were rounded, if ties are to be spread over it.
    resolution: float | None = None
    #: How many ranks are drawn at random for each quantile. Draws seldom reach a window's ends.
    #: It is 0 where any rank of the windows may be read.
    n_draws: int = 0


class Selector(ABC):
    """The columns of a sample, read as if each were sorted.

    Sorting is the plain way to do that. Every other selector returns exactly what the sort would.
    """

    #: How many values each column has, with shape ``(*batch, 1, 1)``. It is an int where all
    #: columns have one size, and that is known without waiting for a device.
    size: Array | int
    #: A bound on `size` that is known on the host. Tables of ranks take their width from it.
    max_n: int
    #: Which columns hold NaN, with shape ``(*batch, 1, 1)``, or one bool for all of them.
    has_nan: Array | bool = False
    #: Likewise, which columns broke a promise, such as that they are sorted.
    invalid_input: Array | bool = False

    @abstractmethod
    def values_at(self, ranks: Array, span: int) -> Array:
        """The order statistics at 1-based `ranks`, of shape ``(Q, K)`` or ``(*batch, Q, K)``.

        The result has shape ``(*batch, Q, K)``. Row i is expected near the request's i-th quantile,
        and ranks elsewhere may cost another pass over the data. No row covers more than `span`
        consecutive ranks. An empty column is asked for rank 1, and may give any value.
        """
