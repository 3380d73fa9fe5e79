"""Checks that two arms can be paired."""

from quantboot._backends import HOST, Backend
from quantboot._samples.base import Sample
from quantboot._samples.clusters import Clustered
from quantboot._samples.pairs import with_shared_codes


def checked_pairs(
    backend: Backend,
    data: dict[str, object],
    samples: dict[str, Sample],
    lengths: list[float],
    flattened: bool,
) -> dict[str, Sample]:
    """The samples, ready to be paired. `lengths` are those of their columns."""
    for name, sample in samples.items():
        if sample.is_chunked or sample.is_sorted or sample.counts is not None or sample.n_groups:
            kind = "a Dask array" if sample.is_chunked else type(data[name]).__name__
            raise TypeError(
                f"paired=True needs to know which values go together, so it takes two arrays in "
                f"memory or two Clustered samples, but {name} is {kind}."
            )
    control, treatment = samples.values()
    if control.is_clustered != treatment.is_clustered:
        raise TypeError(
            "paired=True pairs arrays by row and Clustered samples by id, but only one arm is "
            "Clustered. Give both arms their ids."
        )
    first, second = data.values()
    if isinstance(first, Clustered) and isinstance(second, Clustered):
        if backend is not HOST:  # the ids are the codes
            return samples
        shared = with_shared_codes(control, treatment, (first.ids, second.ids))
        return dict(zip(samples, shared, strict=True))
    if lengths[0] != lengths[1] or (flattened and control.shape != treatment.shape):
        raise ValueError(
            f"paired=True needs a row in each arm for every pair, but control has shape "
            f"{control.shape} and treatment {treatment.shape}. If some units are in one arm only, "
            "pass Clustered(values, ids) for both."
        )
    return samples
