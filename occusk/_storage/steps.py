"""What the fitted steps of a pipeline have learnt of the columns of X."""

import re
from collections.abc import Iterator
from typing import Any

import pandas as pd
from sklearn.base import BaseEstimator
from sklearn.pipeline import Pipeline

from occusk._arguments import listing
from occusk._fit import find_fit
from occusk._storage.codec import RefusedValueError, Writer
from occusk._storage.foreign import parts_of

#: The attributes in which transformers keep values of their columns, and summaries of them.
_VALUES = (
    *("categories_", "quantiles_", "statistics_", "bin_edges_", "bsplines_", "_fit_X"),
    *("data_min_", "max_abs_", "center_"),
)
_SUMMARIES = ("mean_", "lambdas_", "variances_")


def _fitted_parts(value: Any) -> Iterator[tuple[dict[str, Any], str, list[str]]]:
    """Yield the attributes, the class and the columns of each fitted estimator inside a value."""
    for part in parts_of(value, set()):
        if isinstance(part, BaseEstimator) and (n := (own := vars(part)).get("n_features_in_")):
            names = own.get("feature_names_in_", [f"x{k}" for k in range(n)])
            yield own, type(part).__name__, list(map(str, names))


def check_unused_columns(pipeline: Pipeline, writer: Writer) -> None:
    """Refuse steps that keep values of a column which the last step ignores, and note summaries."""
    if (fit := find_fit(pipeline)) is None:
        return
    used = {*fit.encoder.layout.used_columns, *(fit.coordinates or ())}
    texts = "\n".join(used), "\n".join(set(fit.encoder.layout.names) - used)

    def is_unused(column: str) -> bool:
        # A step may give what it makes of a column a prefix or a suffix, as in onehot__soil_sand.
        pattern = re.compile(rf"(?<![^\W_]){re.escape(column)}(?![^\W_])")
        return not pattern.search(texts[0]) and bool(pattern.search(texts[1]))

    for own, name, columns in _fitted_parts(pipeline.steps[:-1]):
        if not texts[1] or not (unused := listing(map(repr, filter(is_unused, columns)))):
            continue
        if any(own.get(each) is not None for each in _VALUES):
            raise RefusedValueError(
                f"{name} keeps values of {unused}, which the model does not use. Leave those "
                "columns out of X or of that step, and fit again"
            )
        if any(own.get(each) is not None for each in _SUMMARIES):
            writer.revealed[f"what {name} learnt of the unused {unused}, such as means"] = None


def text_levels(model: Any) -> Iterator[tuple[str, pd.Index]]:
    """Yield each column that an encoder of a pipeline takes as categories, with those."""
    for own, _, columns in _fitted_parts(model):
        if "categories_" in own:
            yield from zip(
                columns, (pd.Index(each).dropna() for each in own["categories_"]), strict=True
            )
