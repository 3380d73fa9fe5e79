"""Arms that hold the same units. Their two ranks are correlated as the units' two scores are."""

from dataclasses import replace
from typing import Any

import numpy as np

from quantboot._backends import Backend
from quantboot._samples.arms import Arm, score_limits
from quantboot._samples.base import Sample, either
from quantboot._samples.cluster_ids import as_labels, cluster_codes
from quantboot._samples.cluster_totals import ClusterTotals, cluster_totals
from quantboot._samples.design_effect import scores
from quantboot._select.sort import to_sortable
from quantboot._settings import Settings
from quantboot._types import Array


def rank_correlation(backend: Backend, settings: Settings, control: Arm, treatment: Arm) -> Array:
    """The correlation of the two arms' ranks in a resample of units, as ``(*batch, Q, 1)``."""
    xp, sums = backend.xp, (control.cluster_sums, treatment.cluster_sums)
    if sums[0] is not None and sums[1] is not None and sums[1].cross is not None:
        return _correlation(backend, sums[1].cross, sums[0].between, sums[1].between)

    samples = control.sample, treatment.sample
    if control.sample.ids is not None:
        samples = _with_both_arms_ids(backend, *samples)
    limits = [score_limits(backend, settings, arm.source, arm.n) for arm in (control, treatment)]
    correlations = []
    for at in range(len(settings.q)):  # one at a time, as each needs a score for every unit
        c, t = (
            _unit_scores(backend, settings, sample, *own, slice(at, at + 1))
            for sample, own in zip(samples, limits, strict=True)
        )
        # All three in the same way, so that identical arms give exactly 1.
        cross, c_squares, t_squares = (
            xp.sum(a * b, axis=-1, keepdims=True) for a, b in ((c, t), (c, c), (t, t))
        )
        correlations.append(_correlation(backend, cross, c_squares, t_squares))
    return xp.concat(correlations, axis=-2)


def with_shared_codes(control: Sample, treatment: Sample, ids: tuple[Any, Any]) -> list[Sample]:
    """The samples with codes that mean the same in both. `ids` are the caller's, on the host."""
    first, second = (np.ma.getdata(as_labels(each)[0]).ravel() for each in ids)
    kinds = {first.dtype.kind, second.dtype.kind}
    if len(kinds) > 1:  # NumPy would turn numbers into strings, and long integers into floats
        first, second = first.astype(object), second.astype(object)
    codes = cluster_codes(np.concatenate([first, second]))[0]
    c_codes, t_codes = codes[: first.size], codes[first.size :]
    known = (_known(control, c_codes), _known(treatment, t_codes))
    if not np.isin(*known, kind="table").any():
        raise ValueError(
            "paired=True needs ids that are in both arms, but these share none. An id must be "
            "written in the same way in both."
        )
    return [
        replace(control, ids=c_codes.reshape(control.ids.shape)),
        replace(treatment, ids=t_codes.reshape(treatment.ids.shape)),
    ]


def _known(sample: Sample, codes: Array) -> Array:
    """The flat `codes`, but for those that stand for a missing id."""
    missing = either(sample.masked_ids, sample.null_ids)
    return codes if missing is None else codes[~missing.ravel()]


def _correlation(backend: Backend, cross: Array, c_squares: Array, t_squares: Array) -> Array:
    xp = backend.xp
    correlation = cross / (xp.sqrt(c_squares) * xp.sqrt(t_squares))
    # Rounding must not part arms that move exactly together.
    nearly_one = 1 - 8 * float(xp.finfo(backend.real).eps)
    correlation = xp.where(correlation > nearly_one, 1.0, correlation)
    return xp.where(xp.isfinite(correlation), backend.clip(correlation, -1.0), 0.0)


def _unit_scores(
    backend: Backend, settings: Settings, sample: Sample, limits: Array, rank: Array, row: slice
) -> Array:
    """The score of each cluster, or else of each value, at the quantile in `row`."""
    limits, rank = limits[..., row, :], None if rank is None else rank[..., row, :]
    if sample.ids is not None:
        totals = cluster_totals(backend, sample, limits, settings.unit)
    else:
        x = to_sortable(backend, sample.values, settings.unit)[..., None, :]
        left_out = sample.left_out()
        present = x == x if left_out is None else (x == x) & ~left_out[..., None, :]
        totals = ClusterTotals(
            present, present & (x > limits[..., :1]), present & (x < limits[..., 1:])
        )
    return scores(backend, totals, rank).by_cluster


def _with_both_arms_ids(
    backend: Backend, control: Sample, treatment: Sample
) -> tuple[Sample, Sample]:
    """Each arm, with masked rows for the other's. So a cluster has the same slot in both."""
    xp = backend.xp

    def joined(first: Array, second: Array) -> Array:
        return xp.concat(backend.rows.broadcast(first, second), axis=-1)

    def filled(sample: Sample, value: bool, dtype: Any) -> Array:
        return xp.full(sample.shape[-1:], value, dtype=dtype, device=backend.device)

    def own_mask(sample: Sample) -> Array:
        left_out = sample.left_out()
        return filled(sample, False, xp.bool) if left_out is None else left_out

    ids = joined(control.ids, treatment.ids)
    c_values = joined(control.values, filled(treatment, False, control.values.dtype))
    t_values = joined(filled(control, False, treatment.values.dtype), treatment.values)
    c_masked = joined(own_mask(control), filled(treatment, True, xp.bool))
    t_masked = joined(filled(control, True, xp.bool), own_mask(treatment))
    return Sample(c_values, ids=ids, masked=c_masked), Sample(t_values, ids=ids, masked=t_masked)
