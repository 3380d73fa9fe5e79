"""The CuPy adapter: its logic on the double, its calls against the real package, and on a GPU."""

import inspect
import math
import re
import subprocess
import sys
import warnings
from functools import partial
from pathlib import Path

import cupy
import cupy_double
import ml_dtypes
import numpy as np
import pytest

import quantboot as qb
from quantboot._backends.cuda_source import PREAMBLE

IS_DOUBLE = cupy.ndarray is cupy_double.ndarray
real = cupy_double.real if IS_DOUBLE else cupy
on_the_double = pytest.mark.skipif(not IS_DOUBLE, reason="runs on the double")
with_the_package = pytest.mark.skipif(real is None, reason="needs the real CuPy package")
on_a_gpu = pytest.mark.skipif(IS_DOUBLE or not cupy.is_available(), reason="needs a GPU")
on_either = pytest.mark.skipif(not (IS_DOUBLE or cupy.is_available()), reason="needs a GPU")

# NVRTC needs no GPU if it is told which one to compile for.
COMPILE = """
import sys
from cuda.pathfinder import find_nvidia_header_directory
from cupy import __path__ as package
from cupy.cuda.compiler import _NVRTCProgram
bundled = package[0] + "/_core/include"
headers = bundled, bundled + "/cupy/_cccl/libcudacxx", find_nvidia_header_directory("cudart")
options = "-arch=sm_80", "--std=c++17", "--device-as-default-execution-space"
options += tuple("-I" + folder for folder in headers)
_NVRTCProgram(sys.stdin.read(), method="cubin").compile(options)
"""

DATA = np.random.default_rng(0).lognormal(size=(200, 3))
RAGGED = np.where(np.arange(200)[:, None] < [200, 180, 160], DATA, np.nan)


def every_kind_of_call():
    """Calls to make later. `Counts` reads its totals when it is made, which is now."""
    x, ragged = cupy.asarray(DATA), cupy.asarray(RAGGED)
    whole = cupy.asarray((DATA * 1000).astype(np.int32))
    ordered = qb.Sorted(cupy.asarray(np.sort(DATA, axis=0)))
    independent = [x[:, 0], ragged, whole, ordered, qb.Counts(ragged, whole % 3)]
    clustered = qb.Clustered(ragged, whole[:, 0] % 80)
    shared = {"q": [0.5, 0.9], "nan_policy": "omit"}

    def difference(sample, **options):
        options = {"n_resamples": 200, "rng": 0, **shared, **options}
        return lambda: qb.quantile_diff_ci(sample, sample, **options).estimate

    def interval(sample, **options):
        return lambda: qb.quantile_ci(sample, **shared | options).estimate

    calls = []
    for sample in [*independent, clustered]:
        calls += [interval(sample), interval(sample, nan_policy="propagate", method="binomial")]
        calls += [difference(sample, relative=True), difference(sample, n_resamples=math.inf)]
    for sample in independent:
        calls += [difference(sample, method="poisson", alternative="less")]
        calls += [
            difference(sample, method=m, simultaneous=True) for m in ("binomial", "multinomial")
        ]
    groups = cupy.asarray(np.arange(200) % 2)
    grouped = qb.Grouped(whole[:, 0], groups, 2)
    histogram = qb.Histogram(whole[:, 0], cupy.asarray(np.arange(201.0)))
    calls += [call(each) for call in (interval, difference) for each in (grouped, histogram)]
    calls += [difference(sample, resolution=1) for sample in (whole, grouped, independent[3])]
    calls += [difference(sample, paired=True) for sample in (ragged, clustered)]
    for sample in (whole, ragged, clustered):
        calls += [interval(sample, sequential_size=500), difference(sample, sequential_size=500)]
    return [*calls, interval(ragged[150:], q=0.5, method="poisson")]


@on_the_double
def test_nothing_is_read_back_to_the_host():
    calls = every_kind_of_call()
    cupy_double.waits.clear()
    assert all(isinstance(call(), cupy.ndarray) for call in calls)
    assert cupy_double.waits == []


@on_the_double
def test_runs_of_small_steps_become_kernels():
    cupy_double.kernel_sources.clear()
    qb.quantile_diff_ci(cupy.asarray(DATA), cupy.asarray(DATA), rng=0)
    assert any("normcdf" in source for source in cupy_double.kernel_sources)


@on_the_double
def test_raise_reads_one_flag_for_each_arm():
    x = cupy.asarray(DATA)
    cupy_double.waits.clear()
    qb.quantile_diff_ci(x, x, nan_policy="raise", rng=0)
    assert cupy_double.waits == ["bool", "bool"]


@on_the_double
def test_work_happens_on_the_device_of_the_data():
    with cupy.cuda.Device(1):
        calls = every_kind_of_call()
    assert {call().device.id for call in calls} == {1}
    assert cupy.cuda.Device().id == 0


@on_the_double
def test_arms_on_two_devices_are_refused():
    with cupy.cuda.Device(1):
        treatment = cupy.asarray(DATA)
    with pytest.raises(ValueError, match="Device 0> but treatment is on <CUDA Device 1"):
        qb.quantile_diff_ci(cupy.asarray(DATA), treatment)


@on_the_double
@pytest.mark.parametrize(
    ("shape", "sorts"),
    [((500, 1), [(500,)]), ((2**20, 2), [(2**20,)] * 2), ((500, 40), [(40, 500)])],
)
def test_long_columns_get_the_radix_sort_and_short_ones_share_a_launch(shape, sorts):
    x = np.random.default_rng(0).normal(size=shape)
    cupy_double.sorts.clear()
    result = qb.quantile_ci(cupy.asarray(x))
    assert cupy_double.sorts == sorts
    np.testing.assert_array_equal(result.estimate.get(), np.quantile(x, 0.5, axis=0))


@on_the_double
def test_an_old_cupy_is_refused(monkeypatch):
    monkeypatch.setattr(cupy, "__version__", "14.0.1")
    with pytest.raises(ImportError, match=r"14\.1 or later, not 14\.0\.1"):
        qb.quantile_ci(cupy.asarray(DATA))


@on_the_double
def test_the_double_keeps_the_rules_that_these_tests_rely_on():
    x = cupy.asarray([1.0, -np.nan, np.nan])
    for mixing in (lambda: x + np.ones(3), lambda: np.ones(3) + x, lambda: np.asarray(x)):
        with pytest.raises(TypeError):
            mixing()
    with cupy.cuda.Device(1), pytest.raises(ValueError, match="is current"):
        x + 1
    assert np.isnan(cupy.sort(x).get()).tolist() == [True, False, True]
    assert float(cupy.take(x, cupy.asarray(3))) == 1


@on_the_double
@with_the_package
def test_our_calls_fit_the_real_signatures():
    cupy_double.checked.clear()
    for call in every_kind_of_call():
        call()
    assert cupy_double.checked >= {"empty", "argsort", "take", "cumsum", "where"}
    with pytest.raises(TypeError, match="keepdims"):  # which NumPy's has
        cupy.count_nonzero(cupy.asarray(DATA), keepdims=True)


@on_the_double
@with_the_package
def test_our_kernels_compile_with_nvrtc():
    for call in every_kind_of_call():
        call()
    sources = sorted(cupy_double.kernel_sources)
    assert len(sources) > 40
    kernels = [f'extern "C" __global__ void kernel{at}{each}' for at, each in enumerate(sources)]
    program = "\n".join(["#include <cupy/carray.cuh>", PREAMBLE, *kernels])
    # In a process of its own, where `cupy` is the real package.
    run = partial(subprocess.run, [sys.executable, "-c", COMPILE], text=True, capture_output=True)
    compiled = run(input=program)
    assert compiled.returncode == 0, compiled.stderr
    assert '"qb_gather" is undefined' in run(input=program.replace(PREAMBLE, "")).stderr


@with_the_package
@pytest.mark.parametrize("name", ["ndarray", "random.Generator", "cuda.Device"])
def test_the_double_has_no_method_or_keyword_that_cupy_lacks(name):
    module, _, kind = name.rpartition(".")
    model = getattr(getattr(real, module) if module else real, kind)
    for member, value in vars(getattr(cupy_double, kind)).items():
        if re.fullmatch("_[a-z].*|__(dict|weakref|firstlineno|static_attributes)__", member):
            continue
        original = getattr(model, member)
        if inspect.isfunction(value) and not member.startswith("_"):
            # A compiled method has its signature as the first line of its docstring.
            words = set(re.findall(r"\w+", original.__doc__.partition("\n")[0]))
            assert set(inspect.signature(value).parameters) <= words


@on_either
def test_generators_and_seeds():
    def draws(rng):
        return qb.bootstrap_quantiles(cupy.asarray(DATA), 0.5, n_resamples=99, rng=rng).get()

    generator = cupy.random.default_rng(7)
    np.testing.assert_array_equal(draws(generator), draws(np.int64(7)))
    assert not np.array_equal(draws(generator), draws(7))
    with pytest.raises(TypeError, match=r"cupy\.random\.Generator"):
        draws(np.random.default_rng(7))


@on_either
def test_bfloat16():
    x = cupy.asarray(np.arange(1, 21).astype(ml_dtypes.bfloat16))
    assert [float(end) for end in qb.quantile_ci(x).confidence_interval] == [6, 15]


@on_either
def test_the_example_in_the_guide():
    page = (Path(__file__).parents[2] / "docs" / "gpu.md").read_text()
    names = {}
    exec(re.search(r"```python\n(.*?)```", page, re.DOTALL)[1], names)
    assert names["passes"].shape == (2, 200)
    assert names["held"].tolist() == [0, 1, 2]
    assert names["result"].reliable.get().all()


@on_either
def test_the_example_in_the_readme():
    page, names = (Path(__file__).parents[2] / "README.md").read_text(), {"qb": qb}
    exec(re.search(r"```python\n(import cupy.*?)```", page, re.DOTALL)[1], names)
    assert names["result"].reliable.get().sum() == 2 * 200


@on_a_gpu
def test_nothing_waits_for_the_gpu():
    import cupyx

    calls = every_kind_of_call()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "cupyx.allow_synchronize")
        with cupyx.allow_synchronize(False):
            estimates = [call() for call in calls]
    assert all(isinstance(estimate, cupy.ndarray) for estimate in estimates)


@on_a_gpu
def test_long_columns_on_a_gpu_and_its_own_stream():
    x = np.random.default_rng(0).normal(size=(10**6, 2))
    x[::5] = -np.nan
    with cupy.cuda.Stream(non_blocking=True):
        result = qb.quantile_ci(cupy.asarray(x), nan_policy="omit")
        found = [end.get() for end in result.confidence_interval]
    np.testing.assert_array_equal(found, qb.quantile_ci(x, nan_policy="omit").confidence_interval)


@on_a_gpu
def test_a_gpu_that_is_not_the_current_one():
    if cupy.cuda.runtime.getDeviceCount() < 2:
        pytest.skip("needs two GPUs")
    with cupy.cuda.Device(1):
        calls = every_kind_of_call()
    assert {call().device.id for call in calls} == {1}
