"""Build the tables and the HTML report of `occusk benchmark`."""

from collections import Counter
from functools import partial
from typing import Any

import pandas as pd

from occusk import plot
from occusk._cli._messages import in_options, warnings_shown
from occusk._cli._page import fill, picture
from occusk._display import number
from occusk.benchmark import summarize_benchmark
from occusk.datasets._fetch import NamedSurvey

_HEADINGS = {
    "mean_rank": "Mean rank",
    "wins": "Wins",
    "p_value": "p-value",
    "gain": "Gain",
    "calibration": "Calibration",
    "n_failed": "Failed folds",
    "n_warned": "Warned",
    "fit_time": "Time",
}


def _rows(summary: pd.DataFrame) -> list[list[str]]:
    """Return a summary as text, with its headings in the first row."""
    formats: dict[str, Any] = {"mean_rank": "{:.2f}".format, "wins": "{:.1f}".format}
    formats |= {"n_failed": str, "n_warned": str}
    columns = [name for name in _HEADINGS if name in summary]
    cells = [summary[name].map(formats.get(name, number)) for name in columns]
    return [
        ["Estimator", *map(_HEADINGS.__getitem__, columns)],
        *map(list, zip(summary.index, *cells, strict=True)),
    ]


def flat_table(table: pd.DataFrame) -> pd.DataFrame:
    """Return the table for a CSV file: each fold's log-likelihood and error gets a column."""
    parts = [table.drop(columns=[name for name in table if name.endswith("_folds")])]
    n_folds = len(table["error_folds"].iloc[0])
    for name in "log_likelihood", "error":
        cells = [c if isinstance(c, tuple) else [c] * n_folds for c in table[f"{name}_folds"]]
        parts.append(pd.DataFrame(cells, columns=[f"{name}_fold{k + 1}" for k in range(n_folds)]))
    return pd.concat(parts, axis=1)


def render(table: pd.DataFrame, surveys: list[NamedSurvey], settings: dict[str, Any]) -> str:
    """Return the page."""
    sections = {
        title: {
            f"{name} ({part['n_species'].iloc[0]} species)": _rows(part.droplevel(0))
            for name, part in summarize_benchmark(table, by).groupby(level=0, sort=False)
        }
        for by, title in (("rarity", "By sites with a detection"), ("survey", "By survey"))
        if by == "rarity" or table["survey"].nunique() > 1
    }
    height = 1.8 + 0.4 * table["estimator"].nunique()
    drawings: dict[str, Any] = {
        "Mean ranks, with each species taken as independent.": plot.plot_critical_difference,
        "Differences from the baseline, for each species.": plot.plot_comparison,
    }
    if table["survey"].nunique() > 1:
        by_survey = partial(plot.plot_critical_difference, groups="survey")
        drawings["Mean ranks, with each survey counted once."] = by_survey
    failures = Counter(
        (row.estimator, in_options(cause))
        for row in table.itertuples()
        for cause in filter(None, row.error_folds)
    )
    content = {
        "overall": _rows(summarize_benchmark(table)),
        "baseline": table["baseline"].iloc[0],
        "sections": sections,
        "pictures": [picture(text, draw, table, height=height) for text, draw in drawings.items()],
        "failures": dict(failures.most_common()),
        "settings": settings,
        "surveys": [survey for survey in surveys if survey.name in set(table["survey"])],
        "warnings": list(warnings_shown()),
    }
    return fill("benchmark.html", content)
