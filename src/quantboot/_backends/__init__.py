"""One backend for each array library, imported when its first array arrives."""

import sys
from functools import wraps
from importlib import import_module
from typing import Any, cast

import array_api_compat
import numpy as np

from quantboot._backends.generic import Backend, Draws
from quantboot._backends.numpy import HOST
from quantboot._backends.tracing import Function, elementwise
from quantboot._types import Array

__all__ = [
    "HOST",
    "Backend",
    "Draws",
    "backend_for",
    "elementwise",
    "one_backend",
    "shared_backend",
    "to_host",
    "untraced",
]

# For each library's module here: how to tell its arrays, and the name of its backend.
_LIBRARIES = {
    "cupy": (array_api_compat.is_cupy_array, "CupyBackend"),
    "jax": (array_api_compat.is_jax_array, "JaxBackend"),
    "torch": (array_api_compat.is_torch_array, "TorchBackend"),
}


def backend_for(data: object) -> Backend:
    """The backend of an array. What belongs to no other array library is NumPy's."""
    if isinstance(data, np.ndarray | np.generic):
        return HOST
    for module, (owns, name) in _LIBRARIES.items():
        if owns(data):
            backend: Backend = getattr(import_module(f"{__name__}.{module}"), name)(data)
            return backend
    return Backend(cast(Array, data)) if hasattr(data, "__array_namespace__") else HOST


def shared_backend(**arrays: object) -> Backend:
    """The backend of arrays that have to be worked on together."""
    return one_backend({name: backend_for(array) for name, array in arrays.items()})


def one_backend(backends: dict[str, Backend]) -> Backend:
    """The one library and device of these named arguments. Nothing is moved to make them agree."""
    (first_name, first), *others = backends.items()
    for name, other in others:
        if other.name != first.name:
            raise TypeError(
                f"{first_name} is a {first.name} array but {name} is a {other.name} array. "
                "Convert one of them."
            )
        here, there = first.location, other.location
        if here is not None and there is not None and here != there:
            raise ValueError(
                f"{first_name} is on {here} but {name} is on {there}. Move one of them."
            )
    return first


def untraced(function: Function) -> Function:
    """Hide `function` from `torch.compile`, which would put tensors in place of our NumPy."""

    @wraps(function)
    def call(*arguments: Any, **named: Any) -> Any:
        if "torch._dynamo" not in sys.modules:
            # Then nothing is compiling, and that module is slow to import.
            return function(*arguments, **named)
        return sys.modules["torch"].compiler.disable(function)(*arguments, **named)

    return cast(Function, call)


def to_host(array: object) -> np.ndarray:
    """A NumPy copy of a result or an option, for display. Never used on the data."""
    return backend_for(array).to_host(cast(Array, array))
