"""How the values of an arm were sampled, and so how many independent values they are worth.

A design changes which ranks are read, and never how. Each has one file here. It works from the
arm's `Scores`, which `scores.py` defines.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from quantboot._backends import Backend, elementwise
from quantboot._designs.scores import Scores
from quantboot._ranks.level import Level
from quantboot._settings import Settings
from quantboot._sources.arrays import ArraySample, Container, as_sample
from quantboot._types import Array, Size

#: How many flags `Design.doubts` may return. The diagnostics keep this many bits for each arm.
MAX_DOUBTS = 4


@dataclass(frozen=True)
class Design(ABC):
    """All that the core knows of how one arm was sampled.

    The core draws ranks as if the arm had `effective_size` independent values, and reads them at
    the same relative places among its n. A new design overrides that method, and any other whose
    default does not suit it.

    A design is a frozen dataclass of plain options, as a compiled program is specialised on it.
    Anything with an entry for each observation goes in the `labels` of the sample. Methods that
    take a backend may be traced, so they must not branch on values. Their arrays broadcast against
    ``(*batch, Q, 1)``, and `n` is such an array or an int.
    """

    #: Which of "paired=True" and "sequential_size" it refuses, each with any advice.
    unsupported: ClassVar[dict[str, str]] = {}

    @property
    def is_independent(self) -> bool:
        """Whether the arm's own values are independent, so that `effective_size` is n itself.

        Ranks are then read as they are drawn, and the exact one-sample bounds apply.
        """
        return False

    @property
    def min_units(self) -> int:
        """How many units, such as clusters, an arm needs. `quantile_power` plans for as many."""
        return 0

    def check(self, settings: Settings, cause: str) -> None:
        """Raise for options that the design does not support. This comes before any work.

        By default those are `simultaneous`, "poisson", "multinomial" and any `unsupported`.
        `cause` starts the message, by saying how the caller chose the design: "x is Clustered".
        """
        if settings.simultaneous:
            raise ValueError(
                f"{cause}, which says nothing of how quantiles vary together, so it supports "
                "neither simultaneous=True nor bootstrap_quantiles. For a band, divide 1 - "
                "confidence_level by the number of quantiles."
            )
        if settings.method in ("poisson", "multinomial"):
            raise ValueError(
                f"{cause}, but method={settings.method!r} resamples single values. "
                "Use the default method."
            )
        given = {"paired=True": settings.paired, "sequential_size": settings.sequential_size}
        for option, advice in self.unsupported.items():
            if given[option]:
                raise ValueError(f"{cause}, which does not support {option}. {advice}".rstrip())

    def reweigh(
        self, backend: Backend, settings: Settings, samples: Sequence[ArraySample]
    ) -> list[ArraySample]:
        """The arms, with any weights that depend on both. The control's design is the one asked."""
        return list(samples)

    @abstractmethod
    def effective_size(self, backend: Backend, settings: Settings, scores: Scores, n: Size) -> Size:
        """How many independent values the arm's `n` are worth at each quantile, as integers.

        `size_for_effect` works it out from a design effect. It may exceed `n` only if
        `max_effective_size` says so. It is asked for each block of a batch, and for a table in an
        engine once more beforehand, to learn which ranks to fetch.
        """

    def max_effective_size(self, max_n: int) -> int:
        """A bound on `effective_size` for up to `max_n` values. Tables of ranks are sized by it."""
        return max_n

    def reconcile(
        self, backend: Backend, scores: Sequence[Scores], n: Sequence[Size], worth: list[Size]
    ) -> list[Size]:
        """The effective sizes of two arms of this design, given what each is `worth` by itself."""
        return worth

    def correlation(
        self,
        backend: Backend,
        settings: Settings,
        control: Scores,
        treatment: Scores,
        worth: Sequence[Size],
    ) -> Array | None:
        """The correlation of the two arms' estimates, or None if the arms are independent.

        The treatment's design is the one that is asked. `worth` has the two effective sizes.
        """
        return None

    def doubts(
        self, backend: Backend, settings: Settings, level: Level, scores: Scores, n: Size
    ) -> Sequence[Array | bool]:
        """A flag for each way in which the data can fail the design. Each clears `reliable`."""
        return ()

    def explain(self, settings: Settings, doubt: int, quantiles: np.ndarray) -> str:
        """The warning for the flag at place `doubt` in `doubts`, which is set at these `quantiles`.

        `quantiles` is a mask over `settings.q`. The text continues "At q=0.95, ".
        """
        raise NotImplementedError

    def figure(self, scores: Scores) -> Array | None:
        """A number for each column that a warning may `quote`. By default it counts the units."""
        return scores.sums().n_units if self.min_units else None

    def quote(self, doubt: int, figures: np.ndarray) -> str:
        """Words for the `figure` of the columns in `doubt`. They continue "Here the control "."""
        return f"has {figures.min():,.0f}"


@dataclass(frozen=True)
class Independent(Design):
    """Each value was drawn by itself. Its ranks are exact, and its scores are never computed."""

    @property
    def is_independent(self) -> bool:
        return True

    def check(self, settings: Settings, cause: str) -> None:
        """Every option is supported."""

    def effective_size(self, backend: Backend, settings: Settings, scores: Scores, n: Size) -> Size:
        return n


class DesignedContainer(Container):
    """The base of the public classes that say how their values were sampled.

    A subclass keeps the caller's data as `values`.
    """

    def _design(self) -> Design:
        raise NotImplementedError

    def _sample(self, name: str) -> tuple[Backend, ArraySample]:
        if isinstance(self.values, DesignedContainer):  # Its design would be lost.
            raise TypeError(f"{type(self).__name__} cannot hold {type(self.values).__name__}.")
        return as_sample(self.values, name)


def design_of(data: object) -> Design:
    """The design of what the caller passed as a sample."""
    return data._design() if isinstance(data, DesignedContainer) else Independent()


@elementwise
def size_for_effect(backend: Backend, n: Size, design_effect: Array | float) -> Array:
    """`n` over the `design_effect`, rounded, and at least 1."""
    # Rounding what is lost, and not what is left, keeps a large n exact in float32.
    lost = backend.reals(n) * (1 - 1 / design_effect)
    return backend.clip(n - backend.indexes(backend.xp.round(lost)), 1)


def t_over_z(z: Array | float, freedom: Array) -> Array:
    """Student's quantile over the normal's, by Fisher's series. `freedom` is at least 3."""
    s = z * z
    first = (s + 1) / 4
    second = ((5 * s + 16) * s + 3) / 96
    third = (((3 * s + 19) * s + 17) * s - 15) / 384
    fourth = ((((79 * s + 776) * s + 1482) * s - 1920) * s - 945) / 92160
    return 1 + (first + (second + (third + fourth / freedom) / freedom) / freedom) / freedom
