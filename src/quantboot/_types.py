"""Types shared by every layer."""

from typing import Any, TypeAlias

# The array API standard has no static type that all of its libraries satisfy.
Array: TypeAlias = Any
#: The arrays of a result, by name. Inside the core each has shape ``(*batch, Q, K)``.
Fields: TypeAlias = dict[str, Array]
