"""Lazy tables: the answer of a full sort, from few queries that collect little."""

import tracemalloc
import warnings

import duckdb
import ibis
import narwhals.stable.v2 as nw
import numpy as np
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st
from tables import LAZY, assert_as_by_hand, check, columns_of, compared, events
from warehouses import DESIGNS, assert_as_in_memory, every_design

import quantboot as qb
from quantboot._frames import engines, lazy, narrowing
from quantboot._frames.engines import MetricRows

N = 60_000
PERCENTILES = np.arange(1, 100) / 100
SHAPES = {
    "normal": lambda rng: rng.normal(size=N),
    "sorted": lambda rng: np.sort(rng.lognormal(size=N)),
    "reversed": lambda rng: -np.sort(rng.lognormal(size=N)),
    "all equal": lambda rng: np.full(N, 0.1),
    "mostly zero": lambda rng: rng.choice([0.0, -0.0], N) + (rng.random(N) < 0.05) * rng.random(N),
    "rounded": lambda rng: rng.poisson(20, N),
    "every magnitude": lambda rng: rng.choice([-1, 1], N) * 10 ** rng.uniform(-323, 308, N),
    "narrow": lambda rng: 1e9 + rng.normal(size=N) * 10.0 ** rng.integers(-6, 7, N),
    "infinite": lambda rng: rng.normal(size=N) * rng.choice([1, np.inf], N, p=[0.8, 0.2]),
    "all of int64": lambda rng: rng.integers(-(2**63), 2**63, N),
    "close int64": lambda rng: 2**62 + rng.integers(10**6, size=N),
}


@pytest.fixture(params=LAZY)
def make(request):
    return LAZY[request.param]


@pytest.fixture(autouse=True)
def tables_count_as_large(monkeypatch):
    """These tables are so small that they would be fetched without any split."""
    monkeypatch.setattr(narrowing, "_FEW_VALUES", 0)


@pytest.fixture
def queries(monkeypatch):
    """The number of rows that each query collected."""
    collected = []

    def watched(frame):
        engine = engines.engine_for(frame)

        class Watched:
            def __getattr__(self, name):
                return getattr(engine, name)

            def collect(self, query):
                found = engine.collect(query)
                collected.append(len(found))
                return found

            def collect_groups(self, query, keys):
                found, groups = engine.collect_groups(query, keys)
                collected.append(len(found))
                return found, groups

        return Watched()

    monkeypatch.setattr(lazy, "engine_for", watched)
    return collected


@pytest.mark.parametrize("q", [[0.5, 0.97], PERCENTILES[::9]], ids=["two", "many"])
@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.quick_cases(4)
def test_any_shape_of_data(make, queries, shape, q):
    data = events(N, variants="ab") | {"ms": SHAPES[shape](np.random.default_rng(0))}
    check(make, data, q=q, n_resamples=2000)
    assert len(queries) <= 9


@pytest.mark.parametrize("shape", ["sorted", "rounded", "all equal", "infinite"])
@pytest.mark.quick_cases(1)
def test_cluster_sums(make, shape):
    data = events(N, users=2000) | {"ms": SHAPES[shape](np.random.default_rng(0))}
    data["user"] = np.sort(data["user"])  # sorted values then give a large design effect
    data["arm"] = np.where(data["user"] % 2, "a", "b")
    check(make, data, q=[0.05, 0.5, 0.95], by="site", cluster="user")


def test_groups_far_apart_and_of_any_size(make):
    data = events(N, variants="ab")
    data["site"] = np.log2(np.arange(N) // 2 + 1).astype(int)
    data["arm"] = np.tile(["a", "b"], N // 2)
    data["ms"] *= (-100.0) ** data["site"]
    check(make, data, q=[0.01, 0.5], by="site")


@pytest.mark.parametrize("library", LAZY)
@settings(max_examples=25, deadline=None)
@given(data=st.data())
@pytest.mark.slow
def test_extreme_values(library, data):
    dtype, element = data.draw(
        st.sampled_from(
            [
                ("float64", st.floats(allow_nan=False)),
                ("int64", st.integers(-(2**63), 2**63 - 1)),
                ("uint64", st.integers(0, 2**64 - 1)),
            ]
        )
    )
    assume((library, dtype) != ("ibis-postgres", "uint64"))  # It has no unsigned integers.
    pool = np.array(data.draw(st.lists(element, min_size=1, max_size=30)), dtype)
    values = np.random.default_rng(0).choice(pool, 4000)
    q = data.draw(st.lists(st.sampled_from(PERCENTILES), min_size=1, max_size=6))
    table = {"arm": np.tile(["a", "b"], 2000), "ms": values}
    check(LAZY[library], table, q=q, n_resamples=500)


@pytest.mark.parametrize("library", LAZY)
@settings(max_examples=40, deadline=None)
@given(
    step=st.sampled_from([1, 0.001, 0.25]),
    spread=st.sampled_from([2, 30, 3000]),
    edges=st.lists(st.integers(-40, 40), max_size=4, unique=True),
    q=st.lists(st.sampled_from(PERCENTILES), min_size=1, max_size=3),
    reach=st.sampled_from([0, 2]),
)
@pytest.mark.slow
def test_ties_near_a_window_are_whole_and_any_other_rank_is_fetched(
    library, step, spread, edges, q, reach
):
    rng = np.random.default_rng(0)
    group = rng.choice(3, 20_000, p=[0.9, 0.095, 0.005])
    x = np.round(rng.normal(group, spread)).astype(int) * step
    edges = [edge * step for edge in sorted(edges)]
    below = np.array(
        [[*(np.sum(x[group == g] < e) for e in edges), np.sum(group == g)] for g in range(3)]
    )
    frame = nw.from_native(LAZY[library](pa.table({"key": group, "x": x})))
    groups = frame.group_by("key").agg(group=nw.col("key").min())
    rows = MetricRows(frame, groups, ("key",), False, x.dtype, engines.engine_for(frame))
    centres = (below[:, -1:] * q).astype(int)
    first, last = np.maximum(centres - 20, 1), np.minimum(centres + 20, below[:, -1:])

    search = narrowing.Search(rows, edges, below)
    bins = search.read(np.c_[:3], first, last, reach * step)
    truths = [np.sort(x[group == g]) for g in range(3)]
    for g, truth in enumerate(truths):
        own = bins.take(bins.group == g)
        low, high = np.repeat(own.low, own.size), np.repeat(own.high, own.size)
        assert np.all((low <= truth) & (truth <= high))
        ranks = np.concatenate(
            [np.arange(a - 1, b) for a, b in zip(first[g], last[g], strict=True)]
        )
        in_windows = np.unique(truth[ranks])
        is_near = np.isclose(truth[:, None], in_windows, 0, (reach + 0.5) * step).any(axis=1)
        np.testing.assert_array_equal(low[is_near], truth[is_near])
        np.testing.assert_array_equal(high[is_near], truth[is_near])
        assert np.all(own.low[1:] > own.high[:-1])

    fetched = narrowing.Fetched(search, reach * step, np.asarray)
    source = narrowing.LazySource(fetched, np.arange(3))
    fetched.add(first[..., None], last[..., None])
    anywhere = rng.integers(1, source.size, (3, 2, 2), endpoint=True)
    limits = rng.normal(0, spread, (3, 1, 3)) * step
    counts, values = source.count_below(limits), source.values_at(anywhere, x.size)
    for g, truth in enumerate(truths):
        np.testing.assert_array_equal(counts[g], truth.searchsorted(limits[g]))
        np.testing.assert_array_equal(values[g], truth[anywhere[g] - 1])


@pytest.mark.parametrize(("cluster", "most"), [(None, 5), ("user", 9)])
@pytest.mark.quick_cases(1)
def test_queries_do_not_grow_with_segments_or_quantiles(make, queries, cluster, most):
    data = events(200_000, variants="ab", segments=20, users=20_000)
    for options in ({}, {"by": "site"}, {"by": "site", "q": PERCENTILES[4::5]}):
        queries.clear()
        check(make, data, cluster=cluster, n_resamples=200, **options)
        assert len(queries) <= most


@pytest.mark.parametrize("order", ["shuffled", "sorted"])
@pytest.mark.quick_cases(1)
def test_only_the_windows_are_collected(make, queries, order):
    n = 1_000_000
    data = events(2 * n, variants="ab")
    if order == "sorted":
        data["ms"].sort()
    check(make, data, q=[0.1, 0.9])
    pilot, *others = queries
    assert pilot <= 16_384
    # Four windows, each about 5 sqrt(n) wide, the bins at their ends, and any histograms.
    assert sum(others) < 4 * 16 * np.sqrt(n)


def test_clusters_go_on_from_the_search_for_their_estimates(make, queries):
    data = events(N, variants="ab", users=N)
    data["ms"].sort()  # so that the guess is wrong, and a histogram is needed
    check(make, data, q=0.9)
    n_plain = len(queries)
    queries.clear()
    check(make, data, q=0.9, cluster="user")
    # One looks for shared clusters, and one makes the sums.
    assert len(queries) == n_plain + 2


def test_a_good_guess_takes_two_scans_even_for_arms_far_apart(make, queries, monkeypatch):
    monkeypatch.setattr(narrowing, "_FEW_VALUES", 100_000)
    monkeypatch.setattr(engines._Ibis, "is_remote", False)  # or it would scan again, to fetch less
    data = events(1_000_000, variants="ab")
    data["ms"][data["arm"] == "b"] *= 2
    check(make, data, q=[0.1, 0.9])
    assert len(queries) == 3


@pytest.mark.parametrize("scan", [pl.scan_parquet, duckdb.read_parquet])
@pytest.mark.parametrize("q", [[0.5, 0.9999], PERCENTILES[::9]], ids=["two", "many"])
def test_parquet_file_with_nan(tmp_path, scan, q):
    data = events(N)
    data["ms"][::7] = np.copysign(np.nan, data["clicks"][::7])
    data["site"] = np.where(np.arange(N) == 1, np.nan, data["site"])
    path = str(tmp_path / "events.parquet")
    labels = pa.array(data["arm"]).dictionary_encode()
    pq.write_table(pa.table(data | {"arm": labels}), path, row_group_size=5000)
    with pytest.warns(UserWarning, match="8,572 rows|reliable=False") as caught:
        found = compared(scan(path), by="site", q=q)
    assert "1 row with no 'site' or 'arm'; 8,572 rows" in str(caught[0].message)
    kept = {name: column[~np.isnan(data["ms"])] for name, column in data.items()}
    assert_as_by_hand(found, kept, by="site", q=q)


def test_parquet_file_with_nan_and_a_tied_maximum(tmp_path):
    data = events(variants="ab")
    data["ms"] = np.where(data["site"], np.minimum(data["ms"], 100), np.nan)
    pq.write_table(pa.table(data), path := str(tmp_path / "events.parquet"))
    with pytest.warns(UserWarning, match="Left out|ties"):
        found = compared(duckdb.read_parquet(path), q=[0.5, 0.9])
    kept = {name: column[data["site"] == 1] for name, column in data.items()}
    assert_as_by_hand(found, kept, q=[0.5, 0.9])


def test_a_metric_summed_by_the_engine(make):
    data = events(N, users=20_000)
    data["ms"] = data["ms"].round(1)
    totals = nw.from_native(make(pa.table(data))).group_by("arm", "user").agg(nw.col("ms").sum())
    found, expected = compared(totals.to_native()), compared(totals.collect().to_native())
    for name in ("estimate", "low", "high"):
        np.testing.assert_allclose(found[name], expected[name], atol=1e-9)


def test_data_that_changes_between_queries_is_refused():
    relation = duckdb.sql(
        "SELECT ['a', 'b'][i % 2 + 1] AS arm, random() AS ms FROM range(200000) AS t(i)"
    )
    with pytest.raises(RuntimeError, match="different rows to two queries"):
        compared(relation, q=[0.2, 0.5, 0.8])


CHANGES = {
    "more rows": "INSERT INTO events SELECT * REPLACE (ms * 2 AS ms) FROM events",
    "a variant gone": "DELETE FROM events WHERE arm = 'b'",
    "all gone": "DELETE FROM events",
    "new labels": "INSERT INTO events SELECT * REPLACE ('0' AS arm, '0' AS day) FROM events",
    "other weights": "UPDATE events SET w = w * ms",
}


@pytest.mark.parametrize(
    ("library", "design", "change"),
    [
        *(("duckdb", design, "more rows") for design in DESIGNS),
        *(("duckdb", design, "all gone") for design in ("cluster", "time", "weight", "covariate")),
        *(("duckdb", "weight", change) for change in ("a variant gone", "other weights")),
        ("ibis", "weight", "new labels"),  # Ibis numbers the labels again in each query.
        *(("ibis", design, "new labels") for design in ("covariate",) if "ibis-duckdb" in LAZY),
    ],
)
@pytest.mark.slow
def test_a_table_that_changes_before_any_query(monkeypatch, library, design, change):
    """The call raises, or else gives the answer for the table as it was before or after."""
    connection, engine = duckdb.connect(), engines._DuckDB if library == "duckdb" else engines._Ibis
    connection.from_arrow(every_design(3000)).create("original")
    collect, done = engine.collect, []

    def changing(self, query):
        if len(done) == n_before:
            connection.execute(CHANGES[change])
        done.append(query)
        return collect(self, query)

    def answer(frame):
        with warnings.catch_warnings(action="ignore"):
            found = compared(frame, q=0.9, n_resamples=199, **DESIGNS[design])
        return np.concatenate([found[name] for name in ("n_control", "estimate", "low", "high")])

    monkeypatch.setattr(engine, "collect", changing)
    n_before, n_refused = 0, 0
    while len(done) >= (n_before := n_before + 1) or n_before == 1:
        connection.execute("CREATE OR REPLACE TABLE events AS FROM original")
        done.clear()
        source = connection if library == "duckdb" else ibis.duckdb.from_connection(connection)
        try:
            found = answer(source.table("events"))
        except RuntimeError as error:
            assert "different rows to two queries" in str(error)  # noqa: PT017
            n_refused += 1
        except ValueError as error:
            assert "gone" in change, error  # noqa: PT017
        else:
            name = "original" if len(done) <= n_before else "events"
            expected = answer(connection.table(name).to_arrow_table())
            np.testing.assert_allclose(found, expected, 1e-9)
    assert n_refused


@pytest.mark.slow
def test_memory_follows_the_pairs_of_segment_and_stratum_that_exist():
    """One array with every group and stratum would take 1.6 GB."""
    row = np.arange(200_000)
    site, ms = row // 40, np.random.default_rng(0).lognormal(size=row.size)
    labels = {"site": site, "arm": np.where(row % 2, "a", "b"), "day": 4 * site + row // 2 % 4}
    table = pa.table(labels | {"ms": ms})
    tracemalloc.start()
    try:
        options = {"by": "site", "strata": "day", "q": 0.5, "n_resamples": 199}
        assert_as_in_memory(duckdb.from_arrow(table), table, **options)
        assert tracemalloc.get_traced_memory()[1] < 150e6
    finally:
        tracemalloc.stop()


def test_weights_whose_sum_would_overflow(make):
    table = every_design(2000).drop_columns("wait")
    huge = table.drop_columns("w").append_column("w", [table["w"].to_numpy() * 2.0**1015])
    assert_as_in_memory(make(huge), table, weight="w")


def test_nothing_is_left_on_the_connection():
    connection = duckdb.connect()
    connection.from_arrow(pa.table(events())).create("events")
    compared(connection.table("events"), cluster="user")
    assert connection.sql("SHOW TABLES").fetchall() == [("events",)]


@pytest.mark.parametrize("how", ["inner", "left"])
@pytest.mark.parametrize("condition", ["user", "u.user = e.user"])
@pytest.mark.quick_cases(2)
def test_a_join_in_duckdb(condition, how):
    data, connection = events(), duckdb.connect()
    table = connection.from_arrow(pa.table(data))
    users, visits = table.select("user", "arm").distinct(), table.select("user", "ms", "clicks")
    joined = visits.set_alias("e").join(users.set_alias("u"), condition, how)
    assert_as_by_hand(compared(joined), data)
    assert_as_by_hand(
        compared(users.set_alias("u").join(visits.set_alias("e"), condition, how)), data
    )


def test_a_name_that_repeats_means_its_first_column():
    data = events()
    doubled = duckdb.from_arrow(pa.table(data)).project("ms, arm, 'text' AS ms")
    with pytest.warns(UserWarning, match="several columns named 'ms'") as caught:
        found = qb.compare(doubled, value="ms", variant="arm", control="a", rng=1)
    assert caught[0].filename == __file__
    assert_as_by_hand(columns_of(found), data)
