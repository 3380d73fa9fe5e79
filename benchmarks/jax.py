"""JAX on the CPU, beside sorting both arms: `python -m benchmarks.jax`."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np

import quantboot as qb
from benchmarks.measure import duration, header, memory, power, race, row, seconds
from quantboot._backends.jax import sort_by_keys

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
    ((100, 10**4), "float32", {"p50, p99, `omit`": {"q": [0.5, 0.99], "nan_policy": "omit"}}),
]


def finishing(function, *arguments):
    return lambda: jax.block_until_ready(function(*arguments))


def measure(shape, dtype, variants):
    rng, key = np.random.default_rng(0), jax.random.key(0)
    arms = [jnp.asarray(rng.lognormal(9, 1, shape).round().astype(dtype)) for _ in range(2)]
    sorts = [
        jax.jit(lambda *arms, sort=sort: [sort(arm) for arm in arms]).lower(*arms).compile()
        for sort in (jnp.sort, sort_by_keys)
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
    print(f"JAX {jax.__version__} on the CPU, B = 10,000. In brackets, the peer's time over ours.")
    peers = "`jnp.sort` of both", "Integer sort of both"
    header("Each arm", "Call", "quantboot", *peers, "Compile", "Scratch memory")
    with jax.default_device(jax.devices("cpu")[0]):
        for shape, dtype, variants in CASES:
            with jax.enable_x64(dtype == "float64"):
                measure(shape, dtype, variants)


if __name__ == "__main__":
    main()
