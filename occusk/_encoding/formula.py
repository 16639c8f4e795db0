"""Parse the text of a formula into its terms, and find the variables that they use."""

import ast
import re
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import lru_cache
from itertools import chain
from typing import Any

from occusk._arguments import check_choice, whole_number
from occusk._encoding.allowed import FormulaFromFile, check_name, check_tree
from occusk._encoding.terms import (
    CODING_CALLS,
    Factor,
    FieldOptions,
    Formula,
    Random,
    SeriesOptions,
    is_plain_name,
    texts_of,
)
from occusk._numerics.field.knots import SMOOTHNESS

_QUOTED = r"`[^`]*`|\"[^\"]*\"|'[^']*'"
_NAME = r"[^\W\d][\w.]*"
_FROM_R = {"^": "**", "as.factor": "factor", "TRUE": "True", "FALSE": "False", "pi": "np.pi"}
#: Contrasts as R names them inside C(), without "contr.".
_SHORT_CONTRASTS = re.compile(r"(\bC\([^(),]+,\s*)(sum|helmert|poly|treatment|SAS)(?=\s*\))")
#: Functions of R that have another spelling here.
_SPELLINGS = {
    "ns": "For a natural spline write cr(x, df=4, constraints='center'), or a smooth s(x).",
    "cut": "Make the classes in X first, as with pandas.cut, and use that column.",
    "ti": "Write s(x) + s(z) + te(x, z): the surface then leaves out the two curves.",
    "interaction": "Write a:b.",
    "as.numeric": "Make the column numeric in X first.",
}
#: A random intercept re(g). With a fixed weight, as in re(g, lam=1), it is a penalised basis.
_RANDOM_CALL = re.compile(r"re\s*\(\s*([^\W\d]\w*|`[^`]*`)\s*(?:,\s*lam\s*=\s*None\s*)?\)")
_SERIES_CALL = re.compile(r"(?:ar1|rw)\s*(\(.*)", re.DOTALL)
#: Calls that build a penalised basis of their own.
BASIS_CALLS = ("s", "te", "re")
#: Calls whose value in one row depends on the others only through a state kept from training.
_ROW_WISE = {"I", "Q", "C", "log", "log2", "log10", "log1p", "exp", "sqrt", "abs", "sin", "cos"} | {
    *("scale", "center", "standardize", "poly", "bs", "cr", "cs", "cc", "Treatment", "treatment"),
    *("factor", "relevel", "c"),
}


def parse(text: str, columns: Sequence[str], process: str) -> Formula:
    """Parse a formula. A column's name is taken whole, even one like `tree.cover` or `class`."""
    if text in columns and not re.fullmatch(r"\d+", text):
        return Formula.of_columns([text])

    def rewrite(match: re.Match[str]) -> str:
        word = match[0]
        if word[0] in "`\"'" or (is_plain_name(word) and word not in _FROM_R):
            return word
        known = any(re.fullmatch(rf"{re.escape(word)}([_.]?\d+){{0,2}}", name) for name in columns)
        return f"`{word}`" if known else _FROM_R.get(word, word)

    try:
        words = rf"{_QUOTED}|{_NAME}|\^"
        spelt = _SHORT_CONTRASTS.sub(r"\1contr.\2", text.strip().removeprefix("~"))
        formula = _parse(re.sub(words, rewrite, spelt))
        if isinstance(text, FormulaFromFile):
            check_formula(formula)
        return formula
    except Exception as error:  # formulaic raises several kinds, some with coloured context.
        reason = str(error).split("\n")[0]
        raise ValueError(f"Cannot read the {process} formula {text!r}. {reason}") from None


def check_formula(formula: Formula) -> None:
    """Refuse a formula that may not be saved, or evaluated after it has been loaded."""
    factors = [*formula.factors, *formula.bases, *formula.offsets, *chain(*formula.traits)]
    expressions = [factor.text for factor in factors if not factor.is_column]
    for term in formula.random:
        check_formula(term.effects)
        expressions += [call.text for call in (term.field, term.series) if call]
    for name in [*formula.variables, *(factor.text for factor in factors if factor.is_column)]:
        check_name(name)
    for text in expressions:
        if re.search(r"[#\n\r]", re.sub(_QUOTED, "", text)):
            raise ValueError(f"The term {text!r} has a comment or a line break.")
        check_tree(text, tree := parse_expression(text), list(variable_nodes(tree)))


def _hide_names(text: str) -> tuple[str, dict[str, str]]:
    """Replace each back-ticked name by a placeholder. Also return the names by placeholder."""
    keys: dict[str, str] = {}

    def hide(match: re.Match[str]) -> str:
        if match[0][0] != "`":
            return match[0]
        name = match[0][1:-1]
        if is_plain_name(name) and name in re.findall(_NAME, re.sub(_QUOTED, " ", text)):
            return name  # With and without back-ticks it is one variable.
        return keys.setdefault(name, f"_quoted_{len(keys)}_")

    return re.sub(_QUOTED, hide, text), {key: name for name, key in keys.items()}


@lru_cache(maxsize=512)
def _parse(text: str) -> Formula:
    """Split off the offsets and random terms, and parse the rest, by formulaic if need be."""
    if not text.strip():
        raise ValueError("It is empty: write '1' for an intercept alone.")
    rest, offsets, random = "", list[Factor](), list[Random]()
    shared: set[frozenset[str]] = set()
    plain: set[frozenset[str]] = set()
    for sign, part in _summands(text):
        if sign != "-" and re.match(r"shared\s*\(", part) and _is_enclosed(part[6:].strip()):
            for inner in _shared_parts(part[6:].strip()):
                own = _parse(inner)
                random += [term._replace(scope="shared") for term in own.random]
                offsets += own.offsets
                if not own.added:
                    terms = [*own.terms, *((basis,) for basis in own.bases)] or [()]
                    rest, shared = f"{rest} + {inner}", shared | {*map(texts_of, terms)}
        elif sign != "-" and re.match(r"offset\s*\(", part) and _is_enclosed(part[6:].strip()):
            offsets += _parse(f"I{part[6:].strip()}").factors
        elif sign != "-" and re.match(r"gp\s*\(", part) and _is_enclosed(part[2:].strip()):
            random.append(_read_field(part))
        elif sign != "-" and (call := _SERIES_CALL.match(part)) and _is_enclosed(call[1]):
            random.append(_read_series(part))
        elif sign != "-" and (group := _RANDOM_CALL.fullmatch(part)):
            random += [term._replace(is_call=True) for term in _read_random(f"1 | {group[1]}")]
        elif sign != "-" and _is_enclosed(part) and re.search(r"\|", _mask_nested(part[1:-1])):
            random += _read_random(part[1:-1])
        else:
            rest += f" {sign} {part}"
            plain |= {frozenset([part])} if sign != "-" else set()
    if both := shared & plain:
        name = min(min(both))
        raise ValueError(
            f"It has both {name} and shared({name}). Keep one: {name} alone varies among the "
            "species around a shared mean."
        )
    if offsets or random or shared:
        formula = _parse(rest.strip().removeprefix("+") or "1")
        if len({term._replace(is_call=False).text for term in random}) < len(random):
            raise ValueError("It has one random term twice.")
        return replace(
            formula, offsets=tuple(offsets), random=tuple(random), shared=frozenset(shared)
        )
    _refuse_lookalikes(text)
    simple = [part.strip() for part in text.split("+")]
    if all(part == "1" or part.isidentifier() for part in simple):
        return Formula.of_columns([part for part in simple if part != "1"])

    import formulaic

    intercept, terms, bases = False, [], []
    hidden, names = _hide_names(text)
    for parsed in formulaic.Formula(hidden.replace("%in%", ":")):
        if str(parsed) == "1":
            intercept = True
            continue
        term = tuple(_factor(factor, names) for factor in parsed.factors)
        if not any(not f.is_column and f.text.split("(")[0] in BASIS_CALLS for f in term):
            terms.append(term)
        elif len(term) == 1:
            bases.append(term[0])
        else:
            label = ":".join(factor.text for factor in term)
            raise ValueError(
                f"{label} multiplies a smooth or random term: use te(x, z) or s(x, by=g)."
            )
    if not (intercept or terms or bases):
        raise ValueError("It has no terms: write '1' for an intercept alone.")
    return Formula(intercept, tuple(terms), tuple(bases))


def _mask_nested(text: str) -> str:
    """Replace all that is quoted or within brackets by underscores, keeping the length."""
    depth, kept = 0, []
    for letter in re.sub(_QUOTED, lambda quoted: "_" * len(quoted[0]), text):
        depth -= letter in ")]}"
        kept.append("_" if depth else letter)
        depth += letter in "([{"
    return "".join(kept)


def _is_enclosed(text: str) -> bool:
    return bool(re.fullmatch(r"\(_+\)", _mask_nested(text)))


def _summands(text: str) -> Iterator[tuple[str, str]]:
    """Yield the sign and the text of each part of the outermost sum."""
    for found in re.finditer(r"([-+]?)([^-+]+)", _mask_nested(text)):
        yield found[1], text[found.start(2) : found.end(2)].strip()


def _shared_parts(enclosed: str) -> list[str]:
    """Return the terms in the brackets of shared(…), which serve a random term as its own."""
    if "|" in _mask_nested(enclosed[1:-1]):
        return [enclosed]
    parts = list(_summands(enclosed[1:-1]))
    if not parts or any(sign == "-" or part == "0" for sign, part in parts):
        raise ValueError("shared() takes a sum of terms, as in shared(day + (1 | observer)).")
    return [part for _, part in parts]


def _read_random(text: str) -> Iterator[Random]:
    """Parse the inside of (effects | groups). Nested groups such as a/b give several terms."""
    bar, *others = re.finditer(r"\|+", _mask_nested(text))
    named = re.sub(r"\b(?:factor|C)\(\s*(`[^`]*`|\w+)\s*\)", r"\1", text[bar.end() :])
    effects, groups = _parse(text[: bar.start()]), _parse(named)
    columns = all(factor.is_column for factor in groups.factors) and groups.terms
    if (
        others
        or len(bar[0]) > 2
        or not columns
        or any(f.bases or f.added for f in (effects, groups))
    ):
        raise ValueError("Write a random term as (1 | g), (1 + x | g), (1 + x || g) or (1 | a/b).")
    for term in groups.terms:
        yield Random(effects, tuple(factor.text for factor in term), bar[0] == "|")


def _read_field(text: str) -> Random:
    """Parse a term gp(east, north, …)."""
    call: Any = parse_expression(text)
    given = {each.arg: each.value for each in call.keywords}
    by, names = given.pop("by", None), tuple(getattr(each, "id", "") for each in call.args)
    known = all(
        k in FieldOptions._fields[1:] and isinstance(v, ast.Constant) for k, v in given.items()
    )
    if not known or len(names) != 2 or len(set(names) - {""}) != 2:
        raise ValueError(
            "Write a field as gp(east, north), with two columns and any of covariance='matern32', "
            "by=x, lonlat=True and k=2000."
        )
    options = FieldOptions(
        write_expression(parse_expression(text)), **{k: v.value for k, v in given.items()}
    )
    if options.covariance is not None:
        check_choice("covariance", options.covariance, SMOOTHNESS)
    if options.lonlat not in (True, False, None):
        raise ValueError(f"lonlat must be True or False, not {options.lonlat!r}.")
    whole_number("k", options.k, 10)
    if by is None or getattr(by, "value", True) is None:
        return Random(Formula(True, ()), names, False, options)
    slope = write_expression(by) if isinstance(by, ast.Name) else f"I({write_expression(by)})"
    return Random(_parse(f"0 + {slope}"), names, False, options)


def _read_series(text: str) -> Random:
    """Parse a term ar1(season) or rw(season), with any by=."""
    call: Any = parse_expression(text)
    kind, names = call.func.id, [*call.args, *(each.value for each in call.keywords)]
    variables = [getattr(each, "id", "") for each in names]
    options = [each.arg for each in call.keywords]
    if len(call.args) != 1 or options not in ([], ["by"]) or len({*variables} - {""}) < len(names):
        raise ValueError(f"Write a series as {kind}(season), or {kind}(season, by=region).")
    series = SeriesOptions(write_expression(call), kind, variables[0])
    groups = tuple(variables[1:])
    return Random(Formula(False, ()), groups, False, series=series, is_seasonal=not groups)


def _refuse_lookalikes(text: str) -> None:
    """Refuse what would parse, but not as the user means it."""
    outside = re.sub(_QUOTED, "name", text)
    for name in re.findall(rf"({_NAME})\s*\(", outside):
        if name in _SPELLINGS:
            raise ValueError(f"There is no {name}(). {_SPELLINGS[name]}")
    if re.search(r"\boffset\s*\(", outside):
        raise ValueError("An offset must be added alone, as in 'x + offset(log(area))'.")
    if re.search(r"(?<![\w.])shared\s*\(", outside):
        raise ValueError("shared() must be added alone, as in 'x + shared(x:z)'.")
    if re.search(r"(?<![\w.])gp\s*\(", outside):
        raise ValueError("A field must be added alone, as in 'x + gp(east, north, by=x)'.")
    if re.search(r"(?<![\w.])(ar1|rw)\s*\(", outside):
        raise ValueError("A series must be added alone, as in 'x + ar1(season, by=region)'.")
    while (shorter := re.sub(r"\{[^{}]*\}", "name", _without_calls(outside))) != outside:
        outside = shorter
    if "~" in outside:
        raise ValueError("Give only its right-hand side, such as 'elev + forest'.")
    if "|" in outside:
        raise ValueError("A random term must be added alone, in brackets, as in 'x + (1 | group)'.")
    if re.search(r"(?<![\w.])\.(?![\w.])", outside):
        raise ValueError("Name the columns, or pass None to use them all.")
    if re.search(r"%in%[^-+*/]*\(", outside):
        raise ValueError("Write %in% with a single term on its right, or use ':'.")
    _refuse_nested_intercept(re.sub(r"\*\*\d+", "", outside.replace(" ", "").replace("%in%", ":")))
    if re.search(r"\w\s*\*\*", outside):
        raise ValueError(
            "A bare power of one variable is that variable: write I(x^2) for a square."
        )


def _refuse_nested_intercept(text: str) -> None:
    """Refuse a 0 or 1 in a product or in brackets, where R and formulaic read it differently."""
    constants = list(re.finditer(r"(?<![\w.])[01](?![\w.])", text))
    removes = any(c[0] == "0" or text[: c.start()].endswith("-") for c in constants)
    multiplies = re.search(r"[-:*/]\(|\)[:*/]", text)
    for constant in constants:
        before, after = text[: constant.start()], text[constant.end() :]
        enclosed = before.count("(") > before.count(")") and (removes or multiplies)
        if enclosed or before.endswith(tuple(":*/")) or after.startswith(tuple(":*/")):
            raise ValueError(
                f"The intercept's {constant[0]} must stand alone in the sum, outside any brackets, "
                "as in 'a - 1'."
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


class _Names(ast.NodeTransformer):
    """Turns placeholders of back-ticked names, and calls Q("…"), into the columns' real names."""

    def __init__(self, names: dict[str, str]) -> None:
        self.names = names

    def visit_Name(self, node: ast.Name) -> ast.expr:
        return ast.Name(self.names.get(node.id, node.id))

    def visit_Call(self, node: ast.Call) -> ast.AST:
        if getattr(node.func, "id", "") == "Q" and isinstance(node.args[0], ast.Constant):
            return ast.Name(str(node.args[0].value))
        return self.generic_visit(node)


def parse_expression(text: str) -> ast.expr:
    """Parse a factor as Python, with each quoted name as a plain `ast.Name`."""
    hidden, names = _hide_names(text)
    tree: ast.expr = _Names(names).visit(ast.parse(hidden, mode="eval").body)
    return tree


def write_expression(tree: ast.expr) -> str:
    """Return the text that `parse_expression` reads as this tree. The tree is modified."""
    for node in variable_nodes(tree):
        node.id = node.id if is_plain_name(node.id) else f"`{node.id}`"
    return ast.unparse(tree)


def _factor(factor: Any, names: dict[str, str]) -> Factor:
    """Convert one of formulaic's factors to a `Factor`, restoring back-ticked names."""
    if factor.eval_method.value == "lookup":
        name = names.get(factor.expr, factor.expr)
        return Factor(name, True, (name,))
    if factor.eval_method.value == "literal":
        raise ValueError(f"For arithmetic with {factor.expr}, wrap the term in I().")
    text = re.sub(r"_quoted_\d+_", lambda key: f"`{names[key[0]]}`", factor.expr)
    tree = parse_expression(text)
    calls = [node.func for node in ast.walk(tree) if isinstance(node, ast.Call)]
    known = all(getattr(call, "id", getattr(call, "attr", "")) in _ROW_WISE for call in calls)
    indexed = any(isinstance(node, ast.Subscript) for node in ast.walk(tree))
    variables = tuple(dict.fromkeys(node.id for node in variable_nodes(tree)))
    return Factor(text, False, variables, known and not indexed)


def variable_nodes(node: ast.AST) -> Iterator[ast.Name]:
    """Yield the names in an expression that stand for columns."""
    children = list(ast.iter_child_nodes(node))
    if isinstance(node, ast.Name):
        yield node
    elif isinstance(node, ast.Attribute) and getattr(node.value, "id", "") in ("np", "contr"):
        return
    elif isinstance(node, ast.Call) and isinstance(node.func, ast.Name):
        children.remove(node.func)
        if node.func.id in CODING_CALLS:
            children = children[:1]
    for child in children:
        yield from variable_nodes(child)
