"""The adapter for any library that follows the array API standard, and the base of the others.

Every method here has a working default. An adapter overrides what its library does better.
"""

import math
from collections.abc import Callable, Hashable, Sequence
from contextlib import AbstractContextManager
from numbers import Integral
from typing import Any, NamedTuple, TypeVar

import array_api_compat
import numpy as np

from quantboot._types import Array

State = TypeVar("State")
Fields = dict[str, Array]


class Random(NamedTuple):
    """All that is asked of a generator. Native binomial samplers fail at large sizes."""

    normal: Callable[[tuple[int, ...]], Array]
    uniform: Callable[[tuple[int, ...]], Array]


class Chances(NamedTuple):
    """Probabilities to put through an inverse CDF, and their normal quantiles on demand."""

    probability: Array
    z: Callable[[], Array]


def checked_seed(rng: object, accepted: str) -> int | None:
    """``rng`` as a seed, where it is not one of the backend's ``accepted`` generators."""
    if rng is None:
        return None
    if isinstance(rng, bool) or not isinstance(rng, Integral):
        kind = f"{type(rng).__module__.partition('.')[0]}.{type(rng).__name__}"
        kind = kind.removeprefix("builtins.")
        raise TypeError(f"rng must be None, an int or {accepted} for this data, not {kind}.")
    if int(rng) < 0:
        raise ValueError(f"rng must not be negative, but is {rng}.")
    return int(rng)


def short_seed(seed: int | None) -> int:
    """A seed for libraries that would drop all but its low bits, or have no entropy source."""
    if seed is not None and seed < 2**31:
        return seed
    return int(np.random.SeedSequence(seed).generate_state(1)[0] >> 1)


class Backend:
    """An array library and one of its devices."""

    #: Whether a value can be read without waiting for a device.
    synchronous = False
    #: Whether the arrays live in host memory, so that reading one waits for no accelerator.
    on_cpu = False
    #: How many values of a batch to work on at a time.
    block_size: float = 2**24

    def __init__(self, array: Array) -> None:
        self.xp: Any = array_api_compat.array_namespace(array)
        self.name: str = type(array).__module__.partition(".")[0]
        self.device: Any = array_api_compat.device(array)
        dtypes = self.dtypes()
        self.real: Any = self.xp.float64 if "float64" in dtypes else self.xp.float32
        self.index: Any = self.xp.int64 if "int64" in dtypes else self.xp.int32
        self.max_size = int(self.xp.iinfo(self.index).max)

    def dtypes(self) -> Sequence[str]:
        return list(self.xp.__array_namespace_info__().dtypes(device=self.device))

    def location(self) -> Any:
        """Where the array lives, or None if that is not decided yet."""
        return self.device

    # Random numbers

    def seed(self, rng: object) -> Any:
        """Check ``rng`` and turn it into what `random` takes."""
        if isinstance(rng, np.random.Generator | np.random.BitGenerator | np.random.SeedSequence):
            return np.random.default_rng(rng)
        return np.random.default_rng(checked_seed(rng, "a numpy.random.Generator"))

    def random(self, seed: Any) -> Random:
        # The standard has no generator. These numbers do not depend on the data, so they can
        # be made on the host.
        return Random(
            lambda shape: self.reals(seed.standard_normal(shape)),
            lambda shape: self.reals(seed.random(shape)),
        )

    def chances(self, random: Random, count: int) -> Chances:
        z = random.normal((count,))
        return Chances(self.normal_cdf(z), lambda: z)

    def normal_cdf(self, z: Array) -> Array:
        # The standard has no erf. This series has terms of one sign, so it does not cancel.
        z = self.clip(z, -8.0, 8.0)
        term = total = z
        for odd in range(3, 240, 2):
            term = term * (z * z / odd)
            total = total + term
        return 0.5 + total * self.xp.exp(-z * z / 2) / math.sqrt(2 * math.pi)

    # Running and reading

    def context(self) -> AbstractContextManager[Any]:
        """Entered around all work. NaN and infinity are handled where they arise."""
        return np.errstate(all="ignore")

    def run(self, function: Callable[..., Fields], constants: Hashable, *arrays: Any) -> Fields:
        return function(self, constants, *arrays)

    def iterate(self, step: Callable[[Any, State], State], state: State, times: int) -> State:
        for count in range(times):
            state = step(count, state)
        return state

    def join(self, work: Callable[[slice], Fields], parts: Sequence[slice], axis: int) -> Fields:
        """Work through the parts of a batch, and join what comes of them along ``axis``."""
        done = [work(part) for part in parts]
        return {name: self.xp.concat([each[name] for each in done], axis=axis) for name in done[0]}

    def is_readable(self, array: Array) -> bool:
        """Whether the array has values, which a traced one does not."""
        return True

    def is_clear(self, flags: Array) -> bool:
        """Whether it is known, without waiting, that no flag is set."""
        return self.synchronous and not self.xp.any(flags)

    def to_host(self, array: Array) -> np.ndarray[Any, Any]:
        flat = self.xp.reshape(array, (-1,))
        kind = bool if array.dtype == self.xp.bool else float
        return np.reshape([kind(flat[at]) for at in range(flat.shape[0])], array.shape)

    def size_class(self, size: int) -> int:
        """A bound on ``size``, to fix shapes by. A compiling backend rounds it up."""
        return size

    # Making arrays

    def reals(self, values: Any) -> Array:
        return self.xp.asarray(values, dtype=self.real, device=self.device)

    def indexes(self, values: Any) -> Array:
        return self.xp.asarray(values, dtype=self.index, device=self.device)

    def arange(self, start: int, stop: int) -> Array:
        return self.xp.arange(start, stop, dtype=self.index, device=self.device)

    def to_real(self, array: Array) -> Array:
        return self.xp.astype(array, self.real, copy=False)

    def to_index(self, array: Array) -> Array:
        return self.xp.astype(array, self.index, copy=False)

    # The caller's data

    def adopt(self, data: Any, name: str) -> Array:
        """The caller's data as an array of real numbers, without a copy."""
        if not self.xp.isdtype(data.dtype, ("bool", "integral", "real floating")):
            raise TypeError(f"{name} must hold real numbers, not {data.dtype}.")
        return data

    def unmask(self, x: Array) -> tuple[Array, Array | None]:
        """The values, and which of them to leave out."""
        return x, None

    def unit(self, x: Array) -> Any:
        """The dtype of durations, which `decode` turns into numbers, or None for numbers."""
        return None

    def flatten(self, x: Array) -> Array:
        """All values on one axis, in any order."""
        return self.xp.reshape(x, (-1,))

    def decode(self, x: Array, unit: Any = None) -> Array:
        """The same numbers in a dtype that can be sorted and subtracted."""
        xp = self.xp
        if x.dtype == xp.bool:
            return xp.astype(x, xp.int8)
        if self.is_float(x) and xp.finfo(x.dtype).bits < 32:
            return xp.astype(x, xp.float32)
        return x

    def is_float(self, x: Array) -> bool:
        return bool(self.xp.isdtype(x.dtype, "real floating"))

    # Kernels. Each works along the last axis and broadcasts the others.

    def clip(self, x: Array, least: Any = None, most: Any = None) -> Array:
        # The compatibility layer's clip is slow, and waits for the device.
        if least is not None:
            x = self.xp.maximum(x, least)
        return x if most is None else self.xp.minimum(x, most)

    def count(self, flags: Array) -> Array:
        ones = self.xp.astype(flags, self.xp.int8)
        return self.xp.sum(ones, axis=-1, dtype=self.index, keepdims=True)

    def nans(self, x: Array) -> Array | None:
        """Which values are NaN, or None if it is known without waiting that none is."""
        if not self.is_float(x):
            return None
        flags = self.xp.isnan(x)
        return None if self.is_clear(flags) else flags

    def sum_of_squares(self, x: Array) -> Array:
        return self.xp.sum(x * x, axis=-1, keepdims=True)

    def sort(self, x: Array) -> Array:
        """Sort values that hold no NaN."""
        return self.xp.sort(x, axis=-1, stable=False)

    def select(self, x: Array, ranks: Array, span: int) -> Array | None:
        """What `at_ranks` of the sorted ``x`` gives, or None where sorting is as fast.

        No row of ``ranks`` covers more than ``span`` consecutive ranks.
        """
        return None

    def order_statistics(self, x: Array, ranks: Array, span: int) -> Array:
        selected = self.select(x, ranks, span)
        return self.at_ranks(self.sort(x), ranks) if selected is None else selected

    def at_ranks(self, ordered: Array, ranks: Array) -> Array:
        """Read ``(*batch, N)`` at 1-based ranks of shape ``(Q, K)`` or ``(*batch, Q, K)``."""
        *batch, rows, width = ranks.shape
        values = self.gather(ordered, self.xp.reshape(ranks - 1, (*batch, rows * width)))
        return self.xp.reshape(values, (*values.shape[:-1], rows, width))

    def gather(self, table: Array, positions: Array) -> Array:
        if positions.ndim == 1:
            return self.xp.take(table, positions, axis=table.ndim - 1)
        return self.xp.take_along_axis(*self.broadcast_rows(table, positions), axis=-1)

    def broadcast_rows(self, *arrays: Array) -> list[Array]:
        rows = np.broadcast_shapes(*(array.shape[:-1] for array in arrays))
        return [self.xp.broadcast_to(array, (*rows, array.shape[-1])) for array in arrays]

    def inverse_cdf(self, cdf: Array, probability: Array) -> Array:
        """The first places at which a CDF that ends at 1 exceeds probabilities below 1."""
        return self.searchsorted(cdf, probability, "right")

    def searchsorted(self, table: Array, values: Array, side: str) -> Array:
        xp = self.xp
        if table.ndim == 1:
            return self.to_index(xp.searchsorted(table, values, side=side))
        table, values = self.broadcast_rows(table, values)
        width = table.shape[-1]
        found = xp.zeros_like(values, dtype=self.index)
        for bit in reversed(range(width.bit_length())):
            further = found + self.clip(width - found, most=1 << bit)
            probe = self.gather(table, further - 1)
            found = xp.where(probe < values if side == "left" else probe <= values, further, found)
        return found

    # Clusters

    def cluster_codes(self, ids: Any) -> tuple[Array, Array | None]:
        """The caller's cluster ids as integers, and which of them are missing."""
        if not self.xp.isdtype(ids.dtype, "integral"):
            raise TypeError(f"ids must be integer codes on {self.name}, not {ids.dtype}.")
        return ids, None

    def cluster_sums(self, codes: Array, terms: Sequence[Array]) -> list[Array]:
        """Each integer term summed within clusters, in slots that are otherwise zero."""
        xp = self.xp
        order = xp.argsort(codes, axis=-1, stable=False)
        codes = self.gather(codes, order)
        starts = self.searchsorted(codes, codes, "left")
        is_last = self.searchsorted(codes, codes, "right") == self.arange(1, codes.shape[-1] + 1)
        sums = []
        for term in terms:
            ordered = self.to_index(self.gather(term, order))
            running = xp.cumulative_sum(ordered, axis=-1, dtype=self.index, include_initial=True)
            sums.append(xp.where(is_last, running[..., 1:] - self.gather(running, starts), 0))
        return sums
