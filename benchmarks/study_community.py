"""Calibration and accuracy of CommunityOccupancy.

    python benchmarks/study_community.py calibration [--replicates 150] [--sampler auto]
    python benchmarks/study_community.py richness [--replicates 30]
    python benchmarks/study_community.py rare [--replicates 15]
    python benchmarks/study_community.py reference [--sampler auto] [--draws 2500]

`calibration` draws communities from the prior and ranks each true value among the posterior draws
(Talts et al. 2018). `richness` counts how often intervals hold the truth under the default priors.
`rare` compares the community fit with separate fits. `reference` needs the reference data.
"""

import argparse
import json
import sys
import warnings

import numpy as np
import pandas as pd
from scipy import stats

from occusk import BayesianOccupancy, CommunityOccupancy, OccupancyMLE
from occusk.datasets import make_community

KINDS = ("plain", "grouped", "augmented")
PRIOR_MEAN = {"occupancy": {"Intercept": -1.0}, "detection": {"Intercept": -0.5}}
PRIOR_SD, SPREAD_SCALE, INCLUSION = 0.7, 0.5, (3.0, 2.0)
N_SITES, N_VISITS, N_BINS = 15, 3, 10


def from_prior(kind, link, rng):
    """Return a model's arguments, a survey drawn from its prior, and the truth."""
    n_possible, n_groups = 14, 3 * ("grouped" in kind)
    while True:
        means = np.array([-1.0, 0.0, -0.5, 0.0]) + PRIOR_SD * rng.standard_normal(4)
        spread, group_spread = SPREAD_SCALE * np.abs(rng.standard_cauchy((2, 4)))
        n_species = rng.binomial(n_possible, rng.beta(*INCLUSION)) if kind == "augmented" else 6
        if n_species == 0:
            continue
        X, y, truth = make_community(
            n_species,
            N_SITES,
            N_VISITS,
            occupancy={"Intercept": means[0], "elev": means[1]},
            detection={"Intercept": means[2], "wind": means[3]},
            spread=spread,
            n_groups=n_groups,
            group_spread=group_spread,
            drop_undetected=kind == "augmented",
            missed=0.1,
            link=link,
            return_truth=True,
            random_state=rng,
        )
        # To choose surveys by their data alone leaves each posterior as it is.
        if y.shape[1]:
            break
    truth.above = np.r_[means, spread, group_spread[: 4 * (n_groups > 0)]]
    n_unseen = n_possible - y.shape[1] // N_VISITS if kind == "augmented" else 0
    return {"groups": truth.groups, "n_unseen": n_unseen, "link": link}, X, y, truth


def replicate(kind, rng, sampler="auto", n_draws=300, n_warmup=100):
    """Return each quantity's rank as a share of the draws, and how richness intervals did."""
    own, X, y, truth = from_prior(kind, "probit" if sampler == "albert-chib" else "logit", rng)
    model = CommunityOccupancy(
        "elev",
        "wind",
        prior_mean=PRIOR_MEAN,
        prior_variance=PRIOR_SD**2,
        spread_prior=("half-cauchy", SPREAD_SCALE),
        inclusion_prior=INCLUSION,
        sampler=sampler,
        n_draws=n_draws,
        n_warmup=n_warmup,
        n_chains=1,
        random_state=rng,
        verbose=False,
        **own,
    )
    with warnings.catch_warnings(action="ignore"):
        model.fit(X, y)
    above = model.draws_.iloc[:, : len(truth.above)]
    pairs = {" ".join(n): (above[n], value) for n, value in zip(above, truth.above, strict=True)}
    levels = {"species": (model._fit.species_draws, truth.species_params.loc[model.species_])}
    if kind == "grouped":
        levels["group"] = model._centres, truth.group_params
    for level, (draws, values) in levels.items():
        for j, term in enumerate(values):
            pairs[f"first {level}: {' '.join(term)}"] = draws[0, :, 0, j], values.iloc[0, j]
    n_species, covered = len(truth.species_params), {}
    if kind == "augmented":
        total = len(model.species_) + model._fit.unseen_counts[0]
        pairs["richness"] = total, n_species
        lower, upper = np.quantile(total, [0.05, 0.95], method="inverted_cdf")
        covered["community"] = lower <= n_species <= upper
        # An interval of whole numbers holds more than its level, by an amount that the model knows.
        covered["community, expected"] = np.mean((lower <= total) & (total <= upper))
    count = truth.occupied.sum(axis=1)
    table = model.predict_richness(X, y, level=0.9)
    covered["site"] = np.mean((table.lower <= count) & (count <= table.upper))
    covered["squared error"] = np.mean((table.estimate - count) ** 2)
    covered["posterior variance"] = np.mean(table.se**2)
    # Ties, and the gaps between ranks, are broken at random.
    ranks = {
        name: (np.sum(draws < value) + rng.random() * (1 + np.sum(draws == value))) / (n_draws + 1)
        for name, (draws, value) in pairs.items()
    }
    return ranks, covered


def calibration(options):
    from harness import show

    passed = True
    for seed, kind in enumerate(KINDS):
        rng = np.random.default_rng(seed)
        n_draws = options.draws or (300 if options.sampler == "auto" else 2000)
        lengths = n_draws, n_draws // 3
        runs = [
            replicate(kind, rng, options.sampler, *lengths)
            for _ in range(options.replicates or 150)
        ]
        ranks, covered = (pd.DataFrame(list(part)) for part in zip(*runs, strict=True))
        counts = ranks.apply(lambda r: np.histogram(r, N_BINS, (0, 1))[0])
        p_values = pd.Series(stats.chisquare(counts).pvalue, ranks.columns)
        passed &= p_values.min() > 0.01 / len(p_values)
        row = {
            "quantities": len(p_values),
            "smallest p": p_values.min(),
            "for": p_values.idxmin(),
            "in 90% interval": ((ranks > 0.05) & (ranks < 0.95)).to_numpy().mean(),
        }
        show(f"{kind}: uniformity of {len(ranks)} ranks, {options.sampler}", [row])
        show(f"{kind}: 90% intervals of richness that hold the truth", [covered.mean().to_dict()])
    return passed


def rare_errors(rng, n_draws=300, n_species=20):
    """Return the mean squared error of ψ for each species detected at one to five sites."""
    X, y, truth = make_community(
        n_species,
        60,
        4,
        occupancy={"Intercept": -1.3, "elev": 0.6},
        detection={"Intercept": -0.7},
        spread=[1.0, 0.5, 0.7],
        return_truth=True,
        random_state=rng,
    )
    short = {"n_draws": n_draws, "n_chains": 1, "random_state": rng}
    rows = []
    with warnings.catch_warnings(action="ignore"):
        together = CommunityOccupancy("elev", "1", n_warmup=100, **short).fit(X, y).predict(X)
        for k, name in enumerate(truth.species_params.index):
            if 1 <= y[name].any(axis=1).sum() <= 5:
                psi = {
                    "community": together[:, k],
                    "separate, Bayesian": BayesianOccupancy("elev", "1", **short)
                    .fit(X, y[name])
                    .predict(X),
                    "separate, MLE": OccupancyMLE("elev", "1").fit(X, y[name]).predict(X),
                }
                rows.append({fit: np.mean((v - truth.psi[:, k]) ** 2) for fit, v in psi.items()})
    return rows


def rare(options):
    from harness import show

    rng = np.random.default_rng(0)
    errors = pd.DataFrame(
        [row for _ in range(options.replicates or 15) for row in rare_errors(rng)]
    )
    root = np.sqrt(errors.mean())
    show(f"Root mean squared error of ψ, {len(errors)} rare species", [root.to_dict()])
    return root.idxmin() == "community"


def richness(options):
    from harness import show

    rng, rows = np.random.default_rng(0), []
    for _ in range(options.replicates or 30):
        X, y, truth = make_community(
            40,
            30,
            4,
            occupancy={"Intercept": -1.3},
            detection={"Intercept": -0.8},
            spread=[1.2, 0.7],
            drop_undetected=True,
            return_truth=True,
            random_state=rng,
        )
        model = CommunityOccupancy(n_unseen=40, n_draws=500, n_warmup=120, n_chains=1)
        with warnings.catch_warnings(action="ignore"):
            model.set_params(random_state=rng, verbose=False).fit(X, y)
        total, count = model.summary().loc["richness", "n_species"], truth.occupied.sum(axis=1)
        sites = model.predict_richness(X, y)
        rows.append(
            {
                "species detected": len(model.species_),
                "estimated": total.estimate,
                "covered": total.lower <= 40 <= total.upper,
                "at a site": count.mean(),
                "detected there": sites.detected.mean(),
                "estimated there": sites.estimate.mean(),
                "covered there": np.mean((sites.lower <= count) & (count <= sites.upper)),
            }
        )
    means = pd.DataFrame(rows).mean()
    show(f"95% intervals of richness, {len(rows)} communities of 40 species", [means.to_dict()])
    return min(means["covered"], means["covered there"]) > 0.85


def reference_scores(folder, **arguments):
    """Return differences from spOccupancy's posterior means, in combined Monte Carlo errors."""
    case = json.loads((folder / "reference.json").read_text("utf-8"))["community"]["hubbard_brook"]
    X = pd.read_csv(folder / "data" / case["data"])
    y = {name: X.filter(regex=rf"^{name}_y\d$") for name in case["species"]}
    model = CommunityOccupancy(
        case["occupancy"], case["detection"], spread_prior="inverse-gamma", random_state=0
    )
    with warnings.catch_warnings(action="ignore"):
        model.set_params(**arguments).fit(X, y)
    ours = pd.concat([pd.concat({"community": model.summary()}), model.species_summary()])
    theirs = [case["community_mean"], case["community_sd"], *case["species"].values()]
    mean, sd, mcse = (
        np.concatenate([row[key]["occupancy"] + row[key]["detection"] for row in theirs])
        for key in ("mean", "sd", "mcse")
    )
    return ours.assign(z=(ours.estimate - mean) / np.hypot(ours.mcse, mcse), sd_ratio=ours.se / sd)


def reference(options):
    from harness import REFERENCE_DIR, show

    n_draws = options.draws or (2500 if options.sampler == "auto" else 15_000)
    table = reference_scores(
        REFERENCE_DIR, sampler=options.sampler, n_draws=n_draws, n_warmup=n_draws // 5
    )
    row = {
        "quantities": len(table),
        "largest |z|": table.z.abs().max(),
        "for": " ".join(table.z.abs().idxmax()),
        "rms z": np.sqrt(np.mean(table.z**2)),
        "sd ratio from": table.sd_ratio.min(),
        "to": table.sd_ratio.max(),
        "least ESS": table.ess_bulk.min(),
    }
    show(f"Hubbard Brook against msPGOcc, {options.sampler}, 4 × {n_draws} draws", [row])
    return table.z.abs().max() < 4


def main():
    studies = {study.__name__: study for study in (calibration, richness, rare, reference)}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("study", choices=studies)
    parser.add_argument("--replicates", type=int)
    parser.add_argument("--draws", type=int)
    parser.add_argument("--sampler", default="auto")
    options = parser.parse_args()
    passed = studies[options.study](options)
    print("\nPassed." if passed else "\nFAILED.")
    sys.exit(not passed)


if __name__ == "__main__":
    main()
