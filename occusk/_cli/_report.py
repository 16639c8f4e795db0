"""Build the self-contained HTML report of `occusk fit --report` and of `occusk.write_report`."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from sklearn.exceptions import ConvergenceWarning

from occusk import plot
from occusk._cli._messages import in_options
from occusk._cli._models import choice_of
from occusk._cli._page import Picture, fill, picture
from occusk._describe import cells as table_cells
from occusk._describe.community import CommunityResults
from occusk._describe.fit_test import FitTest
from occusk._describe.methods import methods, priors
from occusk._describe.results import Results
from occusk._describe.seasons import SeasonResults
from occusk._describe.species import SpeciesResults
from occusk._fit import DrawsFit, Model
from occusk._fit.draws import NOT_SAVED
from occusk._runtime import held_warnings
from occusk.exceptions import BoundaryWarning, DataWarning, IdentifiabilityWarning
from occusk.inference import PosteriorCheck
from occusk.inspection._effect import curves
from occusk.plot._effect import draw_curves

_MEANINGS: dict[type[Warning], str] = {
    BoundaryWarning: "An estimate is at the edge of what is possible.",
    IdentifiabilityWarning: "The data cannot choose between different answers.",
    ConvergenceWarning: "The computation did not settle.",
    DataWarning: "Check the data.",
}
_MOST_EFFECTS = 12


def _effect(
    results: Results, target: str, species: Any, X: pd.DataFrame, name: str, ax: Any
) -> Any:
    """Draw the effect of one covariate, with bootstrap limits if they were requested."""

    def found(model: Model) -> Any:
        return curves(model, X, name, None, target, None, species, None, results.level)

    drawn = found(results.model)
    if results.n_bootstrap:
        table = results.bootstrap(lambda model: found(model)[0].table.iloc[:, -4].to_numpy())
        drawn[0].table.iloc[:, -2:] = table[["lower", "upper"]].to_numpy()
    return draw_curves(drawn, results.fit.encoder.structure, results.level, ax)


def _effects(results: Results) -> list[Picture]:
    pictures, structure = [], results.fit.encoder.structure
    X = results.X[results.used.any(axis=1)]
    if structure.interacting and structure.species is not None:
        caption = "Each species' mean occupancy, were another present or absent."
        draw = partial(plot.plot_cooccurrence, level=results.level)
        height = 1.3 + 0.35 * len(structure.species) * (len(structure.species) - 1)
        pictures.append(picture(caption, draw, results.model, X, height=height))
    for process, formula in results.fit.encoder.layout.formulas.items():
        target, label = structure.name(process), process.partition("[")[2][:-1] or None
        draw = partial(
            _effect, results, *((process, None) if structure.sources else (target, label))
        )
        names = [name for name in formula.variables if name not in formula.only_groups]
        for name in names[:_MOST_EFFECTS]:
            caption = f"{target.capitalize()}{f' of {label}' * bool(label)} against {name}."
            pictures.append(picture(caption, draw, X, name))
        for term in [term for term in formula.random if not term.field]:
            group = term.text if term.series else ":".join(term.groups)
            show = partial(plot.plot_random_effects, process=process)
            pictures.append(
                picture(
                    f"The effects of {group}." if term.series else f"The effect of each {group}.",
                    show,
                    results.model,
                    group,
                    height=5,
                )
            )
        if len(names) > _MOST_EFFECTS:
            more = len(names) - _MOST_EFFECTS
            pictures.append(Picture(f"{more} more {process} covariates are not drawn.", None))
    return pictures


def _community(results: CommunityResults) -> list[Picture]:
    model, level = results.model, results.level
    richness = partial(plot.plot_richness, model, level=level)
    pictures = [picture("The number of species at each site.", richness, *results.surveyed)]
    if results.n_unseen:
        pictures.append(picture("The number of species in the community.", richness))
    for process, formula in results.fit.encoder.layout.formulas.items():
        draw = partial(_effect, results, process, "mean", results.surveyed[0])
        for name in [n for n in formula.variables if n not in formula.only_groups][:_MOST_EFFECTS]:
            pictures.append(
                picture(f"The {process} of the mean species against {name}.", draw, name)
            )
    height = min(30, 1.5 + 0.2 * len(model.species_))
    for process, term in model.params_.index[: 2 * _MOST_EFFECTS]:
        draw = partial(plot.plot_species, model, process=process, level=level)
        caption = f"Each species' {process} coefficient of {term}. Bold bars leave out zero."
        pictures.append(picture(caption, draw, term, height=height))
    return pictures


def _trend(results: SeasonResults) -> list[Picture]:
    caption = "The share of the surveyed sites that the model expects to be occupied."
    return [picture(caption, plot.plot_trend, results.trend)]


def _checks(results: Results, test: FitTest) -> list[Picture]:
    pictures = []
    if test.result is not None:
        caption = "The real survey among surveys simulated from the model."
        show = (
            plot.plot_posterior_check
            if isinstance(test.result, PosteriorCheck)
            else plot.plot_goodness_of_fit
        )
        pictures.append(picture(caption, show, test.result))
    for process in (
        ("occupancy", "detection")
        if results.fit.has_detection and results.fit.encoder.structure.community is None
        else ()
    ):
        sources = results.fit.encoder.structure.sources
        for source in sources.records if sources else [None]:
            title = f"Residuals of {process}" + f" in {source}" * bool(source)
            draw = partial(plot.plot_residuals, process=process, source=source)
            caption = f"{title}. Under a good model most black bars cross zero."
            pictures.append(picture(caption, draw, results.model, results.X, results.y))
    return pictures


def _maps(results: Results, cells: pd.DataFrame, coordinates: Sequence[str]) -> list[Picture]:
    if not coordinates:
        return []
    table = results.intervals(cells)
    mapped = "First season's occupancy" if isinstance(results, SeasonResults) else "Occupancy"
    if results.fit.encoder.structure.chain.is_memoryless:
        mapped, table = "Last season's occupancy", table.xs(table.index[-1][-1], level=-1)
    if isinstance(results, CommunityResults):
        mapped, table = "Number of species", table.iloc[:, :2].set_axis(["estimate", "se"], axis=1)
    if isinstance(results, SpeciesResults):
        mapped = f"Occupancy of {table.index[0][-1]}"
        table = table.xs(table.index[0][-1], level=-1)
    maps = {"estimate": (mapped, "viridis"), "se": ("Standard error", "magma")}
    return [
        picture(
            f"{label} at {len(cells):,} sites.",
            partial(plot.plot_map, table[column], quantity=column, label=label, cmap=colors),
            cells,
            coordinates,
            height=6,
            width=7.5,
        )
        for column, (label, colors) in maps.items()
        if table[column].notna().any()
    ]


def _fields(results: Results) -> list[Picture]:
    return [
        picture(
            f"The field {term.text} in {process}: what the covariates leave unexplained.",
            partial(plot.plot_field, term=term.text, process=process),
            results.model,
            results.X,
            height=6,
            width=7.5,
        )
        for process, formula in results.fit.encoder.layout.formulas.items()
        for term in formula.random
        if term.field
    ]


def _posterior(results: Results) -> dict[str, Any] | None:
    """Return the priors, diagnostics and trace plots of a Bayesian fit, or None for any other."""
    if not (isinstance(fit := results.fit, DrawsFit) and fit.is_posterior):
        return None
    facts, traces = {f"Prior of the {name}": text for name, text in priors(results).items()}, []
    if not fit.encoder.sampling and fit.problem is not NOT_SAVED:
        with held_warnings(foreign=False):
            waic = fit.waic()
        doubt = f"; unreliable in {waic.n_unreliable} terms" * bool(waic.n_unreliable)
        facts["WAIC"] = (
            f"{waic.waic:.1f} (se {waic.se:.1f}; {waic.p_waic:.1f} effective parameters{doubt})"
        )
    if fit.diagnostics is not None:
        table = results.summary
        facts["Effective draws"] = (
            f"at least {results.diagnosed['ess_bulk'].min():.0f} of {fit.draws[..., 0].size}"
        )
        for key, row in table.nsmallest(6, "ess_bulk").iterrows():
            caption = f"{row.ess_bulk:.0f} effective draws; R-hat {row.r_hat:.3f}."
            traces.append(picture(caption, plot.plot_trace, results.model, key, height=2.2))
    return {"facts": facts, "traces": traces}


def _verdict(test: FitTest, kinds: list[type[Warning]], saw_fit: bool) -> tuple[bool, str]:
    """Return whether the fit has a serious warning or failed its test, and the text saying so."""
    serious = any(
        kind in (BoundaryWarning, IdentifiabilityWarning, ConvergenceWarning) for kind in kinds
    )
    opening = "Do not rely on these estimates until you have read the warnings below. " * serious
    quiet = " The fit gave no warnings." * saw_fit
    ending = "" if serious else " Read the warnings below." if kinds else quiet
    unseen = " Any warnings that were given during the fit are not repeated here." * (not saw_fit)
    return serious or test.failed, opening + test.finding + (
        "" if test.failed and not kinds else ending
    ) + unseen


def _facts(results: Results) -> dict[str, str]:
    y = np.asarray(results.histories, dtype=float)
    visits = (~np.isnan(y)).sum(axis=1)
    made = visits[visits > 0]
    facts = {
        "Sites in the file": f"{len(y):,}",
        "Sites visited": f"{len(made):,}",
        "Sites with a detection": f"{(y > 0).any(axis=1).sum():,}",
        "Visits made": f"{made.sum():,}",
        "Visits to a site": f"{made.min():,}" + f" to {made.max():,}" * (len(set(made)) > 1),
        "Visits with a detection": f"{(y > 0).sum():,}",
        "Visits used in the fit": f"{results.used.sum():,}",
    }
    return {k: v for k, v in facts.items() if results.tells_detections or "detection" not in k}


def _settings(results: Results) -> dict[str, str]:
    model, structure = results.model, results.fit.encoder.structure
    settings, given = {"Model": choice_of(model).description}, model.get_params()
    if given["family"] is not None:
        settings["Family"] = type(given["family"]).__name__
    if given.get("family__observation") is not None:
        settings["Observation model"] = repr(given["family__observation"])
    if structure.n_steps > 1:
        sizes = ", ".join(map(str, structure.seasons.sizes))
        settings[f"Visits in each {structure.seasons.kind}"] = sizes
    settings |= {
        each.capitalize(): given.get(structure.argument(each) or "", "1")
        for each in results.processes
    }
    usual = type(model)().get_params(deep=False)
    changed = [
        f"{key} = {given[key]}"
        for key, value in usual.items()
        if key not in ("family", "occupancy", "detection") and repr(given[key]) != repr(value)
    ]
    return settings | ({"Options": ", ".join(changed)} if changed else {})


def _meaning_of_detection(results: Results) -> str:
    structure = results.fit.encoder.structure
    link = structure.fixed_links.get(structure.detection)
    if link is None or link.is_probability:
        found = "it" if structure.chain.states else "any one animal"
        return f"Detection is the probability of finding {found} on one visit, if it is there."
    each = "" if structure.chain.states else ", for each animal"
    return f"Detection is no probability here, but the rate or mean of a visit's record{each}."


def render(
    results: Results,
    test: FitTest,
    source: str,
    notes: Sequence[str],
    cells: pd.DataFrame,
    coordinates: Sequence[str],
    warned: Callable[[], dict[str, type[Warning]]],
    *,
    saw_fit: bool = True,
) -> str:
    """Return the page. `cells` are the sites to map, if there are `coordinates`.

    `warned` gives the warnings so far. They include those of the fit only on the command line,
    which is what `saw_fit` says.
    """
    if isinstance(results, CommunityResults):
        caption, effects = "Detections of any species.", _community(results)
    else:
        caption, effects = "Detection histories.", _effects(results)
    codes = results.fit.encoder.structure.records.codes
    if not results.tells_detections:
        caption, codes = "The visits that were made.", ("", "visited")
    content: dict[str, Any] = {
        "source": source,
        "settings": _settings(results),
        "facts": _facts(results),
        "notes": [in_options(note) for note in notes],
        "histories": picture(
            caption,
            partial(plot.plot_histories, codes=codes),
            results.histories,
            height=3.8,
        ),
        "headline": results.headline(),
        "percent": results.percent,
        "curves": not isinstance(results, CommunityResults),
        "tables": table_cells(results, results.tables()),
        "remarks": list(map(in_options if saw_fit else str, results.remarks())),
        "trend": _trend(results) if isinstance(results, SeasonResults) else [],
        "test": test.text,
        "checks": _checks(results, test),
        "posterior": _posterior(results),
        "methods": methods(results, test),
        "effects": effects,
        "maps": _maps(results, cells, coordinates) + _fields(results),
    }
    # Collect the warnings last, since the steps above can add to them.
    content["warnings"] = [(_MEANINGS.get(kind, ""), s) for s, kind in warned().items()]
    content["amiss"], content["verdict"] = _verdict(test, list(warned().values()), saw_fit)
    content["detection_is"] = _meaning_of_detection(results)
    return fill("fit.html", content)
