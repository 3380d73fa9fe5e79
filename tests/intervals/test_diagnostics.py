"""When `reliable` is False, and what the warning then says."""

import math

import numpy as np
import pytest
from checks import interval

import quantboot as qb

X, Y = np.random.default_rng(0).lognormal(size=(2, 2000))


@pytest.mark.usefixtures("quiet")
@pytest.mark.parametrize("alternative", ["less", "greater"])
def test_one_side_of_the_exact_interval_is_not_taken_for_a_tie(lib, alternative):
    options = {"alternative": alternative, "n_resamples": math.inf}
    assert lib.numpy(qb.quantile_diff_ci(lib.asarray(X), lib.asarray(Y), **options).reliable)
    ones = lib.asarray(np.ones(50))
    assert not lib.numpy(qb.quantile_diff_ci(ones, ones, **options).reliable)


@pytest.mark.usefixtures("quiet")
@pytest.mark.parametrize("n_resamples", [999, math.inf])
def test_an_interval_that_reaches_infinite_values_is_not_reliable(lib, n_resamples):
    x, y = (lib.asarray(np.append(arm[:-95], [np.inf] * 95)) for arm in (X, Y))
    result = qb.quantile_diff_ci(x, y, [0.5, 0.95], n_resamples=n_resamples, rng=0)
    assert [end[1] for end in interval(result, lib.numpy)] == [-np.inf, np.inf]
    assert lib.numpy(result.reliable).tolist() == [True, False]
    assert lib.numpy(qb.quantile_ci(x, [0.5, 0.95]).reliable).tolist() == [True, False]
    assert lib.numpy(qb.quantile_ci(x, 0.95, alternative="greater").reliable)


def test_multinomial_needs_a_thicker_tail():
    longer = np.arange(200_000.0)
    assert qb.quantile_diff_ci(longer, X[:368], 0.99, rng=0).reliable
    with pytest.warns(qb.UnreliableIntervalWarning, match="at least 1,104 .* default method"):
        assert not qb.quantile_diff_ci(longer, X[:1103], 0.99, method="multinomial").reliable
    assert qb.quantile_diff_ci(longer, X[:1104], 0.99, method="multinomial", rng=0).reliable


@pytest.mark.parametrize(
    ("x", "q", "value"),
    [(np.where(X < 4, 0, X), 0.5, "0"), (X.clip(max=2.5), 0.95, "2.5"), (X > 0.2, 0.5, "1")],
    ids=["zeros", "a timeout", "booleans"],
)
def test_the_warning_names_the_tied_value(x, q, value):
    message = f"many values equal {value}. .*choose a q"
    with pytest.warns(qb.UnreliableIntervalWarning, match=message):
        qb.quantile_ci(x, q)
    with pytest.warns(qb.UnreliableIntervalWarning, match=message):
        qb.quantile_diff_ci(x, x, q, rng=0)


def test_an_extreme_q_is_shown_as_it_was_given():
    with pytest.warns(qb.UnreliableIntervalWarning, match=r"At q=0\.9999999, the tail"):
        assert "0.9999999 " in repr(qb.quantile_ci(X, 0.9999999))
    with pytest.raises(ValueError, match=r"not 1\.0000001"):
        qb.quantile_ci(X, 1.0000001)


def test_cumulative_counts_draw_a_warning(lib):
    edges = np.geomspace(0.01, 2000, 40)
    cumulative = np.searchsorted(np.sort(X), edges)
    for counts in (cumulative, np.column_stack([cumulative] * 3), np.stack([cumulative] * 3)):
        with pytest.warns(UserWarning, match="never fall") as caught:
            qb.Counts(lib.asarray(edges), lib.asarray(counts))
        assert caught[0].filename == __file__
    for counts in (np.diff(cumulative, prepend=0), np.full(40, 7)):
        qb.Counts(lib.asarray(edges), lib.asarray(counts))  # any warning would be an error


def test_new_counts_give_their_own_answer(lib):
    values, counts = np.arange(2000.0), np.arange(2000) == 0
    sample = qb.Counts(lib.asarray(values), lib.asarray(counts.astype(np.int32)))
    sample.counts = sample.counts + 50
    assert interval(qb.quantile_ci(sample), lib.numpy) == interval(
        qb.quantile_ci(np.repeat(values, counts + 50))
    )
    with pytest.raises(ValueError, match="must not be negative"):
        sample.counts = -sample.counts
