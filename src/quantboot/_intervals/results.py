"""What the public functions return."""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from quantboot._backends import backend_for, to_host
from quantboot._settings import Settings
from quantboot._types import Array, Record

_MAX_ROWS = 20


class ConfidenceInterval(NamedTuple):
    low: Array
    high: Array


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class QuantileResult(Record):
    """The result of `quantile_ci`. Each array has shape ``(*q.shape, *batch)``."""

    _arrays = ("estimate", "confidence_interval", "reliable")
    _constants = ("_settings",)

    estimate: Array
    confidence_interval: ConfidenceInterval
    reliable: Array
    _settings: Settings

    def __repr__(self) -> str:
        columns = {"estimate": self.estimate, **self.confidence_interval._asdict()}
        return _summary("Quantile", self._settings, columns | {"reliable": self.reliable})


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class DifferenceResult(Record):
    """The result of `quantile_diff_ci`. Each array has shape ``(*q.shape, *batch)``."""

    _arrays = (
        *QuantileResult._arrays,
        *("control", "treatment", "standard_error", "pvalue", "bootstrap_distribution"),
    )
    _constants = ("_settings",)

    estimate: Array
    confidence_interval: ConfidenceInterval
    reliable: Array
    control: Array
    treatment: Array
    standard_error: Array
    pvalue: Array
    #: The replicates on an added last axis, or None if there are none or they were not kept.
    bootstrap_distribution: Array
    _settings: Settings

    def __repr__(self) -> str:
        columns = {"control": self.control, "treatment": self.treatment, "estimate": self.estimate}
        columns |= self.confidence_interval._asdict()
        columns |= {"pvalue": self.pvalue, "reliable": self.reliable}
        title = "Relative difference" if self._settings.relative else "Difference"
        return _summary(f"{title} in quantiles", self._settings, columns)


@dataclass(frozen=True, eq=False)
class RankDistribution:
    """The result of `rank_distribution`: consecutive 1-based ranks, and their probabilities."""

    ranks: np.ndarray[Any, np.dtype[np.int64]]
    pmf: np.ndarray[Any, np.dtype[np.float64]]

    def __repr__(self) -> str:
        mode = self.ranks[self.pmf.argmax()]
        return f"RankDistribution(ranks={self.ranks[0]}..{self.ranks[-1]}, mode={mode})"


def _summary(title: str, settings: Settings, columns: dict[str, Array]) -> str:
    kind = "simultaneous band" if settings.simultaneous else "interval"
    side = "" if all(settings.sides) else " one-sided"
    heading = f"{title}, {settings.confidence_level * 100:g}%{side} {kind} ({settings.method})"
    # A result may be traced, or have had its arrays replaced by a map over its tree.
    if not all(backend_for(array).is_readable(array) for array in columns.values()):
        return f"{heading}: {columns}"
    arrays = {name: to_host(array) for name, array in columns.items()}
    shape = arrays["estimate"].shape
    if any(array.shape != shape for array in arrays.values()):
        return f"{heading}: {columns}"
    has_q_axis = not settings.scalar_q and shape[:1] == (len(settings.q),)
    rows = [["q", "column", *arrays]]
    for number in range(min(math.prod(shape), _MAX_ROWS)):
        at = tuple(int(index) for index in np.unravel_index(number, shape))
        q = settings.q[at[0] if has_q_axis else 0] if has_q_axis or settings.scalar_q else "?"
        cells = [_cell(name, array[at]) for name, array in arrays.items()]
        rows.append([str(q), ",".join(map(str, at[has_q_axis:])), *cells])
    shown = [column for column in zip(*rows, strict=True) if any(column[1:])]
    padded = ([cell.rjust(max(map(len, column))) for cell in column] for column in shown)
    lines = [heading, *("  ".join(row) for row in zip(*padded, strict=True))]
    if math.prod(shape) > _MAX_ROWS:
        lines.append(f"... and {math.prod(shape) - _MAX_ROWS:,} more rows, of shape {shape}")
    return "\n".join(lines)


def _cell(name: str, value: np.generic) -> str:
    if not isinstance(value, np.floating):
        return str(value)
    if name == "pvalue":
        return f"{value:.3g}"
    return f"{value:.0f}" if 1e5 <= abs(value) < 1e15 else f"{value:.5g}"
