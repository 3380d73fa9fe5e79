"""Values that the caller has already ordered."""

from typing import Any

from quantboot._backends import Backend
from quantboot._samples.base import Container, Sample
from quantboot._select.base import Request, Source
from quantboot._select.sort import gather_by_quantile, to_sortable
from quantboot._types import Array

_MAX_PROBES = 2**14


class Sorted(Container):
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

    _arrays = ("values",)

    def __init__(self, x: Any) -> None:
        self.values = x


def can_skip_sorting(backend: Backend, sample: Sample, request: Request) -> bool:
    """Whether the sample is sorted, and its size is known without reading all of it."""
    if not sample.is_sorted or sample.left_out() is not None:
        return False
    can_be_nan = backend.is_float(to_sortable(backend, sample.values[..., :1], request.unit))
    return not (request.omit_nan and can_be_nan)


class SortedSource(Source):
    def __init__(self, backend: Backend, x: Array, request: Request) -> None:
        self.backend, self._values, self._unit = backend, x, request.unit
        self.size = self.max_n = n = x.shape[-1]
        # Check the order at evenly spaced places, which include both ends.
        xp, stride = backend.xp, -(-n // _MAX_PROBES)
        places = backend.arange(0, (n - 1) // stride + 1) * stride
        places = xp.concat([places, backend.indexes([n - 1])])
        probes = to_sortable(backend, backend.rows.gather(x, places), self._unit)
        self.invalid_input = xp.any(probes[..., 1:] < probes[..., :-1], axis=-1)[..., None, None]
        if backend.is_float(probes):
            self.has_nan = xp.any(xp.isnan(probes), axis=-1)[..., None, None]

    def values_at(self, ranks: Array, span: int) -> Array:
        values = gather_by_quantile(self.backend, self._values, ranks - 1)
        return to_sortable(self.backend, values, self._unit)
