"""A program written against release 0.2.0 (commit 0fe692f) keeps working, and its files open.

The files that these tests read are never rewritten. They were made by running this file as a
script, with `tests` and the `src` folder of that commit on PYTHONPATH. The script also exports a
JAX function, which `tests/backends/test_jax_release.py` loads.
"""

import json
import math
import pickle
import warnings
from functools import cache, partial
from itertools import product
from operator import attrgetter
from pathlib import Path

import numpy as np
import pytest
from released import (
    all_encoded,
    arguments,
    assert_as_corrected,
    assert_as_released,
    assert_same_arguments,
    described,
    fields,
    holed,
    skewed,
    store,
    users,
    whole,
)

import quantboot as qb

pytestmark = pytest.mark.usefixtures("quiet")

DATA = Path(__file__).parents[1] / "data"
RESULTS, PICKLE = DATA / "0.2.0.json", DATA / "0.2.0.pickle"
QS = [0.9, 0.07, 0.5]
EDGES = np.array([0, 1, 2, 5, 10, 20, 50, 100, np.inf])
ENGINES = ("pandas", "polars-lazy", "duckdb")
#: The calls and the pickled samples whose results docs/upgrading.md corrects.
CORRECTED = [
    # The least values are heaped on one step.
    f"one_sample Clustered rounded {QS}",
    f"one_sample Clustered rounded {QS} 700",
    f"two_samples Clustered rounded Clustered rounded {QS}",
    # One arm has half the clusters of the other.
    *(f"compared {engine} times user" for engine in ENGINES),
    # The quantiles lie at a gap.
    "Counts",
]


def by_user(start, n=3000):
    """Values that are alike within each of 150 users, and those users."""
    ids = whole(n, start + 5) % 150
    return skewed(n, start) + 20.0 * (ids * 37 % 11), ids


def named_users(start):
    values, ids = by_user(start)
    return qb.Clustered(values, [None if user == 7 else f"user {user}" for user in ids])


def rounded_users(start):
    values, ids = by_user(start)
    return qb.Clustered(np.round(values / 8), ids)


def buckets(start, *batch):
    return whole(8 * math.prod(batch), start).reshape(8, *batch) // 40


#: Each makes a sample from a starting point, and gives the options that go with it.
SAMPLES = {
    "array": (lambda s: skewed(900, s), {}),
    "long": (lambda s: skewed(300_007, s) + np.arange(300_007) / 65536, {}),
    "rounded": (lambda s: whole(2000, s) // 300, {"resolution": 1}),
    "rounded batch": (lambda s: whole(2000, s).reshape(-1, 2) // 30 / 4, {"resolution": 0.25}),
    "rounded durations": (
        lambda s: (whole(900, s) // 200).astype("m8[ms]"),
        {"resolution": np.timedelta64(1, "ms")},
    ),
    "rounded Counts": (lambda s: qb.Counts(np.arange(50), whole(50, s) % 90), {"resolution": 1}),
    "Histogram": (lambda s: qb.Histogram(buckets(s), EDGES), {}),
    "Histogram log": (lambda s: qb.Histogram(buckets(s), EDGES, scale="log"), {}),
    "Histogram cumulative": (
        lambda s: qb.Histogram(buckets(s, 2).cumsum(axis=0), EDGES, cumulative=True),
        {},
    ),
    "Grouped": (lambda s: qb.Grouped(skewed(900, s), whole(900, s + 9) % 3, 4), {}),
    "Grouped omit": (
        lambda s: qb.Grouped(holed(900, s), whole(900, s + 9) % 3),
        {"nan_policy": "omit"},
    ),
    "Clustered": (lambda s: qb.Clustered(*by_user(s)), {}),
    "Clustered few": (lambda s: qb.Clustered(skewed(600, s), users(600) % 30), {}),
    "Clustered strings": (named_users, {"nan_policy": "omit"}),
    "Clustered rounded": (rounded_users, {"resolution": 1}),
    "Clustered batch": (
        lambda s: qb.Clustered(holed(6000, s).reshape(3000, 2), by_user(s)[1]),
        {"nan_policy": "omit"},
    ),
}


def one_sample(kind, q, **options):
    make, own = SAMPLES[kind]
    return fields(qb.quantile_ci(make(0), q, **own, **options))


def two_samples(control, treatment, q, **options):
    arms = SAMPLES[control][0](0), SAMPLES[treatment][0](1234)
    options |= SAMPLES[treatment][1]
    return fields(qb.quantile_diff_ci(*arms, q, n_resamples=math.inf, **options))


def planned(kind, **options):
    make, own = SAMPLES[kind]
    result = qb.quantile_power(make(0), [0.5, 0.8], **own, **options)
    return {name: getattr(result, name) for name in ("effect", "n", "power", "reliable")}


def events(engine):
    pa = pytest.importorskip("pyarrow")
    values, ids = by_user(0, 9000)
    columns = {"ms": values, "whole": np.round(values / 8), "user": ids, "times": ids % 4}
    table = pa.table(columns | {"arm": np.where(ids % 2, "a", "b"), "day": np.arange(9000) % 2})
    if engine == "duckdb":
        return pytest.importorskip("duckdb").from_arrow(table)
    if engine == "polars-lazy":
        return pytest.importorskip("polars").from_arrow(table).lazy()
    return table.to_pandas()


def compared(engine, **options):
    options = {"value": "ms", "variant": "arm", "control": "a", "q": [0.5, 0.8]} | options
    found = qb.compare(events(engine), n_resamples=math.inf, **options)
    return pytest.importorskip("pyarrow").table(found).to_pydict()


def summarized(engine, **options):
    found = qb.summarize(events(engine), **{"value": "ms", "q": [0.5, 0.8]} | options)
    return pytest.importorskip("pyarrow").table(found).to_pydict()


def calls():
    """Each call by its description."""
    found = []
    for kind in SAMPLES:
        found += [
            partial(one_sample, kind, QS),
            partial(one_sample, kind, 0.75, method="binomial", alternative="less"),
            partial(one_sample, kind, QS, sequential_size=700),
            partial(two_samples, kind, kind, QS),
            partial(two_samples, kind, kind, 0.6, relative=True, alternative="greater"),
            partial(two_samples, kind, kind, [0.5, 0.8], sequential_size=700),
            partial(planned, kind, n=[5000, 80_000], power=0.8),
            partial(planned, kind, effect=0.05, n=9000, relative=True, ratio=0.5),
            partial(planned, kind, effect=-0.1, power=0.9, relative=True, alternative="less"),
        ]
    mixed = ("Clustered", "array"), ("Histogram", "rounded"), ("array", "Grouped")
    found += [partial(two_samples, *kinds, QS) for kinds in mixed]
    for engine, table in product(ENGINES, (compared, summarized)):
        found += [
            partial(table, engine, by="day"),
            partial(table, engine, cluster="user", by="day", value=["ms", "whole"]),
            partial(table, engine, count="times", cluster="user"),
            partial(table, engine, value="whole", resolution=1, cluster="user"),
            partial(table, engine, value="whole", resolution=1, count="times"),
            partial(table, engine, sequential_size=2000, alternative="less"),
            partial(table, engine, sequential_size=2000, cluster="user"),
        ]
    return {described(call): call for call in found}


@cache
def released():
    return json.loads(RESULTS.read_text())


CALLS = calls()
NOT_CALLED = ("reference", "UnreliableIntervalWarning")


def test_every_name_is_still_exported():
    assert set(released()["names"]) <= set(qb.__all__) <= set(dir(qb))
    assert qb.__version__ >= "0.2.0"


def test_arguments_keep_their_kind_position_and_default():
    assert set(released()["names"]) - set(NOT_CALLED) <= released()["arguments"].keys()
    for name, then in released()["arguments"].items():
        assert_same_arguments(attrgetter(name)(qb), then)


def test_every_stored_call_is_made():
    assert CALLS.keys() == released()["calls"].keys()


@pytest.mark.parametrize("name", CALLS)
def test_a_call_gives_its_released_result(name, monkeypatch):
    # That release did not flag small pilots. `test_power.py` tests the flag, and this all the rest.
    monkeypatch.setattr("quantboot._power._MIN_RANK_VARIANCE", 0)
    found, expected = CALLS[name](), released()["calls"][name]
    if name in CORRECTED:
        assert_as_corrected(found, expected)
    else:
        assert_as_released(found, expected, ulps=2 * ("Histogram log" in name))


def samples_to_pickle():
    samples = {kind: make(0) for kind, (make, _) in SAMPLES.items() if kind[0].isupper()}
    del samples["Clustered batch"]
    return samples | {
        "Sorted": qb.Sorted(np.sort(skewed(90, 0))),
        "Counts": qb.Counts(whole(30, 0).astype("m8[s]"), whole(30, 3) % 9),
    }


def results_to_pickle():
    x, y = skewed(600, 0).reshape(300, 2), skewed(600, 1234).reshape(300, 2)
    ms, step = (whole(300, 0) // 200).astype("m8[ms]"), np.timedelta64(1, "ms")
    few = {"n_resamples": 40, "rng": 0}
    return {
        "one sample": qb.quantile_ci(x, QS, sequential_size=500),
        "pairs": qb.quantile_diff_ci(x, y, QS, paired=True, **few),
        "rounded durations": qb.quantile_diff_ci(ms, 2 * ms, resolution=step, **few),
        "power": qb.quantile_power(x, QS, effect=[1, 2], power=0.8, ratio=2),
        "power of durations": qb.quantile_power(ms, n=900, power=0.8, resolution=step),
        "ranks": qb.rank_distribution(9, 0.5),
        "interval": qb.quantile_ci(x).confidence_interval,
        "reference": qb.reference.quantile_ci(x, **few),
        "reference difference": qb.reference.quantile_diff_ci(x, y, paired=True, **few),
    }


def public(item):
    """The public attributes of a sample or a result, with an interval as its two ends."""
    if isinstance(item, tuple):
        return item._asdict()
    found = {name: value for name, value in vars(item).items() if not name.startswith("_")}
    if "confidence_interval" in found:
        found |= found.pop("confidence_interval")._asdict()
    return found


def used(sample):
    options = {"q": QS, "nan_policy": "omit"}
    return fields(qb.quantile_diff_ci(sample, sample, n_resamples=math.inf, **options))


def opened(part):
    return pickle.loads(PICKLE.read_bytes())[part]


@pytest.mark.parametrize("name", samples_to_pickle())
def test_a_pickled_sample_opens_whole_and_works(name):
    sample, made_now = opened("samples")[name], samples_to_pickle()[name]
    assert type(sample) is type(made_now)
    assert repr(sample) == repr(made_now)
    for attribute, value in public(sample).items():
        np.testing.assert_array_equal(getattr(made_now, attribute), value, strict=True)
    for each in (sample, pickle.loads(pickle.dumps(sample))):
        check = assert_as_corrected if name in CORRECTED else assert_as_released
        check(used(each), released()["samples"][name])


def test_pickled_results_open_and_print_as_they_did():
    results = opened("results")
    assert results.keys() == released()["results"].keys()
    for name, result in results.items():
        for each in (result, pickle.loads(pickle.dumps(result))):
            assert_as_released(public(each), released()["results"][name])
            assert repr(each) == released()["printed"][name]


def record():
    samples, results = samples_to_pickle(), results_to_pickle()
    with PICKLE.open("xb") as file:
        pickle.dump({"samples": samples, "results": results}, file, protocol=4)
    callables = [name for name in qb.__all__ if name not in NOT_CALLED]
    callables += ["reference.quantile_ci", "reference.quantile_diff_ci"]
    stored = {
        "names": qb.__all__,
        "arguments": {name: arguments(attrgetter(name)(qb)) for name in callables},
        "calls": {name: all_encoded(call()) for name, call in CALLS.items()},
        "samples": {name: all_encoded(used(each)) for name, each in samples.items()},
        "results": {name: all_encoded(public(each)) for name, each in results.items()},
        "printed": {name: repr(each) for name, each in results.items()},
    }
    store(RESULTS, stored)


def record_export():
    import jax
    from released import analysed_in_jax, samples_in_jax

    # Without this, the export holds the paths of the source files that it was traced from.
    jax.config.update("jax_traceback_in_locations_limit", 0)
    exported = jax.export.export(jax.jit(analysed_in_jax))(*samples_in_jax())
    with (DATA / "0.2.0.jax").open("xb") as file:
        file.write(exported.serialize())


if __name__ == "__main__":
    warnings.simplefilter("ignore", qb.UnreliableIntervalWarning)
    record()
    record_export()
