"""PyTorch."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from types import SimpleNamespace
from typing import Any, cast

import numpy as np
import torch

from quantboot._backends.generic import Backend, Rows, Side
from quantboot._backends.random import Random, checked_seed, short_seed
from quantboot._types import Array, DType, Namespace


class TorchBackend(Backend):
    def __init__(self, array: torch.Tensor) -> None:
        super().__init__(array)
        self.rows = _TorchRows(self)
        # Under `torch.vmap` or `torch.func.grad` a tensor has no memory of its own to look at.
        self._is_transformed = torch._C._are_functorch_transforms_active()
        self.synchronous = self.on_cpu = self.device.type == "cpu" and not self._is_transformed
        if self._is_transformed:
            # Up to PyTorch 2.13 at least, vmap has a rule for `movedim` and none for `moveaxis`.
            functions = vars(self.xp) | {"moveaxis": torch.movedim}
            self.xp = cast(Namespace, SimpleNamespace(**functions))
        if self.on_cpu:
            self.block_size = 2**22

    def _dtypes(self) -> Sequence[str]:
        try:
            torch.empty(0, dtype=torch.float64, device=self.device)
        except (TypeError, RuntimeError):
            return ("int64",)
        return "float64", "int64"

    def asarray(self, data: torch.Tensor, name: str) -> torch.Tensor:
        if data.dtype == torch.uint64:
            raise TypeError(f"{name} is uint64, which PyTorch cannot compare. Cast it to int64.")
        if data.layout != torch.strided:
            raise TypeError(f"{name} must be a dense tensor, not {data.layout}.")
        if data.dtype in (torch.uint16, torch.uint32):
            # PyTorch 2.13 has few operators for these types.
            return data.to(torch.int64)
        return super().asarray(data.detach(), name)

    def _convert(self, values: object, dtype: DType) -> torch.Tensor:
        if isinstance(values, torch.Tensor):
            return values.to(dtype)
        # A blocking copy to a CUDA device would wait for all that is queued on it.
        on_host = torch.tensor(values, dtype=dtype, device="cpu")
        return on_host.to(self.device, non_blocking=self.device.type == "cuda")

    def to_host(self, array: torch.Tensor) -> np.ndarray:
        return np.asarray(array.numpy(force=True))

    def clip(
        self, x: torch.Tensor, least: Array | float | None = None, most: Array | float | None = None
    ) -> torch.Tensor:
        if least is not None:
            x = x.clamp(min=least)
        return x if most is None else x.clamp(max=most)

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
        return _TorchRandom(self, seed)

    def normal_cdf(self, z: torch.Tensor) -> torch.Tensor:
        return torch.special.ndtr(z)

    def normal_quantile(self, probability: torch.Tensor) -> torch.Tensor:
        return torch.special.ndtri(probability)

    @contextmanager
    def context(self) -> Iterator[None]:
        with super().context(), ExitStack() as stack:
            # Autocast would multiply matrices of probabilities in half precision.
            if torch.amp.is_autocast_available(self.device.type):
                stack.enter_context(torch.autocast(self.device.type, enabled=False))
            yield

    def is_readable(self, array: torch.Tensor) -> bool:
        return not (array.is_meta or self._is_transformed)


class _TorchRandom(Random):
    def uniform(self, shape: tuple[int, ...]) -> torch.Tensor:
        return self._draw(torch.rand, shape)

    def normal(self, shape: tuple[int, ...]) -> torch.Tensor:
        return self._draw(torch.randn, shape)

    def _draw(self, sampler: Callable[..., torch.Tensor], shape: tuple[int, ...]) -> torch.Tensor:
        dtype, device = self.backend.real, self.backend.device
        try:
            return sampler(shape, generator=self.generator, dtype=dtype, device=device)
        except RuntimeError as error:
            if "vmap" not in str(error):
                raise
            raise ValueError(
                "This call draws random numbers, which torch.vmap refuses by default. Pass the "
                "whole batch and its `axis` of observations, or give vmap randomness='same'."
            ) from None


class _TorchRows(Rows):
    # On MPS, sorts of tensors that are not contiguous have given wrong values.

    def sort(self, x: torch.Tensor) -> Array:
        return super().sort(x.contiguous())

    def argsort(self, x: torch.Tensor, stable: bool = False) -> Array:
        return super().argsort(x.contiguous(), stable)

    def searchsorted(self, table: torch.Tensor, values: torch.Tensor, side: Side) -> torch.Tensor:
        if table.ndim > 1:
            table, values = self.broadcast(table, values)
        return torch.searchsorted(table.contiguous(), values.contiguous(), side=side)
