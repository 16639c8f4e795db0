"""How often the fit test rejects at 5%, under true and false models.

python benchmarks/study_goodness.py [--replicates 400] [--resamples 99]
"""

import argparse
import warnings

import numpy as np
from harness import show

from occusk import OccupancyMLE
from occusk.datasets import make_survey
from occusk.inference import goodness_of_fit

CONSTANT = {"occupancy": {"Intercept": 0.4}, "detection": {"Intercept": -1.0}}
UNEVEN = {"detection": {"Intercept": -0.2, "forest": 1.0}}
#: The arguments of `make_survey`, and the formulas fitted.
CASES = {
    "true, constant": ({"n_sites": 40, "n_visits": 5, **CONSTANT}, ("1", "1")),
    "true, covariates": ({"n_sites": 150, "n_visits": 4}, ("elev + forest", "wind")),
    "true, missed visits": (
        {"n_sites": 150, "n_visits": 4, "missed": 0.2},
        ("elev + forest", "wind"),
    ),
    "true, long histories": ({"n_sites": 40, "n_visits": 30, **CONSTANT}, ("1", "1")),
    "detection term left out": ({"n_sites": 150, "n_visits": 5, **UNEVEN}, ("elev + forest", "1")),
    "occupancy terms left out": ({"n_sites": 150, "n_visits": 4}, ("1", "wind")),
}


def run(survey, formulas, replicates, resamples):
    tests = []
    for seed in range(replicates):
        X, y = make_survey(**survey, random_state=seed)
        model = OccupancyMLE(*formulas).fit(X, y)
        tests.append(goodness_of_fit(model, X, y, n_resamples=resamples, random_state=seed))
    rejected = np.mean([test.p_value <= 0.05 for test in tests])
    return {
        "sites": survey["n_sites"],
        "visits": survey["n_visits"],
        "rejected": rejected,
        "se": np.sqrt(rejected * (1 - rejected) / replicates),
        "median c_hat": np.median([test.c_hat for test in tests]),
        "c_hat flagged": np.mean([not test.c_hat_reliable for test in tests]),
        "failed refits": sum(test.n_failed for test in tests),
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replicates", type=int, default=400)
    parser.add_argument("--resamples", type=int, default=99)
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    for name, case in CASES.items():
        show(name, [run(*case, **vars(options))])


if __name__ == "__main__":
    main()
