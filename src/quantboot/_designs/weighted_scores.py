"""The scores of weighted values, in arrays. `scores.py` says what scores are.

A row's score is its weight times its sign, less the mean sign: that of its own stratum, if it has
one. A unit's leverage is its share of the weight from which those means were taken.
"""

from collections.abc import Iterator, Sequence
from functools import reduce
from operator import add

import numpy as np

from quantboot._backends import HOST, Backend, elementwise
from quantboot._designs.counting import totals_by_code, totals_by_id
from quantboot._designs.scores import ArrayScores, ScoreSums, centring, joined
from quantboot._settings import Settings
from quantboot._sources.weighted import ROWS_IN_CACHE, WeightedSample, WeightedSource
from quantboot._types import Array

#: The most leverage that a unit is given. A cluster can lie in many strata, and then the sum of its
#: shares overstates it.
MAX_LEVERAGE, MAX_LEVERAGE_IN_STRATA = 0.99, 0.5


def tail_spread_rank(backend: Backend, settings: Settings, total: Array) -> Array:
    """The `spread_rank` of `centring` that counts the estimate's own row in the nearer tail.

    A heavy row is the likeliest to be the estimate, and a score of zero would hide its weight.
    """
    return 2 * total * backend.reals(np.array(settings.q)[:, None] < 0.5)


@elementwise
def mean_signs(backend: Backend, size: Array, above: Array, below: Array, tied: Array) -> Array:
    """The mean sign of values that weigh `size` in all, where a tie has the sign `tied`."""
    return (above - below + tied * (size - above - below)) / backend.clip(size, 1.0)


@elementwise
def expected_in_tail(
    backend: Backend, n_units: Array, n_above: Array, squared_sizes: Array, fourth_sizes: Array
) -> Array:
    """How many heavy units the side with fewer units would hold, were sizes dealt at random."""
    n_heavy = squared_sizes / fourth_sizes * squared_sizes
    in_tail = backend.xp.minimum(n_above, n_units - n_above)
    return n_heavy * backend.reals(in_tail) / backend.reals(n_units)


class WeightedScores(ArrayScores):
    _sample: WeightedSample
    _source: WeightedSource

    def thin_stratum(self) -> Array:
        assert self._sample.thin_stratum is not None
        return self._sample.thin_stratum[..., None]

    def _compute_sums(self) -> ScoreSums:
        limits, spread_rank = self._limits()
        if spread_rank is None:
            total = self._source.total[..., None]
            spread_rank = tail_spread_rank(self._backend, self._settings, total)
        parts = self._parts((limits, spread_rank))
        return joined(self._backend, [self._sums_at(*part) for part in parts])

    def _sums_at(self, limits: Array, spread_rank: Array | None) -> ScoreSums:
        backend, total = self._backend, self._source.total[..., None]
        lower, upper = limits[..., :1], limits[..., 1:]

        # The first pass weighs each side of the estimate in each stratum, which gives the means.
        size, above, below = _added(
            self._by_stratum(strata, [weights, *_by_side(backend, x, weights, lower, upper)])
            for x, weights, strata in self._blocks()
        )
        whole = centring(backend, total, self._total(above), self._total(below), spread_rank)
        means = mean_signs(backend, size, above, below, whole.tied)

        # The second pass sums the scores. In units of a mean weight, float32 holds their powers.
        unit, tables = total / self._source.max_n, (means, backend.clip(size, 1.0))
        sums = []
        for x, weights, strata in self._blocks():
            mean, own_total = (
                tables if strata is None else (backend.rows.gather(t, strata) for t in tables)
            )
            by_row = _of_rows(backend, x, weights, lower, upper, whole.tied, mean, own_total, unit)
            sums.append(self._sums_over_units(*by_row))
        squares, fourths, n_units, n_above, squared_sizes, fourth_sizes = _added(iter(sums))
        return ScoreSums(
            between=squares * unit * unit,
            between_per_value=0 * squares,  # Only unweighted clusters have a floor that needs it.
            concentration=fourths / (squares * squares),
            independent=whole.independent,
            n_units=n_units,
            squared_sizes=squared_sizes * unit * unit,
            heavy_in_tail=expected_in_tail(backend, n_units, n_above, squared_sizes, fourth_sizes),
        )

    def _blocks(self) -> Iterator[tuple[Array, Array, Array | None]]:
        """The values, weights and any strata, as ``(*batch, 1, rows)``.

        Where rows are the units their sums add up, so the host takes what fits in its cache.
        """
        source, labels = self._source, self._sample.labels
        step = ROWS_IN_CACHE if self._backend is HOST and "ids" not in labels else source.max_n
        for start in range(0, source.max_n, step):
            rows = ..., None, slice(start, min(start + step, source.max_n))
            strata = labels["strata"][rows] if "strata" in labels else None
            yield source.values[rows], source.weights[rows], strata

    def _by_stratum(self, strata: Array | None, arrays: list[Array]) -> list[Array]:
        if strata is None:
            return [self._total(x) for x in arrays]
        return totals_by_code(self._backend, strata, arrays, self._sample.n_strata)

    def _sums_over_units(self, scores: Array, leverage: Array, sizes: Array) -> list[Array]:
        backend, labels = self._backend, self._sample.labels
        is_used = sizes > 0
        if "ids" in labels:
            by_row = [scores, leverage, sizes, backend.reals(is_used)]
            _, totals = totals_by_id(backend, labels["ids"][..., None, :], by_row)
            scores, leverage, sizes, n_rows = totals
            is_used = n_rows > 0.5
        most = MAX_LEVERAGE_IN_STRATA if "strata" in labels else MAX_LEVERAGE
        squares = _squared_score(backend, scores, leverage, most)
        squared_sizes = sizes * sizes
        return [
            self._total(squares),
            self._dot(squares, squares),
            self._count_flags(is_used),
            self._count_flags(scores > 0),
            self._total(squared_sizes),
            self._dot(squared_sizes, squared_sizes),
        ]


def _added(by_block: Iterator[Sequence[Array]]) -> list[Array]:
    return [reduce(add, parts) for parts in zip(*by_block, strict=True)]


@elementwise
def _by_side(
    backend: Backend, x: Array, weights: Array, lower: Array, upper: Array
) -> tuple[Array, Array]:
    """Each row's weight if it lies above the estimate, and if it lies below."""
    return weights * backend.reals(x > lower), weights * backend.reals(x < upper)


@elementwise
def _of_rows(
    backend: Backend,
    x: Array,
    weights: Array,
    lower: Array,
    upper: Array,
    tied: Array,
    mean: Array,
    total: Array,
    unit: Array,
) -> tuple[Array, Array, Array]:
    """Each row's score, its leverage, and its size."""
    size = weights * (1 / unit)
    above, below = backend.reals(x > lower), backend.reals(x < upper)
    centred = (1 - tied) * above - (1 + tied) * below + (tied - mean)
    return size * centred, weights * (1 / total), size


@elementwise
def _squared_score(backend: Backend, total: Array, leverage: Array, most: float) -> Array:
    score = total / (1 - backend.clip(leverage, most=most))
    return score * score
