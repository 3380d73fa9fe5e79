"""What containers say of their numbers, and arrays forget: units, and the labels of a batch."""

import warnings
from typing import Any, NamedTuple

import numpy as np

from quantboot._samples.base import Container
from quantboot._samples.units import units_of


class _Axis(NamedTuple):
    name: object
    labels: Any


def check_units(named_data: dict[str, object]) -> None:
    """Raise if the samples carry different units, and warn if only some carry one.

    Each is a container or a sample class, as the caller gave it. The warning points at the caller
    of the public function that calls this.
    """
    units = {}
    for name, data in named_data.items():
        if type(data) is np.ndarray:
            continue
        remembered = getattr(data, "_units", None) if isinstance(data, Container) else None
        if found := remembered or units_of(_container(data)):
            units[name] = found
    if not units:
        return
    first, unit = next(iter(units.items()))
    for name in named_data:
        if name in units and units[name] != unit:
            raise TypeError(
                f"{first} is in {unit} but {name} is in {units[name]}. Convert one of them."
            )
        if name not in units and unit != "dimensionless":
            warnings.warn(
                f"{first} is in {unit} but {name} has no unit, so it is read as {unit} too.",
                stacklevel=3,
            )


def warn_if_misaligned(control: object, treatment: object, axis: Any) -> None:
    """Warn if pairing two batches by position goes against their labels.

    ``axis`` must have been checked. The warning points at the caller of the public function that
    calls this.
    """
    if axis is None or type(control) is np.ndarray or type(treatment) is np.ndarray:
        return
    first, second = _axes(_container(control), axis), _axes(_container(treatment), axis)
    places = {each.name: place for place, each in enumerate(first) if each.name is not None}
    if any(places.get(each.name, place) != place for place, each in enumerate(second)):
        shuffled = "dimensions"
    elif any(_reordered(a.labels, b.labels) for a, b in zip(first[1:], second[1:], strict=False)):
        shuffled = "columns"
    else:
        return
    warnings.warn(
        f"control and treatment have the same {shuffled} in different orders, and {shuffled} are "
        "paired by position. Put them in one order.",
        stacklevel=3,
    )


def _container(data: object) -> Any:
    return data.values if isinstance(data, Container) else data


def _axes(data: Any, axis: int) -> list[_Axis]:
    """The axis of observations, then those of the batch from last to first, as they broadcast."""
    kind = type(data)  # a series would answer with the value that has an attribute's name as label
    if hasattr(kind, "dims"):
        coordinates = getattr(data, "coords", {})
        axes = [_Axis(d, coordinates[d].values if d in coordinates else None) for d in data.dims]
    elif hasattr(kind, "column_names"):
        axes = [_Axis(None, None), _Axis(None, data.column_names)]
    elif hasattr(kind, "columns"):
        rows = data.index if hasattr(kind, "index") else None
        axes = [_Axis(None, rows), _Axis(None, data.columns)]
    else:
        return []
    observations = axes.pop(axis % len(axes))
    return [observations, *reversed(axes)]


def _reordered(first: Any, second: Any) -> bool:
    if first is None or second is None:
        return False
    return list(first) != list(second) and set(first) == set(second)
