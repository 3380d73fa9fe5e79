"""The threads that work on host memory."""

import os
import threading
from collections import deque
from collections.abc import Callable, Sequence
from concurrent.futures import CancelledError
from contextvars import ContextVar, copy_context
from typing import TypeVar

T = TypeVar("T")
R = TypeVar("R")

# Each NumPy call takes the GIL for a moment, which limits how many threads can pay.
_DEFAULT_CAP = 8
_PREFIX = "quantboot"
# Only the main thread hears Ctrl-C. This is how it tells the others.
_ABANDONED: ContextVar[threading.Event | None] = ContextVar("abandoned", default=None)


def thread_count() -> int:
    """How many threads to use now. Work that is already on one of ours starts no more."""
    if threading.current_thread().name.startswith(_PREFIX):
        return 1
    if setting := os.environ.get("QUANTBOOT_NUM_THREADS", "").strip():
        if not setting.isdecimal() or int(setting) < 1:
            raise ValueError(f"QUANTBOOT_NUM_THREADS must be a positive integer, not {setting!r}.")
        return int(setting)
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    shared_cap = os.environ.get("OMP_NUM_THREADS", "")
    return max(1, min(cores or 1, int(shared_cap) if shared_cap.isdecimal() else _DEFAULT_CAP))


def thread_map(
    function: Callable[[T], R], items: Sequence[T], max_threads: int | None = None
) -> list[R]:
    """Map in order. No thread outlives a call that succeeds, so forking stays safe.

    After an error or Ctrl-C no further item is started, here or in a map that an item makes.
    """
    threads = min(thread_count(), len(items), len(items) if max_threads is None else max_threads)
    if threads <= 1:
        return [_unless_abandoned(function, item) for item in items]

    # An executor would do, but Ctrl-C while work is being submitted can leave it deadlocked.
    results: dict[int, R] = {}
    errors: list[BaseException] = []
    waiting, abandoned = deque(enumerate(items)), threading.Event()

    def work() -> None:
        _ABANDONED.set(abandoned)
        try:
            while (job := _take(waiting)) is not None:
                results[job[0]] = _unless_abandoned(function, job[1])
        except BaseException as error:
            errors.append(error)
            abandoned.set()

    # The context carries NumPy's error state.
    workers = [
        threading.Thread(target=copy_context().run, args=[work], name=f"{_PREFIX}-{at}")
        for at in range(threads)
    ]
    try:
        for worker in workers:
            worker.start()
        for worker in workers:
            while worker.is_alive():
                worker.join(0.02)  # An endless wait does not hear Ctrl-C on every system.
    finally:
        abandoned.set()
    if errors:
        raise errors[0]
    return [results[at] for at in range(len(items))]


def _take(waiting: deque[T]) -> T | None:
    try:
        return waiting.popleft()
    except IndexError:
        return None


def _unless_abandoned(function: Callable[[T], R], item: T) -> R:
    if (abandoned := _ABANDONED.get()) is not None and abandoned.is_set():
        raise CancelledError
    return function(item)
