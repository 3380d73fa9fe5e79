"""Run an `elementwise` function as one of CuPy's elementwise kernels."""

from collections.abc import Callable, Sequence
from dataclasses import is_dataclass
from functools import cache
from typing import Any, NamedTuple

import cupy
import numpy as np

from quantboot._backends.cuda_source import PREAMBLE, KernelWriter, Symbol, code_of
from quantboot._backends.generic import Backend
from quantboot._types import Array

#: The positional arguments of a function, and the names and values of its others.
Call = tuple[tuple[Any, ...], tuple[tuple[str, Any], ...]]


class Kernel(NamedTuple):
    launch: Any
    #: For each input, whether it is read by rows.
    is_table: list[bool]
    #: The dtype of each output.
    dtypes: list[Any]
    #: The kind of tuple that the function returns, or None for a single array.
    returns: Any


def run_as_kernel(function: Callable[..., Any], call: Call) -> Any:
    inputs: list[Any] = []
    kernel = _kernel(function, take_apart(call, inputs))
    shapes = [
        (*x.shape[:-1], 1) if is_table else getattr(x, "shape", ())
        for x, is_table in zip(inputs, kernel.is_table, strict=True)
    ]
    shape = np.broadcast_shapes(*shapes)
    for at, x in enumerate(inputs):
        if kernel.is_table[at]:
            inputs[at] = cupy.asarray(x)[(None,) * (len(shape) - x.ndim)]
        elif isinstance(x, np.ndarray):  # one number travels with the launch
            inputs[at] = x.flat[0] if x.size == 1 else cupy.asarray(x)
    outputs = tuple(cupy.empty(shape, dtype) for dtype in kernel.dtypes)
    kernel.launch(*inputs, *outputs)
    return outputs[0] if kernel.returns is None else _made(kernel.returns, outputs)


def take_apart(x: Any, inputs: list[Any]) -> tuple[Any, ...]:
    """Append the arrays and numbers in `x` to `inputs`, and return the rest as a hashable form.

    Numbers are inputs too, so that a new size or level compiles nothing.
    """
    if isinstance(x, cupy.ndarray | np.ndarray | np.generic):
        inputs.append(x)
        return "array", x.dtype
    if type(x) in (int, float):
        inputs.append(x)
        return "number", type(x)
    if isinstance(x, Backend):
        return "backend", None
    if isinstance(x, tuple):
        return "tuple", type(x), *[take_apart(part, inputs) for part in x]
    if is_dataclass(x):
        return "dataclass", type(x), *[take_apart(part, inputs) for part in vars(x).values()]
    return "constant", x


def put_together(form: tuple[Any, ...], backend: Backend, next_input: Callable[[Any], Any]) -> Any:
    """Undo `take_apart`, with another backend, and with ``next_input(kind)`` for each input."""
    what, detail, *forms = form
    if what in ("array", "number"):
        return next_input(detail)
    if what in ("backend", "constant"):
        return backend if what == "backend" else detail
    return _made(detail, [put_together(part, backend, next_input) for part in forms])


def _made(kind: Any, parts: Sequence[Any]) -> Any:
    return tuple(parts) if kind is tuple else kind(*parts)


def run_in_steps(function: Callable[..., Any], call: Call, plain: Backend) -> Array:
    """The kernel's twin: the same function, on a backend that fuses nothing."""
    inputs: list[Any] = []
    form = take_apart(call, inputs)
    inputs = [cupy.asarray(x) if isinstance(x, np.ndarray) else x for x in inputs]
    arguments, named = put_together(form, plain, lambda _: inputs.pop(0))
    return function(*arguments, **dict(named))


@cache
def _kernel(function: Callable[..., Any], form: tuple[Any, ...]) -> Kernel:
    writer = KernelWriter()
    arguments, named = put_together(form, writer, writer.input)
    returned = function(*arguments, **dict(named))
    results: tuple[Symbol, ...] = returned if isinstance(returned, tuple) else (returned,)
    is_table = [x.name in writer.tables for x in writer.inputs]
    stores = [f"out{at} = {code_of(x, x.dtype)};" for at, x in enumerate(results)]
    launch = cupy.ElementwiseKernel(
        ", ".join(f"{'raw ' * (x.name in writer.tables)}{x.dtype} {x.name}" for x in writer.inputs),
        ", ".join(f"{x.dtype} out{at}" for at, x in enumerate(results)),
        "\n".join(writer.lines + stores),
        "quantboot_" + function.__name__.strip("_"),
        preamble=PREAMBLE,
        reduce_dims=not writer.tables,  # a table finds its row by the element's index on each axis
    )
    returns = type(returned) if isinstance(returned, tuple) else None
    return Kernel(launch, is_table, [x.dtype for x in results], returns)
