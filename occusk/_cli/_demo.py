"""The command `occusk demo`, which fits two example surveys."""

import click


@click.command()
def demo() -> None:
    """Fit a real survey of frogs, and a simulated one with covariates."""
    from occusk import OccupancyMLE
    from occusk.datasets import load_frogs, make_survey

    X, y = load_frogs()
    click.secho("1. Growling grass frogs (Heard, Robertson and Scroggie 2006)\n", bold=True)
    click.echo(OccupancyMLE().fit(X, y).describe())

    X, y, truth = make_survey(
        300,
        3,
        detection={"Intercept": -0.5, "wind": -0.7},
        missed=0.1,
        return_truth=True,
        random_state=1,
    )
    click.secho("\n\n2. A simulated survey of a species that is easy to miss\n", bold=True)
    click.echo(OccupancyMLE("elev + forest", "wind").fit(X, y).describe())
    click.echo(f"\nIn truth {truth.occupied.sum()} sites were occupied, and the coefficients were:")
    for process in ("occupancy", "detection"):
        terms = ", ".join(f"{term} {value:g}" for term, value in truth.params[process].items())
        click.echo(f"  {process}: {terms}")
    click.echo('\nNext: occusk fit survey.csv --occupancy "elev + forest" --detection wind')
