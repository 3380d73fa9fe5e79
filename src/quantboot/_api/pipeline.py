"""The three steps that every call takes: ranks, order statistics, and a summary of them."""

import math
import warnings
from collections.abc import Callable, Sequence
from functools import lru_cache, partial
from typing import Any, NamedTuple

import numpy as np

from quantboot._api import inputs
from quantboot._api.batches import in_blocks
from quantboot._api.durations import with_durations
from quantboot._backends import HOST, Backend
from quantboot._backends.generic import Fields
from quantboot._intervals import doubts, fields
from quantboot._intervals.doubts import Doubt, UnreliableIntervalWarning
from quantboot._ranks import plans
from quantboot._ranks.levels import Levels
from quantboot._ranks.support import reach, sizes_needed, widest_variance
from quantboot._samples.base import Access, Source
from quantboot._samples.reading import read
from quantboot._settings import Settings
from quantboot._types import Array, Reading

Summary = Callable[[Backend, Settings, Array, Sequence[Reading]], Fields]


class _Call(NamedTuple):
    """All that is fixed before the data is seen."""

    summary: Summary
    settings: Settings
    axes: tuple[int | None, ...]
    unit: Any


def run(
    summary: Summary, settings: Settings, data: dict[str, object], axis: object, rng: object = None
) -> tuple[Fields, list[str]]:
    """The fields of a result, and the reasons to doubt it that are known without waiting."""
    given = inputs.checked(data, axis, settings)
    backend = given.backend
    call = _Call(summary, settings, given.axes, given.unit)
    with backend.context():
        seed = backend.seed(rng) if 0 < settings.n_resamples < math.inf else None
        found = dict(backend.run(_program, call, seed, *given.sources.values()))
        bits = found.pop("doubts")
        _raise_faults(given, settings, bits)
        reasons = _reasons(given, call, bits)
        if given.unit is not None:
            found = with_durations(found, given.unit, settings.relative)
    if backend is HOST:
        found = {name: array[()] for name, array in found.items()}
    return found, reasons


def warn(reasons: Sequence[str]) -> None:
    """Warn on behalf of the public function that calls this."""
    if reasons:
        warnings.warn(" ".join(reasons), UnreliableIntervalWarning, stacklevel=3)


def _program(backend: Backend, call: _Call, seed: Any, *given: Source) -> Fields:
    """All the work on the device. A compiling backend makes one program of it."""
    settings, xp = call.settings, backend.xp
    sources = [s._last_axis(backend, axis) for s, axis in zip(given, call.axes, strict=True)]
    levels = Levels(backend, settings.q)
    width: float = settings.n_resamples
    if width == 0:
        ends = plans.interval_ends(levels, settings.method, float(settings.tail))
        arm_plans = [ends]
    elif width == math.inf:
        arm_plans = [plans.whole_law(levels, settings.method)] * len(sources)
    else:
        random, joint = backend.random(seed), settings.simultaneous and len(settings.q) > 1
        arm_plans = [plans.draws(levels, settings.method, random, int(width), joint) for _ in given]
    if not 0 < width < math.inf:
        most = max(source._capacity(source._shape()[-1]) for source in sources)
        width = 2 * reach(widest_variance(0 if math.isnan(most) else int(most), settings.q))

    access = Access(backend, settings.nan_policy == "omit", call.unit, len(set(settings.q)), [])

    def reader(chosen: dict[int, Source]) -> dict[int, Reading]:
        readings = read(access, levels, list(chosen.values()), [arm_plans[at] for at in chosen])
        return dict(zip(chosen, readings, strict=True))

    needed = backend.indexes(np.minimum(_needed(call.summary, settings), backend.max_size))
    summarise = partial(call.summary, backend, settings, needed)
    found = in_blocks(backend, sources, reader, summarise, len(settings.q) * int(width))
    found["reliable"] = found["doubts"] == 0

    def laid_out(name: str, array: Array) -> Array:
        array = array[..., 0, :] if settings.scalar_q else xp.moveaxis(array, -2, 0)
        return array if name == "bootstrap_distribution" else array[..., 0]

    return {name: laid_out(name, array) for name, array in found.items()}


@lru_cache(maxsize=64)
def _needed(summary: Summary, settings: Settings) -> Array:
    """For each quantile, the sizes from which a lower and an upper bound exist."""
    sizes = np.array([sizes_needed(q, settings.strictest_tail) for q in settings.q])
    # One bound of a difference draws on the opposite tails of its two arms.
    return sizes * settings.sides if summary is fields.one_sample else sizes


def _raise_faults(given: inputs.Inputs, settings: Settings, bits: Array) -> None:
    backend, readable = given.backend, given.backend.is_readable(bits)
    if backend.is_clear(bits):
        return

    def found(doubt: int) -> bool:
        return readable and bool(backend.xp.any(bits & doubt != 0))

    for position, (name, source) in enumerate(given.sources.items()):
        if source._fault and backend.on_cpu and found(Doubt.FAULTY << position):
            raise ValueError(f"{name} {source._fault}.")
        if settings.nan_policy != "raise":
            continue
        if not readable and backend.is_float(source.values):
            raise ValueError(
                f"nan_policy='raise' has to see the values of {name}, and under jit or vmap there "
                "are none yet. Use 'propagate' and check `reliable`, or 'omit'."
            )
        if found(Doubt.NAN << position):
            raise ValueError(f"{name} holds NaN or a missing value, and nan_policy is 'raise'.")


def _reasons(given: inputs.Inputs, call: _Call, bits: Array) -> list[str]:
    backend, settings = given.backend, call.settings
    if backend.is_clear(bits):
        return []
    needed = _needed(call.summary, settings).max(axis=1)
    if backend.synchronous:
        known = backend.to_host(bits).reshape(len(settings.q), -1)
    else:
        too_few = 0 < settings.n_resamples < doubts.resamples_needed(settings)
        known = (Doubt.THIN * (given.capacity < needed) | Doubt.FEW_RESAMPLES * too_few)[:, None]
    return doubts.reasons(settings, needed, known)
