"""One suite for every backend. `--backend` chooses them, and the `lib` fixture loops over them."""

import gc
import os
import sys
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from importlib.util import find_spec
from itertools import count
from pathlib import Path

import numpy as np
import pytest
import quick_subset
from device_subset import DEVICE_TESTS, is_device_test
from hypothesis import HealthCheck, settings

BACKENDS = ("numpy", "strict", "strict-float32", "jax32", "jax64", "cupy", "cupy-double")
BACKENDS += ("torch", "torch-cuda")
DEFAULT_BACKENDS = ["numpy", "strict"]
# Only the `test` extra installs this package. With that extra, a missing package is an error.
HAS_TEST_EXTRA = find_spec("array_api_strict") is not None
_TESTS_RUN = count(1)

settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=60,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


@dataclass(frozen=True)
class Library:
    name: str
    asarray: Callable
    numpy: Callable
    x64: bool = True
    #: Whether bad values raise an error. Where that would mean waiting for a device, they give NaN.
    checks_values: bool = True


def pytest_addoption(parser):
    parser.addoption("--backend", action="append", choices=BACKENDS, help="may be repeated")
    parser.addoption("--full", action="store_true", help="run every case, and the slow tests")


def chosen(config):
    return config.getoption("backend") or DEFAULT_BACKENDS


def pytest_configure(config):
    if not HAS_TEST_EXTRA:
        config.pluginmanager.import_plugin("skip_missing_packages")
    os.environ.setdefault("JAX_NUM_CPU_DEVICES", "2")  # The tests and the guide use two.
    names = set(chosen(config))
    for exclusive in ({"jax32", "jax64"}, {"cupy", "cupy-double"}):
        if exclusive <= names:
            raise pytest.UsageError(f"{sorted(exclusive)} need a run each")
    if names & {"jax32", "jax64"}:
        import jax

        jax.config.update("jax_enable_x64", "jax64" in names)
    if "cupy-double" in names:
        import cupy_double

        cupy_double.install()


def pytest_ignore_collect(collection_path, config):
    if config.getoption("markexpr") == "device" and collection_path.is_file():
        return collection_path.name not in DEVICE_TESTS or is_for_another(collection_path, config)
    return is_for_another(collection_path, config)


def is_for_another(collection_path, config):
    """True for the tests of a library that was not chosen. None leaves the decision to pytest."""
    for library in ("jax", "cupy", "torch"):
        if collection_path.name.startswith(f"test_{library}"):
            return not any(name.startswith(library) for name in chosen(config)) or None
    return None


def pytest_itemcollected(item):
    if is_device_test(item):
        item.add_marker("device")


def pytest_collection_modifyitems(config, items):
    kept = items
    if quick_subset.is_asked_for(config):
        kept = quick_subset.quick_subset(items)
    elif "numpy" not in chosen(config):  # Tests that involve no other backend run with NumPy's.
        own = ("test_jax", "test_cupy", "test_torch")
        kept = [x for x in items if "lib" in x.fixturenames or x.path.name.startswith(own)]
    config.hook.pytest_deselected(items=list(set(items) - set(kept)))
    items[:] = kept


def pytest_collection_finish():
    gc.freeze()  # Otherwise each full garbage collection scans every imported library again.


def pytest_generate_tests(metafunc):
    if "lib" in metafunc.fixturenames:
        metafunc.parametrize("lib", chosen(metafunc.config), indirect=True, scope="session")


@pytest.fixture(scope="session")
def lib(request):
    name = request.param
    if name == "numpy":
        return Library(name, read_only, np.asarray)
    if name.startswith("strict"):
        return strict(name)
    if name.startswith("jax"):
        import jax

        on_cpu = jax.default_backend() == "cpu"
        return Library(name, jax.numpy.asarray, np.asarray, name == "jax64", checks_values=on_cpu)
    if name.startswith("torch"):
        return pytorch(name)
    if name == "cupy-double":
        import cupy_double

        return Library(name, cupy_double.asarray, cupy_double.to_numpy, checks_values=False)
    import cupy

    if not cupy.is_available():
        pytest.skip("needs a GPU")
    return Library(name, cupy.asarray, cupy.asnumpy, checks_values=False)


@pytest.fixture(autouse=True)
def free_compiled_programs():
    """Each of JAX's programs holds memory maps, and a whole run would exceed Linux's limit."""
    yield
    if (jax := sys.modules.get("jax")) and next(_TESTS_RUN) % 20 == 0:
        jax.clear_caches()


@pytest.fixture
def jax_on_cpu():
    """For tests of what JAX does on a CPU, on a machine that may have a GPU."""
    import jax

    with jax.default_device(jax.devices("cpu")[0]):
        yield


def read_only(x):
    x = np.array(x)
    x.flags.writeable = False
    return x


def strict(name):
    """Devices that refuse arrays from any other, the second with no float64."""
    import array_api_strict as xp

    x64 = name == "strict"
    device = xp.Device("device1" if x64 else "no_float64")

    def asarray(x):
        x = np.asarray(x)
        if not x64 and x.dtype == np.float64:
            x = x.astype(np.float32)
        return xp.asarray(x, device=device, copy=True)

    def to_numpy(x):
        assert x.device == device
        return np.from_dlpack(x.to_device(xp.Device("CPU_DEVICE")))

    return Library(name, asarray, to_numpy, x64, checks_values=False)


def pytorch(name):
    import torch

    device = "cuda" if name == "torch-cuda" else "cpu"
    if device == "cuda" and not torch.cuda.is_available():
        pytest.skip("needs a GPU")

    def asarray(x):
        return torch.tensor(np.array(x), device=device)

    def to_numpy(x):
        assert x.device.type == device
        return x.cpu().numpy()

    return Library(name, asarray, to_numpy, checks_values=device == "cpu")


@pytest.fixture(scope="session")
def shared_data():
    folder = Path(__file__).parents[2] / "shared" / "data"
    if not folder.is_dir():
        pytest.skip("the published answers are not distributed with the project")
    return folder


@pytest.fixture
def quiet():
    """For tests that read `reliable`, or do not care about it."""
    import quantboot as qb  # not before the double is in place, as it looks for CuPy

    with warnings.catch_warnings():
        warnings.simplefilter("ignore", qb.UnreliableIntervalWarning)
        yield
