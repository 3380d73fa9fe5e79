"""The interface that every kind of data implements."""

from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple, Self

from quantboot._backends import Backend
from quantboot._backends.records import Record
from quantboot._types import Array


class Access(NamedTuple):
    """How the samples of one call are to be read."""

    backend: Backend
    omit: bool
    #: The dtype in whose unit durations are counted, if the data are durations.
    unit: Any
    n_levels: int
    #: Work that samples have put off, so that they can share a pass over the data.
    agenda: list[Any]


class Clustering(NamedTuple):
    """What is known of the dependence between values, in arrays that broadcast against ranks."""

    design_effect: Array
    clusters: Array
    squared_sizes: Array


class Sample:
    """Values along a last axis. Sizes and flags are plain, or have shape ``(*batch, 1, 1)``."""

    #: How many values there are. An int, where that is known without waiting for a device.
    size: Array | int
    #: A bound on `size` that is known before the data is.
    capacity: int
    #: Where NaN is among the values. It is final once they have been taken.
    has_nan: Array | bool = False
    #: Where the source broke its promise, which `Source._fault` describes.
    faulty: Array | bool = False

    def expect(self, ranks: Array) -> None:
        """Notice of the next `take`."""

    def take(self, ranks: Array, span: int) -> Array:
        """The values at 1-based ranks ``(..., Q, K)``. No row spreads over more than ``span``."""
        raise NotImplementedError

    def clustering(self, neighbours: Array) -> Clustering | None:
        """None if the values are independent. Each quantile lies between its ``neighbours``."""
        return None


class Source(Record):
    """Arrays that stand for a sample. Any but the first may be 1-D, and serve every column."""

    _arrays: ClassVar[tuple[str, ...]] = ("values",)
    values: Any
    #: Which values are null, where their dtype has no NaN to say so.
    _nulls: Array | None = None
    #: Whether parts of its batch can be read separately at no extra cost.
    _divisible = True
    _fault = ""

    def __repr__(self) -> str:
        parts = (getattr(self, name) for name in self._arrays if not name.startswith("_"))
        return f"{type(self).__name__}({', '.join(map(_described, parts))})"

    def _checked(self, name: str) -> tuple[Backend, "Source"]:
        """Its backend, and itself with arrays of that backend."""
        raise NotImplementedError

    def _open(self, access: Access) -> Sample:
        raise NotImplementedError

    def _capacity(self, length: float) -> float:
        """A bound on the size of a sample whose columns have this length."""
        return length

    def _shape(self) -> tuple[int, ...]:
        return max((tuple(array.shape) for array in self._parts().values()), key=len)

    def _parts(self) -> dict[str, Array]:
        parts = {name: getattr(self, name) for name in self._arrays}
        return {name: array for name, array in parts.items() if array is not None}

    def _with(self, **parts: Any) -> Self:
        changed = object.__new__(type(self))
        vars(changed).update(vars(self), **parts)
        return changed

    def _map(self, function: Callable[[Array], Array]) -> Self:
        return self._with(**{name: function(array) for name, array in self._parts().items()})

    def _last_axis(self, backend: Backend, axis: int | None) -> Self:
        """The same data with its observations along the last axis."""
        if axis is None:  # several arrays have to be flattened in one order
            alone = len(self._parts()) == 1
            return self._map(backend.flatten if alone else lambda a: backend.xp.reshape(a, (-1,)))
        return self._map(lambda a: a if a.ndim == 1 else backend.xp.moveaxis(a, axis, -1))


def _described(data: Any) -> str:
    shape = f" of shape {tuple(data.shape)}" if hasattr(data, "shape") else ""
    return f"<{type(data).__name__}{shape}>"


def settled(backend: Backend, counts: Array) -> Array | int:
    """Counts of shape ``(*batch, 1)`` as a size."""
    if backend.synchronous and (most := int(backend.xp.max(counts))) == int(backend.xp.min(counts)):
        return most
    return counts[..., None]


def either(first: Array | None, second: Array | None) -> Array | None:
    """Where either of two optional masks is set."""
    return second if first is None else first if second is None else first | second
