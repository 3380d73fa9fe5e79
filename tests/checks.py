"""Ways to read and compare results on any backend."""

import numpy as np

FIELDS = ("estimate", "control", "treatment", "standard_error", "pvalue", "reliable")


def fields(result, to_numpy=np.asarray):
    found = {name: getattr(result, name, None) for name in (*FIELDS, "bootstrap_distribution")}
    found |= result.confidence_interval._asdict()
    return {name: to_numpy(array) for name, array in found.items() if array is not None}


def interval(result, to_numpy=np.asarray):
    return [to_numpy(end).tolist() for end in result.confidence_interval]


def assert_same(first, second, to_numpy=np.asarray, rtol=0):
    """Equal in every field. ``rtol`` applies only to those that are sums of many terms."""
    first, second = (r if isinstance(r, dict) else fields(r, to_numpy) for r in (first, second))
    assert first.keys() == second.keys()
    for name in first:
        assert first[name].shape == second[name].shape, name
        if rtol and name in ("standard_error", "pvalue"):
            np.testing.assert_allclose(first[name], second[name], rtol=rtol, err_msg=name)
        else:
            np.testing.assert_array_equal(first[name], second[name], err_msg=name)


def rounding(lib):
    return 1e-9 if lib.x64 else 2e-4


def assert_close(first, second, lib=None):
    """Equal in every figure, but for the rounding of the values."""
    to_numpy, tolerance = (np.asarray, 1e-9) if lib is None else (lib.numpy, rounding(lib))
    first, second = fields(first, to_numpy), fields(second, to_numpy)
    assert first.keys() == second.keys()
    for name in first.keys() - {"reliable"}:
        np.testing.assert_allclose(first[name], second[name], tolerance, tolerance, err_msg=name)


def spread(counts, lower, upper, scale="linear"):
    """The array that buckets stand for."""
    parts = []
    for count, a, b in zip(counts, lower, upper, strict=True):
        shares = (np.arange(1, count + 1) - 0.5) / max(count, 1)
        parts.append(
            a * (b / a) ** shares if scale == "log" and a * b > 0 else a + (b - a) * shares
        )
    return np.concatenate(parts)
