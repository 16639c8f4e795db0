"""What the benchmarks share: one thread, a clock, peak memory, replicates, and calls to R.

A peer is only called, and only where R already has it installed.
"""

import argparse
import functools
import json
import os
import shutil
import statistics
import subprocess
import sys
import tempfile
import time
import tracemalloc
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from threadpoolctl import threadpool_limits

from occusk._numerics.mcmc.diagnostics import diagnose

#: Published surveys, which are not part of the repository.
REFERENCE_DIR = Path(os.environ.get("OCCUSK_REFERENCE_DIR", Path(__file__).parents[2] / "shared"))

_R_PRELUDE = """
d <- read.csv("survey.csv", check.names = FALSE)
columns <- function(stem) as.matrix(d[grep(paste0("^", stem, "[0-9]+$"), names(d))])
timed <- function(call, repeats = 1) {
  seconds <- numeric(repeats)
  for (i in seq_len(repeats)) {
    start <- Sys.time()
    value <- call()
    seconds[i] <- as.numeric(Sys.time() - start, units = "secs")
  }
  list(value = value, seconds = median(seconds))
}
"""


def timed(call, repeats=1, threads=1):
    """Return the value of `call()` and its median seconds, without warnings."""
    seconds = []
    with threadpool_limits(threads), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        for _ in range(repeats):
            start = time.perf_counter()
            value = call()
            seconds.append(time.perf_counter() - start)
    return value, statistics.median(seconds)


def peak_megabytes(call):
    """Return the most memory that `call()` held at once, beyond what was in use before."""
    tracemalloc.start()
    try:
        timed(call)
        return tracemalloc.get_traced_memory()[1] / 1e6
    finally:
        tracemalloc.stop()


@functools.cache
def has_peer(package):
    """Say whether R has this package. Print its version and BLAS, on which its speed depends."""
    check = (
        f"stopifnot(requireNamespace('{package}'), requireNamespace('jsonlite'));"
        f"cat(format(packageVersion('{package}')), 'on the BLAS', extSoftVersion()['BLAS'])"
    )
    if shutil.which("Rscript"):
        done = subprocess.run(["Rscript", "-e", check], capture_output=True, text=True)
        if not done.returncode:
            print(f"Beside {package} {done.stdout}")
            return True
    print(f"Skipping {package}: it needs R with {package} and jsonlite installed.")
    return False


def wide(X, y):
    """Return one table with the histories as y1, y2, …"""
    return X.assign(**{f"y{j + 1}": visit for j, visit in enumerate(np.asarray(y).T)})


def run_r(code, table, **other_tables):
    """Run R code on one thread, and return the list that it leaves in `result`.

    The code finds `table` as `d`, other tables as NAME.csv, a matrix of visit columns as
    `columns("y")`, and `timed(function() ..., repeats)`, which gives `$value` and `$seconds`.
    """
    ending = '\njsonlite::write_json(result, "result.json", digits = NA, auto_unbox = TRUE)\n'
    threads = dict.fromkeys(["OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"], "1")
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        for name, frame in {"survey": table, **other_tables}.items():
            frame.to_csv(folder / f"{name}.csv", index=False)
        (folder / "run.R").write_text(_R_PRELUDE + code + ending, encoding="utf-8")
        done = subprocess.run(
            ["Rscript", "run.R"],
            cwd=folder,
            env=os.environ | threads,
            capture_output=True,
            timeout=1800,  # A peer can loop for ever on an awkward survey.
        )
        if done.returncode:
            raise RuntimeError(f"R failed:\n{done.stderr.decode(errors='replace')}")
        return json.loads((folder / "result.json").read_text(encoding="utf-8"))


def _store(title, rows):
    """Keep a study's table in a JSON file beside its script, in place of any of that title."""
    script = Path(sys.argv[0])
    if script.name.startswith("study_") and not script.with_suffix(".csv").exists():
        path = script.with_suffix(".json")
        tables = json.loads(path.read_text(encoding="utf-8")) if path.exists() else {}
        tables[title] = json.loads(pd.DataFrame(rows).to_json(orient="records", double_precision=4))
        lines = (f"{json.dumps(name)}: {json.dumps(table)}" for name, table in tables.items())
        path.write_text("{\n" + ",\n".join(lines) + "\n}\n", encoding="utf-8")


def show(title, rows):
    """Print a list of dicts as a table."""
    table = pd.DataFrame(rows).to_string(index=False, float_format="{:.4g}".format, na_rep="")
    print(f"\n{title}\n{table}", flush=True)
    _store(title, rows)


def markdown(title, rows):
    """Print a list of dicts as a section of a docs page."""
    lines = [list(rows[0]), ["---"] * len(rows[0]), *(row.values() for row in rows)]
    table = "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines)
    print(f"\n## {title}\n\n{table}", flush=True)
    _store(title, rows)


def largest_gap(ours, theirs):
    """Return how far two sets of posterior means differ at most, in combined Monte Carlo errors.

    Each argument holds draws of the same quantities, (n_chains, n_draws, n_quantities).
    """
    errors = np.hypot(diagnose(ours).mcse, diagnose(theirs).mcse)
    return np.max(np.abs(ours.mean(axis=(0, 1)) - theirs.mean(axis=(0, 1))) / errors)


def repeat(one, n):
    """Return `one(rng)` for each seed, and whether it warned in the last column."""

    def run(seed):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            return [*one(np.random.default_rng(seed)), bool(caught)]

    return np.array(Parallel(-1)(delayed(run)(seed) for seed in range(int(n))), dtype=float)


def percent(names, shares):
    return {name: f"{share:.1%}" for name, share in zip(names, shares, strict=True)}


def run_parts(description, *parts):
    """Run the parts of a study that the command line names. Each takes its share of replicates."""
    by_name = {part.__name__: part for part in parts}
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("parts", nargs="*", help=f"Any of: {', '.join(by_name)}. By default all.")
    parser.add_argument("--share", type=float, default=1.0, help="Of the usual replicates.")
    options = parser.parse_args()
    for name in options.parts or by_name:
        by_name[name](options.share)
