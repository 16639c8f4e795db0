"""The lasso on wide tables beside scikit-learn, and boosting beside EM and LightGBM alone."""

import resource
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import lightgbm
import numpy as np
import pandas as pd
from harness import markdown, run_parts, timed
from scipy.special import expit
from sklearn.linear_model import LogisticRegressionCV

from occusk import (
    BoostedOccupancy,
    EMOccupancy,
    OccupancyMLE,
    PenalizedOccupancy,
    PenalizedOccupancyCV,
)
from occusk.families import Dynamic, RoyleNichols, SingleSeason
from occusk.observations import Counts

N_TEST = 10_000
SITE, VISIT = [f"x{letter}" for letter in "abcdefghij"], ["wind", "xa", "xf"]


def rmse(estimate, truth):
    return float(np.sqrt(np.mean((estimate - truth) ** 2)))


def detections(rng, state, p):
    return (state & (rng.random(p.shape) < p)).astype(float)


def wide_survey(n_sites, n_columns, rng):
    """Ten columns act on occupancy. There are four visits, with p = 0.5."""
    X = rng.standard_normal((n_sites, n_columns))
    psi = expit(X[:, :10] @ np.resize([0.7, -0.7], 10))
    return X, detections(rng, (rng.random(n_sites) < psi)[:, None], np.full((n_sites, 4), 0.5)), psi


def covariates(n_sites, n_visits, rng):
    """Return X, and non-linear predictors of the state and of detection. Five columns are idle."""
    X = pd.DataFrame(rng.standard_normal((n_sites, len(SITE))), columns=SITE)
    wind = rng.standard_normal((n_sites, n_visits))
    state = 0.9 * X.xa * X.xb + np.sin(2 * X.xc) + (X.xd > 0.5) - 0.5 * X.xe**2 + 0.2
    visit = 0.4 - 0.6 * wind**2 + 0.5 * np.tanh(2 * X[["xa"]].to_numpy())
    X[[f"wind{j + 1}" for j in range(n_visits)]] = wind
    return X, state.to_numpy(), visit


def nonlinear_survey(n_sites, rng):
    X, state, visit = covariates(n_sites, 4, rng)
    psi = expit(state)
    return X, detections(rng, (rng.random(n_sites) < psi)[:, None], expit(visit)), psi


def lasso(share):
    rows = []
    for seed in range(max(1, round(3 * share))):
        rng = np.random.default_rng(seed)
        (X, y, _), (new, _, psi) = wide_survey(1000, 500, rng), wide_survey(N_TEST, 500, rng)
        ours, seconds = timed(lambda X=X, y=y: PenalizedOccupancyCV(penalty="lasso").fit(X, y))
        plain = LogisticRegressionCV(Cs=20, cv=5, l1_ratios=[1.0], solver="liblinear")
        theirs = timed(lambda X=X, y=y, plain=plain: plain.fit(X, y.any(axis=1)))[1]
        fine = (
            PenalizedOccupancy(penalty="lasso", alpha=alpha, n_starts=1).fit(X, y)
            for alpha in np.geomspace(5, 50, 30)
        )
        best = min(rmse(model.predict(new), psi) for model in fine)
        error = rmse(ours.predict(new), psi)
        rows.append(
            {
                "Seed": seed,
                "Time, over scikit-learn's": f"{seconds / theirs:.2f}",
                "Error of ψ": f"{error:.3f}",
                "Over the best of 30 weights": f"{error / best:.2f}",
            }
        )
    markdown("The cross-validated lasso, 1,000 sites × 500 columns", rows)


def _tuned_em(X, y, new, psi):
    """Return the error and the seconds of the EM fit that is best on the test sites themselves."""
    found = []
    for leaves, trees in (6, 100), (16, 100), (31, 60):
        learner = lightgbm.LGBMClassifier(
            num_leaves=leaves, n_estimators=trees, min_child_samples=40, n_jobs=1, verbose=-1
        )
        small = lightgbm.LGBMClassifier(num_leaves=4, n_estimators=60, n_jobs=1, verbose=-1)
        model = EMOccupancy(
            SITE, VISIT, occupancy_estimator=learner, detection_estimator=small, random_state=0
        )
        model, seconds = timed(lambda model=model: model.fit(X, y))
        found.append((rmse(model.predict(new), psi), seconds))
    return min(found)


def _lightgbm_alone(model, X, y):
    """Return the seconds in which LightGBM grows trees of the same number and kind."""
    visits = np.column_stack(
        [np.ravel(X.filter(like="wind")), X[VISIT[1:]].to_numpy().repeat(4, 0)]
    )
    data = {"occupancy": (X[SITE].to_numpy(), y.any(axis=1)), "detection": (visits, y.ravel())}

    def train():
        for process, booster in model.boosters_.items():
            options = booster.params | {"objective": "binary"}
            lightgbm.train(options, lightgbm.Dataset(*data[process]), booster.num_trees())

    return timed(train)[1]


def boosting(share):
    rows = []
    for n_sites in (2000, 10_000, 100_000)[: 2 + (share >= 1)]:
        rng = np.random.default_rng(0)
        (X, y, _), (new, _, psi) = nonlinear_survey(n_sites, rng), nonlinear_survey(N_TEST, rng)
        model, seconds = timed(lambda X=X, y=y: BoostedOccupancy(SITE, VISIT).fit(X, y))
        same = BoostedOccupancy(SITE, VISIT, n_estimators=model.n_estimators_, early_stopping=False)
        fixed, alone = (
            timed(lambda X=X, y=y, same=same: same.fit(X, y))[1],
            _lightgbm_alone(model, X, y),
        )
        em_error, em_seconds = _tuned_em(X, y, new, psi)
        rows.append(
            {
                "Sites": f"{n_sites:,}",
                "Error of ψ": f"{rmse(model.predict(new), psi):.3f}",
                "EM's": f"{em_error:.3f}",
                "Time, over EM's": f"{seconds / em_seconds:.2f}",
                "Same trees, over LightGBM's": f"{fixed / alone:.2f}",
                "With early stopping": f"{seconds / alone:.2f}",
            }
        )
    markdown("Boosting at its defaults", rows)


def _family_survey(name, n_sites, rng):
    X, state, visit = covariates(n_sites, 12 if name == "Dynamic" else 4, rng)
    if name == "RoyleNichols":
        missed = (1 - expit(visit - 1)) ** rng.poisson(np.exp(state / 2))[:, None]
        return X, (rng.random(visit.shape) > missed).astype(float)
    occupied = [rng.random(n_sites) < expit(state)]
    if name == "Counts":
        return X, rng.poisson(np.exp(visit)) * occupied[0][:, None]
    for _ in range(3):
        chance = np.where(occupied[-1], expit(2 - X.xb**2), expit(np.abs(X.xc) * 1.5 - 2.5))
        occupied.append(rng.random(n_sites) < chance)
    return X, detections(rng, np.column_stack(occupied).repeat(3, axis=1), expit(visit))


def families(share):
    rows = []
    for name, family in {
        "Dynamic": Dynamic(colonization=SITE, extinction=SITE, seasons=4),
        "RoyleNichols": RoyleNichols(),
        "Counts": SingleSeason(observation=Counts()),
    }.items():
        rng = np.random.default_rng(0)
        train, test = _family_survey(name, 2000, rng), _family_survey(name, N_TEST, rng)
        scores = {
            label: f"{kind(SITE, VISIT, family=family).fit(*train).score(*test):.3f}"
            for label, kind in {"Linear": OccupancyMLE, "Boosted": BoostedOccupancy}.items()
        }
        rows.append({"Survey": name} | scores)
    markdown("Held-out log-likelihood per site, non-linear surveys of 2,000 sites", rows)


def small(share):
    def survey(n_sites, rng):
        X = covariates(n_sites, 4, rng)[0]
        state = rng.random(n_sites) < expit(X.xa - 0.7 * X.xb + 0.4 * X.xc).to_numpy()
        return X, detections(rng, state[:, None], expit(-0.6 * X.filter(like="wind").to_numpy()))

    scores = []
    for seed in range(max(2, round(40 * share))):
        rng = np.random.default_rng(seed)
        train, test = survey(100, rng), survey(2000, rng)
        models = (
            BoostedOccupancy(SITE, VISIT),
            PenalizedOccupancyCV(SITE, VISIT),
            OccupancyMLE("1", "1"),
        )
        scores.append([timed(lambda m=m, a=train, b=test: m.fit(*a).score(*b))[0] for m in models])
    scores = np.array(scores)
    gaps = scores - scores[:, 1:2]
    rows = [
        {
            "Model": name,
            "Score": f"{own.mean():.3f}",
            "Less ridge's": f"{gap.mean():.3f} ± {gap.std() / len(gap) ** 0.5:.3f}",
        }
        for name, own, gap in zip(["Boosted", "Ridge", "Constant"], scores.T, gaps.T, strict=True)
    ]
    markdown("Held-out log-likelihood per site, linear surveys of 100 sites", rows)


def _peak(name):
    """Return the peak memory of a whole process that makes the data and fits them, in GB."""
    rng = np.random.default_rng(0)
    if name == "lasso":
        timed(
            lambda: PenalizedOccupancyCV(penalty="lasso").fit(*wide_survey(10_000, 2048, rng)[:2])
        )
    else:
        timed(lambda: BoostedOccupancy(SITE, VISIT).fit(*nonlinear_survey(1_000_000, rng)[:2]))
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6


def memory(share):
    rows = []
    for name, size in {"lasso": "10,000 × 2,048", "boosting": "1,000,000 sites"}.items():
        with ProcessPoolExecutor(1, get_context("spawn")) as pool:
            gigabytes = pool.submit(_peak, name).result()
        rows.append({"Fit": f"{name}, {size}", "GB": f"{gigabytes:.2f}"})
    markdown("Peak memory of the process", rows)


if __name__ == "__main__":
    run_parts(__doc__, lasso, boosting, families, small, memory)
