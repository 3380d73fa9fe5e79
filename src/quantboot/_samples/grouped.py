"""A batch of samples of unequal length, held as one array with a group code for each value."""

import math
from copy import copy
from dataclasses import replace
from numbers import Integral
from typing import Any, Self

import numpy as np

from quantboot._backends import HOST, Backend, shared_backend, untraced
from quantboot._samples.base import Container, Sample, either
from quantboot._samples.buckets import distinct_ranks
from quantboot._samples.dask import is_dask
from quantboot._samples.dense import dense_sample
from quantboot._select.base import Request, Source
from quantboot._select.dtypes import round_up
from quantboot._select.groups import sort_groups
from quantboot._select.sort import to_sortable
from quantboot._types import Array

_MAX_IMPLIED_GROUPS = 10**6
_MIN_TO_LOOP = 64  # searches in a group, from which a call for each group is the quicker way


class Grouped(Container):
    """A batch of samples of unequal length, given as values and the group that each belongs to.

    A result has a batch axis with an entry for each group, and each entry is what that group would
    give alone. Memory is O(N), however uneven the groups are. An empty group gives NaN.

    Parameters
    ----------
    values : 1-D array_like
        The observations of all groups.
    groups : 1-D array_like of int
        The group of each, as a code from 0 to ``n_groups - 1``, in any order.
    n_groups : int, optional
        By default, one more than the greatest code. It is needed under ``jit``, and on a GPU it
        saves a wait for the device.

    Raises
    ------
    ValueError
        If a code is out of range. Where the codes are not read, under ``jit`` or on a GPU with
        `n_groups` given, every group gives NaN instead.

    Examples
    --------
    >>> import numpy as np, quantboot as qb
    >>> x = np.arange(100)
    >>> print(qb.quantile_ci(qb.Grouped(x, np.where(x < 21, 0, 1))).estimate)
    [10. 60.]
    """

    _arrays = ("values", "groups")
    _constants = ("n_groups",)

    @untraced
    def __init__(self, values: Any, groups: Any, n_groups: int | None = None) -> None:
        self.values, self.groups = values, groups
        if n_groups is not None:
            if isinstance(n_groups, bool) or not isinstance(n_groups, Integral):
                raise TypeError(f"n_groups must be an int, not {n_groups!r}.")
            if n_groups < 1:
                raise ValueError(f"n_groups must be at least 1, not {n_groups}.")
        backend, sample = _checked_arrays(values, groups)
        self.n_groups = _count_groups(backend, sample.groups, n_groups)


def grouped_sample(data: Grouped) -> tuple[Backend, Sample]:
    backend, sample = _checked_arrays(data.values, data.groups)
    return backend, replace(sample, n_groups=data.n_groups)


class GroupedSource(Source):
    """All values in one array, sorted by group and then by value. Each group is a stretch of it.

    The sample may have `counts`, which must be valid, as those of `compare` are. If it
    `is_sorted`, it must be in that order already and have nothing missing.
    """

    def __init__(self, backend: Backend, sample: Sample, request: Request) -> None:
        self.backend, xp = backend, backend.xp
        values, groups = to_sortable(backend, sample.values, request.unit), sample.groups
        n_groups = sample.n_groups
        is_outside = (groups < 0) | (groups >= n_groups)
        self.invalid_input = xp.broadcast_to(xp.any(is_outside), (n_groups, 1, 1))

        # After the stretches of values come those of each group's NaN, and one of what is left out.
        is_nan = xp.isnan(values) if sample.nulls is None else sample.nulls
        if not backend.known_all_false(is_nan):
            groups = groups + n_groups * backend.indexes(is_nan)
            if backend.is_float(values):  # libraries disagree on where NaN sorts
                values = xp.where(is_nan, math.inf, values)
        if not backend.known_all_false(left_out := either(is_outside, sample.masked)):
            groups = xp.where(left_out, 2 * n_groups, backend.indexes(groups))
        if sample.is_sorted:
            starts = xp.searchsorted(groups, backend.arange(0, 2 * n_groups + 1))
            counts = sample.counts
        else:
            starts, values, counts = sort_groups(
                backend, groups, 2 * n_groups + 1, values, sample.counts
            )
        self._values = values

        #: With counts, how many observations come before each place in the array.
        self._totals = None
        if counts is not None:
            self._totals = xp.cumulative_sum(backend.indexes(counts), axis=0, include_initial=True)
        self._start = starts[:n_groups, None, None]
        self._stop = starts[1 : n_groups + 1, None, None]
        before_nan = self._before(starts[n_groups : 2 * n_groups + 1, None, None])
        self.has_nan = before_nan[1:, ...] > before_nan[:-1, ...]
        self.max_n = sample.max_total or values.shape[0]
        self._find_sizes()

    def take(self, groups: slice | Array) -> Self:
        """A source for some of the groups, given as a slice or as integers. It copies no data."""
        part = copy(self)
        for name in ("_start", "_stop", "has_nan", "invalid_input"):
            setattr(part, name, getattr(self, name)[groups, ...])
        part._find_sizes()
        return part

    def values_at(self, ranks: Array, span: int) -> Array:
        if self._totals is None:
            return self._read(self._values, self._start - 1 + ranks)
        rows, (ranks, draws) = self.backend.rows, distinct_ranks(self.backend, ranks)
        places = rows.searchsorted(self._totals, self._before(self._start) + ranks, "left") - 1
        values = self._read(self._values, places)
        return values if draws is None else rows.gather(values, draws)

    def count_below(self, edges: Array) -> Array:
        if self.backend is not HOST or math.prod(edges.shape[1:]) < _MIN_TO_LOOP:
            return super().count_below(edges)
        edges, too_high = round_up(edges, self._values.dtype)
        found = np.empty(edges.shape, np.int64)
        for group, (start, stop) in enumerate(zip(self._start.flat, self._stop.flat, strict=True)):
            found[group] = self._values[start:stop].searchsorted(edges[group])
        places = np.where(too_high, self._stop, self._start + found)
        return self._before(places) - self._before(self._start)

    def _find_sizes(self) -> None:
        self.size = self._before(self._stop) - self._before(self._start)
        if self.backend.synchronous:
            self.max_n = int(self.backend.xp.max(self.size))

    def _before(self, places: Array) -> Array:
        """How many observations of all groups come before these places."""
        return places if self._totals is None else self._read(self._totals, places)

    def _read(self, table: Array, places: Array) -> Array:
        backend = self.backend
        flat = backend.xp.reshape(backend.clip(places, 0, table.shape[0] - 1), (-1,))
        return backend.xp.reshape(backend.rows.gather(table, flat), places.shape)


def _checked_arrays(values: Any, groups: Any) -> tuple[Backend, Sample]:
    if isinstance(values, Container):
        raise TypeError(
            f"Grouped takes an array of values, not {type(values).__name__}. To leave rows out, "
            "set them to NaN and omit them. For counts or clusters by group, use compare()."
        )
    if is_dask(values) or is_dask(groups):
        raise TypeError(
            "Grouped needs arrays in memory, not Dask arrays. For grouped data that does not fit, "
            "use compare() or summarize() on DuckDB, Polars or Spark."
        )
    backend = shared_backend(values=values, groups=groups)
    sample, codes = dense_sample(backend, values, "values"), dense_sample(backend, groups, "groups")
    if len(sample.shape) != 1 or sample.shape != codes.shape or sample.shape == (0,):
        raise ValueError(
            "values and groups must be 1-D, of one length and not empty, but their shapes are "
            f"{sample.shape} and {codes.shape}."
        )
    if codes.left_out() is not None:
        raise ValueError("groups must have no missing code. To leave a row out, mask its value.")
    if not backend.xp.isdtype(codes.values.dtype, ("bool", "integral")):
        raise TypeError(
            f"groups must be integer codes with none missing, not {codes.values.dtype}. For other "
            "labels, take the codes from numpy.unique(labels, return_inverse=True)."
        )
    with backend.context():
        return backend, replace(sample, groups=backend.indexes(codes.values))


def _count_groups(backend: Backend, codes: Array, n_groups: int | None) -> int:
    """Check the codes against `n_groups`, or find it, unless that would wait for an accelerator."""
    if n_groups is not None and not backend.on_cpu:
        return int(n_groups)
    with backend.context():
        least, greatest = backend.xp.min(codes), backend.xp.max(codes)
    if not backend.is_readable(greatest):
        if n_groups is None:
            raise ValueError("Under jit or vmap the codes cannot be read, so pass n_groups.")
        return int(n_groups)
    count = int(greatest) + 1 if n_groups is None else int(n_groups)
    for code in (int(least), int(greatest)):
        if not 0 <= code < count:
            allowed = "from 0 up" if n_groups is None else f"from 0 to {count - 1}"
            raise ValueError(f"groups must be codes {allowed}, but one is {code}.")
    if n_groups is None and count > max(_MAX_IMPLIED_GROUPS, codes.shape[0]):
        raise ValueError(
            f"The greatest code implies {count:,} groups for {codes.shape[0]:,} values. If these "
            "are ids, take the codes from numpy.unique(ids, return_inverse=True)."
        )
    return count
