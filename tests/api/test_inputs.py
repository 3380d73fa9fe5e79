"""Awkward data, each kind with its right result."""

import datetime
import math
import pickle
import subprocess
import sys

import numpy as np
import pytest
from checks import assert_same, fields, interval

import quantboot as qb

X = np.arange(1.0, 21)
SHUFFLED = np.random.default_rng(0).permutation(X)
pytestmark = pytest.mark.usefixtures("quiet")


def containers(values):
    pd, pl, pa = (pytest.importorskip(name) for name in ("pandas", "polars", "pyarrow"))
    return [
        values,
        tuple(values),
        pd.Series(values),
        pd.Series(values, dtype="Float64"),
        pd.Series(values, dtype="Int64"),
        pd.Series(values, dtype=object),
        pl.Series(values),
        pa.array(values),
        pa.chunked_array([values[:7], values[7:]]),
    ]


def test_containers_give_what_the_array_does():
    expected = qb.quantile_diff_ci(SHUFFLED, X, rng=0)
    for container in containers(SHUFFLED.astype(int).tolist()):
        assert_same(qb.quantile_diff_ci(container, X, rng=0), expected)


def test_nulls_count_as_nan():
    for container in containers([*range(1, 21), None, None]):
        assert np.isnan(qb.quantile_ci(container).estimate)
        assert interval(qb.quantile_ci(container, nan_policy="omit")) == [6, 15]


@pytest.mark.parametrize("n", [20, 5000, 600_000])
@pytest.mark.parametrize(
    "layout",
    [np.copy, np.asfortranarray, lambda x: x.astype(">f8"), lambda x: x.repeat(2, axis=0)[::2]],
    ids=["contiguous", "fortran", "big-endian", "strided"],
)
def test_memory_layout_changes_nothing(layout, n):
    x = np.random.default_rng(n).normal(size=(n, 2))
    laid_out = layout(x)
    result = qb.quantile_diff_ci(laid_out, laid_out[:, 0], rng=0)
    np.testing.assert_array_equal(laid_out, x)
    ordered = qb.Sorted(np.sort(x, axis=0)), qb.Sorted(np.sort(x[:, 0]))
    assert_same(result, qb.quantile_diff_ci(*ordered, rng=0))


def test_the_input_is_not_changed(lib):
    data = np.append(SHUFFLED, np.nan)
    x = lib.asarray(data)
    qb.quantile_diff_ci(x, x, nan_policy="omit", rng=0)
    np.testing.assert_array_equal(lib.numpy(x), data)


@pytest.mark.parametrize("value", [7.0, 0.1])
@pytest.mark.parametrize(
    "options", [{}, {"method": "multinomial"}, {"n_resamples": math.inf}, {"relative": True}]
)
def test_equal_constant_arms(lib, value, options):
    arms = (lib.asarray(np.full(n, value)) for n in (50, 64))
    found = fields(qb.quantile_diff_ci(*arms, q=0.37, rng=0, **options), lib.numpy)
    for name in ("estimate", "low", "high", "standard_error", "reliable"):
        assert found[name] == 0, name
    assert found["pvalue"] == 1


def test_ties_collapse_the_interval(lib):
    result = qb.quantile_ci(lib.asarray(np.repeat([1, 2, 3], [10, 80, 10])))
    assert interval(result, lib.numpy) == [2, 2]
    assert not lib.numpy(result.reliable)


def test_a_bound_that_does_not_exist_is_infinite(lib):
    with pytest.warns(qb.UnreliableIntervalWarning, match="q=0.99.*at least 368") as caught:
        upper = qb.quantile_ci(lib.asarray(np.arange(1, 51)), 0.99)
    assert caught[0].filename == __file__
    with pytest.warns(qb.UnreliableIntervalWarning, match="at least 368"):
        lower = qb.quantile_ci(lib.asarray(np.arange(1, 11)), 0.01)
    assert interval(upper, lib.numpy) == [48, math.inf]
    assert interval(lower, lib.numpy) == [-math.inf, 2]
    assert not lib.numpy(upper.reliable)


@pytest.mark.parametrize(("n", "reliable"), [(367, False), (368, True)])
def test_the_size_that_the_warning_names_is_enough(lib, n, reliable):
    x, longer = (lib.asarray(np.arange(float(size))) for size in (n, 1000))
    assert lib.numpy(qb.quantile_ci(x, 0.99).reliable) == reliable
    assert lib.numpy(qb.quantile_diff_ci(longer, x, 0.99, rng=0).reliable) == reliable


@pytest.mark.parametrize("n_resamples", [99, math.inf])
@pytest.mark.parametrize(
    ("dtype", "control", "treatment"),
    [
        ("int8", -100, 100),
        ("uint8", 200, 100),
        ("int32", -(2**31), 0),
        ("int32", 2**30 + 1, 2**30 + 4),
        ("uint32", 2**32 - 1, 2**32 - 4),
        ("int64", 2**62 + 1, 2**62 + 4),
        ("int64", -(2**62) - 2, -(2**62) + 1),
        ("int64", -(2**63), 2**62),
    ],
)
def test_integer_differences_are_exact(lib, dtype, control, treatment, n_resamples):
    if dtype == "int64" and lib.name == "jax32":
        pytest.skip("32-bit JAX has no int64")
    arms = (lib.asarray(np.full(30, value, dtype)) for value in (control, treatment))
    result = qb.quantile_diff_ci(*arms, n_resamples=n_resamples, rng=0)
    assert lib.numpy(result.estimate) == treatment - control
    assert interval(result, lib.numpy) == [treatment - control] * 2


def test_a_large_offset_loses_nothing(lib):
    x, offset = SHUFFLED.astype(int), 2**62 if lib.name != "jax32" else 2**30
    near, far = (
        fields(qb.quantile_diff_ci(lib.asarray(x + k), lib.asarray(x + k + 3), rng=0), lib.numpy)
        for k in (0, offset)
    )
    for name in ("estimate", "low", "high", "pvalue", "bootstrap_distribution"):
        np.testing.assert_array_equal(near[name], far[name])
    if lib.x64:
        assert interval(qb.quantile_ci(lib.asarray(x + 2**32)), lib.numpy) == [
            2**32 + 6,
            2**32 + 15,
        ]


def test_half_precision_does_not_overflow(lib):
    if lib.name.startswith("strict"):
        pytest.skip("the standard has no float16")
    ones = lib.asarray(np.ones(70_000, np.float16))
    assert interval(qb.quantile_ci(ones), lib.numpy) == [1, 1]
    arms = (lib.asarray(np.full(70_000, value, np.float16)) for value in (-60_000, 60_000))
    result = qb.quantile_diff_ci(*arms, rng=0)
    assert lib.numpy(result.estimate) == 120_000
    assert lib.numpy(result.standard_error) == 0


def test_bfloat16():
    bfloat16 = pytest.importorskip("ml_dtypes").bfloat16
    assert interval(qb.quantile_ci(SHUFFLED.astype(bfloat16))) == [6, 15]
    with_nan = np.append(SHUFFLED, np.nan).astype(bfloat16)
    assert interval(qb.quantile_ci(with_nan, nan_policy="omit")) == [6, 15]


def test_bools_count_as_zero_and_one(lib):
    control, treatment = (lib.asarray(np.arange(100) < ones) for ones in (90, 10))
    result = qb.quantile_diff_ci(control, treatment, rng=0)
    assert [lib.numpy(result.control), lib.numpy(result.estimate)] == [1, -1]


def test_floats_keep_their_precision(lib):
    found = fields(qb.quantile_diff_ci(*[lib.asarray(X.astype("f4"))] * 2, rng=0), lib.numpy)
    assert {found[name].dtype for name in found.keys() - {"pvalue", "reliable"}} == {np.dtype("f4")}


def test_durations():
    ms = np.append((SHUFFLED * 10).astype("m8[ms]"), np.timedelta64("NaT", "ms"))
    result = qb.quantile_ci(ms, nan_policy="omit")
    assert result.estimate == np.timedelta64(105, "ms")
    assert result.confidence_interval == (np.timedelta64(60, "ms"), np.timedelta64(150, "ms"))
    assert np.isnat(qb.quantile_ci(ms).estimate)
    assert np.isnat(qb.quantile_ci(ms[:-1], alternative="less").confidence_interval.low)

    later = [datetime.timedelta(milliseconds=10 * value + 5) for value in X]
    change = qb.quantile_diff_ci(ms[:-1], later, rng=0)
    numbers = qb.quantile_diff_ci(X * 10_000, X * 10_000 + 5000, rng=0)
    assert change.estimate == np.timedelta64(5, "ms")
    assert change.pvalue == numbers.pvalue
    assert change.standard_error / np.timedelta64(1, "us") == pytest.approx(numbers.standard_error)
    lift = qb.quantile_diff_ci(ms[:-1], later, relative=True, rng=0)
    assert (lift.control, lift.estimate) == (np.timedelta64(105, "ms"), 5 / 105)
    with pytest.raises(TypeError, match="control holds durations but treatment holds numbers"):
        qb.quantile_diff_ci(ms, X)


def test_ranks_beyond_float32_are_exact(lib):
    n = 2**25 + 3
    x, middle = lib.asarray(np.arange(n, dtype=np.int32)), np.full(100, 2**24 + 2**23, np.int32)
    result = qb.quantile_diff_ci(lib.asarray(middle), qb.Sorted(x), 0.75, rng=0)
    assert lib.numpy(result.estimate) == 0.75 * (n - 1) - middle[0]
    offsets = lib.numpy(result.bootstrap_distribution)
    assert set(offsets % 4) == {0, 1, 2, 3}
    assert_same(qb.quantile_diff_ci(lib.asarray(middle), x, 0.75, rng=0), result, lib.numpy)


@pytest.mark.parametrize("nan", [np.nan, -np.nan])
def test_nan_policies(lib, nan):
    x = lib.asarray(np.insert(SHUFFLED, [0, 3, 3, 9, 20], nan))
    propagated = fields(qb.quantile_ci(x), lib.numpy)
    assert not propagated.pop("reliable")
    assert np.isnan(list(propagated.values())).all()
    assert interval(qb.quantile_ci(x, nan_policy="omit"), lib.numpy) == [6, 15]
    with pytest.raises(ValueError, match="treatment holds NaN"):
        qb.quantile_diff_ci(lib.asarray(X), x, nan_policy="raise", rng=0)
    assert interval(qb.quantile_ci(lib.asarray(X), nan_policy="raise"), lib.numpy) == [6, 15]


def test_nan_in_one_arm_leaves_the_other_its_estimate(lib):
    result = qb.quantile_diff_ci(lib.asarray(X), lib.asarray(np.append(X, np.nan)), rng=0)
    found = fields(result, lib.numpy)
    assert (found.pop("control"), found.pop("reliable")) == (10.5, False)
    assert all(np.isnan(array).all() for array in found.values())


@pytest.mark.parametrize("nan_policy", ["propagate", "omit", "raise"])
@pytest.mark.parametrize("hidden", [np.nan, -5, 99])
def test_masked_entries_are_left_out(nan_policy, hidden):
    x = np.ma.MaskedArray(
        np.append(SHUFFLED.astype(type(hidden)), [hidden] * 9), np.arange(29) > 19
    )
    assert interval(qb.quantile_ci(x, nan_policy=nan_policy)) == [6, 15]


def test_only_an_empty_column_is_nan(lib):
    x = lib.asarray(np.column_stack([SHUFFLED, np.full(20, np.nan)]))
    result = qb.quantile_ci(x, nan_policy="omit")
    np.testing.assert_array_equal(interval(result, lib.numpy), [[6, np.nan], [15, np.nan]])
    assert lib.numpy(result.reliable).tolist() == [True, False]


def test_infinity_is_a_value(lib):
    assert lib.numpy(qb.quantile_ci(lib.asarray([1, 2, np.inf])).estimate) == 2
    x = lib.asarray(np.append(X[:-1], np.inf))
    assert interval(qb.quantile_ci(x), lib.numpy) == [6, 15]
    assert lib.numpy(qb.quantile_ci(x, 0.99).estimate) == np.inf


@pytest.mark.parametrize("options", [{}, {"method": "multinomial"}, {"n_resamples": math.inf}])
def test_timeouts_in_both_arms_make_no_nan(lib, options):
    x = lib.asarray(np.append(np.arange(185.0), [np.inf] * 15))
    result = qb.quantile_diff_ci(x, x, 0.9, rng=0, **options)
    assert interval(result, lib.numpy) == [-np.inf, np.inf]
    assert (lib.numpy(result.estimate), lib.numpy(result.standard_error)) == (0, np.inf)


@pytest.mark.parametrize("n_resamples", [999, math.inf])
def test_lift_over_a_control_that_can_be_zero(lib, n_resamples):
    x = lib.asarray(np.append(np.zeros(48), np.arange(1.0, 53)))
    result = qb.quantile_diff_ci(x, x, [0.5, 0.9], relative=True, n_resamples=n_resamples, rng=0)
    assert lib.numpy(result.reliable).tolist() == [False, True]
    assert interval(result, lib.numpy)[1][0] == np.inf


def test_lift_divides_by_the_size_of_the_control(lib):
    result = qb.quantile_diff_ci(
        lib.asarray(X - 110.5), lib.asarray(X - 85.5), relative=True, rng=0
    )
    assert lib.numpy(result.estimate) == 0.25
    low, high = interval(result, lib.numpy)
    assert 0 < low < 0.25 < high


def test_quantiles_come_back_in_the_order_given(lib):
    x = lib.asarray(np.arange(1001.0))
    found = fields(qb.quantile_diff_ci(x, x, [0.75, 0.125, 0.75, 0.5], rng=0), lib.numpy)
    assert found["control"].tolist() == [750, 125, 750, 500]
    assert found["low"][0] == found["low"][2] != found["low"][1]


def test_shapes_follow_numpy_quantile(lib):
    x = np.random.default_rng(0).integers(1000, size=(3, 41, 2)).astype(float)
    for axis in (0, 1, -1, None):
        for q in (0.25, [0.25], [0.25, 0.5]):
            found = lib.numpy(qb.quantile_ci(lib.asarray(x), q, axis=axis).estimate)
            assert found.shape == np.quantile(x, q, axis=axis).shape
            np.testing.assert_array_equal(found, np.quantile(x, q, axis=axis))


def test_batch_axes_broadcast(lib):
    rng = np.random.default_rng(0)
    control, treatment = rng.normal(size=(3, 1, 50)), rng.normal(size=(4, 60))
    options = {"q": [0.3, 0.5], "axis": -1, "n_resamples": 99, "rng": 0}
    found = fields(
        qb.quantile_diff_ci(*map(lib.asarray, (control, treatment)), **options), lib.numpy
    )
    assert found.pop("bootstrap_distribution").shape == (2, 3, 4, 99)
    assert {array.shape for array in found.values()} == {(2, 3, 4)}
    one = qb.quantile_diff_ci(lib.asarray(control[0, 0]), lib.asarray(treatment), axis=1, rng=0)
    assert one.estimate.shape == (4,)


def test_arms_of_two_libraries_are_refused(lib):
    if lib.name == "numpy":
        pytest.skip("needs a second library")
    with pytest.raises(TypeError, match=r"control is a numpy array but treatment is a \w+ array"):
        qb.quantile_diff_ci(X, lib.asarray(X))


def test_devices_are_never_mixed():
    xp = pytest.importorskip("array_api_strict")
    here, there = (xp.asarray(X, device=xp.Device(name)) for name in ("device1", "device2"))
    with pytest.raises(ValueError, match=r"control is on .*device1.* treatment is on .*device2"):
        qb.quantile_diff_ci(here, there)


def test_a_device_with_no_64_bit_types():
    xp = pytest.importorskip("array_api_strict")
    x = xp.asarray(X.astype("f4"), device=xp.Device("no_x64"))
    low, high = qb.quantile_diff_ci(x, x, rng=0).confidence_interval
    assert low.device == x.device
    wide = xp.asarray(X)
    assert [float(low), float(high)] == interval(
        qb.quantile_diff_ci(wide, wide, rng=0), np.from_dlpack
    )


def test_seeds(lib):
    x = lib.asarray(np.arange(1000.0))

    def draws(rng):
        return lib.numpy(qb.quantile_diff_ci(x, x, rng=rng).bootstrap_distribution)

    np.testing.assert_array_equal(draws(3), draws(np.int64(3)))
    for first, second in [(3, 4), (None, None), (2**40, 2**41)]:
        assert abs(np.corrcoef(draws(first), draws(second))[0, 1]) < 0.1


def test_numpy_generators_advance_and_global_state_does_not():
    before = pickle.dumps(np.random.get_state())  # noqa: NPY002
    rng = np.random.default_rng(5)
    first, second = (qb.quantile_diff_ci(X, X, rng=rng) for _ in range(2))
    assert_same(first, qb.quantile_diff_ci(X, X, rng=5))
    assert first.standard_error != second.standard_error
    qb.quantile_diff_ci(X, X)
    assert pickle.dumps(np.random.get_state()) == before  # noqa: NPY002


def test_import_is_light():
    heavy = "jax cupy torch dask pandas polars narwhals matplotlib tqdm scipy.stats scipy.special"
    script = f"import sys, quantboot; print(*sys.modules.keys() & {set(heavy.split())})"
    assert subprocess.check_output([sys.executable, "-c", script], text=True).strip() == ""
