"""What every public function does around the core: check, compile, batch, and report."""

import math
import warnings
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from quantboot._api.batches import Algorithm, in_blocks
from quantboot._api.durations import with_durations
from quantboot._api.inputs import Inputs, check_inputs, observations_last
from quantboot._backends import HOST, Backend, untraced
from quantboot._intervals.diagnostics import (
    HAS_NAN,
    INVALID_INPUT,
    TOO_CLOSE,
    Diagnostic,
    resamples_needed,
)
from quantboot._intervals.messages import explain
from quantboot._intervals.results import UnreliableIntervalWarning
from quantboot._ranks.draws import draw_noise
from quantboot._ranks.level import values_needed
from quantboot._samples.base import Sample
from quantboot._settings import Settings
from quantboot._types import Array, Fields


class _Constants(NamedTuple):
    """All that is fixed before the data is seen. A compiled program is specialised on it."""

    algorithm: Algorithm
    settings: Settings
    axes: tuple[int | None, ...]


@untraced
def run(
    algorithm: Algorithm,
    settings: Settings,
    data: dict[str, object],
    axis: object,
    rng: object = None,
) -> tuple[Fields, list[str]]:
    """Apply a function of `_core.py` to the caller's `data`, which is keyed by argument name.

    Returns the fields of the result, and the reasons why it is not reliable, as far as those are
    known without waiting for a device.
    """
    inputs = check_inputs(data, axis, settings)
    backend, settings = inputs.backend, inputs.settings
    with backend.context():
        rng_state = backend.seed(rng) if 0 < settings.n_resamples < math.inf else None
        constants = _Constants(algorithm, settings, inputs.axes)
        fields = dict(backend.run(_on_device, constants, rng_state, *inputs.samples.values()))
        bits = fields.pop("diagnostics")
        if settings.unit is not None:
            fields = with_durations(fields, settings.unit, settings.relative)
        reasons = []
        if not backend.known_all_false(bits):
            _raise_for_bad_input(inputs, bits)
            reasons = _reasons(inputs, bits, fields)
    for name in ("bucket_lower", "bucket_upper"):  # which only the warning needs
        fields.pop(name, None)
    if backend is HOST:  # scalars in place of 0-d arrays, as NumPy's own functions give
        fields = {name: array[()] for name, array in fields.items()}
    return fields, reasons


def warn(reasons: Sequence[str]) -> None:
    """Warn on behalf of the public function that calls this."""
    if reasons:
        warnings.warn(" ".join(reasons), UnreliableIntervalWarning, stacklevel=3)


def too_close_error(name: str) -> ValueError:
    return ValueError(
        f"{name} has values that lie closer together than the resolution, or that are too large "
        "for floats to resolve it. Pass the step to which they were rounded, in their own unit, "
        "or none if they were not."
    )


def _on_device(backend: Backend, constants: _Constants, rng_state: Any, *samples: Sample) -> Fields:
    """All the work on the arrays. A compiling backend makes one program of it."""
    algorithm, settings, axes = constants
    arms = [
        observations_last(backend, sample, axis, settings.paired)
        for sample, axis in zip(samples, axes, strict=True)
    ]
    noise = []
    if rng_state is not None:
        random = backend.random(rng_state)
        noise = [draw_noise(random, settings) for _ in arms]

    fields = in_blocks(algorithm, backend, settings, arms, noise)
    fields["reliable"] = fields["diagnostics"] == 0
    return {name: _laid_out(backend, settings, name, array) for name, array in fields.items()}


def _laid_out(backend: Backend, settings: Settings, name: str, array: Array) -> Array:
    """From the core's ``(*batch, Q, K)`` to the result's ``(*q.shape, *batch)``, and any K."""
    if settings.scalar_q:
        return array[..., 0, :] if name == "bootstrap_distribution" else array[..., 0, 0]
    array = array if array.ndim == 2 else backend.xp.moveaxis(array, -2, 0)
    return array if name == "bootstrap_distribution" else array[..., 0]


def _raise_for_bad_input(inputs: Inputs, bits: Array) -> None:
    backend, readable = inputs.backend, inputs.backend.is_readable(bits)

    def is_set(diagnostic: Diagnostic) -> bool:
        return readable and bool(backend.xp.any(bits & int(diagnostic) != 0))

    for position, (name, sample) in enumerate(inputs.samples.items()):
        # On an accelerator, looking would mean waiting. There the result is NaN instead.
        if sample.invalid_input_message and backend.on_cpu and is_set(INVALID_INPUT[position]):
            raise ValueError(f"{name} {sample.invalid_input_message}.")
        if inputs.settings.resolution and backend.on_cpu and is_set(TOO_CLOSE[position]):
            raise too_close_error(name)
        if inputs.settings.nan_policy != "raise":
            continue
        if not readable and backend.is_float(sample.values):
            raise ValueError(
                f"nan_policy='raise' has to see the values of {name}, and under jit or vmap there "
                "are none yet. Use 'propagate' and check `reliable`, or 'omit'."
            )
        if is_set(HAS_NAN[position]):
            raise ValueError(f"{name} holds NaN or a missing value, and nan_policy is 'raise'.")


def _reasons(inputs: Inputs, bits: Array, fields: Fields) -> list[str]:
    backend, settings = inputs.backend, inputs.settings
    by_quantile = len(settings.q), -1
    if backend.synchronous:
        figures = {name: backend.to_host(x).reshape(by_quantile) for name, x in fields.items()}
        return explain(settings, backend.to_host(bits).reshape(by_quantile), figures)
    # Without waiting, only what follows from the shapes and the options is known.
    thin = inputs.smaller_max_n < values_needed(settings).max(axis=1, keepdims=True)
    few_resamples = 0 < settings.n_resamples < resamples_needed(settings)
    known = np.where(thin, Diagnostic.THIN_TAIL, 0) | Diagnostic.FEW_RESAMPLES * few_resamples
    return explain(settings, known, {})
