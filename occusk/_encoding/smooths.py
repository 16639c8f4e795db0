"""The penalised terms of a formula: s(x), te(x, z) and re(group, lam=1).

Each spline basis is rotated onto its penalty's eigenvectors. That makes every penalty diagonal, and
puts the constant in one column, which is dropped in favour of the intercept. A margin is the basis
in one covariate: s(x) has one, and the tensor product te(x, z) has two.
"""

import ast
from dataclasses import dataclass, replace
from functools import reduce
from typing import Any

import numpy as np
import pandas as pd

from occusk._arguments import check_count, listing, positive_number
from occusk._encoding import splines
from occusk._encoding.design import Columns, Design
from occusk._encoding.formula import parse, parse_expression, write_expression
from occusk._encoding.table import Column, is_factor
from occusk._encoding.terms import Factor, Formula
from occusk._typing import FloatArray, IntArray

_OPTIONS = {"s": ("k", "lam", "cyclic", "by"), "te": ("k", "lam", "cyclic", "by"), "re": ("lam",)}
_USAGE = {"s": "s(x) or s(x, k=15)", "te": "te(x, z) or te(x, z, k=6)", "re": "re(group)"}
_DEFAULT_SIZE = {"s": 10, "te": 5}
#: Designs are dense, so these bound the time and memory of a fit.
_MOST_COLUMNS = 1000
_MOST_CELLS = 50_000_000
#: pygam's recursion is fastest on blocks that stay in the processor's cache.
_BLOCK_ROWS = 2048


def _numbers(name: str, column: Column) -> FloatArray:
    if is_factor(column) and not pd.api.types.is_numeric_dtype(column.categories.dtype):
        raise ValueError(
            f"A smooth needs numbers, but {name!r} holds text such as {column.categories[0]!r}. "
            f"Make it numeric; or, for groups, write {name} or re({name})."
        )
    return np.asarray(column, dtype=float)


@dataclass(frozen=True, eq=False)
class SmoothCovariate:
    """The argument of a smooth: a column, or an expression such as log(area)."""

    text: str
    expression: Design | None = None

    @classmethod
    def learn(cls, node: ast.expr, columns: Columns, weights: FloatArray) -> "SmoothCovariate":
        if isinstance(node, ast.Name):
            return cls(node.id)
        text = write_expression(node)
        formula = parse(f"0 + I({text})", list(columns), "smooth")
        used = {name: _numbers(name, columns[name]) for name in formula.variables}
        every = np.ones(len(weights), dtype=bool)
        design = Design.learn("smooth", formula, used, every, weights)[0] if used else None
        if design is None or len(design.names) != 1:
            raise ValueError(f"{text} is not one covariate. Give options by name, as in k=15.")
        return cls(text, design)

    def values(self, columns: Columns) -> FloatArray:
        if self.expression is None:
            return _numbers(self.text, columns[self.text])
        used = {name: _numbers(name, columns[name]) for name in self.expression.formula.variables}
        every = np.ones(len(next(iter(used.values()))), dtype=bool)
        return self.expression.build(used, every)[:, 0]


@dataclass(frozen=True, eq=False)
class SplineMargin:
    """Cubic B-splines in one covariate. Past their ends they are linear, or periodic if cyclic."""

    covariate: SmoothCovariate
    ends: tuple[float, float]
    cyclic: bool
    #: The penalty's eigenvectors: the constant, the line unless cyclic, then ever rougher curves.
    axes: FloatArray
    #: The penalty's eigenvalues.
    roughness: FloatArray

    @classmethod
    def learn(
        cls, covariate: SmoothCovariate, x: FloatArray, size: int, cyclic: Any
    ) -> "SplineMargin":
        if len(np.unique(x)) < 3:
            raise ValueError(
                f"{covariate.text!r} has fewer than three distinct values, too few for a curve. "
                "Use it as a plain term, or leave it out."
            )
        ends = (float(x.min()), float(x.max())) if isinstance(cyclic, bool) else _period(cyclic)
        roughness, axes = np.linalg.eigh(splines.penalty(size, bool(cyclic)))
        roughness[0], axes[:, 0] = 0.0, size**-0.5
        if not cyclic:
            line = np.arange(size) - (size - 1) / 2
            roughness[1], axes[:, 1] = 0.0, line / np.linalg.norm(line)
        return cls(covariate, ends, bool(cyclic), axes, roughness)

    def centred(self, columns: Columns, weights: FloatArray) -> "SplineMargin":
        """Give each curve a mean of zero, so that its products hold no main effect."""
        means = weights @ self.build(self.covariate.values(columns)) / weights.sum()
        # The B-splines sum to one.
        return replace(self, axes=self.axes - np.append(0.0, means[1:]))

    def build(self, x: FloatArray) -> FloatArray:
        place = np.nan_to_num((x - self.ends[0]) / (self.ends[1] - self.ends[0]))
        values = splines.basis(place, len(self.axes), self.cyclic)
        values[np.isnan(x)] = np.nan
        return np.asarray(values @ self.axes)


def _row_products(left: FloatArray, right: FloatArray) -> FloatArray:
    return (left[:, :, None] * right[:, None]).reshape(len(left), -1)


def _period(cyclic: Any) -> tuple[float, float]:
    pair = isinstance(cyclic, tuple | list) and len(cyclic) == 2
    numbers = pair and all(type(end) in (int, float) for end in cyclic)
    if not (numbers and -np.inf < cyclic[0] < cyclic[1] < np.inf):
        raise ValueError(
            f"cyclic must be True, False or the ends of the cycle, as in (0, 24), not {cyclic!r}."
        )
    return float(cyclic[0]), float(cyclic[1])


@dataclass(frozen=True, eq=False)
class Spline:
    """s(x) or te(x, z), with a mean of zero over the training rows."""

    label: str
    #: The smoothing weight of each margin, NaN where it is to be chosen.
    fixed: tuple[float, ...]
    margins: tuple[SplineMargin, ...]
    means: FloatArray
    #: Which products of the margins' columns are kept. The constant never is.
    kept: IntArray

    @property
    def shapes(self) -> FloatArray:
        """(n_margins, n_columns): the diagonal of each margin's penalty."""
        grids = np.meshgrid(*(margin.roughness for margin in self.margins), indexing="ij")
        return np.array([grid.ravel()[self.kept] for grid in grids])

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(f"{self.label}[{number + 1}]" for number in range(len(self.means)))

    def build(self, columns: Columns) -> FloatArray:
        values = [margin.covariate.values(columns) for margin in self.margins]
        matrix = np.empty((len(values[0]), len(self.means)), order="F")
        for first in range(0, len(matrix), _BLOCK_ROWS):
            rows = slice(first, first + _BLOCK_ROWS)
            parts = [margin.build(x[rows]) for margin, x in zip(self.margins, values, strict=True)]
            matrix[rows] = reduce(_row_products, parts)[:, self.kept] - self.means
        return matrix


@dataclass(frozen=True, eq=False)
class PenalizedGroups:
    """A column for each group under a ridge penalty, so that an unseen group has no effect.

    It serves re(group, lam=…), whose variance is given and not estimated.
    """

    label: str
    fixed: tuple[float, ...]
    variable: str
    levels: pd.Index

    @property
    def shapes(self) -> FloatArray:
        return np.ones((1, len(self.levels)))

    @property
    def names(self) -> tuple[str, ...]:
        shown = (int(g) if isinstance(g, float) and g.is_integer() else g for g in self.levels)
        return tuple(f"{self.label}[{group}]" for group in shown)

    def build(self, columns: Columns) -> FloatArray:
        groups = pd.Categorical(columns[self.variable]).remove_unused_categories()
        was, now = (pd.api.types.is_numeric_dtype(g) for g in (self.levels, groups.categories))
        if was != now:
            raise ValueError(
                f"The groups of {self.label} were like {self.levels.tolist()[0]!r} in the fit, but "
                f"are now like {groups.categories.tolist()[0]!r}, so none would match. Give "
                f"{self.variable!r} the type that it had."
            )
        codes = self.levels.get_indexer(groups.categories)[groups.codes]
        matrix = np.zeros((len(codes), len(self.levels)), order="F")
        seen = np.flatnonzero(codes >= 0)
        matrix[seen, codes[seen]] = 1.0
        return matrix


@dataclass(frozen=True, eq=False)
class Varying:
    """s(x, by=g): a curve for each level of a factor, or one that multiplies a number."""

    variable: str
    #: None for a number.
    levels: pd.Index | None
    parts: tuple[Spline, ...]

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(name for part in self.parts for name in part.names)

    def factors(self, columns: Columns) -> FloatArray:
        """Return (n_parts, n_rows) multipliers of the curves: a number, or level indicators."""
        if self.levels is None:
            return _numbers(self.variable, columns[self.variable])[None]
        values = pd.Index(np.asarray(columns[self.variable]))
        if ((codes := self.levels.get_indexer(values)) < 0).any():
            raise ValueError(
                f"{self.variable!r} has the level {values[codes < 0][0]!r}, for which the fit has "
                f"no curve. Its levels were {listing(map(repr, self.levels))}."
            )
        return np.asarray(codes == np.arange(len(self.levels))[:, None], dtype=float)

    def build(self, columns: Columns) -> FloatArray:
        pairs = zip(self.parts, self.factors(columns), strict=True)
        return np.hstack([part.build(columns) * factor[:, None] for part, factor in pairs])


PenalizedTerm = Spline | PenalizedGroups


def with_penalized_groups(process: str, formula: Formula, columns: Columns) -> Formula:
    """Turn each re(g) into penalised columns, for a fit that has no marginal likelihood."""
    calls = [Factor(term.text, False, term.groups) for term in formula.random if term.is_call]
    random = tuple(term for term in formula.random if not term.is_call)
    return replace(formula, bases=(*formula.bases, *calls), random=random)


def learn_term(
    term: Factor, columns: Columns, weights: FloatArray, formula: Formula
) -> PenalizedTerm | Varying:
    """Learn s(…), te(…) or re(…) from the training rows."""
    try:
        kind, arguments, options = _read(term.text)
        if kind == "re":
            return _learn_groups(arguments[0], options, columns)
        others = [_read(other.text) for other in formula.bases if other.text.startswith("s(")]
        by = options.pop("by", None)
        alone = {ast.dump(own[0]) for _, own, more in others if more.get("by") == by}
        beside = [kind == "te" and ast.dump(argument) in alone for argument in arguments]
        spline = _learn_spline(kind, arguments, options, columns, weights, beside)
        return spline if by is None else _learn_varying(spline, by, columns, weights)
    except ValueError as error:
        raise ValueError(f"Cannot build {term.text}. {error}") from None


def _read(text: str) -> tuple[str, list[ast.expr], dict[str, Any]]:
    """Return a term's kind, covariates and options. Options are literals: nothing is evaluated."""
    call = parse_expression(text)
    if not (isinstance(call, ast.Call) and isinstance(call.func, ast.Name)):
        raise ValueError("A smooth or random term must stand alone in the formula's sum.")
    kind = call.func.id
    if len(call.args) != (2 if kind == "te" else 1):
        raise ValueError(
            f"Write {_USAGE[kind]}. For a surface in two covariates there is te(x, z)."
        )
    options = {}
    for keyword in call.keywords:
        if keyword.arg == "bs":
            raise ValueError(
                "It has no option 'bs'. For bs='re' write (1 | g), and for bs='cc' write "
                "cyclic=(start, end). Otherwise leave it out: every smooth is a P-spline."
            )
        if keyword.arg is None or keyword.arg not in _OPTIONS[kind]:
            raise ValueError(f"It has no option {keyword.arg!r}, only {listing(_OPTIONS[kind])}.")
        if keyword.arg == "by":
            if not isinstance(keyword.value, ast.Name):
                raise ValueError("by must name one column, without quotes, as in by=habitat.")
            options["by"] = keyword.value.id
            continue
        try:
            options[keyword.arg] = ast.literal_eval(keyword.value)
        except (ValueError, TypeError):
            raise ValueError(f"Write the value of {keyword.arg} out, as a plain number.") from None
    return kind, call.args, options


def _per_margin(name: str, value: Any, n_margins: int) -> list[Any]:
    if n_margins == 1 or not isinstance(value, tuple | list):
        return [value] * n_margins
    if len(value) != n_margins:
        raise ValueError(f"{name} must be one value, or one for each covariate, not {value!r}.")
    return list(value)


def _weight(lam: Any) -> float:
    if lam is None:
        return np.nan
    positive_number("lam", lam, zero=True)
    return float(lam)


def _check_size(n_rows: int, n_columns: int, remedy: str) -> None:
    if n_columns > _MOST_COLUMNS or n_rows * n_columns > _MOST_CELLS:
        raise ValueError(
            f"It needs {n_columns:,} columns of {n_rows:,} rows, and a term may have at most "
            f"{_MOST_COLUMNS:,} columns and {_MOST_CELLS:,} cells. {remedy}"
        )


def _learn_spline(
    kind: str,
    arguments: list[ast.expr],
    options: dict[str, Any],
    columns: Columns,
    weights: FloatArray,
    beside: list[bool],
) -> Spline:
    """Learn s(…) or te(…). A surface omits the main effects of the covariates marked `beside`."""
    given = {"k": _DEFAULT_SIZE[kind], "lam": None, "cyclic": False} | options
    sizes, lams, cycles = (
        _per_margin(name, given[name], len(arguments)) for name in ("k", "lam", "cyclic")
    )
    for size in sizes:
        if size in (2, 3):
            raise ValueError("k must be at least 4. For a simpler curve write poly(x, 2).")
        check_count("k", size, 4)
    width = int(np.prod(sizes, dtype=object)) - 1
    _check_size(len(weights), width, "Use a smaller k.")
    covariates = [SmoothCovariate.learn(argument, columns, weights) for argument in arguments]
    margins = tuple(
        SplineMargin.learn(covariate, covariate.values(columns), size, cyclic)
        for covariate, size, cyclic in zip(covariates, sizes, cycles, strict=True)
    )
    if any(beside):
        margins = tuple(margin.centred(columns, weights) for margin in margins)
    label = f"{kind}({', '.join(covariate.text for covariate in covariates)})"
    varies = np.indices(sizes).reshape(len(sizes), -1) > 0
    kept = np.flatnonzero((varies.sum(axis=0) > 1) | varies[~np.array(beside)].any(axis=0))
    raw = Spline(label, tuple(map(_weight, lams)), margins, np.zeros(len(kept)), kept)
    return replace(raw, means=weights @ raw.build(columns) / weights.sum())


def _learn_varying(spline: Spline, by: str, columns: Columns, weights: FloatArray) -> Varying:
    """Learn s(x, by=…). For a factor, each curve is centred on the rows of its own level."""
    if not is_factor(columns[by]):
        return Varying(by, None, (replace(spline, label=f"{spline.label}:{by}"),))
    levels = columns[by].remove_unused_categories().categories
    _check_size(len(weights), len(levels) * len(spline.kept), "Use fewer levels, or a smaller k.")
    own, basis = Varying(by, levels, ()).factors(columns) * weights, spline.build(columns)
    means = spline.means + own @ basis / own.sum(axis=1, keepdims=True)
    labels = [f"{spline.label}:{by}[{level}]" for level in levels]
    parts = (replace(spline, label=a, means=b) for a, b in zip(labels, means, strict=True))
    return Varying(by, levels, tuple(parts))


def _learn_groups(argument: ast.expr, options: dict[str, Any], columns: Columns) -> PenalizedGroups:
    if not isinstance(argument, ast.Name):
        raise ValueError("Name one column of groups, as in re(observer).")
    name = argument.id
    groups = pd.Categorical(columns[name]).remove_unused_categories()
    levels = groups.categories
    if len(levels) in (1, len(groups)):
        raise ValueError(
            f"{name!r} has {len(levels)} distinct values in {len(groups)} rows. A variance between "
            "groups needs several groups, with more than one row in some."
        )
    _check_size(len(groups), len(levels), "Use coarser groups.")
    return PenalizedGroups(f"re({name})", (_weight(options.get("lam")),), name, levels)
