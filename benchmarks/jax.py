"""JAX on the CPU, beside sorting both arms: `python -m benchmarks.jax`.

With `--against`, a checkout or a git commit, it compares the first call with that version's.
"""

import argparse
import os
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

import quantboot as qb
from benchmarks.measure import duration, header, memory, power, race, row, seconds
from quantboot._backends import jax_keys

PLAIN = {"p90": {"q": 0.9}}
VARIED = PLAIN | {
    "p90, `omit`": {"q": 0.9, "nan_policy": "omit"},
    "p90, `resolution`": {"q": 0.9, "resolution": 1},
    "p50, p90, p95, p99": {"q": [0.5, 0.9, 0.95, 0.99]},
    "99 quantiles": {"q": np.arange(1, 100) / 100},
}
CASES = [
    ((10**3,), "float32", PLAIN),
    ((10**5,), "float32", PLAIN),
    ((10**7,), "float32", VARIED),
    ((10**7,), "float64", PLAIN),
    ((10**7,), "int32", PLAIN),
    ((1000, 10**4), "float32", PLAIN),
]


ROOT = Path(__file__).parents[1]
# Prints the processor time of a first call, once JAX itself has started.
FIRST_CALL = """
import sys, time, jax, numpy as np, quantboot as qb
arms = [jax.device_put(np.arange(int(n), dtype="float32")) for n in sys.argv[1:]]
key = jax.block_until_ready(jax.random.key(0))
start = time.process_time()
jax.block_until_ready(qb.quantile_diff_ci(*arms, q=0.9, rng=key))
print(time.process_time() - start)
"""


def first_call(checkout, sizes):
    command = [sys.executable, "-c", FIRST_CALL, *map(str, sizes)]
    settings = {"PYTHONPATH": str(checkout / "src"), "JAX_PLATFORMS": "cpu"}
    settings["JAX_ENABLE_COMPILATION_CACHE"] = "0"
    return float(subprocess.check_output(command, env=os.environ | settings))


def compare_first_calls(other, name):
    print(f"JAX {jax.__version__}: the processor time of a first call, least of five processes.")
    header("Control", "Treatment", "This version", name, "Ratio")
    for sizes in [(10**3, 10**3), (10**3, 990), (10**6, 10**6), (10**6, 990_000)]:
        rounds = [[first_call(each, sizes) for each in (ROOT, other)] for _ in range(5)]
        ours, theirs = np.min(rounds, axis=0)
        row(*(f"{n:,}" for n in sizes), duration(ours), duration(theirs), f"{ours / theirs:.2f}")


def against(version):
    if (Path(version) / "src" / "quantboot").is_dir():
        return compare_first_calls(Path(version).resolve(), "The other")
    with tempfile.TemporaryDirectory() as folder:
        archive = subprocess.check_output(["git", "archive", version, "src"], cwd=ROOT)
        subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
        return compare_first_calls(Path(folder), version)


def finishing(function, *arguments):
    return lambda: jax.block_until_ready(function(*arguments))


def measure(shape, dtype, variants):
    rng, key = np.random.default_rng(0), jax.random.key(0)
    arms = [jnp.asarray(rng.lognormal(9, 1, shape).round().astype(dtype)) for _ in range(2)]
    sorts = [
        jax.jit(lambda *arms, sort=sort: [sort(arm) for arm in arms]).lower(*arms).compile()
        for sort in (jnp.sort, jax_keys.sort)
    ]
    calls, compiling, scratch = [], [], []
    for options in variants.values():
        ours = jax.jit(partial(qb.quantile_diff_ci, axis=-1, keep_distribution=False, **options))
        compiling.append(seconds(lambda ours=ours: ours.lower(*arms, rng=key).compile()))
        compiled = ours.lower(*arms, rng=key).compile()
        scratch.append(compiled.memory_analysis().temp_size_in_bytes)
        calls.append(finishing(partial(compiled, rng=key), *arms))
    plain, by_bits, *times = race(*(finishing(sort, *arms) for sort in sorts), *calls)
    data = f"{' x '.join(map(power, shape))} {dtype}"
    for name, time, compile_time, temporary in zip(
        variants, times, compiling, scratch, strict=True
    ):
        peers = (f"{duration(peer)} ({peer / time:.1f}x)" for peer in (plain, by_bits))
        row(data, name, duration(time), *peers, f"{compile_time:.1f} s", memory(temporary))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--against", metavar="PATH_OR_COMMIT")
    if version := parser.parse_args().against:
        against(version)
        return
    print(f"JAX {jax.__version__} on the CPU, B = 10,000. In brackets, the peer's time over ours.")
    peers = "`jnp.sort` of both", "Integer sort of both"
    header("Each arm", "Call", "quantboot", *peers, "Compile", "Scratch memory")
    with jax.default_device(jax.devices("cpu")[0]):
        for shape, dtype, variants in CASES:
            with jax.enable_x64(dtype == "float64"):
                measure(shape, dtype, variants)


if __name__ == "__main__":
    main()
