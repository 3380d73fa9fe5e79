"""Cluster ids, as integer codes from zero up."""

from typing import Any

import numpy as np

from quantboot._compiled import compiled, kernel_path
from quantboot._samples.containers import read_container
from quantboot._samples.missing import WithNulls, is_null, masked_like
from quantboot._types import Array

_BLOCK = 2**22  # ids at a time, so that Ctrl-C is heard
_FIRST_TABLE_SIZE = 2**10


def as_labels(ids: Any) -> WithNulls:
    """Ids as an array of any dtype, and which of them are null."""
    labels, nulls = read_container(ids, "ids")
    if not labels.ndim:
        raise TypeError(f"ids must be an array or a sequence, not {type(ids).__name__}.")
    return labels, nulls


def cluster_codes(ids: Any) -> WithNulls:
    """Ids as integers from zero up, masked where they were, and which of them are null."""
    labels, nulls = as_labels(ids)
    flat = np.ma.getdata(labels).ravel()
    if flat.dtype.kind in "OSUT":
        seen: dict[object, int] = {}
        try:
            codes = np.fromiter((seen.setdefault(x, len(seen)) for x in flat.tolist()), np.int64)
        except TypeError as error:
            raise TypeError(f"ids must be integers or strings: {error}.") from None
        unknown = np.array([is_null(label) for label in seen], bool)[codes]
    else:
        codes = numeric_codes(flat)
        unknown = np.zeros(flat.shape, bool) if flat.dtype.kind in "iu" else flat != flat
    unknown = unknown.reshape(labels.shape)
    if nulls is not None:
        unknown = unknown | nulls
    return masked_like(labels, codes), unknown if unknown.any() else None


def numeric_codes(ids: Array) -> Array:
    """An int64 for each of some 1-D ids, which two share exactly when their ids are equal.

    Codes are below twice the number of ids, and may have gaps. They may be the ids themselves.
    """
    if ids.dtype.kind in "iu" and ids.size:
        least, greatest = int(ids.min()), int(ids.max())
        if 0 <= 2 * least <= greatest < 2 * ids.size:
            return ids.astype(np.int64, copy=False)
        if greatest - least < 2 * ids.size:
            return np.subtract(ids, ids.dtype.type(least), dtype=np.int64, casting="unsafe")
        if kernel_path() != "numpy":
            return _by_hashing(np.ascontiguousarray(ids, f"{ids.dtype.kind}8"))
    return np.unique(ids, return_inverse=True)[1]


def _by_hashing(ids: Array) -> Array:
    """Number 64-bit ids in their order of appearance. The table holds whole ids, so it is exact."""
    codes = np.empty(ids.size, np.int64)
    # Each row holds an id and its code plus one, or zeros.
    table, start, n_distinct = np.zeros((_FIRST_TABLE_SIZE, 2), np.uint64), 0, 0
    while start < ids.size:
        if n_distinct == len(table) // 2:
            used = table.compress(table[:, 1] > 0, axis=0)
            seen = np.empty(n_distinct, np.uint64)
            seen[used[:, 1] - 1] = used[:, 0]
            table = np.zeros((4 * len(table), 2), np.uint64)
            compiled.number_ids(seen, np.empty(n_distinct, np.int64), table, 0)
        part = slice(start, start + _BLOCK)
        done, n_distinct = compiled.number_ids(ids[part], codes[part], table, n_distinct)
        start += done
    return codes
