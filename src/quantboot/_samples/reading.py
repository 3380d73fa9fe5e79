"""Where ranks meet data: read the order statistics that a plan asks for."""

from collections.abc import Sequence
from typing import NamedTuple

from quantboot._backends import Backend
from quantboot._ranks.levels import Levels
from quantboot._ranks.plans import Plan, Ranks, size_array
from quantboot._ranks.support import reach, stretched, widest_variance
from quantboot._samples.base import Access, Clustering, Sample, Source
from quantboot._types import Array, Reading


class _Request(NamedTuple):
    ranks: Ranks  # the estimate's two neighbours come first
    span: int
    weight: Array
    independent: Array
    clustering: Clustering | None


def read(
    access: Access, levels: Levels, sources: Sequence[Source], plans: Sequence[Plan]
) -> list[Reading]:
    access = access._replace(agenda=[])
    samples = [source._open(access) for source in sources]
    requests = [_request(levels, *pair) for pair in zip(samples, plans, strict=True)]
    for sample, request in zip(samples, requests, strict=True):
        sample.expect(request.ranks.ranks)
    return [_reading(access.backend, *pair) for pair in zip(samples, requests, strict=True)]


def _request(levels: Levels, sample: Sample, plan: Plan) -> _Request:
    backend, xp = levels.backend, levels.backend.xp
    # An empty column is read as if it had one value, and flagged.
    size, capacity = sample.size, max(sample.capacity, 1)
    size = max(size, 1) if isinstance(size, int) else backend.clip(size, 1)
    n = independent = size_array(backend, size)
    neighbours, weight = levels.neighbours(n)
    if (clustering := sample.clustering(neighbours)) is None:
        ranks, span = plan(size, capacity), 2 * reach(widest_variance(capacity, levels.values)) + 1
    else:
        lost = backend.to_real(n) * (1 - 1 / backend.clip(clustering.design_effect, 1.0))
        independent = backend.clip(n - backend.to_index(xp.round(lost)), 1)
        ranks, span = plan(independent, capacity), capacity
        ranks = ranks._replace(ranks=stretched(levels, ranks.ranks, independent, n))
    together = xp.concat(backend.broadcast_rows(neighbours, ranks.ranks), axis=-1)
    return _Request(ranks._replace(ranks=together), span, weight, independent, clustering)


def _reading(backend: Backend, sample: Sample, request: _Request) -> Reading:
    values = sample.take(request.ranks.ranks, request.span)
    clusters = weighted_clusters = None
    if request.clustering is not None:
        clusters = request.clustering.clusters
        n = backend.to_real(size_array(backend, sample.size))
        weighted_clusters = n * n / request.clustering.squared_sizes
    return Reading(
        neighbours=values[..., :2],
        weight=request.weight,
        values=values[..., 2:],
        pmf=request.ranks.pmf,
        paired=request.ranks.paired,
        independent=request.independent,
        clusters=clusters,
        weighted_clusters=weighted_clusters,
        empty=sample.size == 0,
        has_nan=sample.has_nan,
        faulty=sample.faulty,
    )
