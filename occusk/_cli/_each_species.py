"""`occusk fit --species all` over several seasons: each species' trend, and their indicator."""

import json
from functools import partial
from typing import Any

import click
import pandas as pd
from sklearn.base import clone

from occusk import plot
from occusk._cli._messages import in_options, tell, warnings_shown
from occusk._cli._page import fill, picture
from occusk._describe.results import records
from occusk._describe.seasons import SeasonResults
from occusk._display import Description, numbers
from occusk._fit import Estimator
from occusk._runtime import held_warnings, progress, warn
from occusk.exceptions import DataWarning
from occusk.inference import indicator
from occusk.io import Survey
from occusk.io._write import all_or_none, open_whole, write_csv

_FOR_ONE_SPECIES = (
    "predict",
    "save",
    "bootstrap",
    "fit_test",
    "n_resamples",
    "sample_weight",
    "weights",
)


def trend_table(results: SeasonResults) -> pd.DataFrame:
    """Return the yearly index and then its change, labelled by `quantity` and `season`."""
    index = results.trend.reset_index().astype({"season": object}).assign(quantity="occupancy")
    table = pd.concat([index, results.change.reset_index()], ignore_index=True)
    return table[["quantity", "season", *results.trend.columns]]


def _fit_one(model: Estimator, X: pd.DataFrame, y: pd.DataFrame, level: float) -> SeasonResults:
    if not (y > 0).any(axis=None):
        raise ValueError("It was never detected.")
    results = SeasonResults(clone(model).fit(X, y), X, y, level)
    trend_table(results)  # Any error or warning of the trend belongs to this species.
    return results


def _fit_all(
    model: Estimator, X: pd.DataFrame, y: pd.DataFrame, level: float
) -> tuple[dict[str, SeasonResults], dict[str, list[str]]]:
    """Return the results of the species that could be fitted, and the messages of each species."""
    found, messages, species = {}, {}, y.columns.unique(0)
    with progress(len(species), "Species", None) as bar:
        for name in species:
            with held_warnings() as caught:
                try:
                    found[name] = _fit_one(model, X, y[name], level)
                except Exception as error:  # One species must not stop the others.
                    warn(f"No fit. {error}", DataWarning)
            messages[name] = list(dict.fromkeys(in_options(text) for _, text in caught))
            bar.update()
    if not found:
        raise ValueError(
            f"No species could be fitted. For {species[0]}: {messages[species[0]][-1]}"
        )
    return found, messages


def _tables(found: dict[str, SeasonResults], index: pd.DataFrame | None) -> list[list[list[str]]]:
    first = next(iter(found.values()))
    heads = ["estimate", "se", f"lower {first.percent}", f"upper {first.percent}"]
    start, end = first.trend.index[[0, -1]]
    titles = {"ratio": f"Ratio of {end} to {start}", "growth": "The same ratio per season"}
    parts = {t: {n: r.change.loc[key] for n, r in found.items()} for key, t in titles.items()}
    parts |= {} if index is None else {"Indicator": dict(index.iterrows())}
    return [
        [[title, *heads], *([str(label), *numbers(row.tolist())] for label, row in rows.items())]
        for title, rows in parts.items()
    ]


def run(
    model: Estimator,
    X: pd.DataFrame,
    survey: Survey,
    source: str,
    level: float,
    options: dict[str, Any],
) -> None:
    """Fit each species, carrying on past any that fails, and write the results."""
    if given := [name for name in _FOR_ONE_SPECIES if options[name]]:
        raise ValueError(
            f"--{given[0].replace('_', '-')} is for one species. Name it in --species."
        )
    found, messages = _fit_all(model, X, survey.y, level)
    for name, text in ((name, text) for name, texts in messages.items() for text in texts):
        warn(f"{name}: {text}", DataWarning)
    n_shown = len(warnings_shown())
    sound = {name: results.model for name, results in found.items() if not results.fit.at_boundary}
    if left_out := [name for name in messages if name not in sound]:
        warn(
            f"The indicator leaves out {', '.join(left_out)}, for lack of a finite fit.",
            DataWarning,
        )
    surveyed = X[survey.y.notna().any(axis=1).to_numpy()]
    index = indicator(sound, surveyed, level=level) if sound else None
    tables = _tables(found, index)
    with all_or_none():
        if options["trend"]:
            parts = {name: trend_table(results) for name, results in found.items()}
            if index is not None:
                parts["(all)"] = index.reset_index().assign(quantity="indicator")
            table = pd.concat(parts, names=["species"]).reset_index(0)
            write_csv(table, options["trend"], index=False)
        if options["report"]:
            caption, draw = f"The geometric mean of {len(sound)} species.", plot.plot_indicator
            trends = partial(plot.plot_trend, level=level)
            content = {
                "source": source,
                "settings": {
                    p.capitalize(): model.get_params()[p] for p in ("occupancy", "detection")
                },
                "notes": [in_options(note) for note in survey.notes],
                "warnings": list(warnings_shown())[n_shown:],
                "tables": tables,
                "indicator": []
                if index is None
                else [picture(caption, partial(draw, level=level), index)],
                "trends": [picture(name, trends, r.trend, height=2.8) for name, r in found.items()],
                "messages": {name: texts for name, texts in messages.items() if texts},
            }
            with open_whole(options["report"]) as stream:
                stream.write(fill("species.html", content))
    for kind in filter(options.get, ("trend", "report")):
        tell(f"Wrote the {kind} to {options[kind]}.")
    if not options["as_json"]:
        return click.echo(Description.of(tables))
    record = {
        "species": {name: results.record() for name, results in found.items()},
        "indicator": None if index is None else records(index),
        "warnings": list(warnings_shown()),
    }
    click.echo(json.dumps(record, indent=2, allow_nan=False))
