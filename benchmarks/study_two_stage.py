"""Rerun tables 4.2, 4.5, 4.13 and 4.15 of Karavarsamis (2014), and check random intercepts.

python benchmarks/study_two_stage.py [--replicates N] [--smooth-replicates N] [--only NAME ...]
"""

import argparse
import warnings
from itertools import product

import numpy as np
import pandas as pd
from harness import show
from scipy.special import expit
from scipy.stats import median_abs_deviation
from threadpoolctl import threadpool_limits

from occusk import OccupancyGAM, OccupancyMLE, TwoStageOccupancy
from occusk.exceptions import OccuskWarning

LINEAR = "x1 + x2", "x1 + x2"


def surveys(psi, p, n_visits, replicates, rng):
    """Yield histories from a ψ and a p for each site."""
    for _ in range(replicates):
        occupied = rng.random(len(psi)) < psi
        yield occupied[:, None] & (rng.random((len(psi), n_visits)) < p[:, None])


def mad(values):
    return median_abs_deviation(values, scale="normal")


def rms(errors):
    """Return the mean over replicates of the root mean square over sites."""
    return np.sqrt(np.mean(np.square(errors), axis=1)).mean()


def normal_covariates(n_sites, sd, rng):
    """Return two covariates as a frame, and as a design with an intercept."""
    X = pd.DataFrame(rng.normal(0, sd, (n_sites, 2)), columns=["x1", "x2"])
    return X, np.column_stack([np.ones(n_sites), X])


def constant_model(options, rng):
    rows = []
    for n_sites, p, psi in [(1000, 0.1, 0.4), (1000, 0.05, 0.4), (100, 0.2, 0.4), (100, 0.2, 0.6)]:
        fits = {"partial": [], "full": []}
        for y in surveys(np.full(n_sites, psi), np.full(n_sites, p), 5, options.replicates, rng):
            for name, model in (("partial", TwoStageOccupancy()), ("full", OccupancyMLE())):
                estimate = expit(model.fit(None, y).params_.to_numpy())
                se = estimate * (1 - estimate) * model.standard_errors_.to_numpy()
                fits[name].append([estimate, se])
        partial, full = (np.array(found).T for found in fits.values())
        for column, target in ((1, "p"), (0, "psi")):
            row = {"sites": n_sites, "p": p, "psi": psi, "of": target}
            for name, (estimate, se) in (("partial", partial[column]), ("full", full[column])):
                row |= {name: np.median(estimate), f"{name} se": np.median(se)}
                row[f"{name} MAD"] = mad(estimate)
            rows.append(row | {"efficiency": full[column, 0].var() / partial[column, 0].var()})
    show("Table 4.2: medians in the constant model, 5 visits", rows)


def coefficients(options, rng):
    rows = []
    for n_visits in (4, 6):
        # The thesis writes N(0, 2). Its standard errors fit a standard deviation of 2.
        X, design = normal_covariates(1000, 2.0, rng)
        psi, p = expit(design @ [1, 0.5, 0.5]), expit(design @ [-1, 0.5, 0.5])
        fits = {"offset": [], "direct": []}
        for y in surveys(psi, p, n_visits, options.replicates, rng):
            for stage, found in fits.items():
                model = TwoStageOccupancy(*LINEAR, second_stage=stage).fit(X, y)
                found.append([model.params_["occupancy"], model.standard_errors_["occupancy"]])
        for stage, found in fits.items():
            for term, (estimate, se) in zip(("Intercept", *X), np.array(found).T, strict=True):
                row = {"visits": n_visits, "stage": stage, "term": term}
                summary = {"median": np.median(estimate), "MAD": mad(estimate)}
                rows.append(row | summary | {"median se": np.median(se)})
    show("Table 4.5: occupancy coefficients (1, 0.5, 0.5) at 1,000 sites", rows)


def offset_against_ratio(options, rng):
    rows = []
    for n_sites, n_visits in product((30, 50, 150, 400, 1000), (4, 8, 16)):
        X, design = normal_covariates(n_sites, 1.0, rng)
        psi, p = expit(design @ [0, 0, 0.5]), expit(design @ [0, 0.5, 0])
        kept = []
        for y in surveys(psi, p, n_visits, options.replicates, rng):
            try:
                offset = TwoStageOccupancy(*LINEAR, second_stage="offset").fit(X, y)
            except ValueError:  # Too few sites have re-detections for three coefficients.
                continue
            # The thesis keeps only these fits.
            if offset.converged_ and (n_sites > 50 or offset.predict_detection(X).min() > 0.1):
                ratio = TwoStageOccupancy(*LINEAR, second_stage="ratio").fit(X, y)
                kept.append([offset.predict(X) - psi, ratio.predict(X) - psi])
        errors = dict(zip(("offset", "ratio"), map(rms, np.swapaxes(kept, 0, 1)), strict=True))
        rows.append({"sites": n_sites, "visits": n_visits, **errors, "kept": len(kept)})
    show("Table 4.13: RMS error of ψ", rows)


def sine_curve(options, rng):
    models = {
        "offset, gcv": TwoStageOccupancy("s(x)", "s(x)", second_stage="offset", smoothing="gcv"),
        "direct, reml": TwoStageOccupancy("s(x)", "s(x)"),
        "OccupancyGAM": OccupancyGAM("s(x)", "s(x)"),
    }
    rows = []
    for n_sites, n_visits in product((1000, 500, 400, 100, 50), (4, 6, 20)):
        X = pd.DataFrame({"x": np.arange(1, n_sites + 1) / n_sites})
        wave = 0.5 * np.sin(8 * X.x.to_numpy())
        psi, p = expit(wave), expit(0.5 + wave)
        first = (n_sites, n_visits) == (1000, 4)
        replicates = options.replicates if first else options.smooth_replicates
        histories = list(surveys(psi, p, n_visits, replicates, rng))
        row = {"sites": n_sites, "visits": n_visits}
        for name, model in models.items():
            bands = [model.fit(X, y).predict_interval(X).to_numpy() for y in histories]
            estimate, _, lower, upper = np.moveaxis(bands, -1, 0)
            row[name] = rms(estimate - psi)
            row[f"{name} covers"] = np.mean((lower < psi) & (psi < upper))
        rows.append(row)
    show("Table 4.15: RMS error of ψ on a sine curve, and coverage of 95% bands", rows)


STUDIES = {
    "4.2": constant_model,
    "4.5": coefficients,
    "4.13": offset_against_ratio,
    "4.15": sine_curve,
}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replicates", type=int, default=500)
    parser.add_argument("--smooth-replicates", type=int, default=100)
    parser.add_argument("--only", nargs="+", choices=STUDIES, default=list(STUDIES))
    options = parser.parse_args()
    with threadpool_limits(1), warnings.catch_warnings():
        warnings.simplefilter("ignore", OccuskWarning)
        for seed, (name, study) in enumerate(STUDIES.items()):
            if name in options.only:
                study(options, np.random.default_rng(seed))


if __name__ == "__main__":
    main()
