"""Why an interval is not to be relied on: as bits on the device, and as words on the host."""

import math
from collections.abc import Sequence
from enum import IntEnum

import numpy as np

from quantboot._backends import Backend
from quantboot._settings import Settings
from quantboot._types import Array, Reading

MIN_CLUSTERS = 40
MIN_WEIGHTED_CLUSTERS = 20


class UnreliableIntervalWarning(UserWarning):
    """Says why `reliable` is False, and what would help.

    It is given wherever the reason is known without waiting for a device. On JAX and on
    accelerators that leaves only what follows from the shapes, so read `reliable` there.
    """


class Doubt(IntEnum):
    # The second arm's bit is twice the first's.
    NAN = 1
    FAULTY = 4
    EMPTY = 16
    THIN = 32
    FEW_CLUSTERS = 64
    FEW_RESAMPLES = 128
    TIED = 256
    ZERO_CONTROL = 512
    NOT_FINITE = 1024


def as_bits(backend: Backend, flags: Sequence[tuple[int, Array | bool]]) -> Array:
    bits = backend.indexes([[sum(int(bit) for bit, flag in flags if flag is True)]])
    for bit, flag in flags:
        if not isinstance(flag, bool) and not backend.is_clear(flag):
            bits = bits | backend.to_index(flag) * int(bit)
    return bits


def void(backend: Backend, settings: Settings, arm: Reading, position: int) -> Array:
    """The doubts that leave an arm with no estimate."""
    has_nan = arm.has_nan if settings.nan_policy != "omit" else False
    flags = [(Doubt.NAN << position, has_nan), (Doubt.FAULTY << position, arm.faulty)]
    return as_bits(backend, [*flags, (Doubt.EMPTY, arm.empty)])


def few_clusters(arm: Reading) -> Array | bool:
    if arm.clusters is None or arm.weighted_clusters is None:
        return False
    return (arm.clusters < MIN_CLUSTERS) | (arm.weighted_clusters < MIN_WEIGHTED_CLUSTERS)


def resamples_needed(settings: Settings) -> int:
    return math.ceil(1 / settings.strictest_tail) - 1


def reasons(settings: Settings, needed: Sequence[int], bits: Array) -> list[str]:
    """Sentences for NumPy ``bits`` of shape ``(Q, columns)``, given the size each q needs."""

    def place(doubt: int) -> str:
        hit = (bits & doubt) != 0
        levels = [f"{q:g}" for q, row in zip(settings.q, hit, strict=True) if row.any()]
        listed = ", ".join(levels if len(levels) <= 6 else [*levels[:5], "...", levels[-1]])
        columns = f" in {hit.any(axis=0).sum()} of {hit.shape[1]} columns" * (hit.shape[1] > 1)
        return f"q={listed}{columns}"

    level = f"{settings.confidence_level * 100:g}%" + " simultaneous" * settings.simultaneous
    size = int(np.max(needed, where=((bits & Doubt.THIN) != 0).any(axis=1), initial=0))
    is_wide = bits.shape[1] >= size and (bits & Doubt.THIN).all()
    sentences = {
        Doubt.NAN * 3: "the data holds NaN, a null or a missing id. "
        "Pass nan_policy='omit' to leave those out.",
        Doubt.EMPTY: "a sample has no values once the missing ones are left out.",
        Doubt.THIN: f"the tail is too thin. A {level} interval needs at least {size:,} "
        "independent values in a sample. Collect more, or choose a less extreme q."
        + " Or is `axis` not the axis of observations?"
        * bool(is_wide),
        Doubt.FEW_CLUSTERS: f"there are too few clusters. It takes {MIN_CLUSTERS}, with sizes "
        f"even enough to weigh as {MIN_WEIGHTED_CLUSTERS}.",
        Doubt.FEW_RESAMPLES: f"a {level} interval needs n_resamples of at least "
        f"{resamples_needed(settings):,}.",
        Doubt.TIED: "ties collapse the interval to a point. That is the resolution of the data, "
        "not certainty. Record finer values.",
        Doubt.ZERO_CONTROL: "the control quantile can reach zero, so a relative effect has no "
        "bound. Use relative=False.",
        Doubt.NOT_FINITE: "the estimate is infinite or undefined.",
    }
    present = int(np.bitwise_or.reduce(bits, axis=None))
    return [f"At {place(doubt)}, {text}" for doubt, text in sentences.items() if present & doubt]
