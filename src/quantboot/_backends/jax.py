"""JAX. A call is one compiled program, inside the caller's ``jit`` or not."""

import math
from collections.abc import Callable, Hashable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from quantboot._backends import jax_keys, jax_trees  # noqa: F401
from quantboot._backends.generic import Backend, State
from quantboot._backends.jax_random import JaxRandom
from quantboot._backends.random import Random, checked_seed, short_seed
from quantboot._backends.rows import Rows
from quantboot._types import Array, Fields


class JaxBackend(Backend):
    # Slicing a batch would unroll into the program, and undo its sharding.
    block_size = math.inf

    def __init__(self, array: Array) -> None:
        if not hasattr(jax, "typeof"):
            raise ImportError(f"quantboot needs JAX 0.8.1 or later, not {jax.__version__}.")
        if not all(isinstance(length, int) for length in array.shape):
            raise ValueError(
                f"The shape {array.shape} is symbolic, but tables of ranks are sized by it. Export "
                "a fixed length, and pad shorter samples with NaN under nan_policy='omit'. For a "
                "symbolic batch, call quantboot on one row and map it with jax.vmap."
            )
        super().__init__(array)
        self.name = "jax"
        self.device = None  # constants follow the data
        self.location = array.devices() if self.is_readable(array) else None
        self.on_cpu = any(device.platform == "cpu" for device in self.location or ())
        self.rows = _JaxRows(self)

    def _dtypes(self) -> Sequence[str]:
        return [jax.dtypes.canonicalize_dtype(wide).name for wide in (np.float64, np.int64)]

    def arange(self, start: int, stop: int) -> Array:
        # JAX 0.8 writes a range that starts elsewhere than 0 into the program, value by value.
        return super().arange(0, stop - start) + start

    def to_host(self, array: Array) -> np.ndarray[Any, Any]:
        return np.asarray(array)

    def seed(self, rng: object) -> Any:
        if isinstance(rng, jax.Array):
            return _as_key(rng)
        seed = checked_seed(rng, "a jax.random.key")
        if seed is None and _is_compiling():
            raise ValueError(
                "rng=None under jit would freeze one seed into the compiled program. "
                "Pass a key, such as rng=jax.random.key(0)."
            )
        return np.int32(short_seed(seed))

    def random(self, seed: Any) -> Random:
        return JaxRandom(self, _as_key(seed))

    def normal_cdf(self, z: Array) -> Array:
        return jax.lax.erfc(z * -math.sqrt(0.5)) / 2

    @contextmanager
    def context(self) -> Iterator[None]:
        # The core broadcasts and promotes as the standard allows, however strict the caller is.
        with (
            jax.numpy_rank_promotion("allow"),
            jax.numpy_dtype_promotion("standard"),
            jax.default_matmul_precision("highest"),
            super().context(),
        ):
            yield

    def run(self, function: Callable[..., Fields], constants: Hashable, *arrays: Any) -> Fields:
        fields: Fields = _compiled(function, constants, *arrays)
        return fields

    def iterate(self, step: Callable[[Any, State], State], state: State, times: int) -> State:
        # Under shard_map the state must start out varying over the devices that a step makes it.
        state = jax.tree.map(lambda a, b: a + jnp.zeros_like(b), state, step(0, state))
        final: State = jax.lax.fori_loop(0, times, step, state)
        return final

    def is_readable(self, array: Array) -> bool:
        return not isinstance(array, jax.core.Tracer)

    def rounded_size(self, size: int) -> int:
        return min(1 << 4 * math.ceil(size.bit_length() / 4), self.max_size)


class _JaxRows(Rows):
    def count(self, flags: Array) -> Array:
        return self.backend.indexes(jax_keys.count(flags))[..., None]

    def sort(self, x: Array) -> Array:
        return jax_keys.sort(x)

    def any(self, flags: Array) -> Array:
        return self.count(flags) > 0  # XLA would write the flags out, and compile five kernels

    def sort_with_nan(self, x: Array) -> Array:
        return jax_keys.sort(x)

    def gather(self, table: Array, positions: Array) -> Array:
        # By default JAX tests each position, to wrap it around or to fill in NaN.
        if positions.ndim == 1:
            return table.at[..., positions].get(mode="clip", wrap_negative_indices=False)
        table, positions = self.broadcast(table, positions)
        return jnp.take_along_axis(table, positions, axis=-1, mode="clip")

    def searchsorted(self, table: Array, values: Array, side: str) -> Array:
        search = jnp.vectorize(partial(jax_keys.search, side=side), signature="(n),(k)->(k)")
        return self.backend.indexes(search(table, values))


@partial(jax.jit, static_argnums=(0, 1))
def _compiled(function: Callable[..., Fields], constants: Hashable, *arrays: Any) -> Any:
    def program(*arrays: Any) -> Fields:
        # Selection works on bit patterns, so no path can offer a gradient.
        arrays = jax.lax.stop_gradient(arrays)
        return function(JaxBackend(jnp.zeros(())), constants, *arrays)

    # On a mesh with explicit axes JAX refuses to sort along a sharded one, unless it may reshard.
    for leaf in jax.tree.leaves(arrays):
        mesh = jax.typeof(leaf).sharding.mesh
        if mesh.explicit_axes:
            replicated = jax.P()  # type: ignore[no-untyped-call]
            with jax.sharding.use_abstract_mesh(mesh):
                return jax.sharding.auto_axes(program, out_sharding=replicated)(*arrays)
    return program(*arrays)


def _as_key(rng: Array) -> Array:
    if jnp.issubdtype(rng.dtype, jax.dtypes.prng_key) and rng.ndim == 0:
        return rng
    if rng.dtype == np.uint32 and rng.ndim == 1:
        return jax.random.wrap_key_data(rng)
    if jnp.issubdtype(rng.dtype, jnp.integer) and rng.ndim == 0:
        return jax.random.key(rng)
    raise TypeError(f"rng must be a single key or seed, not {rng.dtype} of shape {rng.shape}.")


def _is_compiling() -> bool:
    # Under jit even an operation on constants is traced. Under a bare vmap it is not.
    return isinstance(jax.lax.iota(np.int32, 1), jax.core.Tracer)
