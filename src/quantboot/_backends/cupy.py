"""CuPy."""

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import cupy
import numpy as np

from quantboot._backends.generic import Backend
from quantboot._backends.random import checked_seed
from quantboot._backends.rows import Rows
from quantboot._types import Array

# Only a 1-D array gets the radix sort. For a row this long that repays a launch of its own.
_MIN_TO_SORT_ALONE = 2**17


class CupyBackend(Backend):
    def __init__(self, array: Array) -> None:
        if tuple(int(part) for part in cupy.__version__.split(".")[:2]) < (14, 1):
            raise ImportError(
                f"quantboot needs CuPy 14.1 or later, not {cupy.__version__}: "
                "earlier sorts can return wrong values when device memory runs out."
            )
        super().__init__(array)
        self.rows = _CupyRows(self)

    def _dtypes(self) -> Sequence[str]:
        return "float64", "int64"

    def asarray(self, data: Any, name: str) -> Array:
        if data.dtype.name == "bfloat16":  # which `isdtype` and `where` do not know
            with self.device:
                return data.astype(cupy.float32)
        return super().asarray(data, name)

    def to_host(self, array: Array) -> np.ndarray[Any, Any]:
        return np.asarray(array.get())

    def seed(self, rng: object) -> Any:
        # CuPy's generator has the methods of NumPy's, so the default `random` serves.
        if isinstance(rng, cupy.random.Generator):
            return rng
        return cupy.random.default_rng(checked_seed(rng, "a cupy.random.Generator"))

    def normal_cdf(self, z: Array) -> Array:
        from cupyx.scipy.special import ndtr

        return ndtr(z)

    @contextmanager
    def context(self) -> Iterator[None]:
        # New arrays and generators go to the current device, whatever `device=` says.
        with self.device, super().context():
            yield


class _CupyRows(Rows):
    def sort(self, x: Array) -> Array:
        ordered = x.copy(order="C")
        if x.shape[-1] >= _MIN_TO_SORT_ALONE or math.prod(x.shape[:-1]) == 1:
            for row in ordered.reshape(-1, x.shape[-1]):
                row.sort()
        else:
            ordered.sort(axis=-1)
        return ordered

    def searchsorted(self, table: Array, values: Array, side: str) -> Array:
        if math.prod(table.shape[:-1]) > 1:
            return super().searchsorted(table, values, side)
        return cupy.searchsorted(table.ravel(), self.broadcast(table, values)[1], side=side)
