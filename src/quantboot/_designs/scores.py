"""Scores: what each unit of a sample adds to the error of its quantile.

To first order, that error is a mean of scores: +1 for each value above the estimate, and -1 for
each below. A unit is a cluster if the sample has "ids" among its labels, and else a single value.
A unit's score v is the total of its values' scores, each less the mean score, times n / (n - m)
for a unit of m values. That factor makes v what leaving the unit out would change, which a large
unit otherwise understates.

This file computes them for arrays, from the counts that `counting.py` makes. `grouped_scores.py`
does so for a table in memory, and `_frames/sql_scores.py` in SQL.
"""

from __future__ import annotations

import math
import threading
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, NamedTuple, Self, TypeVar

from quantboot._backends import Backend, elementwise
from quantboot._designs.counting import (
    UnitCounts,
    count_stretches,
    count_units,
)
from quantboot._ranks import estimate_ranks
from quantboot._settings import Settings
from quantboot._sources import Source, readable_size
from quantboot._sources.arrays import ArraySample
from quantboot._sources.grouped import GroupedSample
from quantboot._types import Array, Size

NO_CLUSTERS = "The scores of groups can be summed only by cluster, and these have none."

_QUANTILES_AT_A_TIME = 4

T = TypeVar("T")


class ScoreSums(NamedTuple):
    """Sums over a sample's units, in arrays that broadcast against ``(*batch, Q, 1)``."""

    #: The sum of v**2.
    between: Array
    #: The sum of v**2 over the unit's size.
    between_per_value: Array
    #: The sum of v**4, over `between` squared: one over the number of units that carry it.
    concentration: Array
    #: What `between` would be if each value were a unit: the sum of its centred score squared.
    independent: Array
    #: How many units have a value, and the sum of the squares of their sizes.
    n_units: Array
    squared_sizes: Array
    #: Only for weights: `expected_in_tail` of the units that carry `squared_sizes`.
    heavy_in_tail: Array | None = None

    def as_if_even(self, backend: Backend, n: Size) -> Array:
        """The number of units, but at most twice as many as would weigh the same if equal."""
        as_if_equal = backend.reals(n) / self.squared_sizes * backend.reals(n)
        count = backend.xp.minimum(backend.reals(self.n_units), 2 * as_if_equal)
        return backend.indexes(backend.xp.where(count > 0, count, 0.0))


class Products(NamedTuple):
    """Sums over units of the products of two arms' scores. A unit that an arm lacks scores 0."""

    cross: Array
    control_squares: Array
    treatment_squares: Array


class Stretches(NamedTuple):
    """A series, cut in order of time into 64 stretches of about equally many values.

    Values of one time stay together, so a stretch may be empty.
    """

    #: How many values each has, with shape ``(*batch, 1, 64)``.
    sizes: Array
    #: The total of its values' scores, each less the mean score, with shape ``(*batch, Q, 64)``.
    totals: Array
    #: The sum over all values of their centred score squared, with shape ``(*batch, Q, 1)``.
    independent: Array


class Scores(ABC):
    """The scores of one arm, at each quantile of each column.

    A design asks only for sums of them, so it works on any backend and in any engine. Nothing is
    computed until it asks, and that takes a pass over the data. Where the batch is made of groups,
    as in a table, there are sums only for clusters, and stretches only with times.
    """

    def __init__(self) -> None:
        self._computed: dict[str, Any] = {}
        self._lock = threading.Lock()  # Blocks of a batch may share these scores across threads.

    def sums(self) -> ScoreSums:
        """Sums over this arm's units."""
        return self._once(self._compute_sums)

    def stretches(self) -> Stretches:
        """Totals in order of the "times" among the labels, or without those in the given order."""
        return self._once(self._compute_stretches)

    @abstractmethod
    def products(self, control: Self) -> Products:
        """Sums of the products of this arm's scores with those of the same units in `control`.

        In a table, one `Scores` serves all groups, and sets each against its segment's control.
        """

    def thin_stratum(self) -> Array:
        """The code of a stratum that has too few values, or -1, with shape ``(*batch, 1, 1)``."""
        raise NotImplementedError("These scores have no strata.")

    def take(self, groups: slice | Array) -> Scores:
        """The scores of some of the groups, where those are the batch."""
        return _SomeGroups(self, groups)

    @abstractmethod
    def _compute_sums(self) -> ScoreSums: ...

    @abstractmethod
    def _compute_stretches(self) -> Stretches: ...

    def _once(self, compute: Callable[[], T]) -> T:
        with self._lock:
            if compute.__name__ not in self._computed:
                self._computed[compute.__name__] = compute()
            return self._computed[compute.__name__]


class _SomeGroups(Scores):
    """The sums are computed once for all groups, and each part picks out its own."""

    def __init__(self, whole: Scores, groups: slice | Array) -> None:
        super().__init__()
        self._whole, self._groups = whole, groups

    def products(self, control: Self) -> Products:
        return Products(*(x[self._groups, ...] for x in self._whole.products(control._whole)))

    def thin_stratum(self) -> Array:
        return self._whole.thin_stratum()[self._groups, ...]

    def _compute_sums(self) -> ScoreSums:
        return ScoreSums._make(x if x is None else x[self._groups, ...] for x in self._whole.sums())

    def _compute_stretches(self) -> Stretches:
        return Stretches(*(x[self._groups, ...] for x in self._whole.stretches()))


class Centring(NamedTuple):
    """What the scores take from the sample as a whole."""

    #: The score of a value that equals the estimate, and the mean score.
    tied: Array
    mean: Array
    #: What `between` would be if each value were a unit: the sum of its centred score squared.
    independent: Array


@elementwise
def centring(
    backend: Backend, n: Array, n_above: Array, n_below: Array, spread_rank: Array | None
) -> Centring:
    """`spread_rank` is given under `resolution`, which spreads each tie over its rounding step.

    It is the number of values that then lie below the estimate.
    """
    n_tied = n - n_above - n_below
    # A value that equals the estimate scores 0, so that -x has the design effect of x. If ties are
    # spread, it gets the mean score of the spread values.
    tied = backend.reals(0.0)
    if spread_rank is not None:
        tied_below = backend.reals(spread_rank) - n_below
        tied = backend.clip(1 - 2 * tied_below / backend.clip(n_tied, 1.0), -1.0, 1.0)
    mean = (n_above - n_below + tied * n_tied) / n
    return Centring(tied, mean, n_above + n_below + tied**2 * n_tied - n * mean**2)


@elementwise
def _centred_total(
    backend: Backend, size: Array, above: Array, below: Array, tied: Array, mean: Array
) -> Array:
    return (1 - tied) * above - (1 + tied) * below + (tied - mean) * size


@elementwise
def _unit_score(
    backend: Backend, size: Array, above: Array, below: Array, n: Array, tied: Array, mean: Array
) -> Array:
    total = _centred_total(backend, size, above, below, tied, mean)
    # A lone unit has nothing to be compared with, and a total of zero.
    return total * (n / backend.clip(n - size, 1.0))


def score_stretches(backend: Backend, counts: UnitCounts, spread_rank: Array | None) -> Stretches:
    """From the counts of each stretch to its total. `spread_rank` is as for `centring`."""
    sizes, above, below = (backend.reals(x) for x in counts[:3])
    n, n_above, n_below = (backend.xp.sum(x, axis=-1, keepdims=True) for x in (sizes, above, below))
    whole = centring(backend, n, n_above, n_below, spread_rank)
    totals = _centred_total(backend, sizes, above, below, whole.tied, whole.mean)
    return Stretches(sizes, totals, whole.independent)


class ArrayScores(Scores):
    """The scores of a sample in memory, whose `source` gives the estimates."""

    def __init__(
        self, backend: Backend, settings: Settings, sample: ArraySample, source: Source
    ) -> None:
        super().__init__()
        self._backend, self._settings = backend, settings
        self._sample, self._source = sample, source

    def products(self, control: Self) -> Products:
        xp, by_quantile = self._backend.xp, []
        c_limits, t_limits = control._limits(), self._limits()
        for at in range(len(self._settings.q)):  # One at a time, as each takes a score a unit.
            c_counts, c, _ = control._score_units(*_of_quantiles(c_limits, slice(at, at + 1)))
            t_counts, t, _ = self._score_units(*_of_quantiles(t_limits, slice(at, at + 1)))
            cross = self._dot(*lined_up(self._backend, c, c_counts.ids, t, t_counts.ids))
            by_quantile.append((cross, self._dot(c, c), self._dot(t, t)))
        return Products(*(xp.concat(sums, axis=-2) for sums in zip(*by_quantile, strict=True)))

    def _compute_sums(self) -> ScoreSums:
        if isinstance(self._sample, GroupedSample):
            raise NotImplementedError(NO_CLUSTERS)
        return joined(
            self._backend,
            [self._sum_up(*self._score_units(*x)) for x in self._parts(self._limits())],
        )

    def _compute_stretches(self) -> Stretches:
        limits, spread_rank = self._limits()
        return score_stretches(self._backend, self._count_stretches(limits), spread_rank)

    def _limits(self) -> tuple[Array, Array | None]:
        """The two values beside each estimate, and under `resolution` the rank of the lower."""
        n = readable_size(self._backend, self._source)
        ranks, _ = estimate_ranks(self._backend, self._settings.q, n)
        spread_rank = None if self._settings.resolution is None else ranks[..., :1]
        return self._source.values_at(ranks, span=2), spread_rank

    def _parts(self, limits: tuple[Array, Array | None]) -> list[tuple[Array, Array | None]]:
        """The `_limits` of a few quantiles at a time, as each takes a few numbers a unit."""
        n_values = math.prod(self._sample.shape)
        step = max(_QUANTILES_AT_A_TIME, int(min(self._backend.block_size, 2**62)) // n_values)
        starts = range(0, len(self._settings.q), step)
        return [
            _of_quantiles(limits, slice(at, min(at + step, len(self._settings.q)))) for at in starts
        ]

    def _score_units(
        self, limits: Array, spread_rank: Array | None
    ) -> tuple[UnitCounts, Array, Array]:
        """Each unit's counts and its score, and `ScoreSums.independent`."""
        backend, counts = self._backend, self._count(limits)
        sizes, above, below = (backend.reals(x) for x in (counts.sizes, counts.above, counts.below))
        n = self._total(sizes)
        whole = centring(backend, n, self._total(above), self._total(below), spread_rank)
        n, tied, mean = (self._for_each_unit(x) for x in (n, whole.tied, whole.mean))
        scores = _unit_score(backend, sizes, above, below, n, tied, mean)
        return counts._replace(sizes=sizes), scores, whole.independent

    def _sum_up(self, counts: UnitCounts, scores: Array, independent: Array) -> ScoreSums:
        backend, sizes, squares = self._backend, counts.sizes, scores * scores
        between = self._total(squares)
        # The squares are scaled before they are squared again, which float32 could not hold.
        shares = squares / self._for_each_unit(between)
        return ScoreSums(
            between=between,
            between_per_value=self._total(squares / backend.clip(sizes, 1.0)),
            concentration=self._dot(shares, shares),
            independent=independent,
            n_units=self._count_flags(sizes > 0),
            squared_sizes=self._dot(sizes, sizes),
        )

    # Here each column has its own row of units. `grouped_scores.py` overrides the rest.

    def _count(self, limits: Array) -> UnitCounts:
        return count_units(self._backend, self._sample, limits, self._settings.unit)

    def _count_stretches(self, limits: Array) -> UnitCounts:
        n, unit = self._source.size, self._settings.unit
        return count_stretches(self._backend, self._sample, n, limits, unit)

    def _total(self, by_unit: Array) -> Array:
        return self._backend.xp.sum(by_unit, axis=-1, keepdims=True)

    def _dot(self, first: Array, second: Array) -> Array:
        return self._backend.rows.vecdot(first, second)

    def _count_flags(self, flags: Array) -> Array:
        return self._backend.rows.count(flags)

    def _for_each_unit(self, by_column: Array) -> Array:
        return by_column


def _of_quantiles(limits: tuple[Array, Array | None], part: slice) -> tuple[Array, Array | None]:
    values, spread_rank = limits
    return values[..., part, :], None if spread_rank is None else spread_rank[..., part, :]


def joined(backend: Backend, parts: list[ScoreSums]) -> ScoreSums:
    """The sums for all quantiles, from those for some at a time."""
    if len(parts) == 1:
        return parts[0]
    by_quantile = ["between", "between_per_value", "concentration", "independent"]
    if parts[0].heavy_in_tail is not None:
        by_quantile.append("heavy_in_tail")
    return parts[0]._replace(
        **{x: backend.xp.concat([getattr(part, x) for part in parts], axis=-2) for x in by_quantile}
    )


def lined_up(
    backend: Backend, first: Array, first_ids: Array | None, second: Array, second_ids: Array | None
) -> tuple[Array, Array]:
    """Two arms' scores, with each unit that is in both in the same slot of both."""
    if first_ids is None or second_ids is None:
        shared = min(first.shape[-1], second.shape[-1])
        return first[..., :shared], second[..., :shared]
    rows = backend.rows
    slots = backend.clip(rows.searchsorted(first_ids, second_ids, "right") - 1, 0)
    is_shared = rows.gather(first_ids, slots) == second_ids
    return backend.xp.where(is_shared, rows.gather(first, slots), 0.0), second
