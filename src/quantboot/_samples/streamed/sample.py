"""A sample that is read in passes, which it shares with the other samples of a call."""

import math
from collections.abc import Generator, Sequence
from functools import cached_property
from typing import Any, Protocol

import numpy as np

from quantboot._backends import HOST
from quantboot._samples.base import Access, Sample, settled
from quantboot._samples.streamed.scan import Scan, Tally
from quantboot._samples.streamed.search import search
from quantboot._types import Array

#: A scan for each column that needs one, by its place in the flattened batch.
Scans = dict[int, Scan]
Tallies = dict[int, Tally]


class Pieces(Protocol):
    """Columns of data that can be scanned."""

    batch: tuple[int, ...]
    dtype: np.dtype[Any]
    #: Whether a second pass could find other values.
    volatile: bool

    def glimpse(self, survey: Scan, omit: bool) -> Tallies | None:
        """What ``survey`` would find if nothing were NaN, where that can be had without a pass."""

    @staticmethod
    def run(passes: Sequence[tuple[Any, Scans]]) -> list[Tallies]:
        """Make one pass over each of several `Pieces` of this kind."""


Task = Generator[tuple[Pieces, Scans], Tallies, None]


class Streamed(Sample):
    def __init__(self, access: Access, pieces: Pieces) -> None:
        self._access, self._pieces = access, pieces
        self._columns = math.prod(pieces.batch)
        no_cuts = HOST.decode(np.empty(0, pieces.dtype), access.unit)
        self._survey = Scan(no_cuts, {0: None}, access.unit, checksum=pieces.volatile)
        self._nans = np.zeros(self._columns, bool)
        self.has_nan = self._nans.reshape(*pieces.batch, 1, 1)
        access.agenda.append(self._surveying())

    @cached_property
    def _sizes(self) -> Array:
        _work_through(self._access.agenda)
        return np.array([self._surveyed[column].counts[0] for column in range(self._columns)])

    @property
    def size(self) -> Array | int:  # type: ignore[override]
        return settled(HOST, self._sizes.reshape(*self._pieces.batch, 1))

    @property
    def capacity(self) -> int:  # type: ignore[override]
        return int(self._sizes.max())

    def expect(self, ranks: Array) -> None:
        self._access.agenda.append(self._searching(ranks))

    def take(self, ranks: Array, span: int) -> Array:
        _work_through(self._access.agenda)
        return self._found.reshape(*self._pieces.batch, *ranks.shape[-2:])

    def _surveying(self) -> Task:
        self._surveyed: Tallies = self._pieces.glimpse(self._survey, self._access.omit) or (
            yield self._pieces, dict.fromkeys(range(self._columns), self._survey)
        )
        self._nans[:] = [self._surveyed[column].nans for column in range(self._columns)]

    def _searching(self, ranks: Array) -> Task:
        ranks = np.broadcast_to(ranks, (*self._pieces.batch, *ranks.shape[-2:]))
        self._found = np.zeros((self._columns, *ranks.shape[-2:]), self._survey.cuts.dtype)
        searches = {}
        for column, at in enumerate(np.ndindex(self._pieces.batch)):
            if self._sizes[column] and (self._access.omit or not self._nans[column]):
                pool = np.sort(self._surveyed[column].kept[0].pieces[0])
                searches[column] = search(self._survey, pool, int(self._sizes[column]), ranks[at])
        scans = {column: next(each) for column, each in searches.items()}
        while scans:
            tallies, scans = (yield self._pieces, scans), {}
            for column, tally in tallies.items():
                if self._pieces.volatile:
                    self._check_unchanged(self._surveyed[column], tally)
                self._nans[column] |= tally.nans > 0
                try:
                    scans[column] = searches[column].send(tally)
                except StopIteration as done:
                    self._found[column] = done.value

    def _check_unchanged(self, first: Tally, later: Tally) -> None:
        modulus = 1 << 8 * self._survey.cuts.itemsize
        before, after = ((t.counts.sum(), t.nans, t.checksum % modulus) for t in (first, later))
        if before != after:
            raise RuntimeError(
                "The data changed between two passes over it. Its chunks must come out the same "
                "each time they are computed: seed them, persist them, or write them to disk first."
            )


def _work_through(agenda: list[Task]) -> None:
    """Run tasks side by side, so that their passes are made together."""
    replies: dict[Task, Any] = dict.fromkeys(agenda)
    agenda.clear()
    while replies:
        by_kind: dict[type[Pieces], dict[Task, tuple[Pieces, Scans]]] = {}
        for task, reply in replies.items():
            try:
                request = task.send(reply)
            except StopIteration:
                continue
            by_kind.setdefault(type(request[0]), {})[task] = request
        replies = {}
        for kind, requests in by_kind.items():
            replies.update(zip(requests, kind.run(list(requests.values())), strict=True))
