"""The one interface through which the core reads data."""

from abc import ABC, abstractmethod
from typing import Any, NamedTuple

from quantboot._backends import HOST, Backend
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


class Source(ABC):
    """The columns of a sample, read as if each were sorted.

    Sorting is the plain way to do that. Every other source returns exactly what the sort would.
    """

    #: The backend of all its arguments and answers.
    backend: Backend = HOST
    #: How many values each column has, with shape ``(*batch, 1, 1)``. It is an int where all
    #: columns have one size, and that is known without waiting for a device.
    size: Array | int
    #: A bound on `size` that is known on the host. Tables of ranks take their width from it.
    max_n: int
    #: Which columns hold NaN, with shape ``(*batch, 1, 1)``, or one bool for all of them.
    has_nan: Array | bool = False
    #: Likewise, which columns are not what the caller said, such as sorted.
    invalid_input: Array | bool = False

    @abstractmethod
    def values_at(self, ranks: Array, span: int) -> Array:
        """The order statistics at 1-based `ranks`, of shape ``(Q, K)`` or ``(*batch, Q, K)``.

        The result has shape ``(*batch, Q, K)``. Row i is expected near the request's i-th quantile,
        and ranks elsewhere may cost another pass over the data. No row covers more than `span`
        consecutive ranks. An empty column is asked for rank 1, and may give any value.
        """

    def release(self) -> None:  # noqa: B027
        """Free what was kept for reading. A later read is still right, but may be slow."""

    def count_below(self, edges: Array) -> Array:
        """How many values of each column lie below float `edges` of shape ``(..., Q, K)``.

        This binary search suits data that is in order already. For other data, edges further than
        1.5 times the request's resolution from the ranks that were read may cost another pass.
        """
        backend = self.backend
        found = backend.xp.zeros_like(edges, dtype=backend.index)
        for bit in reversed(range(self.max_n.bit_length())):
            further = found + backend.clip(self.size - found, most=1 << bit)
            values = self.values_at(backend.clip(further, 1), self.max_n)
            found = backend.xp.where(backend.reals(values) < edges, further, found)
        return found

    def values_and_counts(
        self, ranks: Array, span: int, resolution: float
    ) -> tuple[Array, list[Array]]:
        """`values_at` these ranks, and `count_below` each of their four `tie_edges`.

        Counts need not be exact for an infinite value, nor in a row where they show a value that is
        too close to another.
        """
        backend, values = self.backend, self.values_at(ranks, span)
        edges = tie_edges(backend, values, resolution)
        counts = self.count_below(backend.xp.concat(edges, axis=-1))
        width = values.shape[-1]
        return values, [counts[..., at * width : (at + 1) * width] for at in range(4)]


def tie_edges(backend: Backend, values: Array, resolution: float) -> list[Array]:
    """Edges just inside the rounding step below each value, around it, and inside the step above.

    What lies between the middle two is the value's tie. They allow for the rounding of floats:
    0.1 + 0.2 is tied with 0.3, and the step from 0.002 to 0.003 is not less than 0.001.
    """
    xp, x = backend.xp, backend.reals(values)
    eps = float(xp.finfo(values.dtype if backend.is_float(values) else backend.real).eps)
    rounding = 4 * eps * xp.abs(x)
    # A thousandth allows for differences of large numbers, such as an end time less a start time.
    outer = backend.clip(1e-3 * resolution + rounding, most=resolution / 4)
    inner = backend.clip(1e-3 * xp.abs(x) + rounding, 1e-9 * resolution, outer)
    return [x - (resolution - outer), x - inner, x + inner, x + (resolution - outer)]
