"""What a bug report or a benchmark should say about the installation."""

import platform
from importlib import metadata

from quantboot._compiled import PATHS, kernel_path
from quantboot._threads import thread_count

_PACKAGES = ("quantboot", "numpy", "scipy", "array-api-compat", "jax", "torch", "dask", "narwhals")


def show_config() -> None:
    """Print the versions, the number of threads and the scan kernel in use.

    The kernel is ``avx2``, ``portable``, or ``numpy`` where it was not compiled. They give the same
    results at different speeds. Set ``QUANTBOOT_KERNEL`` to one of those names to force it, and
    ``QUANTBOOT_NUM_THREADS`` to choose the number of threads.

    Examples
    --------
    >>> import quantboot as qb
    >>> qb.show_config()
    python: ...
    kernel: ...
    """
    print(f"python: {platform.python_version()} on {platform.system()} {platform.machine()}")
    for package in _PACKAGES:
        for installed in metadata.distributions(name=package):
            print(f"{package}: {installed.version}")
            break
    print(f"threads: {thread_count()}")
    print(f"kernel: {kernel_path()} (available: {', '.join(PATHS)})")
