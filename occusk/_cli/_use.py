"""The commands `occusk predict` and `occusk show`, which use a saved model."""

from typing import Any

import click

from occusk._cli._messages import tell
from occusk._cli._models import load_object
from occusk._cli._options import CUSTOM, PREDICT, SPELLING, SectionedCommand, values_of

_FILE = click.Path(exists=True, dir_okay=False)


def _load(path: str, custom: tuple[str, ...]) -> Any:
    from occusk._storage import load

    return load(path, custom=[load_object(name, "--custom") for name in custom])


@click.command(
    cls=SectionedCommand,
    params=[
        click.Argument(["path"], type=_FILE, metavar="MODEL"),
        click.Argument(["inputs"], type=_FILE, nargs=-1, required=True, metavar="SITES..."),
        *PREDICT,
        *SPELLING,
        CUSTOM,
    ],
)
def predict(path: str, inputs: tuple[str, ...], output: str, level: float, **options: Any) -> None:
    """Predict occupancy from the saved MODEL.

    SITES is one table with a row for each site, or a raster for each covariate.
    """
    import numpy as np
    import pandas as pd

    from occusk._arguments import check_level
    from occusk._cli import _files, _rasters, _saved
    from occusk._describe import results_of
    from occusk._fit import final_step
    from occusk.comparison import ModelAverage
    from occusk.geo import predict_raster
    from occusk.io._site_table import as_written
    from occusk.io._write import write_csv

    check_level(level)
    table, rasters = _rasters.split_inputs(inputs, output, None, "SITES")
    _files.check_outputs({"--output": output}, [path, *inputs])
    model = _load(path, options["custom"])
    if table is None:
        predict_raster(model, rasters, output, level=level, coordinates=options["coordinates"])
        return tell(f"Wrote the map to {output}.")
    kept, given = _saved.reading_of(model), values_of(SPELLING, options)
    if kept and given["date_origin"] not in (None, kept.get("date_origin")):
        raise ValueError("The model counts days as its survey did. Leave out --date-origin.")
    spelling = {name: kept.get(name) if value is None else value for name, value in given.items()}
    like, sheet = _saved.as_survey(model), options["sheet"]
    sites = _files.sites_to_predict(
        table, like, table, site=options["site"], sheet=sheet, **spelling
    )
    cells = _saved.as_fitted(model, sites)
    if isinstance(model, ModelAverage):
        found = _files.side_by_side(model.predict_interval(cells, level=level), sites.index)
    else:
        last, cells = final_step(model, cells)
        cells = pd.DataFrame(cells) if isinstance(cells, np.ndarray) else cells
        found = _files.predictions(
            results_of(last, cells, None, level, options["seed"]), cells, table
        )
    own = as_written(table, sites, sheet, **spelling)
    write_csv(_files.prediction_table(own, found), output, index=False)
    return tell(f"Wrote {len(sites):,} predictions to {output}.")


@click.command(
    cls=SectionedCommand, params=[click.Argument(["path"], type=_FILE, metavar="MODEL"), CUSTOM]
)
def show(path: str, custom: tuple[str, ...]) -> None:
    """Print the saved MODEL: its settings, the columns that it needs, and its estimates."""
    from sklearn import config_context

    from occusk._cli import _saved
    from occusk._describe import describe_without_data
    from occusk._display import Description, printable
    from occusk._fit import final_estimator, fit_of
    from occusk._storage import read_manifest
    from occusk.comparison import ModelAverage

    model, about = _load(path, custom), read_manifest(path)
    needed = dict.fromkeys(n for each in _saved.members(model) for n in _saved.needed_columns(each))
    species = fit_of(_saved.members(model)[0]).encoder.structure.species
    lines = [
        f"Saved by occusk {about.get('written_by')}, in format version {about['format_version']}.",
        f"It uses the columns {', '.join(needed)}." if needed else "It uses no covariate.",
        *([] if species is None else [f"Its species are {', '.join(map(str, species))}."]),
        *(f"It holds {each}." for each in about.get("reveals", ())),
    ]
    with config_context(print_changed_only=True):
        click.echo(printable(f"{model!r}\n\n{Description.of([' '.join(lines)])}\n"))
    if isinstance(model, ModelAverage):
        click.echo(printable(model.weights.round(3).to_frame("weight").to_string()))
    else:
        click.echo(str(describe_without_data(final_estimator(model), 0.95)))
