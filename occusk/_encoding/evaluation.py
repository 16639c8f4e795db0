"""Evaluate with formulaic the terms that are more than products of numeric columns.

Each variable is passed under an alias, so that no name can collide with another, with a function or
with a Python keyword. True and false are treated as R treats them. A `Factor` is one part of a
term, as `a` is of `a:b`. A margin of a term is that term without one of its factors.
"""

import ast
import re
from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from occusk._encoding.formula import parse_expression, variable_nodes
from occusk._encoding.table import Column
from occusk._encoding.terms import Factor, Formula
from occusk._runtime import warn
from occusk._typing import FloatArray
from occusk.exceptions import DataWarning

_LOGICAL_OPERATORS = (ast.BitAnd, ast.BitOr, ast.Invert)
_LOGICAL_CALLS = ("isin", "between", "logical_and", "logical_or", "logical_not", "logical_xor")
_ALIAS = re.compile(r"_variable_\d+_")


def _tree(factor: Factor) -> ast.expr:
    return ast.Name(factor.text) if factor.is_column else parse_expression(factor.text)


def _is_logical(node: ast.expr, booleans: Collection[str]) -> bool:
    """Say whether an expression gives true and false. `booleans` names the columns that do."""
    if isinstance(node, ast.Call):
        name = getattr(node.func, "id", getattr(node.func, "attr", ""))
        if name == "I" and node.args:
            return _is_logical(node.args[0], booleans)
        return name in _LOGICAL_CALLS
    if isinstance(node, ast.Name):
        return node.id in booleans
    return isinstance(node, ast.Compare) or isinstance(getattr(node, "op", 0), _LOGICAL_OPERATORS)


def two_level_factors(formula: Formula, categorical: Collection[str]) -> set[Factor]:
    """Return the logical factors that need a column for false as well as for true.

    R reads true and false as the levels of a factor. That is the same as 1 and 0 unless a term's
    margin is absent, as in `L:a` without `a`, or `L` without an intercept.
    """
    present = {frozenset(term) for term in formula.terms}
    alone = [term[0] for term in formula.terms if len(term) == 1]
    if formula.intercept or any(f.coded or f.text in categorical for f in alone):
        present.add(frozenset())
    return {
        factor
        for term in formula.terms
        for factor in term
        if frozenset(term) - {factor} not in present
        and _is_logical(_tree(factor), formula.booleans)
    }


def warn_if_unlike_r(process: str, formula: Formula, categorical: Collection[str]) -> None:
    """Warn where R would drop a level, taking `x:h` to supply the margin `h` of a later `g:h`."""

    def is_factor(f: Factor) -> bool:
        return bool(f.coded) or f.text in categorical or _is_logical(_tree(f), formula.booleans)

    terms = [frozenset(term) for term in formula.terms if len(term) > 1]
    for place, term in enumerate(terms):
        for margin in (term - {factor} for factor in term if is_factor(factor)):
            holders = [t for t in map(frozenset, formula.terms) if margin <= t and t != term]
            earlier = any(margin < other for other in terms[:place])
            if earlier and not any(all(map(is_factor, t - margin)) for t in holders):
                absent = ":".join(sorted(factor.text for factor in margin))
                warn(
                    f"The {process} formula has interactions with {absent} but not that term "
                    "itself. Every level is kept, where R would drop one, so the two fits differ. "
                    f"Add {absent} to the formula.",
                    DataWarning,
                )
                return


def _call(name: str, node: ast.expr) -> ast.expr:
    return ast.Call(ast.Name(name), [node], [])


class _Logic(ast.NodeTransformer):
    """Casts logical operands to numbers in arithmetic, and to booleans for the operators & | ~."""

    def __init__(self, booleans: Collection[str]) -> None:
        self.booleans = booleans

    def _operand(self, node: ast.expr, operator: ast.AST) -> ast.expr:
        if not _is_logical(node, self.booleans):
            return node
        if isinstance(operator, _LOGICAL_OPERATORS):
            return ast.Compare(node, [ast.NotEq()], [ast.Constant(0)])
        return _call("_number", node)

    def visit_BinOp(self, node: ast.BinOp) -> ast.expr:
        self.generic_visit(node)
        left, right = (self._operand(side, node.op) for side in (node.left, node.right))
        logical = [_is_logical(side, self.booleans) for side in (left, right)]
        if isinstance(node.op, _LOGICAL_OPERATORS) and logical[0] != logical[1]:
            raise ValueError("Put each comparison in brackets, as in I((a > 0) & (b > 0)).")
        return ast.BinOp(left, node.op, right)

    def visit_Compare(self, node: ast.Compare) -> ast.AST:
        operators = (getattr(each, "op", None) for each in node.comparators[:-1])
        if any(isinstance(each, _LOGICAL_OPERATORS) for each in operators):
            raise ValueError("Put each comparison in brackets, as in I((a > 0) & (b > 0)).")
        return self.generic_visit(node)

    def visit_UnaryOp(self, node: ast.UnaryOp) -> ast.expr:
        self.generic_visit(node)
        return ast.UnaryOp(node.op, self._operand(node.operand, node.op))


def _code(factor: Factor, aliases: Mapping[str, str], formula: Formula, two_levels: bool) -> str:
    """Return the Python expression that formulaic evaluates for one factor."""
    tree = _Logic(formula.booleans).visit(_tree(factor))
    for node in list(variable_nodes(tree)):
        node.id = aliases[node.id]
    if two_levels or not (factor.row_wise or factor.coded):
        tree = _call("_two_levels" if two_levels else "_checked", tree)
    return ast.unparse(tree)


@dataclass(frozen=True, eq=False)
class Spec:
    """formulaic's record of a formula's terms, with the names that the user knows them by."""

    process: str
    aliases: dict[str, str]
    #: The user's text of each factor, keyed by the expression that formulaic evaluates.
    texts: dict[str, str]
    record: Any
    #: The name of each column, and how many belong to the intercept, if any, and to each term.
    names: tuple[str, ...] = ()
    widths: tuple[int, ...] = ()

    @classmethod
    def blank(cls, process: str, formula: Formula, two_levels: Collection[Factor]) -> "Spec":
        """Return the specification before it has learnt anything from data."""
        from formulaic import ModelSpec, SimpleFormula
        from formulaic.parser import types

        names = dict.fromkeys(name for factor in formula.factors for name in factor.variables)
        aliases = {name: f"_variable_{i}_" for i, name in enumerate(names)}
        try:
            codes = {f: _code(f, aliases, formula, f in two_levels) for f in formula.factors}
        except ValueError as error:
            raise ValueError(f"Cannot compute the {process} formula. {error}") from None
        terms = [types.Term([types.Factor("1", eval_method="literal")])] * formula.intercept
        for term in formula.terms:
            methods = {codes[f]: "lookup" if codes[f].isidentifier() else "python" for f in term}
            terms.append(types.Term([types.Factor(c, eval_method=m) for c, m in methods.items()]))
        blank = ModelSpec(formula=SimpleFormula(terms), output="numpy", na_action="ignore")
        return cls(process, aliases, {code: f.text for f, code in codes.items()}, blank)

    @classmethod
    def learn(
        cls,
        process: str,
        formula: Formula,
        columns: Mapping[str, Column],
        weights: FloatArray,
        two_levels: Collection[Factor],
    ) -> tuple["Spec", FloatArray]:
        """Return the specification and the design matrix of the training rows."""
        spec = cls.blank(process, formula, two_levels)
        result = spec._evaluate(columns, len(weights), None if (weights == 1).all() else weights)
        record = result.model_spec
        names = tuple(map(spec._restore_names, record.column_names))
        widths = tuple(len(term.columns) for term in record.structure)
        spec = replace(spec, record=record, names=names, widths=widths)
        return spec, np.asfortranarray(result.__wrapped__, float)

    def build(self, columns: Mapping[str, Column], n_rows: int) -> FloatArray:
        result = self._evaluate(columns, n_rows, None)
        # The record of a loaded model has no structure, so formulaic has worked that out again.
        if not self.record.structure and self.names != tuple(
            map(self._restore_names, result.model_spec.column_names)
        ):
            raise ValueError(
                f"The {self.process} formula no longer gives the columns that were fitted. Give "
                "each covariate the type that it had."
            )
        return np.array(result.__wrapped__, float, order="F")

    def _restore_names(self, text: str) -> str:
        """Replace the aliases in a column name or message by the text that the user wrote."""
        words = {alias: name for name, alias in self.aliases.items()} | self.texts
        known = "|".join(map(re.escape, sorted(words, key=len, reverse=True)))
        return re.sub(known, lambda found: words[found[0]], text) if _ALIAS.search(text) else text

    def _evaluate(
        self, columns: Mapping[str, Column], n_rows: int, weights: FloatArray | None
    ) -> Any:
        from formulaic.errors import FormulaicError

        from occusk._encoding.transforms import CONTEXT, WEIGHTS

        hidden = {alias: columns[name] for name, alias in self.aliases.items()}
        frame = pd.DataFrame(hidden, index=pd.RangeIndex(n_rows), copy=False)
        try:
            with np.errstate(all="ignore"):
                return self.record.get_model_matrix(frame, context=CONTEXT | {WEIGHTS: weights})
        except FormulaicError as error:
            reason = self._restore_names(str(error))
            raise ValueError(f"Cannot compute the {self.process} formula. {reason}") from error
