"""What `compare` and `summarize` share: each metric goes through the core as one grouped batch."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np

from quantboot import _core
from quantboot._api.batches import Algorithm, in_blocks
from quantboot._api.call import too_close_error
from quantboot._api.limits import check_limits
from quantboot._backends import HOST
from quantboot._extras import require
from quantboot._frames.layout import Layout
from quantboot._frames.report import describe, in_table_order, result_table
from quantboot._frames.table import Metric, Table
from quantboot._frames.warning import warn
from quantboot._intervals.diagnostics import TOO_CLOSE
from quantboot._intervals.effects import quantile_values
from quantboot._intervals.messages import explain
from quantboot._intervals.results import UnreliableIntervalWarning
from quantboot._ranks import estimate_ranks
from quantboot._ranks.draws import Noise, draw_noise
from quantboot._samples.arms import Arm, order_statistics
from quantboot._settings import Settings
from quantboot._types import Array, Fields

# The core's fields that the table or the warning needs, besides each arm's own quantile.
_FIELDS = ("estimate", "low", "high", "pvalue", "bucket_lower", "bucket_upper")
_MOST_PROBLEMS = 5
# Cells that go to the core together, between two steps of the progress bar.
_CELLS_A_STEP = 2048


def analyse(table: Table, layout: Layout, rng: Any, progress: bool) -> Any:
    """The result as a table, after any warnings."""
    columns, settings = table.columns, table.settings
    check_limits(settings, 1, [int(table.sizes.max())])
    noise = []
    if 0 < settings.n_resamples < math.inf:
        random = HOST.random(HOST.seed(rng))
        noise = [draw_noise(random, settings) for _ in layout.arms]

    left_out = _left_out(table, table.unlabelled, columns.keys)
    by_metric = []
    with _progress_bar(progress, layout.n_cells * len(columns.metrics)) as advance, HOST.context():
        for name in columns.metrics:
            metric = table.read(name, layout.controls if settings.paired else None)
            missing = table.sizes - metric.sizes
            usable = metric.sizes > 0
            if settings.nan_policy == "propagate":
                usable &= missing == 0
            else:
                left_out += _left_out(table, missing.sum(), columns.needed_for(name))
            by_metric.append(_figures(metric, usable, layout, settings, noise, advance))
            if np.any(by_metric[-1]["diagnostics"] & sum(TOO_CLOSE)):
                raise too_close_error(f"`value` column {columns.names[name]!r}")
    figures = {
        name: in_table_order(layout, [each[name] for each in by_metric]) for name in by_metric[0]
    }

    if left_out:
        warn(f"Left out for null or NaN: {'; '.join(left_out)}.")
    if not figures["reliable"].all():
        warn(_problems(table, layout, figures), UnreliableIntervalWarning)
    return result_table(columns, layout, figures)


def _figures(
    metric: Metric,
    usable: Array,
    layout: Layout,
    settings: Settings,
    noise: Sequence[Noise],
    advance: Callable[[int], object],
) -> Fields:
    """One metric's figures, each of shape ``(cells, Q)``. Only the `usable` groups are read."""
    shape = layout.n_cells, len(settings.q)
    figures = {name: np.full(shape, np.nan) for name in (*layout.arms, *_FIELDS)}
    figures |= {"q": np.broadcast_to(settings.q, shape), "diagnostics": np.zeros(shape, int)}
    # An arm that has no rows has the group -1, which picks what is appended here.
    sizes, usable = np.append(metric.sizes, 0), np.append(usable, False)
    for role, groups in layout.arms.items():
        figures[f"n_{role}"] = np.broadcast_to(sizes[groups, None], shape)
        figures[f"has_{role}"] = np.broadcast_to(usable[groups, None], shape)
    complete = np.all([usable[groups] for groups in layout.arms.values()], axis=0)
    advance(int(np.sum(~complete)))

    if (arm := metric.arm) is not None:
        # Tables of ranks are as wide as a block's largest group needs, so like sizes go together.
        (cells,) = np.nonzero(complete)
        cells = cells[np.argsort(sum(sizes[groups[cells]] for groups in layout.arms.values()))]
        for start in range(0, cells.size, _CELLS_A_STEP):
            step = cells[start : start + _CELLS_A_STEP]
            arms = [arm.take_groups(groups[step]) for groups in layout.arms.values()]
            fields = in_blocks(_algorithm(settings), HOST, settings, arms, noise)
            for name in fields.keys() & figures.keys():
                figures[name][step] = fields[name][..., 0]
            advance(step.size)
        for role, groups in layout.arms.items():
            # An arm with nothing to set it against still has quantiles that are worth seeing.
            if (alone := usable[groups] & ~complete).any():
                figures[role][alone] = _estimates(settings, arm.take_groups(groups[alone]))
    return figures | {"reliable": complete[:, None] & (figures["diagnostics"] == 0)}


def _algorithm(settings: Settings) -> Algorithm:
    if not settings.n_resamples:
        return _core.one_sample
    return _core.exact_difference if settings.n_resamples == math.inf else _core.difference


def _estimates(settings: Settings, arm: Arm) -> Array:
    """The quantiles of each group, with no interval."""
    ranks, _ = estimate_ranks(HOST, settings.q, arm.n_effective)
    read = order_statistics(HOST, settings, arm, ranks)
    return quantile_values(HOST, settings, read).estimate[..., 0]


def _left_out(table: Table, count: int, columns: Sequence[str]) -> list[str]:
    """Words for the `count` rows that lack one of `columns`, if there are any."""
    if not count:
        return []
    names = " or ".join(repr(table.columns.names[column]) for column in columns)
    words = f"{count:,} {'row' if count == 1 else 'rows'} with no {names}"
    if table.settings.nan_policy == "raise":
        raise ValueError(f"`frame` has {words}, and nan_policy='raise'.")
    return [words]


def _problems(table: Table, layout: Layout, figures: Fields) -> str:
    """Why the first few cells that have an unreliable row have one."""
    flagged = np.argwhere(~figures["reliable"].all(axis=-1))
    lines = ["Some rows have reliable=False."]
    for place in map(tuple, flagged[:_MOST_PROBLEMS].tolist()):
        own = {name: array[place][:, None] for name, array in figures.items()}
        reasons = explain(table.settings, own["diagnostics"], own)
        for role in layout.arms:
            if own[f"has_{role}"].all():
                continue
            if own[f"n_{role}"].any():
                reasons.append(f"The {role} has missing values; nan_policy='omit' leaves them out.")
            else:
                reasons.append(f"The {role} has no values.")
        lines.append(f"{describe(table.columns, layout, *place)}: {' '.join(reasons)}")
    if (more := len(flagged) - _MOST_PROBLEMS) > 0:
        noun = "samples" if layout.variants is None else "comparisons"
        lines.append(f"{more:,} more {noun} have such rows.")
    return "\n".join(lines)


@contextmanager
def _progress_bar(show: bool, total: int) -> Iterator[Callable[[int], object]]:
    if not show:
        yield lambda _: None
        return
    with require("tqdm", extra="progress").tqdm(total=total, unit=" intervals") as bar:
        yield bar.update
