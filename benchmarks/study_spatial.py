"""How well the spatial models map: python benchmarks/study_spatial.py [--replicates N]"""

import argparse
import warnings

import numpy as np
import pandas as pd
from harness import show
from sklearn.linear_model import LogisticRegression

from occusk import AutologisticOccupancy, OccupancyMLE, SpatialOccupancy
from occusk.datasets import make_autologistic_survey, make_patches, make_spatial_survey
from occusk.inference import morans_i

CHAINS = {"n_chains": 2, "n_warmup": 100, "n_draws": 300, "random_state": 0}
SWEEPS = CHAINS | {"n_sweeps": 2}


def accuracy(name, chance, occupied, unseen):
    return {
        "model": name,
        "Brier": np.mean((chance - occupied)[unseen] ** 2),
        "sensitivity": np.mean(chance[occupied] > 0.5),
        "specificity": np.mean(chance[~occupied] <= 0.5),
    }


def patches(seed):
    X, y, truth = make_patches(return_truth=True, random_state=seed)
    unseen, habitat = np.isnan(y[:, 0]), X[["habitat"]]
    plain = LogisticRegression(C=1e6).fit(habitat[~unseen], y[~unseen, 0])
    chance = np.where(unseen, plain.predict_proba(habitat)[:, 1], y[:, 0])
    yield (base := accuracy("logistic regression", chance, truth.occupied, unseen))
    for name, options in {
        "basic autologistic": {"occupancy": "1"},
        "autologistic": {},
        "as in the thesis": {"neighbor_sum": "probabilities", "pseudolikelihood": "interior"},
    }.items():
        model = AutologisticOccupancy(perfect_detection=True, **SWEEPS, **options).fit(X, y)
        row = accuracy(name, model.predict_presence(X, y), truth.occupied, unseen)
        yield row | {"under half": float(row["Brier"] < base["Brier"] / 2)}


def imperfect(seed):
    detection = {"Intercept": 0.5, "cover": -1.5}
    for n_visits in 1, 3:
        X, y, truth = make_patches(
            n_visits=n_visits, detection=detection, return_truth=True, random_state=seed
        )
        for name, options in {
            "ignored": {"perfect_detection": True},
            "modelled": {"detection": "cover"},
        }.items():
            model = AutologisticOccupancy("habitat", **SWEEPS, **options).fit(X, y)
            chance, unseen = model.predict_presence(X, y), np.isnan(y[:, 0])
            yield accuracy(f"{n_visits} visits, {name}", chance, truth.occupied, unseen)


def coefficients(seed):
    X, y, truth = make_autologistic_survey(
        surveyed=0.3, n_sweeps=100, return_truth=True, random_state=seed
    )
    true = np.array([*truth.params["occupancy"], 0.5])
    for cells in "sampled", "all":
        model = AutologisticOccupancy("elev", "wind", pseudolikelihood=cells, **SWEEPS).fit(X, y)
        table = model.summary().iloc[[0, 1, 4]]
        yield {
            "model": cells,
            **dict(zip(table.index.get_level_values("term"), table.estimate, strict=True)),
            "coverage": np.mean((table.lower < true) & (true < table.upper)),
            "least ESS": table.ess_bulk.min(),
        }


def fields(seed):
    X, y, truth = make_spatial_survey(return_truth=True, random_state=seed)
    unseen = np.isnan(y[:, 0])
    for name, model in {
        "no field": OccupancyMLE("elev", "wind"),
        "rsr": SpatialOccupancy("elev", "wind", **CHAINS | {"n_chains": 1}),
        "icar": SpatialOccupancy("elev", "wind", field="icar", **CHAINS | {"n_chains": 1}),
    }.items():
        table, psi = model.fit(X, y).predict_interval(X)[unseen], truth.psi[unseen]
        yield {
            "model": name,
            "RMSE of psi": np.sqrt(np.mean((table.estimate - psi) ** 2)),
            "coverage": np.mean((table.lower < psi) & (psi < table.upper)),
            "elev": model.params_["occupancy", "elev"],
        }


def moran(seed):
    for spread in 0, 0.5, 1:
        X, y = make_spatial_survey(field_sd=spread, random_state=seed)
        model = OccupancyMLE(["elev"], "wind").fit(X, y)
        p_value = morans_i(model, X, y, n_resamples=199, random_state=seed).p_value
        yield {"model": f"field sd {spread}", "rejected at 5%": float(p_value <= 0.05)}


STUDIES = {study.__name__: study for study in (patches, imperfect, coefficients, fields, moran)}


def main(replicates=20, studies=tuple(STUDIES)):
    warnings.simplefilter("ignore")
    for name in studies:
        count = replicates * (20 if name == "moran" else 1)
        rows = pd.DataFrame([row for seed in range(count) for row in STUDIES[name](seed)])
        groups = rows.groupby("model", sort=False)
        table = groups.mean()
        if "Brier" in table:
            table["least Brier"], table["most Brier"] = groups.Brier.min(), groups.Brier.max()
        show(f"{name}: means of {count} simulations", table.reset_index())


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replicates", type=int, default=20)
    parser.add_argument("--studies", nargs="+", choices=list(STUDIES), default=list(STUDIES))
    main(**vars(parser.parse_args()))
