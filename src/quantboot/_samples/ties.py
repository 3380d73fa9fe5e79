"""`resolution`: read rounded values as if each tie were spread evenly over its rounding step."""

from typing import NamedTuple

from quantboot._backends import Backend
from quantboot._samples.buckets import Interpolation, distinct_ranks, share_below, tilted
from quantboot._select.base import Source
from quantboot._types import Array


class _Ties(NamedTuple):
    """The tie that holds each of some ranks, in arrays of shape ``(*batch, Q, K)``."""

    value: Array
    #: How many values lie below the tie, and how many in it.
    below: Array
    count: Array
    #: Whether another value lies within less than the resolution of it.
    too_close: Array


def spread_ties(
    backend: Backend, source: Source, ranks: Array, span: int, resolution: float
) -> tuple[Array, Interpolation]:
    """As `Source.values_at`, for the spread values. Each row's first rank is the estimate's."""
    xp = backend.xp
    ranks, places = distinct_ranks(backend, ranks)
    ties = _ties_at(source, ranks, span, resolution)
    share = share_below(backend, ranks, ties.below, ties.count)
    values = backend.reals(ties.value) - resolution / 2 + resolution * share
    is_finite = xp.isfinite(ties.value)
    values = xp.where(is_finite, values, backend.reals(ties.value))
    if backend.is_float(ties.value):
        values = xp.astype(values, ties.value.dtype, copy=False)

    first = backend.indexes([0]) if places is None else places[..., :1]
    value, own_share = (backend.rows.gather(x, first) for x in (ties.value, share))
    edges = backend.reals(value) + backend.reals([resolution * x for x in (-1.5, -0.5, 0.5, 1.5)])
    below = source.count_below(edges)
    counts, widths = below[..., 1:] - below[..., :-1], backend.reals([1.0, 1.0, 1.0])
    error = resolution * (tilted(backend, own_share, counts, widths) - own_share)
    too_close = xp.any(ties.too_close & is_finite, axis=-1, keepdims=True)
    interpolation = Interpolation(edges[..., 1:2], edges[..., 2:3], error, too_close)
    return (values if places is None else backend.rows.gather(values, places)), interpolation


def _ties_at(source: Source, ranks: Array, span: int, resolution: float) -> _Ties:
    value, counts = source.values_and_counts(ranks, span, resolution)
    below_step, below, through, through_step = counts
    too_close = (below_step < below) | (through < through_step) | (through <= below)
    return _Ties(value, below, through - below, too_close)
