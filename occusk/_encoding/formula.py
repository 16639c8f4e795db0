"""From a formula or a list of columns to terms, and the variables that they use."""

import ast
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, NamedTuple

_QUOTED = r"`[^`]*`|\"[^\"]*\"|'[^']*'"
_NAME = r"[^\W\d][\w.]*"
_CODED = re.compile(r"C\(\s*(`[^`]*`|\w+)\s*[,)]")
#: Calls that build a penalised basis of their own.
BASIS_CALLS = ("s", "te", "re")
#: Calls whose value in one row depends on the others only through a state kept from training.
_ROW_WISE = {"I", "Q", "C", "log", "log2", "log10", "log1p", "exp", "sqrt", "abs", "sin", "cos"} | {
    *("scale", "center", "standardize", "poly", "bs", "cr", "cs", "cc", "Treatment", "treatment")
}


class Factor(NamedTuple):
    """One part of a term: a plain column, or an expression to evaluate."""

    text: str
    is_column: bool
    variables: tuple[str, ...]
    #: Whether it is known to give a row the same value alone as among others.
    row_wise: bool = True

    @property
    def coded(self) -> str | None:
        """The variable that this reads as a factor, as C(x) does."""
        return self.variables[0] if not self.is_column and _CODED.match(self.text) else None


Term = tuple[Factor, ...]


@dataclass(frozen=True)
class Formula:
    intercept: bool
    terms: tuple[Term, ...]
    #: Terms such as s(x), which formulaic never sees.
    bases: tuple[Factor, ...] = ()

    @classmethod
    def of_columns(cls, names: Sequence[str]) -> "Formula":
        """Return the sum of these columns. Nothing is parsed, so any name is safe."""
        return cls(True, tuple((Factor(name, True, (name,)),) for name in dict.fromkeys(names)))

    @property
    def factors(self) -> list[Factor]:
        return [factor for term in self.terms for factor in term]

    @property
    def variables(self) -> list[str]:
        return list(dict.fromkeys(v for f in (*self.factors, *self.bases) for v in f.variables))


def parse(text: str, columns: Sequence[str], process: str) -> Formula:
    """Parse a formula. Names with dots, common in data from R, are taken whole."""
    if text in columns and not re.fullmatch(r"\d+", text):
        return Formula.of_columns([text])

    def rewrite(match: re.Match[str]) -> str:
        word = match[0]
        if word == "^":
            return "**"
        dotted = "." in word and word[0] not in "`\"'"
        known = dotted and any(re.fullmatch(rf"{re.escape(word)}([_.]?\d+)?", c) for c in columns)
        return f"`{word}`" if known else word

    try:
        return _parse(re.sub(rf"{_QUOTED}|{_NAME}|\^", rewrite, text.strip().removeprefix("~")))
    except Exception as error:  # formulaic raises several kinds, some with coloured context.
        reason = str(error).split("\n")[0]
        raise ValueError(f"Cannot read the {process} formula {text!r}. {reason}") from None


@lru_cache(maxsize=512)
def _parse(text: str) -> Formula:
    if not text.strip():
        raise ValueError("It is empty: write '1' for an intercept alone.")
    _refuse_lookalikes(text)
    simple = [part.strip() for part in text.split("+")]
    if all(part == "1" or part.isidentifier() for part in simple):
        return Formula.of_columns([part for part in simple if part != "1"])

    import formulaic

    intercept, terms, bases = False, [], []
    for parsed in formulaic.Formula(text):
        if str(parsed) == "1":
            intercept = True
            continue
        term = tuple(_factor(factor) for factor in parsed.factors)
        if not any(not f.is_column and f.text.split("(")[0] in BASIS_CALLS for f in term):
            terms.append(term)
        elif len(term) == 1:
            bases.append(term[0])
        else:
            raise ValueError(f"{parsed} multiplies a smooth or random term: for two, use te(x, z).")
    if not (intercept or terms or bases):
        raise ValueError("It has no terms: write '1' for an intercept alone.")
    return Formula(intercept, tuple(terms), tuple(bases))


def _refuse_lookalikes(text: str) -> None:
    """Refuse what would parse, but not as the user means it."""
    outside = re.sub(_QUOTED, "name", text)
    if re.search(r"\boffset\s*\(", outside):
        raise ValueError("Offsets are not supported: give the variable a coefficient.")
    while (shorter := re.sub(r"\{[^{}]*\}", "name", _without_calls(outside))) != outside:
        outside = shorter
    if "~" in outside:
        raise ValueError("Give only its right-hand side, such as 'elev + forest'.")
    if "|" in outside:
        raise ValueError("For a random intercept, write re(group) in OccupancyGAM.")
    if re.search(r"(?<![\w.])\.(?![\w.])", outside):
        raise ValueError("Name the columns, or pass None to use them all.")
    if re.search(r"\w\s*\*\*", outside):
        raise ValueError(
            "A bare power of one variable is that variable: write I(x^2) for a square."
        )


def _without_calls(text: str) -> str:
    """Replace the first function call, with all that it encloses, by a name."""
    call = re.search(rf"{_NAME}\s*\(", text)
    depth = 0
    for end in range(call.end() - 1, len(text)) if call else ():
        depth += {"(": 1, ")": -1}.get(text[end], 0)
        if depth == 0 and call:
            return text[: call.start()] + "name" + text[end + 1 :]
    return text


def parse_expression(text: str) -> ast.expr:
    """Parse a factor as Python, with each back-ticked name as a plain `ast.Name`."""
    quoted: dict[str, str] = {}

    def hide(match: re.Match[str]) -> str:
        if match[0][0] != "`":
            return match[0]
        quoted[key := f"_quoted_{len(quoted)}"] = match[0][1:-1]
        return key

    tree = ast.parse(re.sub(_QUOTED, hide, text), mode="eval").body
    for node in ast.walk(tree):
        if isinstance(node, ast.Name):
            node.id = quoted.get(node.id, node.id)
    return tree


def _factor(factor: Any) -> Factor:
    if factor.eval_method.value == "lookup":
        return Factor(factor.expr, True, (factor.expr,))
    if factor.eval_method.value == "literal":
        raise ValueError(f"For arithmetic with {factor.expr}, wrap the term in I().")
    tree = parse_expression(factor.expr)
    calls = [node.func for node in ast.walk(tree) if isinstance(node, ast.Call)]
    known = all(getattr(call, "id", getattr(call, "attr", "")) in _ROW_WISE for call in calls)
    indexed = any(isinstance(node, ast.Subscript) for node in ast.walk(tree))
    variables = tuple(dict.fromkeys(_variables(tree)))
    return Factor(factor.expr, False, variables, known and not indexed)


def _variables(node: ast.AST) -> Iterator[str]:
    children = list(ast.iter_child_nodes(node))
    if isinstance(node, ast.Name):
        yield node.id
    elif isinstance(node, ast.Attribute) and getattr(node.value, "id", "") in ("np", "contr"):
        return
    elif isinstance(node, ast.Call) and isinstance(node.func, ast.Name):
        children.remove(node.func)
        if node.func.id == "Q" and node.args and isinstance(node.args[0], ast.Constant):
            yield str(node.args[0].value)
        elif node.func.id == "C":  # The rest are contrasts and levels, whatever they are called.
            children = children[:1]
    for child in children:
        yield from _variables(child)
