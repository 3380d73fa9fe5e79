"""Where ranks meet data: prepare each arm, and read its order statistics."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from quantboot._backends import Backend
from quantboot._ranks import estimate_ranks, rescale_ranks, window_width
from quantboot._ranks.level import interval_level
from quantboot._samples.base import ClusterSums, Sample
from quantboot._samples.buckets import Interpolation
from quantboot._samples.cluster_totals import cluster_totals
from quantboot._samples.counts import CountsSource
from quantboot._samples.design_effect import cluster_sums, effective_size
from quantboot._samples.grouped import GroupedSource
from quantboot._samples.histogram import HistogramSource
from quantboot._samples.sorted import SortedSource, can_skip_sorting
from quantboot._samples.ties import spread_ties
from quantboot._select import first_pass
from quantboot._select.base import Request, Source
from quantboot._settings import Settings
from quantboot._types import Array


class Arm(NamedTuple):
    """A sample that is ready to be read. Its arrays broadcast against ``(*batch, Q, 1)``."""

    sample: Sample
    source: Source
    #: The number of values. An empty column is read as if it had one, and flagged later.
    n: Array | int
    #: How many independent values they are worth. Ranks are worked out for this size.
    n_effective: Array | int
    #: A bound on `n` that the host knows.
    max_n: int
    cluster_sums: ClusterSums | None
    #: Whether it was prepared ahead, to be read for several blocks of a batch.
    is_shared: bool = False

    @property
    def n_groups(self) -> int:
        """The length of its batch axis if it is grouped, and otherwise 0."""
        return self.n.shape[0] if isinstance(self.source, GroupedSource) else 0  # type: ignore[union-attr]

    def take_groups(self, groups: slice | Array) -> "Arm":
        """Some groups of a grouped arm, given as a slice or as integers, which may repeat."""
        assert isinstance(self.source, GroupedSource)
        source, sums = self.source.take(groups), self.cluster_sums
        if sums is not None:
            sums = ClusterSums(*(None if x is None else x[groups, ...] for x in sums))
        n, n_effective = (size[groups, ...] for size in (self.n, self.n_effective))  # type: ignore[index]
        return self._replace(
            source=source,
            n=n,
            n_effective=n_effective,
            max_n=max(source.max_n, 1),
            cluster_sums=sums,
        )


class OrderStatistics(NamedTuple):
    """The values that were read from an arm."""

    #: The two between which the estimate lies, and the weight of the upper one.
    neighbours: Array
    weight: Array
    #: Those at the ranks that were asked for.
    values: Array
    #: Present where the values were spread over buckets.
    interpolation: Interpolation | None = None


def prepare(backend: Backend, settings: Settings, samples: Sequence[Sample | Arm]) -> list[Arm]:
    """Make the pass over the data: count each sample, and sort or select around the quantiles.

    What is an arm already needs no pass.
    """
    omit_nan = settings.nan_policy == "omit"
    request = Request(settings.q, omit_nan, settings.unit, settings.resolution)
    pending = [sample for sample in samples if isinstance(sample, Sample)]
    sources = iter(_sources(backend, request, pending))
    return [
        as_arm(backend, settings, sample, next(sources))
        if isinstance(sample, Sample)
        else sample._replace(is_shared=True)
        for sample in samples
    ]


def order_statistics(
    backend: Backend, settings: Settings, arm: Arm, ranks: Array
) -> OrderStatistics:
    """Read the arm's estimate, and its values at `ranks` that were made for `n_effective`."""
    span = window_width(settings.q, arm.max_n)
    if arm.cluster_sums is not None:
        ranks = rescale_ranks(backend, settings.q, ranks, arm.n_effective, arm.n)
        span = arm.max_n
    if settings.sequential_size and not settings.n_resamples:  # these bounds can lie anywhere
        span = arm.max_n
    neighbours, weight = estimate_ranks(backend, settings.q, arm.n)
    together = backend.xp.concat(backend.rows.broadcast(neighbours, ranks), axis=-1)
    source, interpolation = arm.source, None
    if isinstance(source, HistogramSource):
        values = source.values_at(together, span)
        interpolation = source.interpolation(neighbours[..., :1])
    elif settings.resolution is not None:
        values, interpolation = spread_ties(backend, source, together, span, settings.resolution)
    else:
        values = source.values_at(together, span)
    if not arm.is_shared:  # on a device, this makes room to sort the other arm
        source.release()
    return OrderStatistics(values[..., :2], weight, values[..., 2:], interpolation)


def score_limits(
    backend: Backend, settings: Settings, source: Source, n: Array | int
) -> tuple[Array, Array | None]:
    """The two values beside each estimate, and under `resolution` the rank of the lower."""
    ranks, _ = estimate_ranks(backend, settings.q, n)
    spread_rank = None if settings.resolution is None else ranks[..., :1]
    return source.values_at(ranks, span=2), spread_rank


def _sources(backend: Backend, request: Request, samples: Sequence[Sample]) -> list[Source]:
    sources: dict[int, Source] = {}
    unsorted: dict[int, Array] = {}
    for at, sample in enumerate(samples):
        if sample.groups is not None:
            sources[at] = GroupedSource(backend, sample, request)
        elif sample.upper is not None:
            sources[at] = HistogramSource(backend, sample, request)
        elif sample.counts is not None:
            sources[at] = CountsSource(backend, sample, request)
        elif can_skip_sorting(backend, sample, request):
            sources[at] = SortedSource(backend, sample.values, request)
        elif (left_out := sample.left_out()) is not None:
            values, left_out = np.broadcast_arrays(sample.values, left_out)
            unsorted[at] = np.ma.MaskedArray(values, left_out)
        else:
            unsorted[at] = sample.values
    found = first_pass(backend, list(unsorted.values()), request)
    for at, source in zip(unsorted, found, strict=True):
        if (nulls := samples[at].counted_as_nan()) is not None:
            source.has_nan = source.has_nan | nulls.any(axis=-1)[..., None, None]
        sources[at] = source
    return [sources[at] for at in range(len(samples))]


def as_arm(backend: Backend, settings: Settings, sample: Sample, source: Source) -> Arm:
    """The arm for a sample whose `source` has been made."""
    size, max_n = source.size, max(source.max_n, 1)
    n = max(size, 1) if isinstance(size, int) else backend.clip(size, 1)
    if not sample.is_clustered:
        return Arm(sample, source, n, n, max_n, None)
    sums = sample.cluster_sums
    if sums is None:
        limits, spread_rank = score_limits(backend, settings, source, n)
        totals = cluster_totals(backend, sample, limits, settings.unit)
        sums = cluster_sums(backend, totals, spread_rank)
    z = interval_level(backend, settings, [n]).z
    return Arm(sample, source, n, effective_size(backend, sums, n, z), max_n, sums)
