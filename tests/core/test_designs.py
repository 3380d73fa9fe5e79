"""The contract of `Design`, tried with one that the package knows nothing of."""

import math
from dataclasses import dataclass

import numpy as np
import pytest

import quantboot as qb
from quantboot._backends import to_host
from quantboot._designs import Design, DesignedContainer, size_for_effect


@dataclass(frozen=True)
class FixedEffect(Design):
    effect: float

    def effective_size(self, backend, settings, scores, n):
        return size_for_effect(backend, n, self.effect)

    def max_effective_size(self, max_n):
        return math.ceil(max_n / self.effect)

    def doubts(self, backend, settings, level, scores, n):
        return [False, self.effect > 50]

    def explain(self, settings, doubt, quantiles):
        return f"doubt {doubt} holds for an effect of {self.effect}."


class WithEffect(DesignedContainer):
    _arrays, _constants = ("values",), ("effect",)

    def __init__(self, values, effect):
        self.values, self.effect = values, effect

    def _design(self):
        return FixedEffect(self.effect)


N = 40_000
RANKS = np.arange(1.0, N + 1)


@pytest.mark.parametrize("effect", [1 / 25, 1, 16])
def test_ranks_spread_by_the_root_of_the_design_effect(lib, effect):
    sample = WithEffect(lib.asarray(RANKS), effect)
    found = qb.quantile_diff_ci(sample, sample, n_resamples=math.inf)
    # Each arm's rank is a stretched binomial, and rounding moves it by at most a half.
    deviation = math.sqrt((N / effect + 1) / 4) * (N + 1) / (N / effect + 1)
    assert abs(to_host(found.standard_error) / math.sqrt(2) - deviation) <= 0.5
    assert to_host(found.reliable)

    bounds = qb.quantile_ci(sample).confidence_interval
    fewer = qb.quantile_ci(np.arange(1.0, N / effect + 1)).confidence_interval
    for bound, rank in zip(bounds, fewer, strict=True):
        assert to_host(bound) == round(rank * (N + 1) / (N / effect + 1))


def test_a_design_serves_batches_groups_and_pairs():
    x = np.random.default_rng(0).normal(size=(3, 2000))
    alone = [qb.quantile_ci(WithEffect(row, 4)).confidence_interval.low for row in x]
    grouped = qb.Grouped(x.ravel(), np.arange(3).repeat(2000))
    for values, axis in ((x, 1), (grouped, 0)):
        found = qb.quantile_ci(WithEffect(values, 4), axis=axis)
        np.testing.assert_array_equal(found.confidence_interval.low, alone)

    arms = WithEffect(x[0], 4), WithEffect(x[0] + x[1] / 4, 4)
    errors = [qb.quantile_diff_ci(*arms, paired=p, rng=0).standard_error for p in (True, False)]
    assert errors[0] < 0.7 * errors[1]


def test_each_arm_speaks_for_its_own_design():
    with pytest.warns(qb.UnreliableIntervalWarning) as caught:
        found = qb.quantile_diff_ci(WithEffect(RANKS, 2), WithEffect(RANKS, 64))
    assert not found.reliable
    assert [str(x.message) for x in caught] == [
        "At q=0.5, doubt 1 holds for an effect of 64. This concerns the treatment."
    ]


def test_a_design_refuses_single_value_methods_by_default():
    with pytest.raises(ValueError, match="treatment is WithEffect, but method='poisson'"):
        qb.quantile_diff_ci(RANKS, WithEffect(RANKS, 2), method="poisson")


def test_values_that_are_worth_more_still_have_no_more_tail():
    few = WithEffect(RANKS[:120], 0.25)
    with pytest.warns(qb.UnreliableIntervalWarning, match="too thin"):
        assert not qb.quantile_diff_ci(few, few, 0.99).reliable
    with pytest.warns(qb.UnreliableIntervalWarning, match="too thin"):
        assert qb.quantile_ci(few, 0.99).confidence_interval.high == math.inf


def test_a_size_beyond_the_stated_bound_is_held_to_n(monkeypatch):
    monkeypatch.delattr(FixedEffect, "max_effective_size")
    found, plain = qb.quantile_ci(WithEffect(RANKS, 0.01)), qb.quantile_ci(RANKS)
    assert found.confidence_interval == plain.confidence_interval


def test_designs_do_not_nest():
    with pytest.raises(TypeError, match="WithEffect cannot hold Clustered"):
        qb.quantile_ci(WithEffect(qb.Clustered(RANKS, RANKS // 10), 1))
