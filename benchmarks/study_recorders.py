"""`Scores` beside thresholds, and the warning that sources disagree.

A survey has 150 sites and 12 occasions. The target is ψ at the mean of the covariate, which is 0.5.
A fit is flagged if it warns or, for `Scores` without random terms, if its test of fit has p ≤ 0.05.
That test is run only where it could matter: when the interval misses and there is no warning.
"""

import warnings
from functools import partial
from itertools import product

import numpy as np
import pandas as pd
from harness import markdown, repeat, run_parts
from scipy import special, stats

from occusk import OccupancyMLE
from occusk.datasets import make_source_survey
from occusk.families import SingleSeason
from occusk.inference import goodness_of_fit
from occusk.observations import Scores

SHAPE, TYPICAL = (150, 12), pd.DataFrame({"elev": [0.0]}, ["new"])
#: The mean of the signal, where the noise has a mean of -3 and an sd of 1.
CLASSIFIERS = {"good": 1.5, "poor": -1.2}


def simulate(rng, signal, kind):
    X = pd.DataFrame({"elev": rng.standard_normal(SHAPE[0])})
    occupied = rng.random((SHAPE[0], 1)) < special.expit(X.to_numpy())
    holds, noise = occupied & (rng.random(SHAPE) < 0.3), rng.standard_normal(SHAPE)
    own = rng.standard_normal(SHAPE)
    if kind == "skewed":
        right, left = stats.skewnorm(4), stats.skewnorm(-4)
        noise, own = ((d.rvs(SHAPE, rng) - d.mean()) / d.std() for d in (right, left))
    if kind == "daily maxima":  # Of 200 clips, of which 1 to 5 hold the species on a day with it.
        noise = rng.standard_normal((*SHAPE, 200)).max(axis=2) - 2
        own = special.ndtri(rng.random(SHAPE) ** (1 / rng.integers(1, 6, SHAPE))) - 0.5
    noise += rng.normal(0, 0.7, (SHAPE[0], 1)) * (kind == "site noise")
    y = np.where(holds, signal + 1.3 * own, noise - 3)
    return X, np.maximum(y, noise - 3) if kind == "daily maxima" else y


def outcome(model, X, y, rng, tested=False):
    """Return the error, whether the interval covers, and whether the fit is flagged."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        model.fit(X, y)
    found = model.predict_interval(TYPICAL).iloc[0]
    covers, flagged = found["lower"] <= 0.5 <= found["upper"], bool(caught)
    if tested and not (covers or flagged):
        flagged = goodness_of_fit(model, X, y, n_resamples=39, random_state=rng).p_value <= 0.05
    return found["estimate"] - 0.5, covers, flagged, covers or flagged


def one_survey(signal, kind, rng):
    X, y = simulate(rng, signal, kind)
    model = OccupancyMLE("elev", "1", family=SingleSeason(observation=Scores()))
    found = [*outcome(model, X, y, rng, tested=True)]
    for threshold in 0.3, 0.7:
        found += outcome(OccupancyMLE("elev", "1"), X, y > special.logit(threshold), rng)
    if kind == "site noise":
        found += outcome(model.set_params(family__observation__noise="(1 | site)"), X, y, rng)
    return found


def scores(share):
    rows, methods = [], ["Scores", "threshold 0.3", "threshold 0.7", "Scores, noise by site"]
    for kind in "normal", "skewed", "daily maxima", "site noise":
        for name, signal in CLASSIFIERS.items():
            n = (40 if kind == "site noise" else 100) * share
            means = repeat(partial(one_survey, signal, kind), n)[:, :-1].mean(axis=0)
            for method, (bias, *rest) in zip(methods, means.reshape(-1, 4), strict=False):
                row = {"scores": kind, "classifier": name, "method": method, "bias": f"{bias:+.2f}"}
                titles = "covers", "flagged", "either"
                rows.append(row | {t: f"{v:.0%}" for t, v in zip(titles, rest, strict=True)})
    markdown("The 95% interval of ψ", rows)


def one_pair(overlap, seen, rng):
    X, y, truth = make_source_survey(overlap=overlap, return_truth=True, random_state=rng)
    y["camera"] = y["camera"].mul(rng.random(len(y)) < seen, axis=0)
    OccupancyMLE("elev", "wind", family=truth.family).fit(X, y)
    return []


def disagreement(share):
    rows = [{"overlap": overlap} for overlap in (0.0, 0.3, 1.0)]
    for row, seen in product(rows, (1.0, 0.7, 0.5)):
        warned = repeat(partial(one_pair, row["overlap"], seen), 100 * share).mean()
        row[f"camera sees {seen:.0%}"] = f"{warned:.0%}"
    markdown("Fits that warn, by the share of occupied sites at which the camera can work", rows)


if __name__ == "__main__":
    run_parts(__doc__, scores, disagreement)
