"""Values that come in correlated groups, such as the events of one user."""

from collections.abc import Callable
from typing import Any

from quantboot._backends import HOST, Backend, shared_backend
from quantboot._samples.arrays import adopted, is_chunked
from quantboot._samples.base import Access, Clustering, Sample, Source, either
from quantboot._samples.conversion import cluster_codes
from quantboot._samples.memory import InMemory
from quantboot._types import Array


class Dependent(Source):
    """A source whose sample has a `Clustering`."""


class Clustered(Dependent):
    """A sample whose values are correlated within clusters, such as the events of each user.

    The interval is widened by the design effect at each quantile, which takes O(N) and no
    resampling. It is a large-sample approximation, so `reliable` is False with fewer than 40
    clusters, or with sizes so uneven that they weigh as fewer than 20.

    Parameters
    ----------
    values : array_like
        The observations.
    ids : array_like
        The cluster of each, in any order: integers or strings on NumPy, and integer codes on
        other backends. They have the shape of `values`, or are 1-D and serve every column.
        A value whose id is missing counts as NaN.

    Notes
    -----
    Clusters are taken to be independent, within an arm and between the arms. The methods served
    are ``"binomial"`` and ``"order-statistic"``, without ``simultaneous``.

    Examples
    --------
    >>> import numpy as np, quantboot as qb
    >>> users = np.repeat(np.arange(100), 10)
    >>> low, high = qb.quantile_ci(qb.Clustered(users * 1.0, users)).confidence_interval
    >>> print(low, high)
    39.0 60.0
    """

    _arrays = ("values", "ids", "_unknown", "_nulls")

    def __init__(self, values: Any, ids: Any) -> None:
        self.values, self.ids = values, ids
        self._unknown: Array | None = None

    def _checked(self, name: str) -> tuple[Backend, Source]:
        if is_chunked(self.values) or is_chunked(self.ids):
            raise TypeError(
                f"{name} is Clustered, which needs arrays in memory and not Dask arrays. "
                "For clustered data that does not fit, use compare() on DuckDB, Polars or Spark."
            )
        backend = shared_backend(values=self.values, ids=self.ids)
        codes, unknown = (cluster_codes if backend is HOST else backend.cluster_codes)(self.ids)
        values, nulls = adopted(backend, self.values, f"{name}'s values")
        return backend, self._with(values=values, ids=codes, _unknown=unknown, _nulls=nulls)

    def _open(self, access: Access) -> Sample:
        return _InClusters(access, self.values, self.ids, either(self._unknown, self._nulls))


class _InClusters(InMemory):
    def __init__(self, access: Access, values: Array, codes: Array, unknown: Array | None) -> None:
        self._codes, masked = access.backend.unmask(codes)
        super().__init__(access, values, masked, unknown)

    def clustering(self, neighbours: Array) -> Clustering:
        backend, xp, x = self.backend, self.backend.xp, self.values
        present = xp.ones_like(self._codes, dtype=xp.bool)
        present = present if self.left_out is None else ~self.left_out
        pairs = self.take(neighbours, 2)

        def side(level: int) -> Array:
            # Counting ties as half on each side makes the effect the same for -x as for x.
            lower, upper = pairs[..., level, :1], pairs[..., level, 1:]
            return xp.astype(present & (x > lower), xp.int8) - xp.astype(
                present & (x < upper), xp.int8
            )

        def total(terms: Array) -> Array:
            return xp.sum(terms, axis=-1, keepdims=True)

        sides = [side(level) for level in range(pairs.shape[-2])]
        sums = backend.cluster_sums(self._codes, [xp.astype(present, xp.int8), *sides])
        sizes = backend.to_real(sums[0])
        n = total(sizes)
        effects = []
        for signs, by_cluster in zip(sides, map(backend.to_real, sums[1:]), strict=True):
            mean = total(by_cluster) / n
            between = total((by_cluster - mean * sizes) ** 2)
            within = backend.to_real(backend.count(signs != 0)) - n * mean**2
            effects.append(xp.where(within > 0, between / within, 1.0))
        return Clustering(
            xp.stack(effects, axis=-2),
            backend.count(sizes > 0)[..., None],
            total(sizes**2)[..., None],
        )


class KnownClusters(Dependent):
    """A 1-D source whose cluster sums were made elsewhere, with a design effect for each q."""

    def __init__(
        self, sample: Source, design_effect: Any, clusters: int, squared_sizes: float
    ) -> None:
        self.values, self._source = sample.values, sample
        self._sums = design_effect, clusters, squared_sizes

    def _checked(self, name: str) -> tuple[Backend, Source]:
        backend, source = self._source._checked(name)
        return backend, self._with(values=source.values, _source=source)

    def _capacity(self, length: float) -> float:
        return self._source._capacity(length)

    def _open(self, access: Access) -> Sample:
        backend = access.backend
        sums = Clustering(*(backend.xp.reshape(backend.reals(x), (-1, 1)) for x in self._sums))
        return _WithClustering(self._source._open(access), sums)


class _WithClustering(Sample):
    def __init__(self, sample: Sample, sums: Clustering) -> None:
        self.size, self.capacity, self.has_nan = sample.size, sample.capacity, sample.has_nan
        self._take: Callable[[Array, int], Array] = sample.take
        self._sums = sums

    def take(self, ranks: Array, span: int) -> Array:
        return self._take(ranks, span)

    def clustering(self, neighbours: Array) -> Clustering:
        return self._sums
