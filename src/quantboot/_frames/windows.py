"""Which ranks the core is going to read, so that an engine can be asked for only those."""

import numpy as np

from quantboot._backends import HOST
from quantboot._ranks import rank_windows, rescale_ranks, window_width
from quantboot._ranks.bounds import interval_ranks
from quantboot._ranks.level import interval_level
from quantboot._samples.base import ClusterSums
from quantboot._samples.design_effect import effective_size
from quantboot._settings import Settings
from quantboot._types import Array


def ranks_read(settings: Settings, sizes: Array, sums: ClusterSums | None) -> tuple[Array, Array]:
    """The first and the last, each of shape ``(groups, Q)``. An empty group gets rank 1."""
    n = n_effective = np.maximum(sizes, 1)[:, None, None]
    if sums is not None:
        n_effective = effective_size(HOST, sums, n, interval_level(HOST, settings, [n]).z)
    first, last = rank_windows(n[..., 0], settings.q, n_effective[..., 0])
    if settings.n_resamples or not settings.sequential_size:
        return first, last

    # The sequential bounds of one sample can lie anywhere. Each takes a table, so go in blocks.
    step = int(HOST.block_size / window_width(settings.q, int(n.max()))) + 1
    for block in (slice(start, start + step) for start in range(0, sizes.size, step)):
        own, effective = n[block], n_effective[block]
        level, clustered = interval_level(HOST, settings, [own]), sums is not None
        bounds, _ = interval_ranks(HOST, settings, level, effective, int(own.max()), clustered)
        if clustered:
            bounds = rescale_ranks(HOST, settings.q, bounds, effective, own)
        first[block] = np.minimum(first[block], bounds.min(axis=-1))
        last[block] = np.maximum(last[block], bounds.max(axis=-1))
    return first, last
