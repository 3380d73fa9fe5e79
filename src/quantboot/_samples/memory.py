"""Values that are ordered where they lie: the general answer."""

import math

from quantboot._backends import Backend
from quantboot._samples.base import Access, Sample, either, settled
from quantboot._types import Array


class InMemory(Sample):
    def __init__(
        self, access: Access, x: Array, masked: Array | None = None, nan: Array | None = None
    ) -> None:
        """Values that are ``masked`` are left out, and those marked ``nan`` count as NaN."""
        self.backend = backend = access.backend
        self.size = self.capacity = x.shape[-1]
        self.values, masked, nan = cleaned(access, x, masked, nan)
        #: Which values do not count towards the size.
        self.left_out = either(masked, nan) if access.omit else masked
        if nan is not None:
            self.has_nan = backend.xp.any(nan, axis=-1)[..., None, None]
        if self.left_out is not None:
            self.size = settled(backend, x.shape[-1] - backend.count(self.left_out))

    def take(self, ranks: Array, span: int) -> Array:
        return self.backend.order_statistics(self.values, ranks, span)


def cleaned(
    access: Access, x: Array, masked: Array | None = None, nan: Array | None = None
) -> tuple[Array, Array | None, Array | None]:
    """Values in which the missing sort last, which are masked, and which others are NaN."""
    backend, xp = access.backend, access.backend.xp
    x, own_mask = backend.unmask(x)
    x = backend.decode(x, access.unit)
    masked = _unless_clear(backend, either(masked, own_mask))
    nan = either(nan, backend.nans(x))
    nan = _unless_clear(backend, nan if masked is None or nan is None else nan & ~masked)
    if (missing := either(masked, nan)) is not None:
        # Where a sort puts NaN depends on the library, and in some on its sign.
        greatest = math.inf if backend.is_float(x) else xp.iinfo(x.dtype).max
        x = xp.where(missing, xp.full((), greatest, dtype=x.dtype, device=backend.device), x)
    return x, masked, nan


def _unless_clear(backend: Backend, flags: Array | None) -> Array | None:
    return None if flags is None or backend.is_clear(flags) else flags
