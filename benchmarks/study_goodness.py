"""How often the fit test rejects at 5%, under true and false models.

python benchmarks/study_goodness.py [PART ...] [--share 0.2]
"""

from functools import partial

import numpy as np
from harness import repeat, run_parts, show
from scipy import special

from occusk import OccupancyMLE
from occusk.datasets import make_count_survey, make_dynamic_survey, make_survey
from occusk.families import Dynamic, FalsePositive, SingleSeason
from occusk.inference import goodness_of_fit
from occusk.observations import Counts

CONSTANT = {"occupancy": {"Intercept": 0.4}, "detection": {"Intercept": -1.0}}
UNEVEN = {"detection": {"Intercept": -0.2, "forest": 1.0}}
TRUE = "elev + forest", "wind"


def plain(formulas, rng, **options):
    """Covariates are known only on the visits that were made."""
    X, y = make_survey(**options, random_state=rng)
    if "wind1" in X:
        X = X.assign(**X.filter(like="wind").mask(np.isnan(y)))
    return OccupancyMLE(*formulas), X, y


def dynamic(rng, sd):
    """150 sites × 5 seasons × 3 visits. The logit of p has this sd between sites."""
    occupied = make_dynamic_survey(
        150,
        return_truth=True,
        random_state=rng,
        extinction={"Intercept": -1},
        colonization={"Intercept": -1.2},
        occupancy={"Intercept": 0.3},
    )[2].occupied
    y = occupied.repeat(3, axis=1) & (
        rng.random((150, 15)) < special.expit(rng.normal(0, sd, (150, 1)))
    )
    return OccupancyMLE(family=Dynamic(5)), None, y


def false_positive(rng, sd, n_visits):
    """150 sites. A third of true detections are certain, and the false rate is 0.05."""
    occupied, shape = rng.random((150, 1)) < 0.6, (150, n_visits)
    y = rng.random(shape) < np.where(occupied, special.expit(rng.normal(0, sd, (150, 1))), 0.05)
    return (
        OccupancyMLE(family=FalsePositive()),
        None,
        y * (1 + occupied * (rng.random(shape) < 1 / 3)),
    )


def counted(rng, distribution, size):
    """150 sites × 4 visits, with a mean count of about 1.6 where the species is."""
    model = OccupancyMLE(
        "elev", "wind + offset(log(days))", family=SingleSeason(observation=Counts(distribution))
    )
    return model, *make_count_survey(150, size=size, random_state=rng)


def study(title, cases, n_surveys, n_resamples):
    def one(make, rng):
        model, X, y = make(rng)
        test = goodness_of_fit(model.fit(X, y), X, y, n_resamples=n_resamples, random_state=rng)
        return test.p_value <= 0.05, test.c_hat, not test.c_hat_reliable

    rows = []
    for name, make in cases.items():
        rejected, c_hat, flagged, _ = repeat(partial(one, make), n_surveys).T
        counts = {"case": name, "surveys": len(rejected), "resamples": n_resamples}
        found = {"rejected": rejected.mean(), "median c_hat": np.median(c_hat)}
        rows.append(counts | found | {"c_hat flagged": flagged.mean()})
    show(title, rows)


def standard(share):
    cases = {
        "true, constant": partial(plain, ("1", "1"), n_sites=40, n_visits=5, **CONSTANT),
        "true, covariates": partial(plain, TRUE, n_sites=150),
        "true, missed visits": partial(plain, TRUE, n_sites=150, missed=0.2),
        "true, long histories": partial(plain, ("1", "1"), n_sites=40, n_visits=30, **CONSTANT),
        "detection term left out": partial(
            plain, (TRUE[0], "1"), n_sites=150, n_visits=5, **UNEVEN
        ),
        "occupancy terms left out": partial(plain, ("1", "wind"), n_sites=150),
    }
    study("One season", cases, 400 * share, 99)


def removal(share):
    design = {"n_sites": 150, "n_visits": 5, "removal": True}
    cases = {
        "true, constant": partial(plain, ("1", "1"), **design, **CONSTANT),
        "true, covariates and missed visits": partial(plain, TRUE, **design, missed=0.1),
    }
    study("Removal designs", cases, 200 * share, 39)


def heterogeneity(share):
    cases = {f"Dynamic, sd {sd}": partial(dynamic, sd=sd) for sd in (0, 1)}
    for sd, n_visits in (0, 6), (1, 6), (1, 4):
        cases[f"FalsePositive, sd {sd}, {n_visits} visits"] = partial(
            false_positive, sd=sd, n_visits=n_visits
        )
    study("Sites that differ in detection", cases, 100 * share, 99)


def counts(share):
    cases = {
        "true Poisson": partial(counted, distribution="poisson", size=None),
        "true negative binomial, size 1": partial(
            counted, distribution="negative-binomial", size=1
        ),
        "Poisson for size 1": partial(counted, distribution="poisson", size=1),
        "Poisson for size 5": partial(counted, distribution="poisson", size=5),
    }
    study("Counts", cases, 200 * share, 99)


if __name__ == "__main__":
    run_parts(__doc__, standard, removal, heterogeneity, counts)
