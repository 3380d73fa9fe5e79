"""Results and samples as objects: how they print and pickle."""

import pickle
from dataclasses import FrozenInstanceError
from pathlib import Path

import numpy as np
import pytest
from checks import assert_same

import quantboot as qb

X = np.arange(1.0, 21)
pytestmark = pytest.mark.usefixtures("quiet")


def last_row(result):
    return " ".join(repr(result).splitlines()[-1].split())


def test_a_result_is_frozen_and_pickles(lib):
    result = qb.quantile_diff_ci(lib.asarray(X), lib.asarray(X + 1), [0.4, 0.5], rng=0)
    with pytest.raises(FrozenInstanceError):
        result.estimate = 0
    with pytest.raises(TypeError):
        _, _ = result
    assert_same(pickle.loads(pickle.dumps(result)), result, lib.numpy)
    assert [line.split()[:4] for line in repr(result).splitlines()[1:]] == [
        ["q", "control", "treatment", "estimate"],
        ["0.4", "8.6", "9.6", "1"],
        ["0.5", "10.5", "11.5", "1"],
    ]


def test_a_large_result_prints_briefly():
    lines = repr(qb.quantile_ci(np.tile(X, (500, 1)), axis=1)).splitlines()
    assert len(lines) == 23
    assert lines[-1] == "... and 480 more rows, of shape (500,)"


def test_a_narrow_interval_prints_with_ends_that_differ():
    assert last_row(qb.quantile_ci(1000 + X / 1000)) == "0.5 1000.0105 1000.006 1000.015 True"
    assert last_row(qb.quantile_ci(1e6 + X)) == "0.5 1000010.5 1000006 1000015 True"
    arms = 100 + X / 5e3, 100.006 + X / 5e3
    for relative in (False, True):
        found = qb.quantile_diff_ci(*arms, relative=relative, rng=0)
        assert last_row(found).startswith("0.5 100.0021 100.0081 ")


def test_quantiles_print_without_rounding_noise():
    assert last_row(qb.quantile_ci(X, 0.1 + 0.2)).startswith("0.3 6.7 ")


def test_durations_print_in_a_unit_that_suits_them():
    ns = (X * 1e7).astype("m8[ns]")
    assert last_row(qb.quantile_ci(ns)) == "0.5 105 ms 60 ms 150 ms True"
    assert last_row(qb.quantile_ci(ns * 100, alternative="less")) == "0.5 10.5 s NaT 15 s True"
    lift = qb.quantile_diff_ci(ns, 2 * ns, relative=True, rng=0)
    assert last_row(lift).startswith("0.5 105 ms 210 ms 1 ")


def test_samples_print_their_shapes_and_not_their_values():
    assert repr(qb.Sorted(X)) == "Sorted(<ndarray of shape (20,)>)"
    assert repr(qb.Clustered(X, [0] * 20)) == "Clustered(<ndarray of shape (20,)>, <list>)"


def test_pickles_from_the_first_release_still_open():
    """The file is never rewritten. It holds each public type, so none of them may move."""
    stored = pickle.loads((Path(__file__).parents[1] / "data" / "0.1.0.pickle").read_bytes())
    assert last_row(stored["quantile"]) == "0.5 10.5 6 15 True"
    assert last_row(stored["difference"]) == "0.5 10.5 40.5 30 23 38 0.05 True"
    assert stored["difference"].bootstrap_distribution.shape == (39,)
    assert stored["law"].pmf.tolist() == pytest.approx([0.3125, 0.375, 0.3125])
    assert stored["reference"].confidence_interval == (22, 35)
    assert stored["reference one"].confidence_interval == (6, 16)
    for name in ("sorted", "counts", "clustered"):
        assert qb.quantile_ci(stored[name]).confidence_interval == (6, 15)


def test_a_rank_distribution_prints_its_range_and_mode():
    assert repr(qb.rank_distribution(3, 0.5)) == "RankDistribution(ranks=1..3, mode=2)"


def test_one_replicate_has_no_standard_error():
    assert qb.quantile_diff_ci(X, X, n_resamples=1, rng=0).standard_error == np.inf
