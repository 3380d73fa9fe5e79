"""Ids and other labels, as integer codes from zero up."""

from collections.abc import Sequence
from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

from quantboot._backends.numpy import compiled, kernel_path
from quantboot._sources.containers import WithNulls, is_null, masked_like, read_container

#: A number from 1 for each row's label, or 0 where it has none, and a bound that all lie below.
Codes: TypeAlias = tuple[NDArray[np.integer], int]

_BLOCK = 2**22  # This many ids are numbered at a time, so that Ctrl-C is heard.
_ROWS_A_STEP = 2**16
_FIRST_TABLE_SIZE = 2**10
_FEW_TO_SORT = 2**18  # This many keys fit in the cache, where sorting is quicker than hashing.


def as_labels(ids: object, name: str = "ids") -> WithNulls:
    """Ids as an array of any dtype, and which of them are null."""
    labels, nulls = read_container(ids, name)
    if not labels.ndim:
        raise TypeError(f"{name} must be an array or a sequence, not {type(ids).__name__}.")
    return labels, nulls


def id_codes(ids: object, name: str = "ids") -> WithNulls:
    """Ids as integers from zero up, masked where they were, and which of them are null."""
    labels, nulls = as_labels(ids, name)
    flat = np.ma.getdata(labels).ravel()
    if flat.dtype.kind in "OSUT":
        seen: dict[object, int] = {}
        try:
            codes = np.fromiter((seen.setdefault(x, len(seen)) for x in flat.tolist()), np.int64)
        except TypeError as error:
            raise TypeError(f"{name} must be integers or strings: {error}.") from None
        unknown = np.array([is_null(label) for label in seen], bool)[codes]
    else:
        codes = numeric_codes(flat)
        if flat.dtype.kind in "iu":
            return masked_like(labels, codes), nulls
        unknown = flat != flat
    unknown = unknown.reshape(labels.shape)
    if nulls is not None:
        unknown = unknown | nulls
    return masked_like(labels, codes), unknown if unknown.any() else None


def shared_codes(arms: Sequence[np.ndarray], name: str) -> tuple[np.ndarray, ...]:
    """The arms' labels, flat and end to end: their codes, themselves, and which are null."""
    flat = [labels.ravel() for labels in arms]
    if len({labels.dtype.kind for labels in flat}) > 1:
        # NumPy would turn numbers into strings, and long integers into floats.
        flat = [labels.astype(object) for labels in flat]
    joined = np.concatenate(flat)
    codes, is_null = id_codes(joined, name)
    return codes, joined, np.zeros(codes.size, bool) if is_null is None else is_null


def are_small_codes(arms: Sequence[np.ndarray], most: float) -> int:
    """One more than the greatest label, if all are integers from zero and below `most`. Else 0."""
    if any(labels.dtype.kind != "i" or not labels.dtype.isnative for labels in arms):
        return 0
    # Read as unsigned, a negative number lies above all others.
    bound = max(int(labels.view(f"u{labels.itemsize}").max()) for labels in arms) + 1
    return bound if bound <= min(most, *(np.iinfo(labels.dtype).max for labels in arms)) else 0


def distinct_codes(keys: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """What ``numpy.unique(keys, return_inverse=True)`` gives, for integers from zero up."""
    bits = keys.size.bit_length()
    if keys.size <= _FEW_TO_SORT and int(keys.max(initial=0)) < 2 ** (63 - bits):
        # Sorting each key with its position in the low bits is twice as fast as `argsort`.
        packed = np.sort(keys.astype(np.int64, copy=False) << bits | np.arange(keys.size))
        in_order, codes = packed >> bits, np.empty(keys.size, np.int64)
        is_first = np.diff(in_order, prepend=-1) > 0
        codes[packed & (2**bits - 1)] = is_first.cumsum() - 1
        return in_order[is_first], codes
    codes = numeric_codes(keys)
    key_of_code = np.full(codes.max() + 1, -1)
    key_of_code[codes] = keys
    (used,) = np.nonzero(key_of_code >= 0)
    used = used[key_of_code[used].argsort()]
    place = np.empty(key_of_code.size, np.int64)
    place[used] = np.arange(used.size)
    return key_of_code[used], place.take(codes)


def numeric_codes(ids: np.ndarray) -> np.ndarray:
    """An int64 for each of some 1-D ids, which two share exactly when their ids are equal.

    Codes are below twice the number of ids, and may have gaps.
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


def _by_hashing(ids: np.ndarray) -> np.ndarray:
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


def combine(first: Codes, second: Codes) -> Codes:
    """A code for each pair of labels. Codes rise with the first label, and then the second."""
    bound = (first[1] - 1) * (second[1] - 1) + 1
    dtype = np.min_scalar_type(-max(bound, first[1], second[1]))
    codes = first[0].astype(dtype)
    codes -= 1
    codes *= second[1] - 1
    np.add(codes, second[0], out=codes, dtype=dtype, casting="unsafe")
    if not (first[0].all() and second[0].all()):
        codes *= (first[0] > 0) & (second[0] > 0)
    if bound <= 4 * codes.size:
        return codes, bound
    used, places = np.unique(np.r_[0, codes], return_inverse=True)
    return places[1:], used.size


def renumber(codes: np.ndarray, bound: int) -> tuple[NDArray[np.signedinteger], NDArray[np.intp]]:
    """Each row's place among the codes in use, or -1 for no label, and a row that has each."""
    example = _example_rows(codes, bound)
    (used,) = np.nonzero(example[1:] >= 0)
    place = np.full(bound, -1, np.min_scalar_type(-bound))
    place[used + 1] = np.arange(used.size)
    # Where every code is used there is no gap to close, and subtracting is quicker.
    places = codes.astype(place.dtype) - 1 if used.size == bound - 1 else place.take(codes)
    return places, example[used + 1]


def _example_rows(codes: NDArray[np.integer], bound: int) -> NDArray[np.intp]:
    """A row that has each code, or -1."""
    example = np.full(bound, -1)
    for start in range(0, codes.size, _ROWS_A_STEP):
        block = codes[start : start + _ROWS_A_STEP]
        example[block] = np.arange(start, start + block.size)
        if bound <= _ROWS_A_STEP and example[1:].min(initial=0) >= 0:
            break
    return example
