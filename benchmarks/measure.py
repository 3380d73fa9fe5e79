"""Timing, memory and tables."""

import time
import tracemalloc
from functools import partial

import numpy as np


def seconds(call):
    start = time.perf_counter()
    call()
    return time.perf_counter() - start


def race(*calls, budget=3.0, least=3):
    """The median time of each call. They take turns, so that noise falls on all alike."""
    return take_turns(*(partial(seconds, call) for call in calls), budget=budget, least=least)


def take_turns(*timers, budget=3.0, least=3):
    """The same for calls that return their own time."""
    rounds, start = [], time.perf_counter()
    while len(rounds) < least or time.perf_counter() - start < budget:
        rounds.append([timer() for timer in timers])
    return np.median(rounds, axis=0)


def peak_bytes(call):
    """The most that Python and NumPy held during the call, beyond what they held before."""
    tracemalloc.start()
    try:
        call()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def duration(value):
    return f"{value:.3g} s" if value >= 0.9995 else f"{value * 1e3:.3g} ms"


def memory(value):
    return f"{value / 1e9:.3g} GB" if value >= 0.9995e9 else f"{value / 1e6:.3g} MB"


def power(n):
    return f"{n:.0e}".replace("e+0", "e").replace("e+", "e")


def header(*titles):
    print()
    row(*titles)
    row(*["---"] * len(titles))


def row(*cells):
    print("| " + " | ".join(cells) + " |", flush=True)
