"""Distinct values, and how often each occurs."""

from typing import Any

from quantboot._backends import Backend, shared_backend
from quantboot._samples.arrays import adopted
from quantboot._samples.base import Access, Sample, Source, either, settled
from quantboot._samples.conversion import units_of
from quantboot._samples.memory import cleaned
from quantboot._types import Array

# Totals are checked in floating point, where they cannot wrap around but are rounded.
_MARGIN = 0.999


class Counts(Source):
    """A sample given as values and their frequencies, as ``GROUP BY value`` returns it.

    The answer is exactly that for ``numpy.repeat(values, counts)``, at a cost that follows the
    number of values and not their total.

    Parameters
    ----------
    values : array_like
        In any order. They may repeat.
    counts : array_like
        Whole numbers, zero or more. They have the shape of `values`, or one of the two is 1-D,
        lies along the axis of observations and serves every column.

    Raises
    ------
    ValueError
        If a count is negative or fractional, or the total overflows the backend's integers.
        Counts that are traced under ``jit`` cannot be checked, and give NaN instead.

    Examples
    --------
    >>> import quantboot as qb
    >>> print(qb.quantile_ci(qb.Counts([30, 10, 20, 40], [100, 200, 300, 400])).estimate)
    25.0
    """

    _arrays = ("values", "counts", "_nulls")
    _constants = ("_total",)
    #: The physical unit of the values, which converting them drops.
    _units: str | None = None
    _fault = "has counts that are negative or fractional, or whose total overflows"

    def __init__(self, values: Any, counts: Any) -> None:
        self.values, self.counts = values, counts
        backend, checked = self._checked("")
        self._units, self.counts = units_of(values), checked.counts
        if checked._nulls is None:  # or else only the container knows which values are null
            self.values = checked.values
        #: A bound on the total, from which tables take their size.
        self._total = backend.max_size
        with backend.context():
            # Under jit, even what is computed from a constant cannot be read.
            if backend.is_readable(self.counts[None, ...]):
                self._total = backend.size_class(_checked_total(backend, self.counts))

    def _checked(self, name: str) -> tuple[Backend, "Counts"]:
        backend = shared_backend(values=self.values, counts=self.counts)
        values, nulls = adopted(backend, self.values, "values")
        counts, null_counts = adopted(backend, self.counts, "counts")
        if null_counts is not None:
            raise ValueError("counts must be whole numbers, but some are missing.")
        if backend.unit(counts) is not None:
            raise TypeError("counts must be whole numbers, not durations.")
        return backend, self._with(values=values, counts=counts, _nulls=nulls)

    def _capacity(self, length: float) -> float:
        return self._total

    def _open(self, access: Access) -> Sample:
        return _Tabulated(access, self.values, self.counts, self._total, self._nulls)


class _Tabulated(Sample):
    def __init__(
        self, access: Access, values: Array, counts: Array, capacity: int, nulls: Array | None
    ) -> None:
        self._backend = backend = access.backend
        xp = backend.xp
        counts = _unmasked(backend, counts)
        reals = backend.to_real(counts)
        faulty = xp.any((reals < 0) | (reals != xp.floor(reals)), axis=-1, keepdims=True)
        faulty = faulty | (xp.sum(reals, axis=-1, keepdims=True) > _MARGIN * backend.max_size)
        self.faulty = faulty[..., None]
        counts = xp.where(faulty, 0, backend.to_index(counts))

        values, masked, nan = cleaned(access, values, nan=nulls)
        if nan is not None:
            self.has_nan = xp.any(nan & (counts > 0), axis=-1)[..., None, None]
        if (missing := either(masked, nan)) is not None:
            counts = xp.where(missing, 0, counts)
        order = xp.argsort(values, axis=-1, stable=False)
        self._values = backend.gather(values, order)
        self._ends = xp.cumulative_sum(backend.gather(counts, order), axis=-1, dtype=backend.index)
        self.size = settled(backend, self._ends[..., -1:])
        self.capacity = int(xp.max(self._ends)) if backend.synchronous else capacity

    def take(self, ranks: Array, span: int) -> Array:
        backend, xp = self._backend, self._backend.xp
        *batch, rows, width = ranks.shape
        places = backend.searchsorted(self._ends, xp.reshape(ranks, (*batch, rows * width)), "left")
        places = backend.clip(places + 1, most=self._ends.shape[-1])
        return backend.at_ranks(self._values, xp.reshape(places, (*places.shape[:-1], rows, width)))


def _unmasked(backend: Backend, counts: Array) -> Array:
    counts, masked = backend.unmask(counts)
    counts = backend.decode(counts)
    return counts if masked is None else backend.xp.where(masked, 0, counts)


def _checked_total(backend: Backend, counts: Array) -> int:
    """A bound on the total. This is the one place where counts are read from their device."""
    xp = backend.xp
    reals = backend.to_real(_unmasked(backend, counts))
    if xp.any(reals < 0):
        raise ValueError(f"counts must not be negative, but one is {float(xp.min(reals)):g}.")
    if not xp.all(xp.isfinite(reals) & (reals == xp.floor(reals))):
        raise ValueError(
            "counts must be whole numbers, but some are fractional, infinite or missing. "
            "They are frequencies, not weights."
        )
    total = float(xp.sum(reals))
    if counts.ndim == 1 and total > _MARGIN * backend.max_size:
        raise ValueError(
            f"counts total {total:.4g}, which overflows {backend.name}'s "
            f"{xp.iinfo(backend.index).bits}-bit integers."
        )
    return min(int(total / _MARGIN) + 1, backend.max_size)
