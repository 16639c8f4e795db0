"""Redraw a page's pictures by running its examples: python docs/render.py docs/PAGE.md ..."""

import contextlib
import re
import shutil
import sys
import tempfile
from pathlib import Path

import matplotlib


def run_examples(page: Path, folder: Path) -> int:
    """Run the Python blocks of a page in order, in `folder`, and return their number."""
    matplotlib.use("Agg")
    text = page.read_text(encoding="utf-8")
    blocks = list(re.finditer(r"^```python\n(.*?)^```", text, flags=re.DOTALL | re.MULTILINE))
    names = {"__name__": "__example__"}
    with contextlib.chdir(folder):
        for block in blocks:
            lines_above = "\n" * text.count("\n", 0, block.start(1))
            exec(compile(lines_above + block[1], str(page), "exec"), names)
    return len(blocks)


if __name__ == "__main__":
    for name in sys.argv[1:]:
        with tempfile.TemporaryDirectory() as scratch:
            run_examples(Path(name).resolve(), Path(scratch))
            for picture in Path(scratch).glob("*.png"):
                shutil.copy(picture, Path(__file__).parent / "images")
