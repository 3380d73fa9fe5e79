"""Checks of the data, and of what the options can do with it."""

import math
from dataclasses import replace
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np

from quantboot._api.durations import in_unit
from quantboot._api.limits import check_limits
from quantboot._api.pairs import checked_pairs
from quantboot._backends import HOST, Backend, one_backend
from quantboot._samples.base import Sample
from quantboot._samples.checking import as_sample
from quantboot._settings import Settings


class Inputs(NamedTuple):
    backend: Backend
    #: The caller's settings, with the unit of the data if it is made of durations.
    settings: Settings
    samples: dict[str, Sample]
    #: Each sample's axis of observations. None flattens.
    axes: tuple[int | None, ...]
    #: A bound on the size of the smaller sample.
    smaller_max_n: float


def check_inputs(data: dict[str, object], axis: object, settings: Settings) -> Inputs:
    backends, samples = {}, {}
    for name, each in data.items():
        backends[name], samples[name] = as_sample(each, name)
    backend = one_backend(backends)
    if axis is not None and (isinstance(axis, bool) or not isinstance(axis, int | Integral)):
        raise TypeError(f"axis must be an int or None, not {axis!r}.")

    most_axes = max(len(sample.shape) for sample in samples.values())
    axes, batches, sizes = [], {}, []
    for name, sample in samples.items():
        own_axis, batches[name], length = _layout(name, sample, axis, most_axes)
        if length >= backend.max_size:
            raise ValueError(f"{name} has {length:,} values, too many for {backend.name} to index.")
        if sample.is_clustered:
            _check_clusters_supported(name, settings)
        axes.append(own_axis)
        sizes.append(sample.max_total or length)
    if settings.paired:
        samples = checked_pairs(backend, data, samples, sizes, flattened=axis is None)
    check_limits(settings, _count_columns(batches), sizes)
    unit = _duration_unit(samples) if backend is HOST else None
    has_buckets = any(sample.upper is not None for sample in samples.values())
    settings = in_unit(settings, unit, interpolates=has_buckets or settings.resolution is not None)
    return Inputs(backend, settings, samples, tuple(axes), min(sizes))


def observations_last(backend: Backend, sample: Sample, axis: int | None, paired: bool) -> Sample:
    """The same data with its observations along the last axis, where the core wants them."""
    if sample.is_chunked:
        from quantboot._select.dask import ChunkedArray

        return replace(sample, values=ChunkedArray(sample.values, axis))
    if axis == len(sample.shape) - 1:
        return sample
    if axis is not None:
        return sample.map(lambda x: x if x.ndim == 1 else backend.xp.moveaxis(x, axis, -1))
    if backend is HOST and len(sample.arrays) == 1 and not paired:
        return sample.map(lambda x: x.ravel("K"))  # any order will do, and this one needs no copy
    return sample.map(lambda x: backend.xp.reshape(x, (-1,)))


def _layout(
    name: str, sample: Sample, axis: Any, most_axes: int
) -> tuple[int | None, tuple[int, ...], float]:
    """The axis of observations, the shape of the batch and the length of a column."""
    shape = sample.shape
    if not shape:
        raise ValueError(f"{name} must be an array or a sequence, not a single number.")
    if 0 in shape:
        raise ValueError(f"{name} is empty: its shape is {shape}.")
    if axis is not None:
        # A single column needs no axis, so one control can serve treatments laid out either way.
        n_axes = most_axes if len(shape) == 1 else len(shape)
        if not -n_axes <= axis < n_axes:
            raise ValueError(f"axis {axis} is out of range for {name}, of shape {shape}.")
        axis = int(axis) % len(shape)
    shapes = {part: tuple(array.shape) for part, array in sample.arrays.items()}
    allowed = [shape] if axis is None else [shape, shape[axis : axis + 1]]
    if len(shapes) > 1 and any(each not in allowed for each in shapes.values()):
        if sample.upper is not None:
            raise ValueError(
                f"{name} has edges for {sample.values.shape[0]} buckets, which do not lie along "
                f"axis {axis} of its counts, of shape {shapes['counts']}."
            )
        listed = " and ".join(f"{part} of shape {each}" for part, each in list(shapes.items())[:2])
        other_way = "" if axis is None else ", or one must be 1-D and lie along the axis"
        raise ValueError(f"{name} has {listed}. The shapes must be equal{other_way}.")
    if sample.n_groups:
        return 0, (sample.n_groups,), shape[0]
    if axis is None:
        return None, (), math.prod(shape)
    batch = shape[:axis] + shape[axis + 1 :]
    if any(map(math.isnan, batch)):
        raise ValueError(
            f"{name} has unknown chunk sizes along a batch axis. Call compute_chunk_sizes() first."
        )
    return axis, batch, shape[axis]


def _check_clusters_supported(name: str, settings: Settings) -> None:
    if settings.simultaneous:
        raise ValueError(
            f"{name} is Clustered, which says nothing of how quantiles vary together, so it "
            "supports neither simultaneous=True nor bootstrap_quantiles. For a band, divide 1 - "
            "confidence_level by the number of quantiles."
        )
    if settings.method in ("poisson", "multinomial"):
        raise ValueError(
            f"{name} is Clustered, but method={settings.method!r} resamples single values. "
            "Use the default method."
        )


def _count_columns(batches: dict[str, tuple[int, ...]]) -> int:
    try:
        return math.prod(np.broadcast_shapes(*batches.values())) if any(batches.values()) else 1
    except ValueError:
        listed = " and ".join(f"{name} has {shape}" for name, shape in batches.items())
        raise ValueError(
            f"The axes other than `axis` must broadcast, but {listed}. Is `axis` the right one? "
            "Grouped arms need the same n_groups."
        ) from None


def _duration_unit(samples: dict[str, Sample]) -> Any:
    """The finer of the samples' duration dtypes, or None if they hold numbers."""
    dtypes = {name: sample.values.dtype for name, sample in samples.items()}
    durations = [name for name, dtype in dtypes.items() if dtype.kind == "m"]
    if not durations:
        return None
    if numbers := [name for name in dtypes if name not in durations]:
        raise TypeError(f"{durations[0]} holds durations but {numbers[0]} holds numbers.")
    return np.result_type(*dtypes.values())
