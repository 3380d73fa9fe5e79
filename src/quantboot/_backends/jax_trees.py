"""Importing this makes samples and results JAX pytrees."""

from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any

import jax

from quantboot._backends.records import Record


def _records(base: type[Record]) -> Iterator[type[Record]]:
    for record in base.__subclasses__():
        yield record
        yield from _records(record)


def _flatten(record: Record) -> tuple[list[tuple[Any, Any]], tuple[Any, ...]]:
    arrays = [(jax.tree_util.GetAttrKey(name), getattr(record, name)) for name in record._arrays]
    return arrays, tuple(getattr(record, name) for name in record._constants)


def _unflatten(kind: type[Record], constants: Sequence[Any], arrays: Any) -> Record:
    # JAX fills trees with placeholders, which a constructor's checks would reject.
    record = object.__new__(kind)
    vars(record).update(zip(kind._arrays + kind._constants, (*arrays, *constants), strict=True))
    vars(record)["_rebuilt"] = True
    return record


for _kind in _records(Record):
    jax.tree_util.register_pytree_with_keys(_kind, _flatten, partial(_unflatten, _kind))
