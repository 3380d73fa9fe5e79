"""What `compare` and `summarize` ask of a table, wherever the table lives."""

from __future__ import annotations

from typing import Any, NamedTuple, Protocol

import narwhals.stable.v2 as nw
import numpy as np
from numpy.typing import NDArray

from quantboot._frames.columns import Columns
from quantboot._samples.arms import Arm
from quantboot._settings import Settings


class Metric(NamedTuple):
    """One metric in all groups, which are numbered as the rows of `Table.labels`."""

    #: The values that are not missing, ready for the core. None if there are none.
    arm: Arm | None
    #: For each group, the number of events that have a value.
    sizes: NDArray[np.int64]


class Table(Protocol):
    """Rows that fall into groups. A row with a count stands for that many events."""

    columns: Columns
    #: What the call is going to read. Any `resolution` is a number, in seconds for durations.
    settings: Settings
    #: The key columns, with a row for each group, in no particular order.
    labels: nw.DataFrame[Any]
    #: The number of events in each group.
    sizes: NDArray[np.int64]
    #: The number of events in no group, because a key is missing.
    unlabelled: int

    def read(self, metric: str, controls: NDArray[np.intp] | None) -> Metric:
        """The values of `metric`. They need be right only at the ranks that will be read.

        For pairs, `controls` has the control group of each group's segment, or -1.
        """

    def shared_clusters(self) -> int:
        """The number of clusters that appear in more than one variant."""

    def is_empty(self, column: str) -> bool:
        """Whether a column of labels is missing in every row."""
