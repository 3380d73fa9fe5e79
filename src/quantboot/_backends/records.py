"""Objects that a tracing backend can take apart into arrays and put together again."""

import sys
from importlib import import_module
from typing import Any, ClassVar, Self

# Each tracing library, and the module whose import teaches it these types.
_TRACERS = {"jax": "quantboot._backends.jax"}


class Record:
    #: The attributes that hold arrays, and those that a compiled program is specialised on.
    _arrays: ClassVar[tuple[str, ...]] = ()
    _constants: ClassVar[tuple[str, ...]] = ()
    #: The named tuples among its arrays, which a serialiser must know too.
    _named_tuples: ClassVar[tuple[type, ...]] = ()
    #: Whether it was put together again, after which its axes may have moved, as under `vmap`.
    _rebuilt = False

    def __new__(cls, *args: Any, **kwargs: Any) -> Self:
        register_records()  # unpickling comes this way too
        return super().__new__(cls)


def register_records() -> None:
    """Teach the records to each tracing library that the caller has imported."""
    for library, module in _TRACERS.items():
        if module not in sys.modules and sys.modules.get(library):
            import_module(module)
