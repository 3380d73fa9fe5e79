"""Dask arrays. A pass is an ordinary graph, run by whichever scheduler the caller has set up."""

import math
from collections.abc import Sequence
from itertools import count
from typing import Any, Self
from uuid import uuid4

import numpy as np

from quantboot._backends import Backend
from quantboot._extras import require
from quantboot._samples.base import Access, Sample, Source
from quantboot._samples.conversion import check_dtype
from quantboot._samples.streamed.sample import Scans, Streamed, Tallies
from quantboot._samples.streamed.scan import Scan
from quantboot._types import Array

dask = require("dask", extra="dask")
_FAN_IN = 8


class DaskSource(Source):
    _divisible = False

    def __init__(self, data: Any, name: str) -> None:
        self.values = _series_values(data) if hasattr(type(data), "to_dask_array") else data
        if not isinstance(getattr(self.values, "_meta", None), np.ndarray):
            raise TypeError(f"{name} must be a Dask array or series whose chunks are NumPy arrays.")
        check_dtype(self.values.dtype, name, "a Dask array of objects")
        self._flat = False

    def _last_axis(self, backend: Backend, axis: int | None) -> Self:
        # Flattening in Dask would move data between chunks, and here their order does not matter.
        if axis is None:
            return self._with(_flat=True)
        if axis == self.values.ndim - 1:
            return self
        return self._with(values=np.moveaxis(self.values, axis, -1))

    def _shape(self) -> tuple[int, ...]:
        return (self.values.size,) if self._flat else tuple(self.values.shape)

    def _open(self, access: Access) -> Sample:
        return Streamed(access, _Chunks(self.values, self._shape()[:-1]))


def _series_values(series: Any) -> Any:
    """A series or data frame as an array. Nullable types would give one of objects."""
    dtypes = list(series.dtypes) if series.ndim > 1 else [series.dtype]
    if nullable := [dtype for dtype in dtypes if not isinstance(dtype, np.dtype)]:
        if all(dtype.kind in "biuf" for dtype in dtypes):
            series = series.astype("float64")
        elif series.ndim == 1 and nullable[0].kind == "m":
            series = series.astype(nullable[0].numpy_dtype)
    return series.to_dask_array()


class _Chunks:
    volatile = True

    def __init__(self, array: Any, batch: tuple[int, ...]) -> None:
        self.batch, self.dtype = batch, array.dtype
        # Optimising each arm alone would hide the tasks that the arms have in common.
        self._chunks = array.to_delayed(optimize_graph=False)
        self._edges = [np.cumsum([0, *lengths]) for lengths in array.chunks[: len(batch)]]

    def glimpse(self, survey: Scan, omit: bool) -> None:
        return None

    @staticmethod
    def run(passes: Sequence[tuple["_Chunks", Scans]]) -> list[Tallies]:
        results = dask.compute(*(chunks._graph(scans) for chunks, scans in passes))
        return [{column: t for part in parts for column, t in part.items()} for parts in results]

    def _graph(self, scans: Scans) -> list[Any]:
        """For each group of columns that share chunks, a tree that merges their tallies."""
        token, seeds = uuid4().hex, count()

        def task(function: Any, *arguments: Any) -> Any:
            seed = next(seeds)
            key = f"quantboot-{function.__name__}-{token}", seed
            return dask.delayed(function)(*arguments, seed, dask_key_name=key)

        columns = np.arange(math.prod(self.batch)).reshape(self.batch)
        roots = []
        for group in np.ndindex(self._chunks.shape[: len(self.batch)]):
            box = tuple(
                slice(*edges[at : at + 2]) for edges, at in zip(self._edges, group, strict=True)
            )
            work = _Work(columns[box], scans, self.dtype)
            if work.scans:
                level = [task(work.scan, chunk) for chunk in self._chunks[group].flat]
                while len(level) > 1:
                    starts = range(0, len(level), _FAN_IN)
                    level = [task(work.merge, level[at : at + _FAN_IN]) for at in starts]
                roots += level
        return roots


class _Work:
    """The tasks for one group of columns. Dask passes this object along without looking inside."""

    def __init__(self, columns: Array, scans: Scans, dtype: np.dtype[Any]) -> None:
        self.places = {int(column): at for at, column in np.ndenumerate(columns) if column in scans}
        self.scans = {column: scans[column] for column in self.places}
        self.dtype = dtype

    def scan(self, chunk: Array, seed: int) -> Tallies:
        with np.errstate(all="ignore"):
            chunk = _as_declared(np.asanyarray(chunk), self.dtype)
            return {
                column: scan.merge([scan.visit(chunk[self.places[column]].ravel("K"), seed)], seed)
                for column, scan in self.scans.items()
            }

    def merge(self, parts: Sequence[Tallies], seed: int) -> Tallies:
        return {c: scan.merge([part[c] for part in parts], seed) for c, scan in self.scans.items()}


def _as_declared(chunk: Array, dtype: np.dtype[Any]) -> Array:
    """Dask only guesses a dtype: a column of integers that has had nulls comes as floats."""
    declared = chunk.astype(dtype, copy=False)
    if not np.can_cast(chunk.dtype, dtype) and np.any((declared != chunk) & (declared == declared)):
        raise TypeError(
            f"The Dask data is declared as {dtype}, but a chunk holds {chunk.dtype} values that do "
            f"not fit, as when integers have nulls. Call .astype('{chunk.dtype}') on it first."
        )
    return declared
