"""Refresh the output and pictures of pages by running them: python docs/render.py docs/*.md"""

import contextlib
import importlib.util
import io
import os
import re
import shutil
import sys
import tempfile
import warnings
from pathlib import Path
from unittest import mock

import matplotlib
import matplotlib.pyplot as plt

from occusk.datasets import list_surveys

#: A block of Python, and what it printed the last time.
_EXAMPLE = re.compile(
    r"^(```python\n(.*?)^```\n)(?:\n```output\n.*?^```\n)?", re.DOTALL | re.MULTILINE
)
#: A block that starts with this comment is left as it is where that package or survey is absent.
_NEEDS = re.compile(r"# This needs the (package|survey) (\w+)\.")


def _is_present(kind: str, name: str) -> bool:
    if kind == "survey":
        return bool(list_surveys().loc[name, "downloaded"]) and _is_present("package", "rdata")
    return importlib.util.find_spec(name) is not None


def run_examples(page: Path, folder: Path) -> str:
    """Run a page's Python blocks in order, in `folder`, and return it with what each prints."""
    matplotlib.use("Agg")
    text, names = page.read_text(encoding="utf-8"), {"__name__": "__example__"}

    def run(block: re.Match[str]) -> str:
        if (needed := _NEEDS.match(block[2])) and not _is_present(*needed.groups()):
            return block[0]
        lines_above = "\n" * text.count("\n", 0, block.start(2))
        with contextlib.redirect_stdout(io.StringIO()) as printed:
            exec(compile(lines_above + block[2], str(page), "exec"), names)
        output = "\n".join(line.rstrip() for line in printed.getvalue().rstrip().splitlines())
        return block[1] + f"\n```output\n{output}\n```\n" * bool(output)

    with (
        contextlib.chdir(folder),
        mock.patch.dict(os.environ, COLUMNS="80"),
        warnings.catch_warnings(),
    ):
        text = _EXAMPLE.sub(run, text)
    plt.close("all")
    return text


def render(page: Path, images: Path) -> str:
    """Return the page with its output, and put its pictures among `images`."""
    with tempfile.TemporaryDirectory() as scratch:
        text = run_examples(page.resolve(), Path(scratch))
        for picture in Path(scratch).glob("*.png"):
            shutil.copy(picture, images)
    return text


if __name__ == "__main__":
    for page in map(Path, sys.argv[1:]):
        page.write_text(render(page, Path(__file__).parent / "images"), encoding="utf-8")
