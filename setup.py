"""Builds the kernel. Without a C compiler the install goes on without it."""

import sys
import sysconfig
from glob import glob
from pathlib import Path

from setuptools import Extension, setup
from setuptools.command.build_ext import build_ext


class BuildKernel(build_ext):
    """Records why a build failed, for `occusk --version` to report."""

    def build_extension(self, ext):
        folder = Path(self.get_ext_fullpath(ext.name)).parent
        record = (Path(ext.sources[0]).parent if self.editable_mode else folder) / "build_error.txt"
        record.unlink(missing_ok=True)
        try:
            super().build_extension(ext)
        except Exception as error:
            record.parent.mkdir(parents=True, exist_ok=True)
            record.write_text(f"{error}", encoding="utf-8")
            raise


is_windows = sys.platform == "win32"
# One wheel serves Python 3.11 and later, but for free-threaded builds, which lack the stable ABI.
is_stable = not sysconfig.get_config_var("Py_GIL_DISABLED")
kernel = Extension(
    "occusk._numerics.kernel._compiled",
    ["occusk/_numerics/kernel/module.c"],
    depends=sorted(glob("occusk/_numerics/kernel/*.h")),
    define_macros=[("Py_LIMITED_API", "0x030B0000")] if is_stable else [],
    extra_compile_args=[]
    if is_windows
    else ["-O3", "-fopenmp-simd", "-fno-trapping-math", "-fno-math-errno", "-ffp-contract=fast"],
    libraries=[] if is_windows else ["m"],
    py_limited_api=is_stable,
    optional=True,
)
setup(
    ext_modules=[kernel],
    cmdclass={"build_ext": BuildKernel},
    options={"bdist_wheel": {"py_limited_api": is_stable and "cp311"}},
)
