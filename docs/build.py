"""Build the manual as a site, running every example: python docs/build.py [FOLDER]

It needs the extra `docs`. A warning is an error.
"""

import re
import shutil
import sys
import tempfile
from pathlib import Path

from joblib import Parallel, delayed
from render import render
from sphinx.cmd.build import build_main

import occusk

DOCS = Path(__file__).parent


def api_page(module) -> str:
    """Return a page of a module's public names, from their docstrings."""
    lines = [module.__name__, "=" * len(module.__name__), ""]
    for name in [*module.__all__, *occusk._OTHERS] if module is occusk else module.__all__:
        kind = "class" if isinstance(getattr(module, name), type) else "function"
        lines += [f".. auto{kind}:: {module.__name__}.{name}", ""]
    return "\n".join(lines)


def contents(index: str, modules: list[str]) -> str:
    """Return the sidebar: the pages that each section of the index first links to, and the API."""
    parts, seen = {}, set()
    for section in re.split(r"^## ", index, flags=re.MULTILINE)[1:]:
        pages = dict.fromkeys(re.findall(r"\]\(([\w/-]+)\.md", section))
        parts[section.partition("\n")[0]] = [page for page in pages if page not in seen]
        seen.update(pages)
    parts["API"] = [f"api/{name}" for name in modules]
    tree = "\n```{{toctree}}\n:caption: {}\n:hidden:\n\n{}\n```\n"
    return "".join(tree.format(title, "\n".join(pages)) for title, pages in parts.items() if pages)


def main(output: str = "build/manual") -> int:
    modules = [occusk, *(getattr(occusk, name) for name in occusk._MODULES)]
    with tempfile.TemporaryDirectory() as scratch:
        source = Path(shutil.copytree(DOCS, Path(scratch) / "docs"))
        pages = sorted(source.rglob("*.md"))
        texts = Parallel(-1)(delayed(render)(page, source / "images") for page in pages)
        for page, text in zip(pages, texts, strict=True):
            more = contents(text, [m.__name__ for m in modules]) if page.name == "index.md" else ""
            page.write_text(text + more, encoding="utf-8")
        (source / "api").mkdir()
        for module in modules:
            (source / "api" / f"{module.__name__}.rst").write_text(
                api_page(module), encoding="utf-8"
            )
        return build_main(
            ["-q", "-W", "--keep-going", "-d", f"{scratch}/trees", str(source), output]
        )


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]))
