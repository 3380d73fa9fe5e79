"""The host's way to sort by group gives what a sort on both keys does."""

import numpy as np
import pytest

from quantboot._backends import HOST
from quantboot._sources import grouped as module


@pytest.mark.parametrize("counted", [False, True])
@pytest.mark.parametrize(("n_groups", "dtype"), [(1, "i1"), (3, "i1"), (300, "i2"), (10**6, "i8")])
def test_against_a_sort_on_both_keys(monkeypatch, n_groups, dtype, counted):
    monkeypatch.setattr(module, "_BLOCK", 1000)
    monkeypatch.setattr(module, "_VALUES_A_TASK", 3000)
    rng = np.random.default_rng(0)
    groups = (n_groups * rng.random(20_000) ** 4).astype(dtype)  # long, short and empty groups
    values = rng.permutation(groups.size)
    counts = rng.integers(9, size=groups.size) if counted else None
    for array in (groups, values):
        array.flags.writeable = False

    starts, ordered, moved = module.sort_groups(HOST, groups, n_groups, values, counts)
    order = np.lexsort((values, groups))
    np.testing.assert_array_equal(starts, groups[order].searchsorted(np.arange(n_groups + 1)))
    np.testing.assert_array_equal(ordered, values[order])
    np.testing.assert_array_equal(moved, counts[order] if counted else None)
