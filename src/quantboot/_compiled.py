"""The optional kernel that is compiled from src/kernel, and which path through it is in use."""

import os
from importlib import import_module
from typing import Any

try:
    compiled: Any = import_module("quantboot._kernel")
except ImportError:
    compiled = None

#: The paths that this installation and processor can take, the fastest first.
PATHS = ["numpy"] if compiled is None else ["avx2"] * compiled.has_avx2() + ["portable", "numpy"]


def kernel_path() -> str:
    """The path in use: the fastest, unless QUANTBOOT_KERNEL names another."""
    path = os.environ.get("QUANTBOOT_KERNEL") or PATHS[0]
    if path not in PATHS:
        raise ValueError(
            f"QUANTBOOT_KERNEL is {path!r}, but this installation can use only {', '.join(PATHS)}. "
            "The others need a C compiler when quantboot is installed, and avx2 such a processor."
        )
    return path
