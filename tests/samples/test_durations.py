"""No change of unit wraps a duration around."""

import datetime

import numpy as np
import pandas as pd
import pytest

import quantboot as qb

MS = np.random.default_rng(0).lognormal(4, 0.6, 20_000).round()
NEVER = np.iinfo(np.int64).max
AGES = (1e6 + 1000 * MS).astype("m8[D]")  # each is far more than nanoseconds can count


def with_unfinished(unit, n=MS.size):
    """Durations of which 1.5% never finished, and the same as numbers."""
    numbers = np.resize(MS, n)
    durations, is_unfinished = numbers.astype(f"m8[{unit}]"), np.arange(n) % 67 == 0
    durations[is_unfinished], numbers[is_unfinished] = NEVER, np.inf
    return durations, numbers


@pytest.mark.parametrize("unit", ["D", "s", "ms", "us"])
@pytest.mark.parametrize(
    "wrap",
    [
        lambda x: x,
        lambda x: qb.Sorted(np.sort(x)),
        lambda x: qb.Counts(*np.unique(x, return_counts=True)),
        lambda x: qb.Clustered(x, np.arange(x.size) // 2),
        lambda x: qb.Grouped(x, np.arange(x.size) % 2),
        lambda x: qb.TimeSeries(x),
        lambda x: qb.Runs(x.reshape(4, -1)),
    ],
)
@pytest.mark.parametrize("n", [20_000, 600_000])
@pytest.mark.usefixtures("quiet")
def test_what_never_finished_stays_the_greatest(wrap, unit, n):
    (durations, numbers), step = with_unfinished(unit, n), np.timedelta64(1, unit)
    found = qb.quantile_ci(wrap(durations), 0.95, resolution=step)
    expected = qb.quantile_ci(wrap(numbers), 0.95, resolution=1)
    np.testing.assert_allclose(found.estimate / step, expected.estimate, atol=1e-3)
    bounds = np.array(found.confidence_interval) / step
    np.testing.assert_allclose(bounds, expected.confidence_interval, atol=1e-3)


@pytest.mark.parametrize("wrap", [lambda x: x, lambda x: qb.Runs([x[:9000], x[9000:]])])
def test_arms_in_different_units(wrap):
    control, _ = with_unfinished("ms")
    treatment = (1e6 * (MS + 9)).astype("m8[ns]")
    found, expected = (
        qb.quantile_diff_ci(wrap(x), wrap(treatment), 0.95, rng=0)
        for x in (control, np.minimum(control, np.timedelta64(1, "D")).astype("m8[ns]"))
    )
    assert found.confidence_interval == expected.confidence_interval


def test_runs_in_different_units():
    runs = [with_unfinished("ms")[0], (1e6 * MS).astype("m8[ns]")]
    expected = np.mean([np.quantile(x, 0.9) for x in (with_unfinished("ms")[1], MS)])
    found = qb.quantile_ci(qb.Runs(runs), 0.9).estimate
    assert found / np.timedelta64(1, "ms") == pytest.approx(expected)


def test_a_result_that_its_unit_cannot_hold_is_not_reliable():
    with pytest.warns(qb.UnreliableIntervalWarning, match="infinite"):
        result = qb.quantile_diff_ci(MS.astype("m8[ns]"), AGES, rng=0)
    assert np.isnat(result.estimate)
    assert not result.reliable


@pytest.mark.parametrize(
    "data",
    [
        [AGES[0], np.timedelta64(1, "ns")],
        [AGES[0], None, pd.Timedelta(1, "ns")],
        [datetime.timedelta(days=10**6), pd.Timedelta(1, "ns")],
        [datetime.timedelta.max, datetime.timedelta(seconds=1)],
        [AGES, MS.astype("m8[ns]")],
        pd.DataFrame({"a": AGES.astype("m8[s]"), "b": MS.astype("m8[ns]")}),
    ],
)
def test_a_container_whose_finest_unit_is_too_fine_is_refused(data):
    with pytest.raises(ValueError, match="too long for timedelta64"):
        qb.quantile_ci(data)


def test_a_plan_for_long_durations():
    days = np.random.default_rng(0).lognormal(15, 0.6, 20_000).round()
    effect = np.timedelta64(200_000, "D")
    plan = qb.quantile_power(days.astype("m8[D]"), effect=effect, power=0.8)
    expected = qb.quantile_power(days, effect=200_000, power=0.8)
    assert plan.n == pytest.approx(expected.n, abs=1)
    assert plan.effect == effect
