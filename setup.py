"""Builds the kernel for small fits. Without a C compiler the install goes on without it."""

import sys
from glob import glob

from setuptools import Extension, setup

is_windows = sys.platform == "win32"
kernel = Extension(
    "occusk._numerics.kernel._compiled",
    ["occusk/_numerics/kernel/module.c"],
    depends=sorted(glob("occusk/_numerics/kernel/*.h")),
    define_macros=[("Py_LIMITED_API", "0x030B0000")],
    extra_compile_args=[] if is_windows else ["-O3", "-fopenmp-simd", "-fno-trapping-math"],
    libraries=[] if is_windows else ["m"],
    py_limited_api=True,
    optional=True,
)
setup(ext_modules=[kernel])
