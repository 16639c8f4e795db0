"""The records of formulas, and of what their terms learnt from the training data."""

import ast
from dataclasses import replace
from typing import Any

from occusk._encoding.design import Design, Levels
from occusk._encoding.evaluation import Spec, two_level_factors
from occusk._encoding.extras import Extras
from occusk._encoding.features import FeatureTable
from occusk._encoding.field import FieldTerm
from occusk._encoding.formula import check_formula
from occusk._encoding.groups import RandomTerm
from occusk._encoding.series import SeriesTerm
from occusk._encoding.smooths import PenalizedGroups, SmoothCovariate, Spline, SplineMargin, Varying
from occusk._encoding.terms import Factor, FieldOptions, Formula, Random, SeriesOptions
from occusk._numerics.field.knots import Knots
from occusk._storage.archive import RefusedFileError
from occusk._storage.codec import Kind, Reader, RefusedValueError, Writer, record

#: The functions that learn from the training rows, with their names in the file.
_LEARNING = {
    name: name
    for name in (
        "scale",
        "center",
        "standardize",
        "poly",
        "bs",
        "cr",
        "cs",
        "cc",
        "factor",
        "C",
        "relevel",
    )
}
_LEARNING["_checked"] = "text"
_FORMULA = record(
    "formula",
    Formula,
    "intercept terms smooths=bases booleans offsets random for_learner=is_table optional "
    "most_columns shared traits",
)


def _checked(formula: Formula, refusal: type[ValueError]) -> Formula:
    try:
        check_formula(formula)
    except ValueError as error:
        raise refusal(str(error)[0].lower() + str(error)[1:400].removesuffix(".")) from None
    return formula


def _formula(formula: Formula, writer: Writer) -> dict[str, Any]:
    return _FORMULA.describe(_checked(formula, RefusedValueError), writer)


def _build_formula(reader: Reader, **entries: Any) -> Formula:
    return _checked(_FORMULA.build(reader, **entries), RefusedFileError)


def _learning_calls(code: str) -> list[tuple[str, str]]:
    """Return the name of each call that learns, outermost first, and formulaic's key for it."""
    calls = (node for node in ast.walk(ast.parse(code)) if isinstance(node, ast.Call))
    named = ((getattr(call.func, "id", ""), ast.unparse(call)) for call in calls)
    return [(_LEARNING[name], key) for name, key in named if name in _LEARNING]


def _learnt(spec: Spec) -> dict[str, Any]:
    """Return, for each factor of a formula, any levels and what each of its calls learnt."""
    found = {}
    for code, text in spec.texts.items():
        kind, state = spec.record.encoder_state.get(code, (None, {}))
        calls = ((name, spec.record.transform_state[key]) for name, key in _learning_calls(code))
        found[text] = {
            "kind": kind and kind.value,
            "levels": state.get("categories"),
            "calls": tuple(calls),
        }
    return {"factors": found, "widths": spec.widths}


def _spec(design: Design, factors: dict[str, Any], widths: tuple[int, ...]) -> Spec:
    from formulaic.parser.types import Factor as Parsed

    two_levels = two_level_factors(design.formula, design.levels)
    spec = Spec.blank(design.process, design.formula, two_levels)
    for code, text in spec.texts.items():
        own = factors[text]
        for (name, key), (stored, state) in zip(_learning_calls(code), own["calls"], strict=True):
            # Without its state a call would learn again, unless it had nothing to learn.
            if name != stored or not (state or name in ("text", "poly")):
                raise ValueError(f"What {text} learnt is missing.")
            spec.record.transform_state[key] = dict(state)
        if own["kind"] is not None:
            state = {} if own["levels"] is None else {"categories": own["levels"]}
            spec.record.encoder_state[code] = Parsed.Kind(own["kind"]), state
    return replace(spec, names=design.names[: sum(widths)], widths=widths)


def _design(design: Design, _: Writer) -> dict[str, Any]:
    found = {"process": design.process, "formula": design.formula, "columns": design.names}
    learnt = design.spec and _learnt(design.spec)
    return found | {"levels": design.levels, "learnt": learnt, "smooths": design.bases}


def _build_design(
    _: Reader, process: str, formula: Any, columns: Any, levels: Any, learnt: Any, smooths: Any
) -> Design:
    design = Design(process, formula, columns, levels, None, smooths)
    if learnt is None and not all(factor.is_column for factor in formula.factors):
        raise ValueError(f"What the {process} formula learnt is missing.")
    return design if learnt is None else replace(design, spec=_spec(design, **learnt))


_EFFECTS = "term=spec groups=levels design=effects centres sizes"
KINDS = [
    _FORMULA._replace(describe=_formula, build=_build_formula),
    record("factor", Factor, "text is_column variables row_wise"),
    record(
        "random term", Random, "effects groups correlated field is_call series is_seasonal scope"
    ),
    record("gp", FieldOptions, "text covariance lonlat k"),
    record("series term", SeriesOptions, "text kind variable is_built_in"),
    Kind("design", (Design,), _design, _build_design),
    record(
        "features", FeatureTable, "process formula columns=names levels parts", spec=None, bases=()
    ),
    record("levels", Levels, "fitted unused=idle numeric"),
    record("smooth", Spline, "label weights=fixed margins means kept"),
    record("margin", SplineMargin, "covariate ends cyclic axes roughness"),
    record("covariate", SmoothCovariate, "text expression"),
    record("varying smooth", Varying, "variable levels smooths=parts"),
    record("penalized groups", PenalizedGroups, "label weights=fixed variable levels"),
    record("added terms", Extras, "process offsets random"),
    record("random effects", RandomTerm, _EFFECTS),
    record("series effects", SeriesTerm, f"{_EFFECTS} times=points n_fitted is_walk"),
    record("field effects", FieldTerm, f"{_EFFECTS} options knots range"),
    record("knots", Knots, "points neighbors radius"),
]
