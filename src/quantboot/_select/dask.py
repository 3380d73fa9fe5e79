"""Dask arrays. A pass is an ordinary graph, run by whichever scheduler the caller has set up."""

from collections.abc import Callable, Sequence
from typing import Any
from uuid import uuid4

import numpy as np

from quantboot._extras import require
from quantboot._select.scan import Plan, RunningTally, Tally, scan_columns
from quantboot._types import Array

_FAN_IN = 8

Place = tuple[int, ...]


class ChunkedArray:
    """A Dask array whose observations lie along `axis`, or along all axes if that is None.

    `shape` has the observations last. Their number is NaN where Dask does not know it.
    """

    def __init__(self, array: Any, axis: int | None) -> None:
        if axis is not None and axis % array.ndim != array.ndim - 1:
            array = np.moveaxis(array, axis, -1)
        # Flattening in Dask would move data between chunks, and here their order does not matter.
        self.shape: tuple[int, ...] = (array.size,) if axis is None else tuple(array.shape)
        self.dtype: np.dtype[Any] = array.dtype
        self.array, self.chunks = array, array.chunks


def scan_chunks(columns: Sequence[tuple[ChunkedArray, Place, Plan]]) -> list[Tally]:
    """One pass over columns of any number of arrays, in which each chunk is computed once."""
    plans: dict[ChunkedArray, dict[Place, Plan]] = {}
    for x, place, plan in columns:
        plans.setdefault(x, {})[place] = plan
    results = require("dask", extra="dask").compute(*(_graph(x, plans[x]) for x in plans))
    tallies = {
        (x, place): tally
        for x, groups in zip(plans, results, strict=True)
        for group in groups
        for place, tally in group.items()
    }
    return [tallies[x, place] for x, place, _ in columns]


def _graph(x: ChunkedArray, plans: dict[Place, Plan]) -> list[Any]:
    """For each group of columns that share chunks, a tree that merges their tallies."""
    # Optimising each arm alone would hide the tasks that the arms have in common.
    chunks = x.array.to_delayed(optimize_graph=False)
    lengths = x.chunks[: len(x.shape) - 1]
    roots = []
    for group in np.ndindex(chunks.shape[: len(lengths)]):
        corner = [sum(axis[:at]) for axis, at in zip(lengths, group, strict=True)]
        shape = tuple(axis[at] for axis, at in zip(lengths, group, strict=True))
        tasks = _Tasks(corner, shape, plans, x.dtype)
        if tasks.columns:
            level = [_delayed(tasks.scan, chunk) for chunk in chunks[group].flat]
            while len(level) > 1:
                starts = range(0, len(level), _FAN_IN)
                level = [_delayed(tasks.merge, level[at : at + _FAN_IN]) for at in starts]
            roots += level
    return roots


def _delayed(function: Callable[[Any], Any], argument: Any) -> Any:
    key = f"quantboot-{function.__name__}-{uuid4().hex}"
    return require("dask", extra="dask").delayed(function)(argument, dask_key_name=key)


class _Tasks:
    """The tasks for one group of columns. Dask passes this object along without looking inside."""

    def __init__(
        self, corner: list[int], shape: Place, plans: dict[Place, Plan], dtype: np.dtype[Any]
    ) -> None:
        self.dtype = dtype
        #: Each column's place in the array, its place in a chunk, and its plan.
        self.columns = []
        for in_chunk in np.ndindex(shape):
            place = tuple(start + at for start, at in zip(corner, in_chunk, strict=True))
            if place in plans:
                self.columns.append((place, in_chunk, plans[place]))

    def scan(self, chunk: Array) -> dict[Place, Tally]:
        with np.errstate(all="ignore"):
            chunk = _as_declared(np.asanyarray(chunk), self.dtype)
            places, in_chunk, plans = zip(*self.columns, strict=True)
            columns = [chunk[at] if at else chunk.ravel("K") for at in in_chunk]
            return dict(zip(places, scan_columns(columns, plans, is_chunk=True), strict=True))

    def merge(self, parts: Sequence[dict[Place, Tally]]) -> dict[Place, Tally]:
        merged = {}
        for place, _, plan in self.columns:
            running = RunningTally(plan, sum(part[place].kept.size for part in parts))
            for part in parts:
                running.add(part[place])
            merged[place] = running.total
        return merged


def _as_declared(chunk: Array, dtype: np.dtype[Any]) -> Array:
    """Dask only guesses a dtype: a column of integers that has had nulls comes as floats."""
    declared = chunk.astype(dtype, copy=False)
    if not np.can_cast(chunk.dtype, dtype) and np.any((declared != chunk) & (declared == declared)):
        raise TypeError(
            f"The Dask data is declared as {dtype}, but a chunk holds {chunk.dtype} values that do "
            f"not fit, as when integers have nulls. Call .astype('{chunk.dtype}') on it first."
        )
    return declared
