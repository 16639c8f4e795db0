"""`occusk plan`: from a file of predictions to the sites to visit."""

import contextlib
import secrets
from collections.abc import Iterable
from decimal import Decimal, InvalidOperation
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

if TYPE_CHECKING:
    from occusk._typing import FloatArray
    from occusk.io._table import FileTable

# Spelled out here so that `--help` imports nothing heavy. A test compares with occusk.planning.
DESIGNS = ("top-stratum", "stratified", "simple", "rhc", "poisson", "with-replacement", "cluster")
ALLOCATIONS = ("neyman", "proportional", "auxiliary", "detection", "variance-detection")


@click.command(short_help="List the sites to visit next, from a file of predictions.")
@click.argument("file", type=click.Path(exists=True, dir_okay=False, path_type=Path))
@click.option("-n", "--n", "--sites", "n", type=int, required=True, help="How many sites to visit.")
@click.option("--design", type=click.Choice(DESIGNS), default=DESIGNS[0], show_default=True)
@click.option("--column", default="estimate", show_default=True, help="The probabilities.")
@click.option("--strata", help="The number of strata, or their cut points, as in 0.1,0.65.")
@click.option("--within", type=click.Choice(["simple", "rhc"]), help="How strata are sampled.")
@click.option("--allocation", type=click.Choice(ALLOCATIONS), help="How strata share the sample.")
@click.option("--top-share", type=float, help="The share of the sample taken for certain (0.5).")
@click.option("--top-cut", type=float, help="Instead, take sites this likely for certain.")
@click.option("--min-detections", type=float, help="The fewest occupied sites to expect.")
@click.option("--max-variance", type=float, help="The most variance to expect in the total.")
@click.option("--floor", type=float, help="Treat lower probabilities as this one when drawing.")
@click.option("--coordinates", help="For clusters, the columns of the grid, as east,north.")
@click.option("--seed", type=click.IntRange(min=0), help="Repeats a draw.")
@click.option("-o", "--output", type=click.Path(dir_okay=False, path_type=Path), help="A CSV file.")
def plan(
    file: Path,
    column: str,
    strata: str | None,
    coordinates: str | None,
    seed: int | None,
    output: Path | None,
    **options: Any,
) -> None:
    """List the sites to visit, from the FILE that `occusk fit --predict` wrote.

    Each drawn row comes with its stratum and weight. The weights of the sites where the species
    is then found sum to the estimated number of occupied sites, if it was never missed.
    """
    import pandas as pd

    from occusk.io._load import load_table
    from occusk.io._survey import Reading
    from occusk.io._write import escape, write_csv
    from occusk.planning import plan_survey

    if output is not None and output.exists() and output.samefile(file):
        raise ValueError(f"--output would replace the map in {file}. Choose another file.")
    reading = Reading()
    table = load_table(file, "the map", reading)
    probability = _read_probability(table, column, reading)
    for note in reading.notes:
        click.echo(note, err=True)
    if coordinates is not None:
        options["coordinates"] = _read_coordinates(table, coordinates)
    made = plan_survey(probability, strata=_read_strata(strata), **options)
    seed = secrets.randbelow(10**6) if seed is None else seed
    sample = made.draw(seed)

    rows = table.take(sample.sites)
    sites = pd.DataFrame({name: _keep_signs(rows.text(name)) for name in rows.columns})
    for name, values in {"stratum": sample.stratum, "weight": sample.weights}.items():
        while name in sites:
            name = f"plan_{name}"
        sites[name] = values
    if output is None:
        safe = sites.map(escape).rename(columns=escape)
        click.echo(safe.to_csv(index=False, lineterminator="\n"), nl=False)
    else:
        write_csv(sites, output, index=False)
    click.echo(
        f"Drew {len(sites):,} of {len(table):,} sites by the {made.design} design, with --seed "
        f"{seed}{'' if output is None else f', into {output}'}. If the map is right, about "
        f"{made.expected_detections():.1f} are occupied, and the estimated total will have a "
        f"standard error of about {made.variance() ** 0.5:.1f}.",
        err=True,
    )


def _read_probability(table: "FileTable", column: str, reading: Any) -> "FloatArray":
    import numpy as np
    import pandas as pd

    from occusk.io._table import is_missing

    name = table.find(column, "--column")
    cells = table.text(name)
    known = ~is_missing(cells, reading)
    values = np.full(len(cells), np.nan)
    # No probability has a thousands separator, so a comma is a decimal mark.
    text = [cell.replace(",", ".") for cell in cells[known]]
    try:
        # This reads back the very numbers that were written, which pandas's parser does not.
        values[known] = np.array(text, dtype=object).astype(float)
    except ValueError:
        values[known] = pd.to_numeric(text, errors="coerce")
    if (bad := known & ~((values >= 0) & (values <= 1))).any():
        row = int(bad.argmax())
        raise ValueError(
            f"{name!r} is {cells[row][:60]!r} on {table.where(row)}, which is not a probability "
            "between 0 and 1. Correct it, or name another column with --column."
        )
    return values


def _read_coordinates(table: "FileTable", names: str) -> "FloatArray":
    import numpy as np
    import pandas as pd

    columns = [table.text(table.find(name.strip(), "--coordinates")) for name in names.split(",")]
    cells = [[cell.replace(",", ".") for cell in column] for column in columns]
    return np.column_stack([pd.to_numeric(column, errors="coerce") for column in cells])


def _read_strata(text: str | None) -> int | list[float] | None:
    try:
        if text is None or text.isdigit():
            return None if text is None else int(text)
        return [float(cut) for cut in text.split(",")]
    except ValueError:
        raise ValueError(
            f"--strata takes a count, such as 3, or cut points, such as 0.1,0.65, not {text!r}."
        ) from None


def _keep_signs(cells: Iterable[str]) -> list[str | Decimal]:
    """Make numbers of cells such as -33.90, which as text would be escaped like a formula."""
    kept: list[str | Decimal] = list(cells)
    for position, cell in enumerate(kept):
        if str(cell).startswith("-"):
            with contextlib.suppress(InvalidOperation):
                kept[position] = Decimal(cell)
    return kept
