"""Values that the caller has already ordered."""

from typing import Any

from quantboot._samples.arrays import Plain
from quantboot._samples.base import Access, Sample
from quantboot._types import Array

_MAX_PROBES = 2**14


class Sorted(Plain):
    """A sample that is already in ascending order, so that only the ranks needed are read.

    Parameters
    ----------
    x : array_like
        Values that rise along the axis of observations, with any NaN at either end.

    Notes
    -----
    The order is your promise. It is checked at up to 16,384 evenly spaced places. A breach found
    there raises `ValueError`, or gives NaN under ``jit`` or on an accelerator. Floats under
    ``nan_policy="omit"``, masked arrays and Dask arrays are read in full, as if unsorted.

    Examples
    --------
    >>> import numpy as np, quantboot as qb
    >>> print(qb.quantile_ci(qb.Sorted(np.arange(1, 21))).estimate)
    10.5
    """

    _fault = "is Sorted, but its values are not in ascending order along the axis"

    def __init__(self, x: Any) -> None:
        self.values = x

    def _open(self, access: Access) -> Sample:
        backend, x = access.backend, self.values
        can_be_nan = backend.is_float(backend.decode(x[..., :1], access.unit))
        has_gaps = self._nulls is not None or backend.unmask(x)[1] is not None
        if (access.omit and can_be_nan) or has_gaps:
            return super()._open(access)
        return _Ordered(access, x)


class _Ordered(Sample):
    def __init__(self, access: Access, x: Array) -> None:
        backend, xp = access.backend, access.backend.xp
        self._access, self._values = access, x
        self.size = self.capacity = n = x.shape[-1]
        stride = -(-n // _MAX_PROBES)
        places = backend.arange(0, (n - 1) // stride + 1) * stride
        places = xp.concat([places, backend.indexes([n - 1])])
        probes = backend.decode(backend.gather(x, places), access.unit)
        self.faulty = xp.any(probes[..., 1:] < probes[..., :-1], axis=-1)[..., None, None]
        if backend.is_float(probes):
            self.has_nan = xp.any(xp.isnan(probes), axis=-1)[..., None, None]

    def take(self, ranks: Array, span: int) -> Array:
        backend = self._access.backend
        return backend.decode(backend.at_ranks(self._values, ranks), self._access.unit)
