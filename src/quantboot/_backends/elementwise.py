"""Mark a function whose steps a backend may run as a single kernel."""

from collections.abc import Callable
from functools import wraps
from typing import Any, TypeVar, cast

Function = TypeVar("Function", bound=Callable[..., Any])


def elementwise(function: Function) -> Function:
    """On CuPy, where each step would be a launch, run `function` as one. Elsewhere, just call it.

    Its first argument is a backend, or has one as `backend`. The others are arrays, numbers, flags,
    and tuples or dataclasses of those. It returns an array or a tuple of arrays, each of which may
    come back broadcast against all the arguments.

    It may use operators, elementwise functions, and `rows.gather` or `rows.searchsorted` in a table
    that is an argument. It may not slice, reduce, look at a shape or branch on a number.
    """

    @wraps(function)
    def call(first: Any, *others: Any, **named: Any) -> Any:
        backend = getattr(first, "backend", first)
        if backend.fuses:
            return backend.run_fused(function, (first, *others), named)
        return function(first, *others, **named)

    return cast(Function, call)
