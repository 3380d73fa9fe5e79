"""What `quantile_power` returns."""

from dataclasses import dataclass

import numpy as np

from quantboot._intervals.printing import MAX_ROWS, aligned, more_rows
from quantboot._settings import Settings
from quantboot._types import Array


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class PowerResult:
    """NumPy arrays of shape ``(*q.shape, *batch, *cases)``, where cases are those given."""

    effect: Array
    #: The size of the control, in values. It has floats only if some size is undefined.
    n: Array
    power: Array
    reliable: Array
    _settings: Settings
    _ratio: float
    _batch_ndim: int

    def __repr__(self) -> str:
        settings, shape = self._settings, np.shape(self.n)
        kind = "a relative difference" if settings.relative else "a difference"
        side = "" if all(settings.sides) else " one-sided"
        heading = (
            f"Power for {kind} in quantiles, {settings.confidence_level * 100:.12g}%{side} test"
        )
        if self._ratio != 1:
            heading += f", with a treatment of {self._ratio:g} n"
        first = 0 if settings.scalar_q else 1
        rows = [["q", "column", "effect", "n", "power", "reliable"]]
        for _, at in zip(range(MAX_ROWS), np.ndindex(shape), strict=False):
            effect = self.effect[at]
            if isinstance(effect, np.timedelta64):
                effect_text = f"{effect / np.timedelta64(1, 'ms'):.4g} ms"
            else:
                effect_text = f"{effect:.4g}"
            q = f"{settings.q[at[0] if first else 0]:.15g}"
            column = ",".join(map(str, at[first : first + self._batch_ndim]))
            figures = f"{self.n[at]:,.0f}", f"{self.power[at]:.3f}", str(self.reliable[at])
            rows.append([q, column, effect_text, *figures])
        return "\n".join([heading, *aligned(rows), *more_rows(shape)])
