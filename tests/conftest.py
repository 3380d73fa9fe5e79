"""One suite for every backend. `--backend` chooses them, and the `lib` fixture loops over them."""

import sys
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pytest
from hypothesis import HealthCheck, settings

BACKENDS = ("numpy", "strict", "strict-float32", "jax32", "jax64", "cupy", "cupy-double", "torch")
DEFAULT_BACKENDS = ["numpy", "strict"]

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


def pytest_addoption(parser):
    parser.addoption("--backend", action="append", choices=BACKENDS, help="may be repeated")


def chosen(config):
    return config.getoption("backend") or DEFAULT_BACKENDS


def pytest_configure(config):
    names = set(chosen(config))
    for exclusive in ({"jax32", "jax64"}, {"cupy", "cupy-double"}):
        if exclusive <= names:
            raise pytest.UsageError(f"{sorted(exclusive)} need a run each")
    if names & {"jax32", "jax64"}:
        import jax

        jax.config.update("jax_num_cpu_devices", 2)
        jax.config.update("jax_enable_x64", "jax64" in names)
    if "cupy-double" in names:
        import cupy_double

        cupy_double.install()


def pytest_ignore_collect(collection_path, config):
    for library in ("jax", "cupy", "torch"):
        if collection_path.name.startswith(f"test_{library}"):
            return not any(name.startswith(library) for name in chosen(config)) or None
    return None


def pytest_collection_modifyitems(config, items):
    """Tests that involve no other backend run with NumPy's, and only then."""
    if "numpy" in chosen(config):
        return
    own = ("test_jax", "test_cupy", "test_torch")
    wanted = {i: "lib" in i.fixturenames or i.path.name.startswith(own) for i in items}
    config.hook.pytest_deselected(items=[item for item in items if not wanted[item]])
    items[:] = [item for item in items if wanted[item]]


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
        import jax.numpy as jnp

        return Library(name, jnp.asarray, np.asarray, x64=name == "jax64")
    if name == "torch":
        import torch

        return Library(name, lambda x: torch.tensor(np.array(x)), lambda x: x.numpy())
    if name == "cupy-double":
        import cupy_double

        return Library(name, cupy_double.asarray, cupy_double.to_numpy)
    import cupy

    if not cupy.is_available():
        pytest.skip("needs a GPU")
    return Library(name, cupy.asarray, cupy.asnumpy)


@pytest.fixture(scope="module", autouse=True)
def free_compiled_programs():
    """Each of JAX's programs holds memory maps, and a whole run would exceed Linux's limit."""
    yield
    if jax := sys.modules.get("jax"):
        jax.clear_caches()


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

    return Library(name, asarray, to_numpy, x64)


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
