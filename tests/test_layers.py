"""Imports point down the layers: presentation, models and tools, fits, encoding, numerics."""

import ast
import re
import subprocess
import sys
from collections import Counter, defaultdict
from graphlib import TopologicalSorter
from pathlib import Path

import pytest

import occusk

PACKAGE = Path(occusk.__file__).parent
PRESENTATION = {"_cli", "plot", "__main__"}
FOUNDATION = {"_typing", "_runtime", "_arguments", "_parallel", "_display", "_digest", "exceptions"}
LOWER = {
    "_numerics": 1,
    "_encoding": 2,
    "_fit": 3,
    "families": 3,
    "observations": 3,
    "_estimation": 3.5,
}
TOOLS = {
    "inference",
    "comparison",
    "inspection",
    "metrics",
    "model_selection",
    "plot",
    "_cli",
    "_describe",
    "geo",
}
MODULES = sorted(path for path in PACKAGE.rglob("*.py") if path != PACKAGE / "__init__.py")


def part_of(path):
    return path.relative_to(PACKAGE).parts[0].removesuffix(".py")


def layer(part):
    if part in PRESENTATION:
        return 5
    return 0 if part in FOUNDATION else LOWER.get(part, 4)


def imports(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name.split(".") for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert node.level == 0, "relative imports would escape this test"
            yield from ([*node.module.split("."), alias.name] for alias in node.names)


def own_imports(path):
    parts = (name[1] for name in imports(path) if name[0] == "occusk" and len(name) > 1)
    return {"models" if part in occusk.__all__ else part for part in parts} - {"__version__"}


def test_imports_point_down():
    upward = [
        (path.name, part)
        for path in MODULES
        for part in own_imports(path)
        if layer(part) > layer(part_of(path))
    ]
    assert upward == []


def test_no_modules_import_each_other_in_a_circle():
    """Imports inside functions, and those for type checking, count too."""
    name_of = {p: p.relative_to(PACKAGE.parent).with_suffix("").parts for p in MODULES}
    names = {tuple(part for part in name if part != "__init__"): p for p, name in name_of.items()}

    def resolved(name):
        return next(
            (tuple(name[:n]) for n in (len(name), len(name) - 1) if tuple(name[:n]) in names), None
        )

    graph = {
        name: {resolved(each) for each in imports(path)} - {None} for name, path in names.items()
    }
    for depth in 2, 3, None:  # Between packages, the parts of _numerics, and modules.
        coarse = defaultdict(set)
        for name, used in graph.items():
            coarse[name[:depth]] |= {each[:depth] for each in used} - {name[:depth]}
        assert len(list(TopologicalSorter(coarse).static_order())) > 10


def test_each_class_name_has_one_meaning():
    trees = (ast.parse(path.read_text(encoding="utf-8")) for path in MODULES)
    nodes = (node for tree in trees for node in ast.walk(tree) if isinstance(node, ast.ClassDef))
    assert [
        n for n, count in Counter(node.name.lstrip("_") for node in nodes).items() if count > 1
    ] == []


def test_the_fast_path_is_named_only_where_it_is_defined_and_chosen():
    found = {path.name for path in MODULES if "SingleProblem" in path.read_text(encoding="utf-8")}
    assert found == {"problem.py", "structure.py"}


def test_no_tool_imports_a_model():
    tools = [
        path
        for path in MODULES
        if part_of(path) not in {"models", "benchmark", "_storage", *PRESENTATION}
    ]
    assert [path.name for path in tools if "models" in own_imports(path)] == []


def breaches(source):
    """Yield each place where code goes round the contract between models and tools."""
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Attribute):
            own = ast.unparse(node.value) in ("self", "cls", "super()")
            found = not own and re.match("_(?!_|replace$|asdict$)", node.attr)
        elif isinstance(node, ast.Call):
            found = re.match(r"hasattr\(|(getattr|vars)\((self\.)?(model|estim)", ast.unparse(node))
        else:
            typed = isinstance(node, ast.arg | ast.AnnAssign)
            found = typed and re.match(r"(model|estimator): Any\b", ast.unparse(node))
        if found:
            yield ast.unparse(node)


def test_tools_keep_to_the_contract():
    bad = "def tool(model: Any):\n    return model._fit if hasattr(model, 'waic') else vars(model)"
    assert len(list(breaches(bad))) == 4
    tools = [path for path in MODULES if part_of(path) in TOOLS]
    assert [(p.name, b) for p in tools for b in breaches(p.read_text(encoding="utf-8"))] == []


def test_only_its_file_the_simulators_and_the_command_line_name_a_family():
    def names_it(path):
        return re.search(r"\bDynamic\b", path.read_text(encoding="utf-8"))

    found = {path.relative_to(PACKAGE).as_posix() for path in MODULES if names_it(path)}
    own = {"families/__init__.py", "families/_dynamic.py"}
    assert found == own | {"datasets/_dynamic.py", "_cli/_models.py"}


def test_numerics_know_nothing_of_tables_or_estimators():
    numerics = [path for path in MODULES if part_of(path) == "_numerics"]
    libraries = {name[0] for path in numerics for name in imports(path)}
    assert libraries & {"pandas", "sklearn", "formulaic"} == set()


def test_heavy_and_optional_libraries_load_on_first_use():
    code = "import sys; from occusk import *; print(*sys.modules)"
    loaded = subprocess.run(
        [sys.executable, "-c", code], capture_output=True, text=True, check=True
    )
    heavy = {"matplotlib", "pygam", "formulaic", "arviz", "polyagamma", "dask", "openpyxl"}
    assert heavy & set(loaded.stdout.split()) == set()


@pytest.mark.parametrize("name", occusk.__all__)
def test_each_estimator_has_an_example(name):
    assert ">>>" in getattr(occusk, name).__doc__
