"""Codes that another thread rewrites give an error or any answer, but never a crash."""

import os
import subprocess
import sys

import pytest

SCRIPT = """
import contextlib, threading, warnings
import numpy as np, pyarrow as pa, quantboot as qb

warnings.simplefilter("ignore")
x = np.random.default_rng(0).lognormal(size=200_000)
codes, done = np.arange(x.size) % 100, threading.Event()
table = pa.table(dict(x=x, codes=codes))  # It shares their memory.
grouped = qb.Grouped(x, codes)

def rewrite():
    while not done.is_set():
        for code in (-(2**40), 5, 2**27, 5):
            codes[50::100] = code

writer = threading.Thread(target=rewrite, daemon=True)
writer.start()
for _ in range(40):
    with contextlib.suppress(Exception):
        {call}
done.set()
writer.join()
{call}
"""


@pytest.mark.parametrize("path", ["", "numpy"])
@pytest.mark.parametrize(
    "call",
    [
        "qb.quantile_ci(grouped)",
        "qb.quantile_ci(qb.Clustered(x, codes))",
        "qb.summarize(table, value='x', by='codes')",
        "qb.summarize(table, value='x', cluster='codes')",
    ],
)
def test_codes_that_are_rewritten_during_a_call(call, path):
    script = SCRIPT.format(call=call)
    subprocess.run(
        [sys.executable, "-c", script], env=os.environ | {"QUANTBOOT_KERNEL": path}, check=True
    )
