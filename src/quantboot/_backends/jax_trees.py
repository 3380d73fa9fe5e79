"""Importing this makes samples and results JAX pytrees, which `jax.export` can serialise."""

import json
from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any

import jax
from jax import export

from quantboot._backends.records import Record
from quantboot._settings import Settings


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


def _to_json(constants: Sequence[Any]) -> bytes:
    return json.dumps([x._asdict() if isinstance(x, Settings) else x for x in constants]).encode()


def _from_json(text: bytes) -> tuple[Any, ...]:
    def settings(fields: dict[str, Any]) -> Settings:
        return Settings(**fields)._replace(q=tuple(fields["q"]))

    return tuple(json.loads(text, object_hook=settings))


for _kind in _records(Record):
    jax.tree_util.register_pytree_with_keys(_kind, _flatten, partial(_unflatten, _kind))
    export.register_pytree_node_serialization(
        _kind,
        serialized_name=f"quantboot.{_kind.__name__}",
        serialize_auxdata=_to_json,
        deserialize_auxdata=_from_json,
    )
    for _tuple in _kind._named_tuples:
        export.register_namedtuple_serialization(
            _tuple, serialized_name=f"quantboot.{_tuple.__name__}"
        )
