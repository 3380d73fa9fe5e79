"""CuPy."""

import math
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from copy import copy
from itertools import accumulate
from typing import Any

import cupy
import numpy as np

from quantboot._backends import cupy_kernels
from quantboot._backends.generic import Backend
from quantboot._backends.random import checked_seed
from quantboot._backends.rows import Rows, nan_to_inf
from quantboot._types import Array

# Only a 1-D array gets the radix sort. For a row this long that repays a launch of its own.
_MIN_TO_SORT_ALONE = 2**17
# CuPy's scan transposes the array and synchronises its threads, which a few rows do not repay.
_MAX_ROWS_TO_ADD = 16
_failed_to_compile: set[Callable[..., Any]] = set()


class CupyBackend(Backend):
    fuses = True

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

    def run_fused(self, function: Callable[..., Any], arguments: Any, named: Any) -> Any:
        call = arguments, tuple(named.items())
        if function not in _failed_to_compile:
            try:
                return cupy_kernels.run_as_kernel(function, call)
            except cupy.cuda.compiler.CompileException as error:
                _failed_to_compile.add(function)
                message = f"quantboot will run {function.__name__} in slower steps, as: {error}"
                warnings.warn(message, RuntimeWarning, stacklevel=2)
        return cupy_kernels.run_in_steps(function, call, self.without_kernels())

    def without_kernels(self) -> Backend:
        """The same device, worked through the array API alone."""
        plain = copy(self)
        plain.fuses, plain.rows = False, Rows(plain)
        return plain

    @contextmanager
    def context(self) -> Iterator[None]:
        # New arrays and generators go to the current device, whatever `device=` says.
        with self.device, super().context():
            yield


class _CupyRows(Rows):
    # CuPy comes with maxima of numbers, and sums that keep their dtype. Any other reduction takes
    # seconds to compile.

    def count(self, flags: Array) -> Array:
        if flags.shape[-1] < _MIN_TO_SORT_ALONE:  # where eight times the bytes cost little
            flags = flags.astype(cupy.int64)
        return cupy.sum(flags, axis=-1, keepdims=True)

    def any(self, flags: Array) -> Array:
        return cupy.max(flags.view(cupy.uint8), axis=-1, keepdims=True).view(cupy.bool_)

    def sum_down(self, x: Array) -> Array:
        if x.shape[-2] > _MAX_ROWS_TO_ADD:
            return super().sum_down(x)
        return cupy.stack(list(accumulate(cupy.moveaxis(x, -2, 0))), axis=-2)

    def sort(self, x: Array) -> Array:
        return _sorted_in_place(x.copy(order="C"))

    def sort_with_nan(self, x: Array) -> Array:
        return _sorted_in_place(cupy.ascontiguousarray(nan_to_inf(self.backend, x)))

    def matmul(self, first: Array, second: Array) -> Array:
        # CuPy's own would need cuBLAS, which is slow to load and not always installed.
        columns = cupy.moveaxis(second, -1, -2)
        return self._fused(_vecdot, first[..., None, :], columns[..., None, :, :])[..., 0]

    def gather(self, table: Array, positions: Array) -> Array:
        return self._fused(_gather, table, positions)

    def searchsorted(self, table: Array, values: Array, side: str) -> Array:
        return self._fused(_searchsorted, table, values, side)

    def inverse_cdf(self, outcomes: Array, cdf: Array, probability: Array) -> Array:
        return self._fused(_inverse_cdf, outcomes, cdf, probability)

    def _fused(self, function: Callable[..., Array], *arguments: Any) -> Array:
        return self.backend.run_fused(function, (self.backend, *arguments), {})


def _sorted_in_place(x: Array) -> Array:
    if x.shape[-1] >= _MIN_TO_SORT_ALONE or math.prod(x.shape[:-1]) == 1:
        for row in x.reshape(-1, x.shape[-1]):
            row.sort()
    else:
        x.sort(axis=-1)
    return x


# Each of these is handed a backend that writes a kernel, or else one whose `rows` are the defaults.


def _gather(backend: Backend, table: Array, positions: Array) -> Array:
    return backend.rows.gather(table, positions)


def _searchsorted(backend: Backend, table: Array, values: Array, side: str) -> Array:
    return backend.rows.searchsorted(table, values, side)


def _inverse_cdf(backend: Backend, outcomes: Array, cdf: Array, probability: Array) -> Array:
    return backend.rows.inverse_cdf(outcomes, cdf, probability)


def _vecdot(backend: Backend, first: Array, second: Array) -> Array:
    return backend.rows.vecdot(first, second)
