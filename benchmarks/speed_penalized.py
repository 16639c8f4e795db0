"""Cross-validation and the bootstrap at 55 sites × 2 visits, beside unmarked."""

import numpy as np
from harness import has_peer, run_r, show, timed, wide

from occusk import OccupancyMLE, PenalizedOccupancy, PenalizedOccupancyCV
from occusk.datasets import make_hutchinson
from occusk.inference import bootstrap

N_SURVEYS = 3
UNMARKED = """
library(unmarked)
set.seed(1)
frame <- unmarkedFrameOccu(columns("y"), d[c("x", "w")])
grid <- c(0.02, 0.1, 0.2, 0.33, 1, 2)
choose <- function(data) occuPEN_CV(~ w ~ x, data, lambdaVec = grid, pen.type = "Bayes", k = 5)
once <- timed(function() choose(frame), 3)
mle <- occu(~ w ~ x, frame)
boot <- timed(function() nonparboot(mle, B = 200))
resample <- function() frame[sort(sample(nrow(d), replace = TRUE)), ]
each <- timed(function() for (i in 1:200) try(choose(resample()), silent = TRUE))
result <- list(seconds = c(once$seconds, boot$seconds, each$seconds), mle = unname(coef(mle)),
               alpha = once$value@chosenLambda, penalized = unname(coef(once$value)))
"""
TASKS = {
    "6 weights × 5 folds / occuPEN_CV": 30,
    "200 replicates of the MLE / nonparboot": 100,
    "200 cross-validated replicates / 200 occuPEN_CV": 100,
}


def ours(X, y, n_starts):
    mle = OccupancyMLE("x", "w", n_starts=n_starts)
    chosen = PenalizedOccupancyCV("x", "w", penalty="bayes", n_starts=n_starts)
    return [
        timed(lambda: chosen.fit(X, y), 25)[1],
        timed(lambda: bootstrap(mle, X, y, n_resamples=200, random_state=0), 15)[1],
        timed(lambda: bootstrap(chosen, X, y, n_resamples=200, random_state=0), 3)[1],
    ]


def compare(setting):
    seconds, gap = np.zeros((3, len(TASKS))), 0.0
    for seed in range(N_SURVEYS):
        X, y = make_hutchinson(setting, random_state=seed)
        seconds[:2] += [ours(X, y, "auto"), ours(X, y, 1)]
        if has_peer("unmarked"):
            found = run_r(UNMARKED, wide(X, y))
            seconds[2] += found["seconds"]
            # The two draw different folds, so compare the fits at the weight that unmarked chose.
            same = PenalizedOccupancy("x", "w", penalty="bayes", alpha=found["alpha"])
            for model, name in ((OccupancyMLE("x", "w"), "mle"), (same, "penalized")):
                params = timed(lambda model=model, X=X, y=y: model.fit(X, y))[0].params_
                gap = max(gap, np.abs(params - found[name]).max())
    rows = []
    for (task, target), (auto, one, peer) in zip(TASKS.items(), seconds.T / N_SURVEYS, strict=True):
        rows.append({"task": task, "default s": auto, "one start s": one})
        if peer:
            rows[-1] |= {"unmarked s": peer, "default ×": peer / auto, "one start ×": peer / one}
            rows[-1] |= {"target": target, "gap": gap, "same answer": gap < 0.01}
    show(f"55 × 2, {setting}: the mean of {N_SURVEYS} surveys. unmarked uses one start", rows)


def main():
    # In "ideal" many sites are alike, and are merged. In "altcov" none is.
    for setting in ("ideal", "altcov"):
        compare(setting)


if __name__ == "__main__":
    main()
