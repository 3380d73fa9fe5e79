"""PyTorch."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch

from quantboot._backends.generic import Backend, Random, checked_seed, short_seed
from quantboot._backends.numpy import HOST
from quantboot._types import Array


class Adapter(Backend):
    def __init__(self, array: Array) -> None:
        super().__init__(array)
        self.synchronous = self.on_cpu = self.device.type == "cpu"
        if self.on_cpu:
            self.block_size = 2**22

    def dtypes(self) -> Sequence[str]:
        try:
            torch.empty(0, dtype=torch.float64, device=self.device)
        except (TypeError, RuntimeError):
            return ("int64",)
        return "float64", "int64"

    def seed(self, rng: object) -> Any:
        # The meta device has no generator of its own.
        device = torch.device("cpu") if self.device.type == "meta" else self.device
        if not isinstance(rng, torch.Generator):
            seed = short_seed(checked_seed(rng, "a torch.Generator"))
            return torch.Generator(device).manual_seed(seed)
        if rng.device.type != device.type:
            raise ValueError(f"rng is on {rng.device}, but the data is on {self.device}.")
        return rng

    def random(self, seed: Any) -> Random:
        options = {"generator": seed, "dtype": self.real, "device": self.device}
        return Random(
            lambda shape: torch.randn(shape, **options), lambda shape: torch.rand(shape, **options)
        )

    def normal_cdf(self, z: Array) -> Array:
        return torch.special.ndtr(z)

    def is_readable(self, array: Array) -> bool:
        return not array.is_meta

    def to_host(self, array: Array) -> np.ndarray[Any, Any]:
        return np.asarray(array.numpy(force=True))

    def reals(self, values: Any) -> Array:
        return self._upload(values, self.real)

    def indexes(self, values: Any) -> Array:
        return self._upload(values, self.index)

    def _upload(self, values: Any, dtype: Any) -> Array:
        # A blocking copy to a CUDA device would wait for all that is queued on it.
        on_host = torch.tensor(values, dtype=dtype, device="cpu")
        return on_host.to(self.device, non_blocking=self.device.type == "cuda")

    def adopt(self, data: Any, name: str) -> Array:
        if data.dtype == torch.uint64:
            raise TypeError(f"{name} is uint64, which PyTorch cannot compare. Cast it to int64.")
        if data.layout != torch.strided:
            raise TypeError(f"{name} must be a dense tensor, not {data.layout}.")
        if data.dtype in (torch.uint16, torch.uint32):  # these have few operators
            return data.to(torch.int64)
        return super().adopt(data.detach(), name)

    def clip(self, x: Array, least: Any = None, most: Any = None) -> Array:
        if least is not None:
            x = x.clamp(min=least)
        return x if most is None else x.clamp(max=most)

    def select(self, x: Array, ranks: Array, span: int) -> Array | None:
        if not self.on_cpu:
            return None
        # NumPy can view the same memory, and selects far faster than PyTorch sorts.
        selected = HOST.select(self.to_host(x), self.to_host(ranks), span)
        return None if selected is None else torch.from_numpy(selected)

    def searchsorted(self, table: Array, values: Array, side: str) -> Array:
        if table.ndim > 1:
            table, values = self.broadcast_rows(table, values)
        return torch.searchsorted(table.contiguous(), values.contiguous(), side=side)

    def cluster_codes(self, ids: Any) -> tuple[Array, Array | None]:
        codes, missing = super().cluster_codes(ids)
        return (codes if codes.dtype.is_signed else codes.to(torch.int64)), missing
