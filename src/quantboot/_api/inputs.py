"""Checks of the data, and of what the options can do with it."""

import math
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np

from quantboot._backends import Backend, one_backend
from quantboot._samples.arrays import as_source
from quantboot._samples.base import Source
from quantboot._samples.clusters import Dependent
from quantboot._settings import Settings

_MAX_KEPT = 10**9


class Inputs(NamedTuple):
    backend: Backend
    sources: dict[str, Source]
    #: Each source's axis of observations. None flattens.
    axes: tuple[int | None, ...]
    #: The dtype of durations, if the data are durations.
    unit: Any
    #: A bound on the size of the smallest sample.
    capacity: float


def checked(data: dict[str, object], axis: object, settings: Settings) -> Inputs:
    pairs = {name: as_source(each)._checked(name) for name, each in data.items()}
    backend = one_backend({name: pair[0] for name, pair in pairs.items()})
    sources = {name: pair[1] for name, pair in pairs.items()}
    if axis is not None and (isinstance(axis, bool) or not isinstance(axis, Integral)):
        raise TypeError(f"axis must be an int or None, not {axis!r}.")
    most_axes = max(len(source._shape()) for source in sources.values())
    axes, batches, lengths = [], {}, []
    for name, source in sources.items():
        own_axis, batches[name], length = _layout(name, source, axis, most_axes)
        if length >= backend.max_size:
            raise ValueError(f"{name} has {length:,} values, too many for {backend.name} to index.")
        _check_served(name, source, settings)
        axes.append(own_axis)
        lengths.append(source._capacity(length))
    _check_batches(batches, settings)
    return Inputs(backend, sources, tuple(axes), _unit(backend, sources), min(lengths))


def _layout(
    name: str, source: Source, axis: Any, most_axes: int
) -> tuple[int | None, tuple[int, ...], float]:
    """The axis of observations, the shape of the batch and the length of a column."""
    shape = source._shape()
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
    shapes = {part: tuple(array.shape) for part, array in source._parts().items()}
    allowed = [shape] if axis is None else [shape, shape[axis : axis + 1]]
    if len(shapes) > 1 and any(each not in allowed for each in shapes.values()):
        listed = " and ".join(f"{part} of shape {each}" for part, each in list(shapes.items())[:2])
        other_way = "" if axis is None else ", or one must be 1-D and lie along the axis"
        raise ValueError(f"{name} has {listed}. The shapes must be equal{other_way}.")
    if axis is None:
        return None, (), math.prod(shape)
    batch = shape[:axis] + shape[axis + 1 :]
    if any(math.isnan(length) for length in batch):
        raise ValueError(
            f"{name} has unknown chunk sizes along a batch axis. Call compute_chunk_sizes() first."
        )
    return axis, batch, shape[axis]


def _check_served(name: str, source: Source, settings: Settings) -> None:
    if not isinstance(source, Dependent):
        return
    if settings.simultaneous:
        raise ValueError(
            f"{name} is Clustered, which says nothing of how quantiles vary together, so it serves "
            "neither simultaneous=True nor bootstrap_quantiles. For a band, divide 1 - "
            "confidence_level by the number of quantiles."
        )
    if settings.method in ("poisson", "multinomial"):
        raise ValueError(
            f"{name} is Clustered, but method={settings.method!r} resamples single values. "
            "Use the default method."
        )


def _check_batches(batches: dict[str, tuple[int, ...]], settings: Settings) -> None:
    try:
        columns = math.prod(np.broadcast_shapes(*batches.values()))
    except ValueError:
        listed = " and ".join(f"{name} has {shape}" for name, shape in batches.items())
        raise ValueError(
            f"The axes other than `axis` must broadcast, but {listed}. Is `axis` the right one?"
        ) from None
    kept = columns * len(settings.q) * settings.n_resamples if settings.keep_distribution else 0
    if kept > _MAX_KEPT:
        raise ValueError(
            f"Keeping n_resamples={settings.n_resamples:,} for {columns:,} columns would hold "
            f"{kept:,} replicates, and the limit is {_MAX_KEPT:,}. Use fewer, split the batch, or "
            "pass keep_distribution=False to quantile_diff_ci."
        )


def _unit(backend: Backend, sources: dict[str, Source]) -> Any:
    units = {name: backend.unit(source.values) for name, source in sources.items()}
    durations = [name for name, unit in units.items() if unit is not None]
    if not durations:
        return None
    if numbers := [name for name in units if name not in durations]:
        raise TypeError(f"{durations[0]} holds durations but {numbers[0]} holds numbers.")
    return np.result_type(*units.values())
