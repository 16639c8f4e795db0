"""Long calls that have no peer in R."""

from functools import partial

import numpy as np
import pandas as pd
from harness import REFERENCE_DIR, show, timed

from occusk import BayesianOccupancy, CommunityOccupancy, SpatialOccupancy
from occusk.datasets import make_spatial_survey, make_survey


def main():
    model = BayesianOccupancy("elev + forest", "wind", random_state=0).fit(
        *make_survey(random_state=0)
    )
    cells = pd.DataFrame(
        np.random.default_rng(0).normal(size=(1_000_000, 2)), None, ["elev", "forest"]
    )
    rows = [
        {
            "call": "intervals of a million cells",
            "seconds": timed(partial(model.predict_interval, cells))[1],
        }
    ]
    spatial = SpatialOccupancy("elev", "wind", n_basis=200, tau_prior=(0.5, 0.0005), random_state=0)
    fits = {
        "20,000 cells": (spatial, make_spatial_survey((200, 100), field_range=15, random_state=0))
    }
    if (path := REFERENCE_DIR / "data" / "published" / "hubbard_brook_z.csv").exists():
        X = pd.read_csv(path)
        y = {name[:-3]: X.filter(like=name[:-1]) for name in X if name.endswith("_y1")}
        formulas = "elev + I(elev^2)", "day + I(day^2) + tod"
        fits["Hubbard Brook"] = CommunityOccupancy(*formulas, random_state=0), (X, y)
    for name, (model, data) in fits.items():
        rows.append({"call": name, "seconds": timed(partial(model.fit, *data))[1]})
        rows[-1] |= {"least ESS": model.summary().ess_bulk.min(), "converged": model.converged_}
    show("With the default chains", rows)


if __name__ == "__main__":
    main()
