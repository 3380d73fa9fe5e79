"""Which ranks a call reads from a sample of a given size."""

from collections.abc import Callable
from functools import lru_cache
from typing import NamedTuple

from quantboot._backends import HOST, Backend
from quantboot._backends.generic import Random
from quantboot._ranks import bounds
from quantboot._ranks.draws import SAMPLERS
from quantboot._ranks.levels import Levels
from quantboot._ranks.tables import TABLES, Table
from quantboot._types import Array


class Ranks(NamedTuple):
    ranks: Array
    #: Their probabilities, where they are a whole law and not draws from it.
    pmf: Array | None = None
    #: Whether the first half are lower neighbours, to be interpolated with the second.
    paired: bool = False


#: Maps a size, which is an int where it is known on the host, and its capacity to ranks.
Plan = Callable[[Array | int, int], Ranks]


def size_array(backend: Backend, n: Array | int) -> Array:
    return backend.indexes([[n]]) if isinstance(n, int) else n


def draws(levels: Levels, method: str, random: Random, count: int, joint: bool) -> Plan:
    sample = SAMPLERS[method](levels, random, count, joint)
    return _remembering(
        lambda n, capacity: Ranks(
            sample(size_array(levels.backend, n), capacity), paired=method == "multinomial"
        )
    )


def whole_law(levels: Levels, method: str) -> Plan:
    backend = levels.backend

    def plan(n: Array | int, capacity: int) -> Ranks:
        if not isinstance(n, int):
            least = int(backend.xp.min(n)) if backend.synchronous else 1
            return Ranks(*TABLES[method](levels, n, capacity, least))
        table = host_table(n, levels.values, method)
        return Ranks(backend.indexes(table.ranks), backend.reals(table.pmf))

    return _remembering(plan)


def interval_ends(levels: Levels, method: str, tail: float) -> Plan:
    def ends(levels: Levels, n: Array | int, capacity: int) -> Array:
        if method == "order-statistic":
            return bounds.order_statistic(levels, size_array(levels.backend, n), capacity, tail)
        law = whole_law(levels, method)(n, capacity)
        return bounds.corollary(levels.backend, Table(law.ranks, law.pmf), tail)

    def plan(n: Array | int, capacity: int) -> Ranks:
        if isinstance(n, int):  # the host has float64 even where the device does not
            return Ranks(levels.backend.indexes(ends(Levels(HOST, levels.values), n, n)))
        return Ranks(ends(levels, n, capacity))

    return _remembering(plan)


def host_table(n: int, q: tuple[float, ...], method: str) -> Table:
    # Worth keeping when it is dear to make and small to hold.
    build = _kept_table if method == "poisson" and n * len(q) ** 2 <= 10**9 else _table
    return build(n, q, method)


def _table(n: int, q: tuple[float, ...], method: str) -> Table:
    with HOST.context():
        return TABLES[method](Levels(HOST, q), size_array(HOST, n), n, n)


_kept_table = lru_cache(maxsize=8)(_table)


def _remembering(plan: Plan) -> Plan:
    """The blocks of a batch, which mostly have one size, share the work."""
    for_known_size = lru_cache(maxsize=1)(plan)
    return lambda n, capacity: for_known_size(n, n) if isinstance(n, int) else plan(n, capacity)
