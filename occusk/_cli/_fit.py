"""occusk fit"""

import json
import math
from typing import Any

import click


@click.command()
@click.argument("file", type=click.Path(exists=True, dir_okay=False))
@click.option("--occupancy", default="1", metavar="FORMULA", help='Such as "elev + I(elev^2)".')
@click.option("--detection", default="1", metavar="FORMULA", help="date stands for date1, date2, …")
@click.option("--detections", metavar="PREFIX", help="The detection columns: y for y1, y2, …")
@click.option("--json", "as_json", is_flag=True, help="Print one JSON object.")
def fit(file: str, occupancy: str, detection: str, detections: str | None, as_json: bool) -> None:
    """Fit an occupancy model to the survey in FILE."""
    from occusk import OccupancyMLE
    from occusk._cli._text import describe
    from occusk.io import read_survey

    survey = read_survey(file, detections=detections)
    for note in survey.notes:
        click.echo(note, err=True)
    X, y = survey
    model = OccupancyMLE(occupancy, detection).fit(X, y)
    click.echo(json.dumps(_record(model), indent=2) if as_json else describe(model, X, y))


def _record(model: Any) -> dict[str, Any]:
    table = model.summary()[["estimate", "se", "lower", "upper"]]
    return {
        "log_likelihood": model.log_likelihood_,
        "n_sites": model.n_sites_,
        "n_visits": model.n_visits_,
        "converged": model.converged_,
        "params": [
            {"process": process, "term": term}
            | {name: value if math.isfinite(value) else None for name, value in row.items()}
            for (process, term), row in table.iterrows()
        ],
    }
