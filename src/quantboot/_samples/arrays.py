"""A bare array, and the choice of how to read it."""

import math
from typing import Any

from quantboot._backends import HOST, Backend, backend_for
from quantboot._samples.base import Access, Sample, Source
from quantboot._samples.conversion import WithNulls, as_numbers
from quantboot._samples.memory import InMemory
from quantboot._samples.streamed import host
from quantboot._samples.streamed.sample import Streamed


class Plain(Source):
    _arrays = ("values", "_nulls")

    def __init__(self, values: Any) -> None:
        self.values = values

    def _checked(self, name: str) -> tuple[Backend, Source]:
        if is_chunked(self.values):
            from quantboot._samples.streamed.dask import DaskSource

            return HOST, DaskSource(self.values, name)
        backend = backend_for(self.values)
        values, nulls = adopted(backend, self.values, name)
        return backend, self._with(values=values, _nulls=nulls)

    def _open(self, access: Access) -> Sample:
        if self._nulls is not None:
            return InMemory(access, self.values, nan=self._nulls)
        is_column = math.prod(self.values.shape[:-1]) == 1
        if access.backend is HOST and is_column and host.pays(self.values, access.n_levels):
            return Streamed(access, host.Blocks(self.values))
        return InMemory(access, self.values)


def adopted(backend: Backend, data: Any, name: str) -> WithNulls:
    """The caller's data as an array of the backend, and the nulls that the array cannot hold."""
    return as_numbers(data, name) if backend is HOST else (backend.adopt(data, name), None)


def is_chunked(data: object) -> bool:
    return hasattr(data, "__dask_graph__") and type(data).__module__.startswith("dask")


def as_source(data: object) -> Source:
    return data if isinstance(data, Source) else Plain(data)
