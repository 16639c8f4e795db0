"""The expressions that a formula may hold if it comes from a file.

A formula's terms are evaluated as Python, so one from a file could otherwise run any code.
"""

import ast
from typing import Any

_FUNCTIONS = {
    *("I", "C", "c", "factor", "relevel", "ifelse", "offset", "s", "te", "re", "gp", "ar1", "rw"),
    *("scale", "center", "standardize", "poly", "bs", "cr", "cs", "cc"),
    *("log", "log2", "log10", "log1p", "exp", "exp2", "exp10", "sqrt", "abs", "sin", "cos"),
    *("Treatment", "Sum", "Helmert", "Poly", "Diff", "round"),
}
_ATTRIBUTES = {
    "np": {
        *(
            "log",
            "log2",
            "log10",
            "log1p",
            "exp",
            "exp2",
            "expm1",
            "sqrt",
            "cbrt",
            "square",
            "power",
        ),
        *("abs", "absolute", "sign", "floor", "ceil", "round", "mod", "minimum", "maximum", "clip"),
        *("sin", "cos", "tan", "arcsin", "arccos", "arctan", "arctan2", "sinh", "cosh", "tanh"),
        *("arcsinh", "hypot", "radians", "deg2rad", "where", "isin", "pi", "e", "inf", "nan"),
        *("logical_and", "logical_or", "logical_not", "logical_xor"),
    },
    "contr": {"treatment", "SAS", "sum", "helmert", "poly", "diff"},
}
_METHODS = {"isin", "between", "clip", "round", "abs", "astype"}
_SYNTAX = (
    *(ast.BinOp, ast.UnaryOp, ast.Compare, ast.List, ast.Tuple, ast.Dict),
    *(ast.operator, ast.unaryop, ast.cmpop, ast.Load),
)
#: formulaic puts the text of a call inside a string of Python, which these could end.
_QUOTES = frozenset("\"'`\\")


class FormulaFromFile(str):
    """A string from a saved model. If it is parsed as a formula, its expressions are checked."""

    __slots__ = ()


def from_file(argument: Any) -> Any:
    """Mark each string in an argument, so that it is checked if it is ever parsed as a formula."""
    if isinstance(argument, str):
        return FormulaFromFile(argument) if set(argument) & set("({") else argument
    if type(argument) in (list, tuple):
        return type(argument)(map(from_file, argument))
    if type(argument) is dict:
        return {key: from_file(value) for key, value in argument.items()}
    if str(getattr(argument, "dtype", "")) in ("object", "str", "string", "category"):
        return from_file(list(argument))
    return argument


def check_name(name: str) -> None:
    """Refuse a column's name that could not be written back into a formula as one name."""
    if "`" in name:
        raise ValueError(f"A saved formula cannot use the column {name!r}, which has a back-tick.")


def _fault(node: ast.AST, variables: set[int]) -> str | None:
    """Say what is not allowed in an expression. `variables` has the ids of its columns' nodes."""
    children = list(ast.iter_child_nodes(node))
    match node:
        case ast.Name(name):
            check_name(name)
            return None if id(node) in variables or name in _FUNCTIONS else f"the name {name}"
        case ast.Attribute(ast.Name(module), name) if module in _ATTRIBUTES:
            return None if name in _ATTRIBUTES[module] else f"{module}.{name}"
        case ast.Call(ast.Attribute(owner, name)) if (
            name in _METHODS and getattr(owner, "id", "") not in _ATTRIBUTES
        ):
            children[0] = owner
        case ast.Call(ast.Name() | ast.Attribute()):
            pass
        case ast.Attribute(_, name):
            return f".{name}"
        case ast.keyword(name):
            if not name or name.startswith("_") or name == "out":
                return f"the argument {name or '**'}"
        case ast.Constant(str(text)):
            return (
                f"quotes or backslashes inside the text {text!r}"
                if _QUOTES & set(repr(text)[1:-1])
                else None
            )
        case ast.Constant(value):
            return "bytes" if isinstance(value, bytes) else None
        case _ if not isinstance(node, _SYNTAX):
            return f"Python's {type(node).__name__}"
    return next(filter(None, (_fault(child, variables) for child in children)), None)


def check_tree(text: str, tree: ast.expr, variables: list[ast.Name]) -> None:
    """Refuse an expression that has more than arithmetic, comparisons and known functions."""
    if fault := _fault(tree, set(map(id, variables))):
        raise ValueError(
            f"The term {text} has {fault}, which a saved formula may not have. Compute that term "
            "as a column of X."
        )
