"""Each library that finds a GPU, beside the paper's recipe on that GPU: `python -m benchmarks.gpu`.

`--small` takes small arrays, to check that it runs.
"""

import argparse
import sys
from collections.abc import Callable
from importlib.util import find_spec
from typing import Any, NamedTuple

import numpy as np

import quantboot as qb
from benchmarks.measure import duration, header, power, race, row, seconds

SHAPES = [(10**5,), (10**7,), (10**8,), (1000, 10**4)]
SMALL_SHAPES = [(10**4,), (10, 1000)]
Q, N_RESAMPLES = 0.9, 10_000


class Gpu(NamedTuple):
    name: str
    upload: Callable
    #: Along the last axis.
    sort: Callable
    #: From both sorted arms and their 0-based ranks, the two bounds.
    percentiles: Callable
    rng: Any
    #: Returns once the work that makes its argument has finished. Launches are asynchronous.
    finish: Callable
    out_of_memory: type[Exception]


def percentiles(sort):
    def bounds(control, treatment, c_ranks, t_ranks):
        effects, depth = sort(treatment[..., t_ranks] - control[..., c_ranks]), N_RESAMPLES // 40
        return effects[..., depth - 1], effects[..., -depth]

    return bounds


def on_cupy():
    import cupy

    if not cupy.is_available():
        return None
    device = cupy.cuda.Device()
    if "cuda_standin" in sys.modules:
        model = "on the CUDA stand-in, which is no GPU, so these times mean nothing"
    else:
        model = cupy.cuda.runtime.getDeviceProperties(device.id)["name"].decode()
    return Gpu(
        f"CuPy, {model}",
        cupy.asarray,
        cupy.sort,
        percentiles(cupy.sort),
        cupy.random.default_rng(0),
        lambda _: device.synchronize(),
        cupy.cuda.memory.OutOfMemoryError,
    )


def on_torch():
    import torch

    if not torch.cuda.is_available():
        return None

    def sort(x):
        return x.sort().values

    return Gpu(
        f"PyTorch, {torch.cuda.get_device_name()}",
        lambda x: torch.from_numpy(x).to("cuda", non_blocking=True),
        sort,
        percentiles(sort),
        torch.Generator("cuda").manual_seed(0),
        lambda _: torch.cuda.synchronize(),
        torch.cuda.OutOfMemoryError,
    )


def on_jax():
    import jax

    if jax.default_backend() != "gpu":
        return None
    return Gpu(
        f"JAX, {jax.devices()[0].device_kind}",
        jax.numpy.asarray,
        jax.jit(jax.numpy.sort),
        jax.jit(percentiles(jax.numpy.sort)),
        jax.random.key(0),
        jax.block_until_ready,
        jax.errors.JaxRuntimeError,
    )


def recipe(gpu, arms, rng):
    """Algorithm 3. The host draws the ranks while the device sorts, so they cost next to nothing.

    The libraries' own binomial samplers would be wrong at the largest size.
    """
    ordered = [gpu.sort(arm) for arm in arms]
    n = arms[0].shape[-1]
    ranks = rng.binomial(n + 1, Q, (2, N_RESAMPLES)).clip(1, n) - 1
    return gpu.percentiles(*ordered, *gpu.upload(ranks))


def measure(gpu, shape):
    rng = np.random.default_rng(0)
    on_host = [rng.standard_exponential(shape, np.float32) for _ in range(2)]
    arms = [gpu.upload(arm) for arm in on_host]
    options = {"q": Q, "n_resamples": N_RESAMPLES, "axis": -1, "keep_distribution": False}
    calls = (
        lambda: gpu.finish(qb.quantile_diff_ci(*arms, rng=gpu.rng, **options)),
        lambda: gpu.finish(recipe(gpu, arms, rng)),
        lambda: qb.quantile_diff_ci(*on_host, rng=rng, **options),
    )
    first, *_ = map(seconds, calls)  # kernels are compiled on first use
    ours, *peers = race(*calls)
    return duration(first), duration(ours), *(f"{duration(x)} ({x / ours:.1f}x)" for x in peers)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--small", action="store_true")
    shapes = SMALL_SHAPES if parser.parse_args().small else SHAPES
    # JAX comes last, as it reserves most of the device's memory.
    finders = {"cupy": on_cupy, "torch": on_torch, "jax": on_jax}
    found = False
    for library, find in finders.items():
        if not (find_spec(library) and (gpu := find())):
            continue
        found = True
        print(f"\n{gpu.name}. In brackets, the peer's time over ours.")
        header("Each arm, float32", "First call", "quantboot", "The recipe", "quantboot on NumPy")
        for shape in shapes:
            try:
                cells = measure(gpu, shape)
            except gpu.out_of_memory as error:
                cells = [str(error).partition("\n")[0]]
            row(" x ".join(map(power, shape)), *cells)
    if not found:
        print("No GPU was found by CuPy, PyTorch or JAX, so nothing was measured.")


if __name__ == "__main__":
    main()
