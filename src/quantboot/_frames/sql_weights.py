"""Weights and strata for a table that stays in its engine.

As for arrays, each group's weights are scaled to a huge total and rounded. They are then counts,
which the search for ranks and the scores already serve.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import narwhals.stable.v2 as nw
import numpy as np

from quantboot._backends import HOST
from quantboot._designs.strata import balance
from quantboot._frames.columns import CLUSTER, COUNT, STRATUM, WEIGHT
from quantboot._frames.engines import MetricRows, X, indicator, literal
from quantboot._frames.narrowing import Search
from quantboot._sources.weighted import power_above


def weigh(
    rows: MetricRows, edges: Sequence[float], shape: tuple[int, int], partners: np.ndarray | None
) -> tuple[Search, np.ndarray | None]:
    """A search among weighted `rows`, whose `shape` is the number of groups and of strata.

    With strata, `partners` has the group that each is balanced against, or -1 if it is not needed.
    The second result is then the thinnest stratum of each, as `balance` gives it.
    """
    present, sums = rows.present(), {"total": nw.col(WEIGHT).sum(), "n": nw.len()}
    if partners is not None and CLUSTER in rows.rows.collect_schema():
        # Clusters are counted in two steps, as PostgreSQL rejects the `n_unique` of narwhals 2.31.
        present = present.group_by("group", STRATUM, CLUSTER).agg(**sums)
        sums = {"total": nw.col("total").sum(), "n": nw.col("n").sum(), "clusters": nw.len()}
    by_stratum = present.group_by("group", STRATUM).agg(**sums)
    found = rows.collect(by_stratum.with_columns(nw.col("n").cast(nw.Int64)))
    totals: np.ndarray = np.zeros(shape)
    counts: np.ndarray = np.zeros(shape)
    places = found["group"], found[STRATUM]
    totals[places], counts[places] = found["total"], found.get("clusters", found["n"])
    n_rows = np.bincount(places[0], found["n"], shape[0]).astype(np.int64)

    factors: np.ndarray = np.ones(shape)
    thin = None
    if partners is not None:
        balanced = balance(HOST, totals, totals[partners], counts, counts[partners])
        factors, thin = map(np.asarray, balanced)
        factors[partners < 0] = 0
    power = power_above(HOST, np.sum(totals * factors, axis=1, keepdims=True))
    # The ranks of all groups are laid end to end, and must fit in 64 bits.
    scales = factors * 2.0 ** min(52, 62 - shape[0].bit_length())
    table = {"group": places[0], STRATUM: places[1], "scale": scales[places]}
    rows = replace(rows, counted=True, scales=table | {"power": np.ravel(power)[places[0]]})

    tests = [literal(edge) > X for edge in edges] + [nw.lit(True)]
    terms = {f"below{i}": indicator(test) * nw.col(COUNT) for i, test in enumerate(tests)}
    query = rows.present().select("group", **terms).group_by("group").agg(nw.col(*terms).sum())
    found = rows.collect(query.with_columns(nw.col(*terms).cast(nw.Int64)))
    below = np.zeros((shape[0], len(terms)), np.int64)
    below[found["group"]] = np.column_stack([found[name] for name in terms])
    return Search(rows, edges, below, n_rows), thin
