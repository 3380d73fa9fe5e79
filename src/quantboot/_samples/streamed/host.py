"""One long column of a NumPy array or a memory map, scanned on threads."""

import mmap
from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise

import numpy as np

from quantboot._samples.streamed.sample import Scans, Tallies
from quantboot._samples.streamed.scan import Scan, Tally, subsample_size, thinned
from quantboot._threads import thread_count, thread_map
from quantboot._types import Array

_MIN_TO_SCAN = 2**19
_MIN_FOR_A_THREAD = 2**21
_MAX_LEVELS = 12  # with more, the brackets hold so much of the data that sorting is faster


def pays(x: Array, n_levels: int) -> bool:
    return x.shape[-1] >= _MIN_TO_SCAN and (n_levels <= _MAX_LEVELS or _is_mapped(x))


def _is_mapped(x: object) -> bool:
    while isinstance(x, np.ndarray | memoryview):
        x = x.obj if isinstance(x, memoryview) else x.base
    return isinstance(x, mmap.mmap)


class Blocks:
    volatile = False

    def __init__(self, x: Array) -> None:
        self.batch, self.dtype = x.shape[:-1], x.dtype
        self._column = x[(0,) * len(self.batch)]

    def glimpse(self, survey: Scan, omit: bool) -> Tallies:
        column = self._column
        stride = max(1, column.size // subsample_size(column.size))
        few = thinned(column, stride, np.random.default_rng(0))
        keep_all = replace(survey, limits={0: few.size})
        tally = keep_all.merge([keep_all.visit(few, 0)], 0)
        tally.counts[0] = column.size
        if np.ma.isMaskedArray(column) or (omit and survey.cuts.dtype.kind == "f"):
            tally = replace(self._scan(replace(survey, limits={})), kept=tally.kept)
        return {0: tally}

    @staticmethod
    def run(passes: Sequence[tuple["Blocks", Scans]]) -> list[Tallies]:
        return [{0: blocks._scan(scans[0])} for blocks, scans in passes]

    def _scan(self, scan: Scan) -> Tally:
        column = self._column
        threads = max(1, min(thread_count(), column.size // _MIN_FOR_A_THREAD))
        ends = [column.size * part // threads for part in range(threads + 1)]
        parts = list(pairwise(ends))
        return scan.merge(thread_map(lambda p: scan.visit(column[p[0] : p[1]], p[1]), parts), 0)
