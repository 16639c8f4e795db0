"""A set of candidate models: their names, and fitting them all to the same visits."""

import textwrap
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from sklearn.base import clone
from sklearn.utils.validation import check_is_fitted

from occusk._arguments import listing
from occusk._encoding.terms import Formula, Term, texts_of
from occusk._encoding.usable import made_visits
from occusk._fit import (
    Fittable,
    Model,
    final_estimator,
    find_fit,
    fit_and_data,
    fit_of,
    weight_argument,
)
from occusk._parallel import run_tasks
from occusk._runtime import Caught, held_warnings, progress, warn
from occusk._typing import TableLike
from occusk.exceptions import DataWarning


def terms_of(formula: Formula) -> list[Term]:
    return [*formula.terms, *((basis,) for basis in formula.bases)]


def term_label(term: Term) -> str:
    return ":".join(factor.text for factor in term)


def label(model: Model) -> str:
    """Name a fitted model as the literature does: psi(elev + forest) p(.)."""
    check_is_fitted(model)
    layout, parts = fit_of(model).encoder.layout, []
    for process, formula in layout.formulas.items():
        terms = ["0"] * (not formula.intercept) + [
            *(
                ("shared({})" if texts_of(term) in formula.shared else "{}").format(
                    term_label(term)
                )
                for term in [*terms_of(formula), *formula.traits]
            ),
            *formula.added,
        ]
        parts.append(f"{layout.structure.symbols[process]}({' + '.join(terms) or '.'})")
    return " ".join(parts)


def _settings(model: Model) -> dict[str, str]:
    """Return how a model differs from the default estimator, each part as it would be typed."""
    last = final_estimator(model)
    usual, found = type(last)().get_params(deep=False), {"": type(last).__name__}
    for key, value in last.get_params(deep=False).items():
        if key not in ("occupancy", "detection") and repr(value) != repr(usual[key]):
            found[key] = textwrap.shorten(f"{key}={value!r}", 40, placeholder="...")
    return found | ({} if last is model else {"wrapper": f"in {type(model).__name__}"})


def _distinct_labels(models: list[Model]) -> Iterator[str]:
    """Yield each model's label, with the settings that differ where two labels are equal."""
    labels = list(map(label, models))
    counts = Counter(labels)
    for text, model in zip(labels, models, strict=True):
        if counts[text] > 1:
            twins = [_settings(m) for other, m in zip(labels, models, strict=True) if other == text]
            own = [v for k, v in _settings(model).items() if any(t.get(k) != v for t in twins)]
            text += f" [{', '.join(own)}]" * bool(own)
        yield text


def formulas_of(models: Iterable[Model]) -> list[str]:
    """Return up to 50 distinct formulas of these models, from which tables spell their terms."""
    fits = filter(None, map(find_fit, models))
    return list(dict.fromkeys(text for fit in fits for text in fit.encoder.layout.texts))[:50]


def unpack(models: Any) -> tuple[list[Any] | None, list[Any]]:
    """Return the names, if any were given, and the models of a dict, list or model table."""
    if isinstance(models, pd.DataFrame) and "model" in models:
        models = models["model"]
    names = list(models.keys()) if isinstance(models, Mapping | pd.Series) else None
    if isinstance(models, Mapping):
        models = list(models.values())
    listed = list(models) if isinstance(models, Sequence | pd.Series) else []
    if not listed or not all(isinstance(model, Fittable) for model in listed):
        raise ValueError(
            "models must be a list of estimators, a dict from names to estimators, or a table "
            "from rank_models with its 'model' column, and must not be empty."
        )
    return names, listed


def name_all(names: list[Any] | None, fitted: list[Any]) -> dict[Any, Any]:
    """Return fitted models by name. Equal names get the settings that differ, or a number."""
    for model in fitted:
        check_is_fitted(model)
    seen: Counter[Any] = Counter()
    named = {}
    for name, model in zip(names or _distinct_labels(fitted), fitted, strict=True):
        seen[name] += 1
        named[name if seen[name] == 1 else f"{name} #{seen[name]}"] = model
    return named


def fit_quietly(model: Model, X: TableLike, y: Any, sample_weight: Any) -> tuple[Any, Caught]:
    """Fit a copy, and return it with its warnings."""
    key = weight_argument(model)
    with held_warnings() as caught:
        fitted = clone(model).fit(X, y, **({} if sample_weight is None else {key: sample_weight}))
    return fitted, caught


def fit_all(
    models: list[Any],
    X: TableLike,
    y: Any,
    sample_weight: Any,
    n_jobs: int | None = None,
    verbose: bool | None = None,
) -> tuple[list[Any], list[Caught]]:
    fitted, caught = [], []
    jobs = (partial(fit_quietly, model, X, y, sample_weight) for model in models)
    with progress(len(models), "Fitting models", verbose) as bar:
        for model, raised in run_tasks(jobs, n_jobs):
            fitted.append(model)
            caught.append(raised)
            bar.update()
    return fitted, caught


def pass_on(names: list[Any], caught: list[Caught]) -> None:
    """Reissue the warnings of many fits: each distinct DataWarning, and one per other category."""
    groups: dict[tuple[type[Warning], str], dict[Any, str]] = {}
    for name, raised in zip(names, caught, strict=True):
        for category, text in raised:
            key = (category, text if category is DataWarning else "")
            groups.setdefault(key, {}).setdefault(name, text)
    for (category, _), texts in groups.items():
        first = "For the first: " if len(set(texts.values())) > 1 else ""
        warn(
            f"In {len(texts)} of {len(names)} models ({listing(texts, 4)}). "
            f"{first}{next(iter(texts.values()))}",
            category,
        )


def common_histories(fitted: list[Any], X: TableLike, y: Any) -> Any:
    """Return y with NaN at each visit that some model cannot use; y itself if there is none."""
    usable: Any = True
    lacking: dict[str, None] = {}
    cells: Any = 0.0
    with held_warnings(foreign=False):
        for model in fitted:
            fit, reaching = fit_and_data(model, X)
            encoded = fit.encode(reaching, y)
            usable, made = usable & encoded.visits, made_visits(encoded.y)
            cells = np.maximum(cells, encoded.y)  # Some may have read a state as a detection.
            surveyed = replace(encoded, sites=np.asarray(made.any(axis=1)), visits=made)
            for process in fit.encoder.processes:
                columns = fit.encoder.layout.variables(process, encoded.table, made.shape[1])
                rows = surveyed.rows(process)
                lacking |= {n: None for n, c in columns.items() if pd.isna(c)[rows].any()}
    if not (lost := made & ~usable).any():
        return y
    if not usable.any():
        raise ValueError(f"No visit has all of {listing(map(repr, lacking))}. Use fewer of them.")
    warn(
        f"Every model is fitted to the same {usable.sum()} of {made.sum()} visits, at "
        f"{usable.any(axis=1).sum()} of {made.any(axis=1).sum()} sites: the others lack "
        f"{listing(map(repr, lacking))}. Fill in the values to use them.",
        DataWarning,
    )
    cells[lost] = np.nan
    return fit.encoder.structure.labelled(cells, y)
