"""A program written against release 0.1.0 (commit 8f3ca36) keeps working.

The two files that these tests read are never rewritten. They were made by running this file as a
script, with `tests` and the `src` folder of that commit on PYTHONPATH. The inputs come from
integer arithmetic and one division, so they are the same on every machine and NumPy.

Left out on purpose are results of that release that are known to be wrong: the intervals of
clustered samples, and `reliable` for one side with `n_resamples=math.inf`.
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

RESULTS = Path(__file__).parents[1] / "data" / "0.1.0.json"
PICKLE = Path(__file__).parents[1] / "data" / "0.1.0-wide.pickle"
ALTERNATIVES = ("two-sided", "less", "greater")
QS = [0.9, 0.07, 0.5]
#: The calls and the pickled samples whose quantiles lie at a gap. docs/upgrading.md says why.
AT_A_GAP = ("two_samples Counts large Counts large 0.8 True", "Counts", "Counts shared")


#: Each makes a sample from a starting point, and gives the options that go with it.
SAMPLES = {
    "one value": (lambda s: skewed(1, s), {}),
    "seven values": (lambda s: skewed(7, s), {}),
    "list": (lambda s: skewed(90, s).tolist(), {}),
    "long": (lambda s: skewed(30_011, s) + np.arange(30_011) / 4096, {}),
    "negative": (lambda s: -skewed(400, s), {}),
    "ties": (lambda s: whole(500, s) % 6 * 1.0, {}),
    "infinite": (lambda s: np.append(skewed(400, s), [np.inf, -np.inf]), {}),
    "float32": (lambda s: skewed(400, s).astype(np.float32), {}),
    "float16": (lambda s: skewed(400, s).astype(np.float16), {}),
    "int64": (lambda s: whole(400, s) - 3000, {}),
    "large int64": (lambda s: whole(400, s) + 2**60, {}),
    "uint8": (lambda s: (whole(400, s) % 256).astype(np.uint8), {}),
    "bool": (lambda s: whole(400, s) % 2 == 0, {}),
    "durations": (lambda s: whole(400, s).astype("m8[ms]"), {}),
    "NaT": (lambda s: holed(400, s).round().astype("m8[s]"), {"nan_policy": "omit"}),
    "batch": (lambda s: skewed(600, s).reshape(300, 2), {}),
    "axis 1": (lambda s: skewed(600, s).reshape(2, 300), {"axis": 1}),
    "axis -2": (lambda s: skewed(800, s).reshape(2, 200, 2), {"axis": -2}),
    "axis None": (lambda s: skewed(600, s).reshape(2, 300), {"axis": None}),
    "propagate": (lambda s: np.stack([holed(300, s), skewed(300, s)], 1), {}),
    "omit": (lambda s: holed(400, s), {"nan_policy": "omit"}),
    "omit batch": (lambda s: holed(600, s).reshape(300, 2), {"nan_policy": "omit"}),
    "masked": (lambda s: np.ma.masked_invalid(holed(400, s)), {"nan_policy": "raise"}),
    "masked batch": (lambda s: np.ma.masked_less(whole(600, s).reshape(300, 2), 900), {}),
    "Sorted": (lambda s: qb.Sorted(np.sort(skewed(400, s))), {}),
    "Sorted omit": (lambda s: qb.Sorted(np.sort(holed(400, s))), {"nan_policy": "omit"}),
    "Sorted batch": (lambda s: qb.Sorted(np.sort(whole(600, s).reshape(2, 300))), {"axis": 1}),
    "Counts": (lambda s: qb.Counts(skewed(200, s), whole(200, s + 3) % 9), {}),
    "Counts large": (lambda s: qb.Counts(skewed(900, s), whole(900, s + 3)), {}),
    "Counts batch": (lambda s: qb.Counts(skewed(99, s), whole(198, s).reshape(99, 2) % 9), {}),
}


def one_sample(kind, q, **options):
    make, own = SAMPLES[kind]
    return fields(qb.quantile_ci(make(0), q, **own, **options))


def two_samples(control, treatment, q, **options):
    arms = SAMPLES[control][0](0), SAMPLES[treatment][0](1234)
    options |= SAMPLES[treatment][1]
    result = qb.quantile_diff_ci(*arms, q, n_resamples=math.inf, **options)
    return fields(
        result,
        without=["reliable"] if options.get("alternative", "two-sided") != "two-sided" else [],
    )


def clustered(ids, **options):
    arms = qb.Clustered(skewed(600, 0), ids), qb.Clustered(skewed(600, 1234), ids)
    result = qb.quantile_diff_ci(*arms, QS, n_resamples=math.inf, **options)
    alone = qb.quantile_ci(arms[0], QS, **options).estimate
    return fields(result, only=["estimate", "control", "treatment"]) | {"alone": alone}


def law(n, q, method):
    found = qb.rank_distribution(n, q, method=method)
    # How far the negligible tails reach is not part of the promise.
    kept = found.pmf > 1e-9
    step = max(1, int(kept.sum()) // 12)
    return {"ranks": found.ranks[kept][::step], "pmf": found.pmf[kept][::step]}


def table(engine, **options):
    pd, pa = pytest.importorskip("pandas"), pytest.importorskip("pyarrow")
    row = np.arange(1800)
    columns = {"ms": holed(1800, 0), "bytes": whole(1800, 77), "user": row % 300}
    columns |= {"arm": np.array(["a", "b", "c"])[row % 3], "day": row // 900}
    events = pd.DataFrame(columns)
    if engine == "duckdb":
        events = pytest.importorskip("duckdb").from_arrow(pa.table(events))
    options = {"value": "ms", "variant": "arm", "control": "a"} | options
    found = pa.table(qb.compare(events, n_resamples=math.inf, **options)).to_pydict()
    if "cluster" in options:
        unsettled = ("low", "high", "pvalue", "standard_error", "reliable")
        return {name: column for name, column in found.items() if name not in unsettled}
    if options.get("alternative", "two-sided") != "two-sided":
        del found["reliable"]
    return found


def calls():
    """Each call by its description."""
    found = []
    for kind in SAMPLES:
        found += [partial(one_sample, kind, QS, method=m) for m in ("order-statistic", "poisson")]
        found += [partial(one_sample, kind, 0.75, method="binomial")]
        found += [partial(two_samples, kind, kind, QS)]
        found += [partial(two_samples, kind, kind, 0.6, method="poisson")]
        found += [partial(two_samples, kind, kind, 0.8, relative=True)]
    for alternative, level in product(ALTERNATIVES, (0.5, 0.9, 0.999)):
        options = {"alternative": alternative, "confidence_level": level}
        for kind, method in product(("list", "long"), ("order-statistic", "binomial", "poisson")):
            found += [partial(one_sample, kind, [0.01, 0.5, 0.95], method=method, **options)]
        for method, relative in product(("binomial", "poisson"), (False, True)):
            options |= {"method": method, "relative": relative}
            found += [partial(two_samples, "list", "long", [0.25, 0.9], **options)]
    mixed = ("list", "axis 1"), ("Counts", "Sorted"), ("int64", "float32"), ("masked", "omit batch")
    found += [partial(two_samples, *kinds, QS) for kinds in mixed]
    laws = product((1, 2, 10, 1000, 10**6), (0.01, 0.5, 0.9), ("binomial", "poisson"))
    found += [partial(law, *arguments) for arguments in laws]
    for engine in ("pandas", "duckdb"):
        found += [
            partial(table, engine),
            partial(table, engine, value=["ms", "bytes"], by="day", q=[0.5, 0.9]),
            partial(table, engine, relative=True, alternative="greater", method="poisson"),
            partial(table, engine, control="c", confidence_level=0.8, q=0.25),
            partial(table, engine, cluster="user", q=[0.5, 0.9]),
        ]
    named = {described(call): call for call in found}
    names = [None if user == 7 else f"user {user}" for user in users(600)]
    named["clustered by integers"] = partial(clustered, users(600))
    named["clustered by strings, some missing"] = partial(clustered, names, nan_policy="omit")
    return named


@cache
def released():
    return json.loads(RESULTS.read_text())


CALLS = calls()
CALLABLES = [
    *("quantile_ci", "quantile_diff_ci", "bootstrap_quantiles", "rank_distribution", "compare"),
    *("plot", "Sorted", "Counts", "Clustered"),
    *("reference.quantile_ci", "reference.quantile_diff_ci"),
]


def test_every_name_is_still_exported():
    assert set(released()["names"]) <= set(qb.__all__) <= set(dir(qb))
    assert {"quantile_ci", "quantile_diff_ci"} <= set(qb.reference.__all__)
    assert issubclass(qb.UnreliableIntervalWarning, UserWarning)


@pytest.mark.parametrize("name", CALLABLES)
def test_arguments_keep_their_kind_position_and_default(name):
    assert_same_arguments(attrgetter(name)(qb), released()["arguments"][name])


def test_samples_keep_their_attributes():
    values, others = skewed(5, 0), whole(5, 0)
    for sample in (qb.Sorted(values), qb.Counts(values, others), qb.Clustered(values, others)):
        np.testing.assert_array_equal(sample.values, values)
    np.testing.assert_array_equal(qb.Counts(values, others).counts, others)
    np.testing.assert_array_equal(qb.Clustered(values, others).ids, others)


def test_random_results_keep_their_fields_and_shapes():
    x, options = skewed(600, 0).reshape(300, 2), {"n_resamples": 50, "rng": 0}
    shared = ["estimate", "low", "high", "standard_error"]
    both = [*shared, "pvalue", "control", "treatment"]
    for result, names in [
        (qb.quantile_diff_ci(x, x, QS, **options), [*both, "reliable"]),
        (qb.reference.quantile_diff_ci(x, x, QS, **options), both),
        (qb.reference.quantile_ci(x, QS, **options), shared),
    ]:
        assert {fields(result)[name].shape for name in names} == {(3, 2)}
        assert result.bootstrap_distribution.shape == (3, 2, 50)
        assert result.confidence_interval._fields == ("low", "high")
    assert qb.bootstrap_quantiles(x, QS, **options).shape == (3, 2, 50)


def test_every_stored_call_is_made():
    assert CALLS.keys() == released()["calls"].keys()


@pytest.mark.filterwarnings("ignore:Left out for null or NaN")
@pytest.mark.parametrize("name", CALLS)
def test_a_call_gives_its_released_result(name):
    check = assert_as_corrected if name in AT_A_GAP else assert_as_released
    check(CALLS[name](), released()["calls"][name])


def samples_to_pickle():
    names = [None if user == 7 else f"user {user}" for user in users(200)]
    return {
        "Sorted": qb.Sorted(np.sort(skewed(120, 0).reshape(60, 2), axis=0)),
        "Sorted durations": qb.Sorted(np.sort(whole(60, 0)).astype("m8[ms]")),
        "Counts": qb.Counts(skewed(60, 0).reshape(30, 2), whole(60, 3).reshape(30, 2) % 9),
        "Counts shared": qb.Counts(whole(30, 0).astype("m8[s]"), whole(60, 3).reshape(30, 2) % 9),
        "Clustered strings": qb.Clustered(skewed(200, 0), users(200).astype(str)),
        "Clustered missing": qb.Clustered(skewed(200, 0), names),
    }


def results_to_pickle():
    x, y = skewed(600, 0).reshape(300, 2), skewed(600, 1234).reshape(300, 2)
    ms = whole(300, 0).astype("m8[ms]")
    return {
        "batch": qb.quantile_ci(x, QS, method="poisson", alternative="greater"),
        "batch difference": qb.quantile_diff_ci(x, y, QS, n_resamples=40, rng=0),
        "band": qb.quantile_diff_ci(x, y, QS, simultaneous=True, rng=0, keep_distribution=False),
        "relative limit": qb.quantile_diff_ci(x, y, relative=True, n_resamples=math.inf),
        "durations": qb.quantile_ci(ms, QS),
        "durations difference": qb.quantile_diff_ci(ms, 2 * ms, n_resamples=40, rng=0),
    }


def used(sample):
    options = {"q": QS, "nan_policy": "omit"}
    result = qb.quantile_diff_ci(sample, sample, n_resamples=math.inf, **options)
    only = ["estimate", "control"] if isinstance(sample, qb.Clustered) else None
    return fields(result, only) | {"alone": qb.quantile_ci(sample, **options).estimate}


@pytest.mark.parametrize("name", samples_to_pickle())
def test_a_pickled_sample_opens_and_works(name):
    sample = pickle.loads(PICKLE.read_bytes())["samples"][name]
    assert repr(sample).startswith(name.split()[0])
    for each in (sample, pickle.loads(pickle.dumps(sample))):
        check = assert_as_corrected if name in AT_A_GAP else assert_as_released
        check(used(each), released()["samples"][name])


def test_pickled_results_open_and_print():
    results = pickle.loads(PICKLE.read_bytes())["results"]
    assert results.keys() == released()["results"].keys()
    for name, result in results.items():
        for each in (result, pickle.loads(pickle.dumps(result))):
            assert_as_released(fields(each), released()["results"][name])
            assert len(repr(each).splitlines()) == 2 + np.size(each.estimate)


def record():
    samples, results = samples_to_pickle(), results_to_pickle()
    with PICKLE.open("xb") as file:
        pickle.dump({"samples": samples, "results": results}, file, protocol=4)
    stored = {
        "names": qb.__all__,
        "arguments": {name: arguments(attrgetter(name)(qb)) for name in CALLABLES},
        "calls": {name: all_encoded(call()) for name, call in CALLS.items()},
        "samples": {name: all_encoded(used(each)) for name, each in samples.items()},
        "results": {name: all_encoded(fields(each)) for name, each in results.items()},
    }
    store(RESULTS, stored)


if __name__ == "__main__":
    warnings.simplefilter("ignore", qb.UnreliableIntervalWarning)
    record()
