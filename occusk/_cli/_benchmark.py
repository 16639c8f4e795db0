"""The command `occusk benchmark`, which compares estimators on real surveys or a user's own."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

import click

from occusk._cli._messages import tell
from occusk._cli._models import load_object
from occusk._cli._options import BENCHMARK, CAMERAS, READING, SPELLING, SectionedCommand, values_of

_PROTOCOL = ("min_detected", "n_splits", "n_repeats", "spatial")


@click.command(
    cls=SectionedCommand,
    params=[
        click.Argument(["files"], nargs=-1, type=click.Path(exists=True)),
        *BENCHMARK,
        *READING,
        *CAMERAS,
        *SPELLING,
    ],
)
def benchmark(files: tuple[str, ...], output: str, seed: int, **options: Any) -> None:
    """Compare estimators by cross-validation, on each species of real surveys or of your FILES.

    Without FILES it downloads seven surveys, which takes the extra `data`. Finished folds are kept,
    so the same command resumes a run that was stopped.
    """
    from occusk._cli import _benchmark_report, _files
    from occusk.benchmark import run_benchmark, summarize_benchmark
    from occusk.benchmark._suite import read_surveys
    from occusk.io._write import all_or_none, open_whole, write_csv

    report = options["report"] or str(Path(output).with_suffix(".html"))
    cache = options["cache"] or f"{Path(output).with_suffix('')}-cache"
    inputs = [*files, options["visits"], options["deployments"], *options["covariates"]]
    _files.check_outputs({"--output": output, "--report": report}, inputs)
    built_in = [name for name in options["estimator"] if ":" not in name]
    own = {path: load_object(path, "--estimator") for path in options["estimator"] if ":" in path}
    if len({path.rpartition(":")[2] for path in own}) == len(own):
        own = {path.rpartition(":")[2]: each for path, each in own.items()}
    formulas = {name: options[name] for name in ("occupancy", "detection")}
    named = {name: name for name in options["survey"]} | _read_files(files, seed, options)
    surveys = read_surveys(named or None, options["data_home"], **formulas)
    protocol = {name: options[name] for name in _PROTOCOL}
    try:
        with _workers(options["cluster"], options["n_jobs"]):
            table = run_benchmark(
                own,
                built_in=built_in or None,
                surveys=surveys,
                coordinates=options["coordinates"],
                memory=cache,
                random_state=seed,
                n_jobs=options["n_jobs"],
                verbose=not options["quiet"],
                **protocol,
            )
    except KeyboardInterrupt:
        tell(f"\nStopped. The finished folds are in {cache}. Run the same command to resume.")
        raise
    settings = {
        "Species": f"Those detected at {protocol['min_detected']} or more sites",
        "Folds": f"{protocol['n_splits']}, "
        + ("in blocks of the map" if protocol["spatial"] else "stratified by detection"),
        "Repeats": protocol["n_repeats"],
        "Seed": seed,
    }
    page = _benchmark_report.render(table, surveys, settings)
    with all_or_none():
        write_csv(_benchmark_report.flat_table(table), output, index=False)
        with open_whole(report) as stream:
            stream.write(page)
    tell(f"Wrote the table to {output} and the report to {report}.")
    click.echo(repr(summarize_benchmark(table)))
    click.echo(f"gain is relative to {table['baseline'].iloc[0]}, and p_value to the first row.")


def _read_files(files: tuple[str, ...], seed: int, options: dict[str, Any]) -> dict[str, Any]:
    """Return the user's surveys by name, each with all its species unless --species says."""
    from occusk._cli._files import read_any

    reading, cameras = values_of(READING + SPELLING, options), values_of(CAMERAS, options)
    reading["covariates"] = list(reading["covariates"]) or None
    reading["stack_seasons"] = reading["stack_seasons"] or None
    given = [name for name, value in (reading | cameras).items() if value is not None]
    if given and not files:
        raise ValueError(f"--{given[0].replace('_', '-')} is for reading your own files. Name one.")
    reading["stack_seasons"] = bool(reading["stack_seasons"])
    if "," in (reading["species"] or ""):
        reading["species"] = [part.strip() for part in reading["species"].split(",")]
    stems = [Path(file).stem for file in files]
    distinct = len({*stems, *options["survey"]}) == len(stems) + len(options["survey"])
    surveys = {}
    for name, file in zip(stems if distinct else files, files, strict=True):
        surveys[name] = read_any(file, reading, cameras, seed)
        for note in surveys[name].notes:
            tell(f"{name}: {note}")
    return surveys


@contextmanager
def _workers(cluster: str | None, n_jobs: int) -> Iterator[None]:
    """Send joblib's tasks to Dask, if a cluster is named. "local" starts one on this machine."""
    from joblib import effective_n_jobs, parallel_config

    from occusk._runtime import import_extra

    with ExitStack() as stack:
        if cluster is not None:
            distributed, dask = import_extra("distributed", "dask"), import_extra("dask", "dask")
            if cluster == "local":
                # By default the scheduler keeps its last messages, with the data in them.
                stack.enter_context(dask.config.set({"distributed.admin.low-level-log-length": 0}))
                cluster = stack.enter_context(
                    distributed.LocalCluster(
                        n_workers=effective_n_jobs(n_jobs),
                        threads_per_worker=1,
                        host="127.0.0.1",
                        dashboard_address=None,
                    )
                )
            stack.enter_context(distributed.Client(cluster))
            stack.enter_context(parallel_config("dask"))
        yield
