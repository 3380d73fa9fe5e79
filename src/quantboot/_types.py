"""Types shared by every layer."""

from typing import Any, ClassVar, TypeAlias

# The array API standard has no static type that all of its libraries satisfy.
Array: TypeAlias = Any


class Record:
    """An object that a tracing backend can take apart into arrays and put together again."""

    _arrays: ClassVar[tuple[str, ...]] = ()
    _constants: ClassVar[tuple[str, ...]] = ()
