"""The columns that a call reads, checked and given plain names and types.

Queries only ever see the plain names, so the caller's can hold any characters.
"""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np
from numpy.typing import NDArray

from quantboot._frames.warning import warn
from quantboot._settings import Settings

VARIANT = "variant"
CLUSTER = "cluster"
COUNT = "count"

_MOST_LISTED = 30
_TICKS_PER_SECOND = {"s": 1, "ms": 10**3, "us": 10**6, "ns": 10**9}


def listing(items: Sequence[object]) -> str:
    """Spell out the choices for an error message."""
    shown = ", ".join(map(repr, items[:_MOST_LISTED]))
    hidden = len(items) - _MOST_LISTED
    return f"{shown} and {hidden:,} more" if hidden > 0 else shown


@dataclass(frozen=True)
class Columns:
    """Which of the caller's columns plays which part, by plain name."""

    segments: tuple[str, ...]
    metrics: tuple[str, ...]
    names: Mapping[str, Any]
    positions: Mapping[str, int]
    dtypes: Mapping[str, nw.dtypes.DType]

    @property
    def keys(self) -> tuple[str, ...]:
        """The columns that tell one group from another."""
        return (*self.segments, VARIANT) if VARIANT in self.names else self.segments

    @property
    def clustered(self) -> bool:
        return CLUSTER in self.names

    @property
    def counted(self) -> bool:
        return COUNT in self.names

    def needed_for(self, metric: str) -> tuple[str, ...]:
        """The columns without which a row has no value of `metric`."""
        return (metric, CLUSTER) if self.clustered else (metric,)

    def is_numeric(self, column: str) -> bool:
        dtype = self.dtypes[column]
        return dtype.is_numeric() or dtype in (nw.Boolean, nw.Duration)

    def number_type(self, metric: str) -> nw.dtypes.DType:
        """The type `metric` is ranked in. Integers stay integers, as floats merge large ones."""
        dtype = self.dtypes[metric]
        if dtype == nw.UInt64:
            return nw.UInt64()
        whole = dtype.is_integer() or dtype in (nw.Boolean, nw.Duration)
        return nw.Int64() if whole and dtype not in (nw.Int128, nw.UInt128) else nw.Float64()

    def ticks_per_unit(self, metric: str) -> int:
        """Durations are ranked as whole ticks, and reported in seconds."""
        dtype = self.dtypes[metric]
        return _TICKS_PER_SECOND[dtype.time_unit] if isinstance(dtype, nw.Duration) else 1

    def for_core(self, metric: str, values: NDArray[Any], settings: Settings) -> NDArray[Any]:
        """Values of `number_type`, as the core is to see them."""
        if self.dtypes[metric] == nw.Duration:
            return np.asarray(values / self.ticks_per_unit(metric))
        if self.dtypes[metric] == nw.Float32 and settings.resolution is not None:
            return values.astype(np.float32)  # the type tells how far rounding may split a tie
        return values


def find_columns(
    available: list[Any], dtypes: list[nw.dtypes.DType], arguments: Mapping[str, Any]
) -> Columns:
    """Check the `arguments` that name columns against the frame's names and types."""
    segments = {f"segment{i}": name for i, name in enumerate(_several(arguments["by"]))}
    metrics = {f"metric{i}": name for i, name in enumerate(_several(arguments["value"]))}
    if not metrics:
        raise ValueError("`value` must name at least one column.")
    roles = {"by": segments, "value": metrics}
    if VARIANT in arguments:
        roles[VARIANT] = {VARIANT: arguments[VARIANT]}
    for role in (CLUSTER, COUNT):
        if arguments[role] is not None:
            roles[role] = {role: arguments[role]}

    for role, chosen in roles.items():
        for name in chosen.values():
            _check_column(role, name, available, dtypes)
        if len(set(chosen.values())) < len(chosen):
            raise ValueError(f"`{role}` names a column twice: {listing(list(chosen.values()))}.")
    if VARIANT in arguments and arguments[VARIANT] in segments.values():
        raise ValueError(
            f"Column {arguments[VARIANT]!r} is both `variant` and in `by`, "
            "so no segment could hold two variants to compare."
        )
    names = {plain: name for chosen in roles.values() for plain, name in chosen.items()}
    return Columns(
        segments=tuple(segments),
        metrics=tuple(metrics),
        names=names,
        positions={plain: available.index(name) for plain, name in names.items()},
        dtypes={plain: dtypes[available.index(name)] for plain, name in names.items()},
    )


def _several(names: Any) -> list[Any]:
    if names is None:
        return []
    return list(names) if isinstance(names, Iterable) and not isinstance(names, str) else [names]


def _check_column(
    role: str, name: Any, available: list[Any], dtypes: list[nw.dtypes.DType]
) -> None:
    if not isinstance(name, str | int):  # pandas allows integers
        raise TypeError(f"`{role}` must be a column name, not {type(name).__name__}.")
    if name not in available:
        raise ValueError(
            f"`{role}` names {name!r}, which is not a column. The columns are {listing(available)}."
        )
    if available.count(name) > 1:
        message = f"`frame` has several columns named {name!r}, and `{role}` takes the first."
        warn(message)
    dtype = dtypes[available.index(name)]
    if role == COUNT and dtype == nw.Duration:
        raise TypeError("counts must be whole numbers, not durations.")
    if role not in ("value", COUNT) and dtype.is_nested():
        raise TypeError(f"`{role}` column {name!r} must hold plain labels, not {dtype}.")
