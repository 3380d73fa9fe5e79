"""Builds the scan kernel where that is possible. pyproject.toml has everything else."""

import os
import sysconfig
from glob import glob
from tempfile import TemporaryDirectory

from setuptools import Extension, setup

kernel = Extension(
    "quantboot._kernel",
    sources=["src/kernel/module.c"],
    depends=sorted(glob("src/kernel/*.h")),
    define_macros=[("Py_LIMITED_API", "0x030B0000")],
    extra_compile_args=[] if os.name == "nt" else ["-O3"],
    py_limited_api=True,
    # Without a compiler the package installs all the same, and scans with NumPy. Asking for a
    # compiled path by name makes a failure to build it an error.
    optional=os.environ.get("QUANTBOOT_KERNEL", "") in ("", "numpy"),
)

# A folder that outlived the build would lend the next one its files, whatever the compiler's flags.
with TemporaryDirectory() as folder:
    options = {"build": {"build_base": folder}}
    if sysconfig.get_config_var("Py_GIL_DISABLED"):  # such a Python has no stable ABI
        setup(options=options)
    else:
        setup(ext_modules=[kernel], options=options | {"bdist_wheel": {"py_limited_api": "cp311"}})
