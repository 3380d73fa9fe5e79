"""`compare` on every kind of table that needs no server."""

import datetime
import math
import subprocess
import sys
from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from flights import read_flights
from tables import EAGER, FIGURES, LAZY, ROLES, assert_as_by_hand, check, compared, events

import quantboot as qb


@pytest.fixture(params=[*EAGER, *LAZY])
def make(request):
    return (EAGER | LAZY)[request.param]


def test_rows_and_columns(make):
    found = check(make, events(), value=["ms", "clicks"], by="site", q=[0.9, 0.5])
    assert list(found) == [
        "site",
        "metric",
        "variant",
        "q",
        "n_control",
        "n_treatment",
        *FIGURES,
        "reason",
        "confidence_level",
        "relative",
    ]
    assert list(zip(found["site"], found["metric"], found["variant"], found["q"], strict=True)) == [
        (site, metric, variant, q)
        for site in (0, 1)
        for metric in ("ms", "clicks")
        for variant in "bc"
        for q in (0.9, 0.5)
    ]


@pytest.mark.parametrize(
    ("library", "kind"),
    [
        ("pandas", pd.DataFrame),
        ("polars", pl.DataFrame),
        ("pyarrow", pa.Table),
        ("polars-lazy", pl.DataFrame),
        ("duckdb", pa.Table),
    ],
)
def test_result_is_of_the_callers_library(library, kind):
    assert type(qb.compare((EAGER | LAZY)[library](pa.table(events())), **ROLES)) is kind


@pytest.mark.parametrize(
    "options",
    [
        {"relative": True, "confidence_level": 0.9},
        {"alternative": "less"},
        {"method": "poisson", "n_resamples": 500},
        {"method": "multinomial", "simultaneous": True},
        {"n_resamples": math.inf},
        {"cluster": "user"},
        {"cluster": "user", "by": "site", "n_resamples": math.inf, "relative": True},
    ],
    ids=str,
)
def test_options(make, options):
    check(make, events(), q=[0.25, 0.95], **options)


def test_several_by_columns(make):
    data = events(segments=6)
    data["day"] = np.datetime64("2024-01-01") + data["site"] // 2 * np.timedelta64(1, "D")
    data["mobile"] = data["site"] % 2 == 1
    found = compared(make(pa.table(data)), by=["day", "mobile"])
    assert found["mobile"].tolist() == [False, False, True, True] * 3
    assert str(found["day"][-1]).startswith("2024-01-03")
    assert_as_by_hand(found | {"site": np.repeat(range(6), 2)}, data, by="site")


@pytest.mark.parametrize("dtype", ["float32", "int8", "bool"])
def test_narrow_metrics(make, dtype):
    data = events()
    data["ms"] = (data["ms"] > 60 if dtype == "bool" else np.minimum(data["ms"], 127)).astype(dtype)
    with pytest.warns(qb.UnreliableIntervalWarning):
        found = compared(make(pa.table(data)), q=[0.3, 0.9999])
    assert_as_by_hand(found, data | {"ms": data["ms"].astype(float)}, q=[0.3, 0.9999])


def test_large_integers_stay_exact(make):
    x = 2**62 + np.arange(1001)
    found = check(make, {"arm": np.repeat(["a", "b"], x.size), "ms": np.r_[x, x + 3]})
    assert found["estimate"] == 3


def test_durations_are_in_seconds(make):
    data = events()
    micros = (data["ms"] * 1000).astype("timedelta64[us]")
    found = compared(make(pa.table(data | {"ms": micros})))
    assert_as_by_hand(found, data | {"ms": micros / np.timedelta64(1, "s")})


def test_decimals(make):
    data = events()
    quarters = pa.array([Decimal(n) / 4 for n in data["clicks"].tolist()], pa.decimal128(10, 2))
    found = compared(make(pa.table(data | {"ms": quarters})))
    assert_as_by_hand(found, data | {"ms": data["clicks"] / 4})


def test_categorical_labels_and_string_ids(make):
    data = events()
    table = pa.table(data | {"user": data["user"].astype(str), "site": data["site"].astype(str)})
    # Each chunk gets a dictionary of its own.
    chunks = [
        pa.table({n: c.dictionary_encode() if c.type == pa.string() else c for n, c in columns})
        for part in (table[:1001], table[1001:])
        for columns in [zip(part.column_names, part.columns, strict=True)]
    ]
    found = compared(make(pa.concat_tables(chunks)), by="site", cluster="user")
    assert len(found["q"]) == 4
    assert_as_by_hand(found, data | {"site": data["site"].astype(str)}, by="site", cluster="user")


@pytest.mark.parametrize("labels", [(0, 1), (False, True), (0.5, 1.5)], ids=str)
def test_labels_need_not_be_text(make, labels):
    data = events(variants="ab")
    table = pa.table(data | {"arm": np.where(data["arm"] == "a", *labels)})
    found = compared(make(table), control=labels[0])
    assert found["variant"].tolist() == [labels[1]]
    assert_as_by_hand(found | {"variant": ["b"]}, data)


def test_the_two_hours_that_share_a_name_when_clocks_go_back(make):
    data = events(segments=3)
    hours = np.datetime64("2024-11-03T05:00", "us") + data["site"] * np.timedelta64(1, "h")
    table = pa.table(data | {"site": pa.array(hours, pa.timestamp("us", "America/New_York"))})
    found = compared(make(table), by="site")
    assert_as_by_hand(found | {"site": np.repeat(range(3), 2)}, data, by="site")


@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_zero_is_one_label_whatever_its_sign(make, dtype):
    data = events()
    signs = np.where((data["arm"] == "a") | (data["clicks"] < 0), -1.0, 1.0)
    data["site"] = np.where(data["site"] == 0, signs * 0.0, 1.0).astype(dtype)
    assert check(make, data, by="site")["site"].tolist() == [0, 0, 1, 1]


@pytest.mark.parametrize("name", ["variant", "segment0", "row"])
def test_the_name_of_a_pandas_index_does_not_matter(name):
    check(lambda table: table.to_pandas().rename_axis(name), events(), by="site")


def test_labels_that_have_no_order():
    data = events(variants="ab")
    frame = pd.DataFrame(data | {"arm": np.where(data["arm"] == "a", np.array(0, object), "b")})
    assert_as_by_hand(compared(frame, control=0), data)


@pytest.mark.parametrize(
    ("library", "kind"),
    [("pandas-arrow", "uuid"), *(("pyarrow", k) for k in ("uuid", "binary_view", "string_view"))],
)
def test_arrow_ids_that_cannot_be_grouped_as_they_are(library, kind):
    if not hasattr(pa, "uuid"):
        pytest.skip("needs PyArrow 18")
    data = events()
    ids = pa.array([b"%16d" % user for user in data["user"]], getattr(pa, kind)())
    found = compared(EAGER[library](pa.table(data | {"user": ids})), cluster="user")
    assert_as_by_hand(found, data, cluster="user")


def test_names_and_labels_stay_text(make):
    data = events(variants="ab")
    names = {
        "arm": 'the "arm"; --',
        "site": "it's.a `site`",
        "user": "*",
        "ms": "^m.*$",
        "clicks": "x",
    }
    control, treatment, site = "a'); DROP TABLE events; --", '"b";\\', "'; %s {}"
    table = pa.table(
        data
        | {
            "arm": np.where(data["arm"] == "a", control, treatment),
            "site": np.where(data["site"] == 0, site, "z"),
        }
    ).rename_columns(list(names.values()))
    if make in (EAGER["polars"], LAZY["polars-lazy"]):  # Polars itself reads these as patterns
        names |= {"user": "u;", "ms": "m$"}
        table = table.rename_columns(list(names.values()))
    found = compared(
        make(table),
        value=names["ms"],
        variant=names["arm"],
        control=control,
        by=names["site"],
        cluster=names["user"],
    )
    assert found[names["site"]].tolist() == [site, "z"]
    assert found["variant"].tolist() == [treatment] * 2
    assert found["metric"].tolist() == [names["ms"]] * 2
    plain = found | {"site": np.arange(2), "variant": ["b"] * 2, "metric": ["ms"] * 2}
    assert_as_by_hand(plain, data, by="site", cluster="user")


def test_a_segment_without_an_arm_is_flagged(make):
    data = events(variants="ab", segments=3)
    gone = ((data["site"] == 1) & (data["arm"] == "a")) | (
        (data["site"] == 2) & (data["arm"] == "b")
    )
    data = {name: column[~gone] for name, column in data.items()}
    with pytest.warns(qb.UnreliableIntervalWarning, match="site=1.*control has no values"):
        found = compared(make(pa.table(data)), by="site")
    assert found["reliable"].tolist() == [True, False, False]
    assert found["n_control"][1] == found["n_treatment"][2] == 0
    assert found["treatment"][1] == np.quantile(data["ms"][data["site"] == 1], 0.5)
    for name in ("estimate", "low", "high", "pvalue"):
        assert np.isnan(found[name][1:]).all()


def with_gaps():
    """Events with 10 NaN and 20 null metrics in variant b, 3 null variants and 5 null users."""
    data = events()
    order = np.argsort(data["arm"] != "b", kind="stable")
    data = {name: column[order] for name, column in data.items()}
    row = np.arange(order.size)
    table = pa.table(
        data
        | {
            "ms": pa.array(np.where(row < 10, np.nan, data["ms"]), mask=(row >= 10) & (row < 30)),
            "arm": pa.array(data["arm"], mask=(row >= 30) & (row < 33)),
            "user": pa.array(data["user"], mask=(row >= 33) & (row < 38)),
        }
    )
    return data, table


@pytest.mark.parametrize(
    ("cluster", "first", "message"),
    [(None, 33, "30 rows with no 'ms'"), ("user", 38, "35 rows with no 'ms' or 'user'")],
)
def test_rows_left_out_are_reported(make, cluster, first, message):
    data, table = with_gaps()
    frame = make(table)
    with pytest.warns(UserWarning, match=f"3 rows with no 'arm'; {message}") as caught:
        found = compared(frame, cluster=cluster)
    assert len(caught) == 1
    assert_as_by_hand(
        found, {name: column[first:] for name, column in data.items()}, cluster=cluster
    )


def test_other_nan_policies(make):
    _, table = with_gaps()
    labelled = make(table.filter(table["arm"].is_valid()))
    with pytest.warns(qb.UnreliableIntervalWarning, match="missing values"):
        found = compared(labelled, nan_policy="propagate")
    assert np.isnan(found["estimate"]).tolist() == [True, False]
    with pytest.raises(ValueError, match="30 rows with no 'ms'"):
        compared(labelled, nan_policy="raise")
    with pytest.raises(ValueError, match="3 rows with no 'arm'"):
        compared(make(table), nan_policy="raise")


@pytest.mark.parametrize("cluster", [None, "user"])
def test_a_metric_with_no_values(make, cluster):
    table = pa.table(events() | {"ms": pa.nulls(6000, pa.float64())})
    with pytest.warns(UserWarning, match="6,000 rows|no values"):
        found = compared(make(table), value=["ms", "clicks"], cluster=cluster)
    assert found["reliable"].tolist() == [False, False, True, True]


def test_a_cluster_in_several_variants_warns(make):
    data = events()
    data["user"] = np.where(data["user"] < 6, data["user"] // 3, data["user"])
    with pytest.warns(UserWarning, match="^2 of the clusters in 'user' appear.*paired=True"):
        compared(make(pa.table(data)), cluster="user")


def test_unreliable_rows_warn_once_at_the_caller(make):
    frame = make(pa.table(events(segments=10)))
    with pytest.warns(qb.UnreliableIntervalWarning, match="15 more comparisons") as caught:
        qb.compare(frame, **ROLES, by="site", q=[0.5, 0.999])
    assert [warning.filename for warning in caught] == [__file__]


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"value": "sm"}, ValueError, "`value` names 'sm'.*'arm', 'site', 'user', 'ms', 'clicks'"),
        ({"variant": "Arm"}, ValueError, "`variant` names 'Arm'.*The columns are 'arm'"),
        ({"by": ["site", "os"]}, ValueError, "`by` names 'os'"),
        ({"cluster": "id"}, ValueError, "`cluster` names 'id'"),
        ({"control": "A"}, ValueError, "`control` is 'A'.*'a', 'b', 'c'"),
        ({"control": ["a"]}, ValueError, "`control` is"),
        ({"variant": "user"}, ValueError, "0, 1, 2.* and 570 more"),
        ({"value": "arm"}, TypeError, "'arm' must hold numbers"),
        ({"value": []}, ValueError, "at least one"),
        ({"value": ["ms", "ms"]}, ValueError, "twice"),
        ({"variant": ["arm"]}, TypeError, "must be a column name"),
        ({"by": "arm"}, ValueError, "both `variant` and in `by`"),
        ({"q": 95}, ValueError, "0.95"),
        (
            {"cluster": "user", "method": "poisson"},
            ValueError,
            "`cluster` cannot be used with method='poisson'",
        ),
        ({"time": "user", "simultaneous": True, "q": [0.2, 0.5]}, ValueError, "simultaneous"),
    ],
    ids=str,
)
@pytest.mark.parametrize("make", [EAGER["pandas"], LAZY["duckdb"]], ids=["eager", "lazy"])
def test_bad_arguments(make, options, error, message):
    with pytest.raises(error, match=message):
        compared(make(pa.table(events())), **options)


def test_tables_that_cannot_be_compared(make):
    table = pa.table(events())
    with pytest.raises(ValueError, match="has no rows to compare"):
        compared(make(table[:0]))
    with pytest.raises(ValueError, match="only the control"):
        compared(make(pa.table(events(variants="a"))))
    with pytest.raises(ValueError, match="its own column 'q'"):
        compared(make(table.append_column("q", table["site"])), by="q")


def test_not_a_table():
    with pytest.raises(TypeError, match=r"`frame` must be .* not dict"):
        qb.compare(events(), **ROLES)


def test_pandas_index_nullable_types_and_integer_names():
    data = events()
    frame = pd.DataFrame(data, index=np.arange(6000)[::-1] // 2).convert_dtypes()
    frame["arm"] = pd.Categorical(frame["arm"], ["c", "unused", "b", "a"])
    frame = frame.rename(columns={"site": 0})
    before = frame.copy()
    table = qb.compare(frame, **ROLES, by=0, rng=1)
    pd.testing.assert_frame_equal(frame, before)
    pd.testing.assert_index_equal(table.index, pd.RangeIndex(4))
    assert table["variant"].tolist() == ["c", "b"] * 2
    found = {name: table[name].to_numpy() for name in table}
    assert_as_by_hand(found, data | {0: data["site"]}, by=0)


def test_pandas_objects_must_be_numbers():
    frame = pd.DataFrame({"arm": ["a", "b"], "ms": [1, datetime.date(2024, 1, 1)]})
    with pytest.raises(TypeError, match="'ms' must hold numbers, not date"):
        qb.compare(frame, **ROLES)


@pytest.mark.slow
def test_flights(make, quiet):
    table = pa.table(read_flights("origin", "arr_delay"))
    with pytest.warns(UserWarning, match="9,430 rows with no 'arr_delay'"):
        found = compared(make(table), value="arr_delay", variant="origin", control="JFK", q=0.9)
    assert found["variant"].tolist() == ["EWR", "LGA"]
    assert [found[name][0] for name in FIGURES[:3]] == [50, 58, 8]
    # More flights were cancelled there than at JFK, and those have no delay.
    assert found["reason"].tolist() == ["unequal_missing"] * 2


@pytest.mark.parametrize(
    ("frame", "absent"),
    [
        ("import pandas; frame = pandas.DataFrame(data)", "pyarrow polars duckdb"),
        ("import polars; frame = polars.DataFrame(data)", "pyarrow pandas duckdb"),
        ("import polars; frame = polars.LazyFrame(data)", "pyarrow pandas duckdb"),
        ("import pyarrow; frame = pyarrow.table(data)", "pandas polars duckdb"),
        (
            "import duckdb, pyarrow; frame = duckdb.from_arrow(pyarrow.table(data))",
            "pandas polars",
        ),
    ],
    ids=["pandas", "polars", "polars-lazy", "pyarrow", "duckdb"],
)
@pytest.mark.quick_cases(1)
def test_one_library_is_enough(frame, absent):
    script = f"""
import sys
class Absent:
    def find_spec(self, name, *_):
        if name in {absent.split()}:
            raise ModuleNotFoundError(name, name=name)
sys.meta_path.insert(0, Absent())
import quantboot as qb
data = dict(arm=list("ab") * 999, site=["x"] * 1998, user=range(1998), ms=range(1998))
{frame}
print(len(qb.compare(frame, **{ROLES}, by="site", cluster="user", q=[0.4, 0.6])))
"""
    ran = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert ran.stdout == "2\n", ran.stderr
