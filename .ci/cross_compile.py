"""Compile the kernel for other platforms with Zig's C compiler. It is not linked or run.

Python's headers are those of this interpreter, with a short pyconfig.h for each target.
"""

import shutil
import subprocess
import sys
import sysconfig
import tempfile
from pathlib import Path

SOURCE = Path(__file__).parents[1] / "occusk" / "_numerics" / "kernel" / "module.c"
SIZES = {"SIZEOF_VOID_P": 8, "SIZEOF_SIZE_T": 8, "SIZEOF_INT": 4, "SIZEOF_LONG_LONG": 8}
POSIX = SIZES | {"SIZEOF_LONG": 8, "SIZEOF_WCHAR_T": 4, "HAVE_UNISTD_H": 1}
WINDOWS = SIZES | {"SIZEOF_LONG": 4, "SIZEOF_WCHAR_T": 2, "MS_WINDOWS": 1}
TARGETS = {
    "aarch64-linux-gnu": POSIX,
    "aarch64-macos": POSIX,
    "x86_64-macos": POSIX,
    "x86_64-windows-gnu": WINDOWS,
    "aarch64-windows-gnu": WINDOWS,
}

with tempfile.TemporaryDirectory() as folder:
    include = shutil.copytree(sysconfig.get_path("include"), Path(folder) / "include")
    for target, macros in TARGETS.items():
        lines = [f"#define {name} {value}" for name, value in macros.items()]
        lines += ["#define HAVE_SSIZE_T 1", "#include <sys/types.h>", ""]
        (include / "pyconfig.h").write_text("\n".join(lines), encoding="utf-8")
        options = ["-target", target, "-O1", "-Werror", "-DPy_LIMITED_API=0x030B0000"]
        files = [f"-I{include}", "-c", SOURCE, "-o", Path(folder) / "kernel.o"]
        subprocess.run([sys.executable, "-m", "ziglang", "cc", *options, *files], check=True)
        print(f"The kernel compiles for {target}.")
