"""A map of predictions with intervals, beside pandas reading the same cells from CSV.

python benchmarks/speed_predict.py [--cells 1000000]
"""

import argparse
import tempfile
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from harness import peak_megabytes, show, timed

from occusk import OccupancyMLE
from occusk.datasets import make_survey

FORMULAS = ["elev + forest", "scale(elev) + I(elev^2) + forest + soil", "bs(elev, df=4) + forest"]
SOILS = ["clay", "loam", "sand"]


def main(n_cells=1_000_000):
    rng = np.random.default_rng(0)
    X, y = make_survey(500, 4, random_state=0)
    X["soil"] = rng.choice(SOILS, len(X))
    cells = pd.DataFrame(rng.standard_normal((n_cells, 2)).round(6), columns=["elev", "forest"])
    cells["soil"] = rng.choice(SOILS, n_cells)
    cells.loc[rng.random(n_cells) < 0.01, "elev"] = np.nan

    east, north = 250 * np.array(np.divmod(np.arange(n_cells), 1000))

    rows = []
    with tempfile.TemporaryDirectory() as scratch:
        path = Path(scratch, "cells.csv")
        for formula in FORMULAS:
            # One file holds only the columns that the formula needs; the other is a whole map.
            cells[[name for name in cells if name in formula]].to_csv(path, index=False)
            table, reading = timed(partial(pd.read_csv, path), repeats=3)
            cells.assign(x=east, y=north).to_csv(path, index_label="cell")
            as_map = timed(partial(pd.read_csv, path), repeats=3)[1]
            predict = partial(OccupancyMLE(formula, "wind").fit(X, y).predict_interval, table)
            result, seconds = timed(predict, repeats=5)
            assert result["upper"].isna().equals(table["elev"].isna())
            rows.append(
                {
                    "occupancy": formula,
                    "predict_interval s": seconds,
                    "× reading the map": seconds / as_map,
                    "× reading its covariates": seconds / reading,
                    "peak MB": peak_megabytes(predict),
                }
            )
    show(f"{n_cells:,} cells, 1% of them without a covariate", rows)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cells", type=int, default=1_000_000)
    main(parser.parse_args().cells)
