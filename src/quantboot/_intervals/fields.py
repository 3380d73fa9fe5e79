"""From the readings of a call to the fields of its result, each of shape ``(*batch, Q, K)``."""

import math
from collections.abc import Sequence

from quantboot._backends import Backend
from quantboot._backends.generic import Fields
from quantboot._intervals import doubts, exact, percentile, values
from quantboot._intervals.doubts import Doubt
from quantboot._settings import Settings
from quantboot._types import Array, Reading

# As much of a whole law as the default number of replicates would show.
_VISIBLE = 1e-4


def one_sample(
    backend: Backend, settings: Settings, needed: Array, arms: Sequence[Reading]
) -> Fields:
    """``needed`` holds, for each quantile, the sizes from which its two bounds exist."""
    xp = backend.xp
    arm = values.as_floats(backend, arms[0], values.float_dtype(backend, arms))
    thin = arm.independent < needed
    low = xp.where(thin[..., :1] | (not settings.sides[0]), -math.inf, arm.values[..., :1])
    high = xp.where(thin[..., 1:] | (not settings.sides[1]), math.inf, arm.values[..., 1:])
    estimate = values.estimate(backend, arm)
    flags = [
        (Doubt.THIN, xp.any(thin, axis=-1, keepdims=True)),
        (Doubt.FEW_CLUSTERS, doubts.few_clusters(arm)),
        (Doubt.TIED, arm.values[..., :1] == arm.values[..., 1:]),
        (Doubt.NOT_FINITE, ~xp.isfinite(estimate)),
    ]
    fields = {"estimate": estimate, "low": low, "high": high}
    return _judged(backend, fields, doubts.void(backend, settings, arm, 0), flags)


def replicates(
    backend: Backend, settings: Settings, needed: Array, arms: Sequence[Reading]
) -> Fields:
    arm = values.as_floats(backend, arms[0], values.float_dtype(backend, arms))
    fields = {"bootstrap_distribution": values.replicates(backend, arm)}
    return _judged(backend, fields, doubts.void(backend, settings, arm, 0), [])


def difference(
    backend: Backend, settings: Settings, needed: Array, arms: Sequence[Reading]
) -> Fields:
    xp, dtype = backend.xp, values.float_dtype(backend, arms)
    origin, (control, treatment) = values.from_common_origin(backend, arms, dtype)
    effect = values.Effect(backend, settings.relative, origin)
    own = [values.estimate(backend, arm) for arm in (control, treatment)]
    fields = {"estimate": (own[1] - own[0]) / effect.scale(own[0])}

    controls = values.replicates(backend, control)
    if control.pmf is None:
        effects = effect(controls, values.replicates(backend, treatment))
        summary = percentile.summarise(backend, settings, effects)
        if settings.keep_distribution:
            fields["bootstrap_distribution"] = effects
    else:
        laws = exact.Law(controls, control.pmf), exact.Law(treatment.values, treatment.pmf)
        summary = exact.summarise(effect, settings, *laws)
    fields |= {
        "low": summary.low if settings.sides[0] else xp.full_like(summary.low, -math.inf),
        "high": summary.high if settings.sides[1] else xp.full_like(summary.high, math.inf),
        "pvalue": summary.pvalue,
        "standard_error": xp.astype(summary.standard_error, dtype, copy=False),
    }

    smaller = xp.minimum(control.independent, treatment.independent)
    flags = [
        (Doubt.THIN, xp.any(smaller < needed, axis=-1, keepdims=True)),
        (Doubt.FEW_CLUSTERS, doubts.few_clusters(control) | doubts.few_clusters(treatment)),
        (Doubt.FEW_RESAMPLES, settings.n_resamples < doubts.resamples_needed(settings)),
        (Doubt.TIED, summary.low == summary.high),
        (
            Doubt.ZERO_CONTROL,
            settings.relative and _spans_zero(backend, controls + origin, control.pmf),
        ),
        (Doubt.NOT_FINITE, ~xp.isfinite(fields["estimate"])),
    ]
    voids = [doubts.void(backend, settings, arm, at) for at, arm in enumerate(arms)]
    return _judged(backend, fields, voids[0] | voids[1], flags) | {
        "control": _blanked(backend, own[0] + origin, voids[0]),
        "treatment": _blanked(backend, own[1] + origin, voids[1]),
    }


def _spans_zero(backend: Backend, controls: Array, pmf: Array | None) -> Array:
    xp = backend.xp

    def occurs(flags: Array) -> Array:
        if pmf is None:
            return xp.any(flags, axis=-1, keepdims=True)
        return xp.sum(xp.where(flags, pmf, 0.0), axis=-1, keepdims=True) > _VISIBLE

    return occurs(controls <= 0) & occurs(controls >= 0)


def _judged(
    backend: Backend, fields: Fields, void: Array, flags: Sequence[tuple[int, Array | bool]]
) -> Fields:
    judged = {name: _blanked(backend, array, void) for name, array in fields.items()}
    return judged | {"doubts": backend.xp.where(void != 0, void, doubts.as_bits(backend, flags))}


def _blanked(backend: Backend, array: Array, void: Array) -> Array:
    return array if backend.is_clear(void) else backend.xp.where(void != 0, math.nan, array)
