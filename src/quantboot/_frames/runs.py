"""What is known so far about the order of each group's values.

The ranks of all groups are laid end to end, so that no step loops over groups.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray


@dataclass(frozen=True)
class Runs:
    """Stretches of consecutive ranks, in order, with bounds on the values in each."""

    start: NDArray[np.int64]  # the number of ranks before the run
    count: NDArray[np.int64]
    low: NDArray[Any]
    high: NDArray[Any]
    # Together these pick out the run's rows in the engine.
    parent: NDArray[np.int64]
    cell: NDArray[np.int64]

    def __len__(self) -> int:
        return self.start.size

    def __getitem__(self, index: Any) -> Runs:
        return Runs(*(column[index] for column in vars(self).values()))

    @property
    def end(self) -> NDArray[np.int64]:
        """The last rank of each run."""
        return self.start + self.count

    def merge(self, other: Runs) -> Runs:
        """These runs and the `other` ones, in order."""
        pairs = zip(vars(self).values(), vars(other).values(), strict=True)
        both = Runs(*map(np.concatenate, pairs))
        return both[np.argsort(both.start, kind="stable")]

    def wanted(self, windows: NDArray[np.int64]) -> NDArray[np.int64]:
        """How many ranks of each run lie in any of `windows`, rows of first and last ranks."""
        firsts, lasts = windows[np.argsort(windows[:, 0])].T
        lasts = np.maximum.accumulate(np.append(0, lasts))
        starts = np.append(0, np.maximum(firsts - 1, lasts[:-1]))  # now none overlap
        totals = np.cumsum(lasts - starts)

        def up_to(rank: NDArray[np.int64]) -> Any:
            window = np.searchsorted(starts, rank, side="right") - 1
            return totals[window] - np.maximum(lasts[window] - rank, 0)

        return np.asarray(up_to(self.end) - up_to(self.start))
