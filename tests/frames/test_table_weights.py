"""`weight` and `strata` give in every library what `Weighted` and `Stratified` give on arrays."""

import math

import numpy as np
import pyarrow as pa
import pytest
from tables import EAGER, FIGURES, LAZY, columns_of, compared, events
from test_table_designs import Q, assert_rows

import quantboot as qb
from quantboot._frames import engines, narrowing


@pytest.fixture(params=["pandas", "polars", "pyarrow", *LAZY])
def make(request):
    """Spark's tests bring their own."""
    return (EAGER | LAZY)[request.param]


def sampled(n=9000):
    data, rng = events(n, users=1500), np.random.default_rng(1)
    data["w"] = rng.lognormal(0, 0.5, n) * np.where(data["ms"] > 100, 1, 4) * (rng.random(n) < 0.95)
    day = (np.log(data["ms"]) + rng.normal(size=n) + (data["arm"] == "b")).clip(3, 5).astype(int)
    data["guest"] = data["user"] // 3  # A guest is in every variant.
    return data | {"day": np.array(["mon", "it's", "wed"])[day - 3], "ms": data["ms"].round()}


def sample_of(data, rows, cluster=None, weight=None, strata=None):
    x = qb.Clustered(data["ms"][rows], data[cluster][rows]) if cluster else data["ms"][rows]
    x = qb.Weighted(x, data[weight][rows]) if weight else x
    return qb.Stratified(x, data[strata][rows]) if strata else x


@pytest.mark.parametrize(
    ("columns", "options"),
    [
        ({"weight": "w"}, {"resolution": 1}),
        ({"weight": "w", "cluster": "user"}, {"n_resamples": math.inf}),
        ({"strata": "day"}, {"relative": True}),
        ({"strata": "day", "weight": "w", "cluster": "user"}, {"resolution": 1}),
        ({"strata": "day", "weight": "w"}, {"sequential_size": 2000}),
        ({"weight": "w"}, {"simultaneous": True}),
        ({"strata": "day", "cluster": "user"}, {"simultaneous": True}),
        ({"cluster": "guest"}, {"paired": True, "simultaneous": True}),
        ({"strata": "day", "weight": "w", "cluster": "guest"}, {"paired": True}),
        ({"strata": "day", "cluster": "guest"}, {"paired": True, "simultaneous": True}),
    ],
    ids=lambda named: "+".join(named),
)
@pytest.mark.quick_cases(2)
def test_weighted_comparisons_are_those_of_arrays(make, columns, options):
    data = sampled()
    found = compared(make(pa.table(data)), q=Q, by="site", **columns, **options)
    assert found["reliable"].tolist() == [True] * 8
    for start in range(0, 8, 2):
        inside = (data["site"] == found["site"][start]) & (
            (data["w"] > 0) | ("weight" not in columns)
        )
        rows = [inside & (data["arm"] == label) for label in ("a", found["variant"][start])]
        arms = (sample_of(data, each, **columns) for each in rows)
        assert_rows(found, start, qb.quantile_diff_ci(*arms, Q, rng=1, **options))
        assert found["n_treatment"][start] == rows[1].sum()


@pytest.mark.parametrize(
    "named", [{"weight": "w"}, {"strata": "day"}, {"weight": "w", "cluster": "user"}], ids="+".join
)
@pytest.mark.quick_cases(2)
def test_a_weighted_row_with_a_count_is_that_many_rows(make, named):
    data, options = sampled(3000), {"q": Q, "sequential_size": 3000, **named}
    data["times"] = np.arange(3000) % 4
    found = compared(make(pa.table(data)), count="times", **options)
    expected = compared(pa.table(data).take(np.arange(3000).repeat(data["times"])), **options)
    for name in ("n_control", *FIGURES):
        np.testing.assert_allclose(found[name], expected[name], 1e-9, err_msg=name)


def test_a_weighted_summary_with_missing_values(make):
    data = sampled()
    data["ms"][::9], data["w"] = np.nan, np.ceil(data["w"]).astype(int)
    with pytest.warns(UserWarning, match="rows with no 'ms'"):
        found = columns_of(qb.summarize(make(pa.table(data)), value="ms", weight="w", q=Q))
    assert_rows(found, 0, qb.quantile_ci(qb.Weighted(data["ms"], data["w"]), Q, nan_policy="omit"))


def test_thin_and_missing_strata_and_a_missing_arm(make):
    data = sampled()
    is_gone = (data["arm"] == "b") & (data["day"] == "it's") | (data["arm"] == "a") & (
        data["site"] == 1
    )
    data = {name: column[~is_gone] for name, column in data.items()}
    frame = make(pa.table(data | {"day": pa.array(data["day"], mask=data["user"] < 9)}))
    with pytest.warns(UserWarning, match="Left out|Some rows") as caught:
        found = compared(frame, by="site", strata="day", margin=1000)
    assert "rows with no 'ms' or 'day'" in str(caught[0].message)
    assert '''the treatment has too few in stratum "it's"''' in str(caught[1].message)
    assert found["verdict"].tolist() == ["inconclusive", "pass", "inconclusive", "inconclusive"]
    alone = data["ms"][(data["arm"] == "c") & (data["site"] == 1) & (data["user"] >= 9)]
    assert found["treatment"][3] == np.quantile(alone, 0.5, method="inverted_cdf")


def test_a_weighted_regression_fails(make):
    data = sampled()
    data["ms"][data["arm"] == "c"] *= 2
    options = {"weight": "w", "strata": "day", "relative": True, "margin": 0.2}
    assert compared(make(pa.table(data)), **options)["verdict"].tolist() == ["pass", "fail"]


@pytest.mark.parametrize("library", LAZY)
@pytest.mark.slow
def test_an_engine_hands_over_few_of_the_rows(library, monkeypatch):
    data, fetched = sampled(400_000), []
    data["ms"] += np.random.default_rng(2).random(400_000)
    expected = compared(pa.table(data), weight="w", strata="day", q=Q)
    collect = engines.MetricRows.collect

    def counting(self, query):
        found = collect(self, query)
        fetched.append(len(next(iter(found.values()))))
        return found

    monkeypatch.setattr(engines.MetricRows, "collect", counting)
    monkeypatch.setattr(narrowing, "_FEW_VALUES", 1000)
    found = compared(LAZY[library](pa.table(data)), weight="w", strata="day", q=Q)
    np.testing.assert_array_equal(
        [found["low"], found["high"]], [expected["low"], expected["high"]]
    )
    assert max(fetched) < 20_000


@pytest.mark.parametrize(
    ("weight", "error", "words"),
    [
        (-1.0, ValueError, "weights in column 'w' must not be negative"),
        (np.inf, ValueError, "must be finite"),
        (np.nan, ValueError, "must not be missing"),
        (None, ValueError, "must not be missing"),
    ],
)
def test_bad_weights(make, weight, error, words):
    data = sampled()
    with pytest.raises(error, match=words):
        compared(make(pa.table(data | {"w": [weight, *data["w"][1:]]})), weight="w")


def test_bad_arguments(make):
    frame = make(pa.table(sampled()))
    with pytest.raises(TypeError, match="`weight` column 'day' must hold numbers"):
        compared(frame, weight="day")
    with pytest.raises(ValueError, match="cannot be used with"):
        compared(frame, strata="day", run="site")


@pytest.mark.filterwarnings("ignore:Left out")
def test_strata_that_no_arms_share_that_are_null_or_that_hold_one_cluster(make):
    data = sampled()
    data |= {"nothing": pa.nulls(9000, pa.string()), "few": data["user"] < 9}
    for named, words in (
        ({"strata": "arm"}, "control has too few in stratum 'b'"),
        ({"strata": "nothing"}, "control has no values"),
        ({"strata": "few", "cluster": "user"}, "fewer than 5 clusters"),
    ):
        with pytest.warns(qb.UnreliableIntervalWarning, match=words):
            assert not compared(make(pa.table(data)), **named)["reliable"].any()
    with pytest.raises(ValueError, match="it is empty"):
        compared(make(pa.table(data).slice(0, 0)), strata="day", weight="w")
