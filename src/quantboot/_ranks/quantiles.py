"""The requested quantiles, and their exact products with sample sizes."""

import math
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Self

import numpy as np

from quantboot._backends import HOST, Backend, elementwise
from quantboot._settings import as_written
from quantboot._types import Array


@dataclass(frozen=True)
class Quantiles:
    """Columns of shape ``(Q, 1)`` on a backend. Each q is numerator / denominator + residue.

    For a single q and a known n they are Python numbers, on which the same arithmetic is quicker.
    """

    backend: Backend
    q: Array
    complement: Array  # 1 - q
    numerator: Array
    denominator: Array
    residue: Array | None  # None where all are zero, as for any q with few digits
    #: The greatest q * (1 - q), which is the variance that one value adds to a rank.
    max_variance: float

    @elementwise
    def times(self, n: Array | int, plus: int = 0) -> tuple[Array, Array]:
        """The whole and fractional parts of ``q * (n + plus)``.

        float32 cannot hold a rank above 2**24, so the whole part never passes through a float.
        """
        backend, numerator, denominator = self.backend, self.numerator, self.denominator
        rest = numerator * (n % denominator + plus)
        whole = numerator * (n // denominator) + rest // denominator
        fraction = backend.reals(rest % denominator) / backend.reals(denominator)
        if self.residue is None:
            return whole, fraction
        fraction = fraction + self.residue * (backend.reals(n) + plus)
        carry = fraction // 1
        return whole + backend.indexes(carry), fraction - carry

    def mirrored(self) -> Self:
        """The quantiles 1 - q."""
        return replace(
            self,
            q=self.complement,
            complement=self.q,
            numerator=self.denominator - self.numerator,
            residue=None if self.residue is None else -self.residue,
        )


def quantiles_for(backend: Backend, q: tuple[float, ...], n: Array | int) -> Quantiles:
    """The quantiles where the arithmetic on `n` is to be done: on the host if it knows `n`."""
    if isinstance(n, int) and len(q) == 1:
        return _as_numbers(q)
    if isinstance(n, int) or backend is HOST:
        return _on_host(q, HOST.max_size)
    host = _on_host(q, backend.max_size)
    return Quantiles(
        backend,
        backend.reals(host.q),
        backend.reals(host.complement),
        backend.indexes(host.numerator),
        backend.indexes(host.denominator),
        None if host.residue is None else backend.reals(host.residue),
        host.max_variance,
    )


@lru_cache(maxsize=64)
def _as_numbers(q: tuple[float]) -> Quantiles:
    host = _on_host(q, HOST.max_size)
    columns = {name: x.item() for name, x in vars(host).items() if isinstance(x, np.ndarray)}
    return replace(host, **columns)


@lru_cache(maxsize=64)
def _on_host(q: tuple[float, ...], max_size: int) -> Quantiles:
    rows = []
    for value in q:
        exact = as_written(value)
        # The square of the denominator has to fit in an index.
        ratio = exact.limit_denominator(math.isqrt(max_size))
        if float(ratio) == value:
            exact = ratio
        rows.append((value, float(1 - exact), *ratio.as_integer_ratio(), float(exact - ratio)))
    values, complement, numerator, denominator, residue = (
        np.array(column)[:, None] for column in zip(*rows, strict=True)
    )
    max_variance = float(np.max(values * complement))
    residue_if_any = residue if residue.any() else None
    return Quantiles(HOST, values, complement, numerator, denominator, residue_if_any, max_variance)


def estimate_ranks(backend: Backend, q: tuple[float, ...], n: Array | int) -> tuple[Array, Array]:
    """The two ranks between which ``numpy.quantile`` interpolates, and the weight of the upper."""
    quantiles = quantiles_for(backend, q, n)
    planner = quantiles.backend
    if backend.real == backend.xp.float64:
        below, weight = _position_as_in_numpy(quantiles, n)
    else:
        below, weight = quantiles.times(n - 1)
    ranks = planner.clip(below + planner.indexes([[1, 2]]), most=n)
    weight = [[weight]] if isinstance(weight, float) else weight
    return backend.indexes(ranks), backend.reals(weight)


@elementwise
def _position_as_in_numpy(quantiles: Quantiles, n: Array | int) -> tuple[Array, Array]:
    """``quantiles.times(n - 1)`` with NumPy's rounding, so that estimates agree to the last bit."""
    backend, xp = quantiles.backend, quantiles.backend.xp
    position = quantiles.q * backend.reals(n - 1)
    whole = position // 1
    below, weight = backend.indexes(whole), position - whole
    too_large = n >= 2**50
    if backend.known_all_false(too_large):
        return below, weight
    exact_below, exact_weight = quantiles.times(n - 1)
    return xp.where(too_large, exact_below, below), xp.where(too_large, exact_weight, weight)
