"""Each library that finds a GPU, beside its own sort of both arms: `python -m benchmarks.gpu`."""

from collections.abc import Callable
from importlib.util import find_spec
from typing import Any, NamedTuple

import numpy as np

import quantboot as qb
from benchmarks.measure import duration, header, power, race, row

SHAPES = [(10**5,), (10**7,), (10**8,), (1000, 10**4)]


class Gpu(NamedTuple):
    name: str
    upload: Callable
    sort: Callable
    rng: Any
    #: Returns once the work that makes its argument has finished. Launches are asynchronous.
    finish: Callable


def on_cupy():
    import cupy

    if not cupy.is_available():
        return None
    device = cupy.cuda.Device()
    model = cupy.cuda.runtime.getDeviceProperties(device.id)["name"].decode()
    rng = cupy.random.default_rng(0)
    return Gpu(f"CuPy, {model}", cupy.asarray, cupy.sort, rng, lambda _: device.synchronize())


def on_torch():
    import torch

    if not torch.cuda.is_available():
        return None
    return Gpu(
        f"PyTorch, {torch.cuda.get_device_name()}",
        lambda x: torch.from_numpy(x).cuda(),
        torch.sort,
        torch.Generator("cuda").manual_seed(0),
        lambda _: torch.cuda.synchronize(),
    )


def on_jax():
    import jax

    if jax.default_backend() != "gpu":
        return None
    name, sort = f"JAX, {jax.devices()[0].device_kind}", jax.jit(jax.numpy.sort)
    return Gpu(name, jax.numpy.asarray, sort, jax.random.key(0), jax.block_until_ready)


def measure(gpu, shape):
    rng = np.random.default_rng(0)
    on_host = [rng.standard_exponential(shape, np.float32) for _ in range(2)]
    arms = [gpu.upload(arm) for arm in on_host]
    options = {"q": 0.9, "axis": -1, "keep_distribution": False}
    calls = (
        lambda: gpu.finish(qb.quantile_diff_ci(*arms, rng=gpu.rng, **options)),
        lambda: gpu.finish([gpu.sort(arm) for arm in arms]),
        lambda: qb.quantile_diff_ci(*on_host, rng=rng, **options),
    )
    for call in calls:  # kernels are compiled on first use
        call()
    row(gpu.name, " x ".join(map(power, shape)), *map(duration, race(*calls)))


def main():
    # JAX comes last, as it reserves most of the device's memory.
    finders = {"cupy": on_cupy, "torch": on_torch, "jax": on_jax}
    found = False
    for library, find in finders.items():
        if find_spec(library) and (gpu := find()):
            header("Device", "Each arm, float32", "quantboot", "Sort of both", "quantboot on NumPy")
            for shape in SHAPES:
                measure(gpu, shape)
            found = True
    if not found:
        print("No GPU was found by CuPy, PyTorch or JAX, so nothing was measured.")


if __name__ == "__main__":
    main()
