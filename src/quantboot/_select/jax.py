"""JAX's selector. It sorts on an accelerator, and on a CPU only where that is quicker."""

import math
from functools import partial

import jax.numpy as jnp
import numpy as np
from jax import lax

from quantboot._backends import Backend
from quantboot._backends.jax_keys import counts
from quantboot._select.base import Request, tie_edges
from quantboot._select.jax_windows import buffer_width, select, windows
from quantboot._select.sort import SortSelector
from quantboot._types import Array

_MIN_LENGTH = 512
# Below this the sort takes a few milliseconds, which would not repay a second more of compiling.
_MIN_VALUES = 2**16
_MAX_EDGES_IN_A_PASS = 8


class JaxSelector(SortSelector):
    def __init__(self, backend: Backend, x: Array, request: Request) -> None:
        super().__init__(backend, x, request)
        self._request = request

    def values_at(self, ranks: Array, span: int) -> Array:
        if not should_select(self._values, ranks, span):
            return super().values_at(ranks, span)
        return lax.platform_dependent(
            cpu=lambda: select(self._values, ranks, span),
            default=lambda: self._sorting().values_at(ranks, span),
        )

    def count_below(self, edges: Array) -> Array:
        if edges.shape[-1] > _MAX_EDGES_IN_A_PASS or not should_select(self._values, edges, 1):
            return super().count_below(edges)
        return self.backend.indexes(_count_in_passes(self._values, edges))

    def values_and_counts(
        self, ranks: Array, span: int, resolution: float
    ) -> tuple[Array, list[Array]]:
        if not should_select(self._values, ranks, span):
            return super().values_and_counts(ranks, span, resolution)
        found: tuple[Array, list[Array]] = lax.platform_dependent(
            cpu=lambda: _ties_from_windows(self.backend, self._values, ranks, span, resolution),
            default=lambda: self._sorting().values_and_counts(ranks, span, resolution),
        )
        return found

    def _sorting(self) -> SortSelector:
        """A new one each time, as what one branch of a program sorts cannot be kept for another."""
        return SortSelector(self.backend, self._values, self._request)


def should_select(x: Array, ranks: Array, span: int) -> bool:
    """Whether `select` is expected to beat a sort on a CPU."""
    n = x.shape[-1]
    if n < _MIN_LENGTH or x.size < _MIN_VALUES:
        return False
    rows = math.prod(np.broadcast_shapes(x.shape[:-1], ranks.shape[:-2])) * ranks.shape[-2]
    # Rough nanoseconds. Each row of ranks has its own passes over the data and its own window.
    selecting = rows * (x.dtype.itemsize * n + 100 * buffer_width(n, span))
    return bool(selecting < 5 * x.size * math.log2(n))


def _ties_from_windows(
    backend: Backend, x: Array, ranks: Array, span: int, resolution: float
) -> tuple[Array, list[Array]]:
    """As `Selector.values_and_counts`, with one more pass over the data than `select` makes.

    An edge between a row's least and greatest value is looked up in its window. The other edges
    belong to the ties at the two ends, and the pass counts below the extremes of those. If no value
    lies between the extremes, these counts hold for all the edges. If one does, it is too close to
    a value that was read, and the counts show that as the sort's would.
    """
    window, before = windows(x, ranks, span)
    values = backend.rows.gather(window, jnp.clip(ranks - 1 - before, 0, window.shape[-1] - 1))
    reals = backend.reals(values)
    least, greatest = reals.min(-1, keepdims=True), reals.max(-1, keepdims=True)
    edges = tie_edges(backend, values, resolution)

    is_outside = [edge <= least for edge in edges[:2]] + [edge > greatest for edge in edges[2:]]
    extremes = []
    for at, edge in enumerate(edges):
        among = is_outside[at] & jnp.isfinite(reals)
        if at % 2 == 0:  # the lower edge of each pair
            extremes.append(edge.min(-1, where=among, initial=math.inf))
        else:
            extremes.append(edge.max(-1, where=among, initial=-math.inf))
    counted = backend.indexes(_count_in_passes(x, jnp.stack(extremes, axis=-1)))

    places = backend.rows.searchsorted(backend.reals(window), jnp.concat(edges, axis=-1), "left")
    looked_up = jnp.split(before + places, 4, axis=-1)
    return values, [
        jnp.where(is_outside[at], counted[..., at, None], looked_up[at]) for at in range(4)
    ]


@partial(jnp.vectorize, signature="(n),(q,k)->(q,k)")
def _count_in_passes(x: Array, edges: Array) -> Array:
    """How many values lie below each edge, in one pass for each row of edges."""

    def count_row(row: Array) -> Array:
        return jnp.stack(counts(*(x.astype(row.dtype) < edge for edge in row)))

    return lax.map(count_row, edges)
