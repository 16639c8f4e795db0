"""The command `occusk fit`, which reads a survey, fits a model and writes the results."""

import json
import re
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click
from click.core import ParameterSource

from occusk._cli._messages import in_options, tell, warnings_shown
from occusk._cli._models import MODELS, arguments_of, build, build_family
from occusk._cli._options import (
    CAMERAS,
    CLASSIFIER,
    ESTIMATOR,
    FAMILY,
    FAMILY_FORMULAS,
    FAMILY_SETTINGS,
    MODEL,
    OBSERVATION,
    OCCURRENCES,
    OUTPUT,
    READING,
    SOURCE,
    SPELLING,
    SectionedCommand,
    values_of,
)

if TYPE_CHECKING:
    import pandas as pd

    from occusk.io import Survey

#: The default occupancy formula of a family without colonisation and extinction.
_YEARLY_INDEX = "time + ar1(season) + (1 | site)"


@click.command(
    cls=SectionedCommand,
    params=[
        click.Argument(["file"], type=click.Path(exists=True), required=False),
        *MODEL,
        FAMILY,
        OBSERVATION,
        SOURCE,
        *FAMILY_FORMULAS,
        *FAMILY_SETTINGS,
        *OUTPUT,
        *READING,
        *CAMERAS,
        *CLASSIFIER,
        *OCCURRENCES,
        *SPELLING,
        *ESTIMATOR,
    ],
)
def fit(file: str, name: str, seed: int | None, level: float, **options: Any) -> None:
    """Fit an occupancy model to the survey in FILE.

    FILE is CSV, TSV, a workbook, Parquet, a GeoPackage or shapefile, MARK's .inp, PRESENCE's .pao,
    R's .rda or .rds, or the folder or zip file of a Darwin Core archive, a Camtrap DP package or a
    Wildlife Insights export. Standard error says which columns were taken for what.
    """
    from occusk._arguments import check_level
    from occusk._cli import _each_species, _files, _rasters, _saved
    from occusk._cli._reading import read
    from occusk._describe import describe, results_of
    from occusk._describe.seasons import SeasonResults
    from occusk._encoding.geometry import AXES, crs_of
    from occusk._fit import traits_of
    from occusk._runtime import warn
    from occusk.exceptions import DataWarning
    from occusk.geo import predict_raster
    from occusk.io._site_table import as_written
    from occusk.io._write import all_or_none, open_whole, write_csv

    sources = options["source"]
    if bool(file) == bool(sources):
        raise click.UsageError("Give either the argument 'FILE', or a --source for each survey.")
    file = file or sources[0][2]
    report, output = options["report"], options["output"]
    if bool(options["predict"]) != bool(output) or (options["predict_sheet"] and not output):
        raise ValueError("Predictions need both --predict SITES and --output OUT.csv.")
    predict, rasters = _rasters.split_inputs(options["predict"], output, options["bootstrap"])
    check_level(level)
    inputs = [
        file,
        *options["predict"],
        options["groups"],
        options["visits"],
        options["deployments"],
        options["recordings"],
        *(path for *_, path in sources),
        *options["covariates"],
    ]
    _files.check_outputs(
        {
            "--report": report,
            "--output": output,
            "--trend": options["trend"],
            "--save": options["save"],
        },
        inputs,
    )
    formulas = {process: options[process] for process in ("occupancy", "detection")}
    source = click.get_current_context().get_parameter_source("occupancy")
    if options["family"] == "multi-season" and source is ParameterSource.DEFAULT:
        formulas["occupancy"] = _YEARLY_INDEX
        tell(f"The occupancy formula is {_YEARLY_INDEX}.")
    arguments = values_of(ESTIMATOR, options)
    if (
        "coordinates" not in arguments_of(name)
        and arguments.pop("coordinates")
        and not (report or rasters or options["grid"])
    ):
        raise ValueError(f"With --model {name}, --coordinates only places the maps of --report.")
    family = build_family(
        options["family"],
        options["observation"],
        values_of(FAMILY_FORMULAS + FAMILY_SETTINGS, options),
        sources,
    )
    settings = {} if family is None else family.get_params()
    if "units" in settings:  # Units are read like seasons, and the family finds them in y.
        options["seasons"], family.units = options["units"] or options["seasons"], None
    model = build(name, formulas | arguments | {"family": family}, seed)
    if sources and formulas["detection"].partition(":")[0].strip() in [each[0] for each in sources]:
        pairs = (
            part.partition(":") for part in formulas.pop("detection").split(";") if part.strip()
        )
        model.detection = {key.strip(): text.strip() for key, _, text in pairs}
        formulas["detection"] = " + ".join(model.detection.values())
    formulas |= {key: text for key, text in values_of(FAMILY_FORMULAS, options).items() if text}
    if options["bootstrap"] and traits_of(model).bayesian:
        raise ValueError("A Bayesian model has intervals of its own. Leave out --bootstrap.")

    several, seasonal = "groups" in arguments_of(name), "seasons" in settings
    if options["trend"] and not seasonal:
        raise ValueError("--trend needs --family multi-season or dynamic.")
    each = seasonal and (options["species"] == "all" or "," in (options["species"] or ""))
    several |= "pairs" in settings or each
    survey = read(file, options, seed, several, seasonal or "units" in settings)
    if survey.floor is not None:
        verified = options["verified"] and "verified"
        family.observation.set_params(floor=survey.floor, verified=verified)
    if options["groups"] is not None:
        species = survey.y.columns.unique(0)
        model.groups = _files.read_groups(
            options["groups"], species, **values_of(SPELLING, options)
        )
    placed = options["coordinates"] if not options["grid"] else options["coordinates"] and AXES
    coordinates = placed or model.get_params().get("coordinates", ())
    built_in = [key.removesuffix("s") for key in ("seasons", "units", "state") if key in settings]
    built_in += ["site"] * bool(options["noise"])
    if options["family"] == "multi-season" and not re.search(r"\btime\b", formulas["detection"]):
        built_in += ["time", "site"]
        if len(hiding := survey.X.filter(regex=r"^time[\d_.]*$").columns):
            text = "The file's `time` is not used. In a formula, `time` counts the seasons."
            if source is not ParameterSource.DEFAULT and re.search(
                r"\btime\b", formulas["occupancy"]
            ):
                warn(f"{text} To use the file's, rename it.", DataWarning)
            else:
                tell(text)
            survey = replace(survey, X=survey.X.drop(columns=hiding))
    aliases = _files.find_aliases(survey.X, formulas, coordinates, built_in)
    X = _files.with_aliases(survey.X, aliases)
    if each:
        return _each_species.run(model, X, survey, Path(file).name, level, options)
    X = (
        _rasters.with_layers(X, rasters, filter(None, formulas.values()), coordinates)
        if rasters
        else X
    )
    sites = None if predict is None else _sites(predict, file, survey, options)
    cells = X if sites is None else _files.with_aliases(sites, aliases)

    X, y, weights = _files.weighted(X, survey.y, options["sample_weight"], options["weights"])
    model.fit(X, y, weights)
    results = results_of(model, X, y, level, seed or 0, options["bootstrap"], weights)
    predictions = None if predict is None else _files.predictions(results, cells, predict)
    coordinates = coordinates or results.fit.coordinates or (AXES if crs_of(X) else ())
    test = None
    if report is not None or options["fit_test"] or options["n_resamples"]:
        test = results.test_fit(options["n_resamples"], MODELS[name].n_resamples)
    with all_or_none():
        if options["save"]:
            _saved.save_with_reading(model, survey, aliases, options)
        if rasters:
            predict_raster(model, rasters, output, level=level, coordinates=coordinates or None)
        if options["as_json"]:
            record = {"model": name} | results.record()
            record |= {} if test is None else {"fit_test": test.record or None}
            record |= {"warnings": list(warnings_shown())}
            text = json.dumps(record, indent=2, allow_nan=False)
        else:
            text = str(describe(results, test, in_options))
        if report is not None and test is not None:
            from occusk._cli._report import render

            page = render(
                results, test, Path(file).name, survey.notes, cells, coordinates, warnings_shown
            )
            with open_whole(report) as stream:
                stream.write(page)
        if options["trend"] and isinstance(results, SeasonResults):
            write_csv(_each_species.trend_table(results), options["trend"], index=False)
        if sites is not None:
            sheet, spelling = options["predict_sheet"], values_of(SPELLING, options)
            own = as_written(predict, sites, sheet, **spelling)
            write_csv(_files.prediction_table(own, predictions), output, index=False)
    if options["save"]:
        tell(f"Saved the model to {options['save']}.")
    if rasters:
        tell(f"Wrote the map to {output}.")
    if options["trend"]:
        tell(f"Wrote the trend to {options['trend']}.")
    if report is not None:
        tell(f"Wrote the report to {report}.")
    if sites is not None:
        tell(f"Wrote {len(sites):,} predictions to {output}.")
    click.echo(text)


def _sites(path: str, file: str, survey: "Survey", options: dict[str, Any]) -> "pd.DataFrame":
    from occusk._cli._files import same_file, sites_to_predict

    if same_file(path, file) and options["predict_sheet"] is None:
        return survey.X
    site = False if options["site"] is False else None
    spelling = values_of(SPELLING, options)
    return sites_to_predict(path, survey, site=site, sheet=options["predict_sheet"], **spelling)
