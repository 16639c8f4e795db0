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
each <- timed(function() for (i in 1:%d) try(choose(resample()), silent = TRUE))
result <- list(seconds = c(once$seconds, boot$seconds, each$seconds), mle = unname(coef(mle)),
               alpha = once$value@chosenLambda, penalized = unname(coef(once$value)))
"""
TASKS = {
    "6 weights × 5 folds / occuPEN_CV": 30,
    "200 replicates of the MLE / nonparboot": 100,
    "200 cross-validated replicates / 200 occuPEN_CV": 100,
}


def ours(X, y):
    mle, chosen = OccupancyMLE("x", "w"), PenalizedOccupancyCV("x", "w", penalty="bayes")
    return [
        timed(lambda: chosen.fit(X, y), 15)[1],
        timed(lambda: bootstrap(mle, X, y, n_resamples=200, random_state=0), 9)[1],
        timed(lambda: bootstrap(chosen, X, y, n_resamples=200, random_state=0), 3)[1],
    ]


def main():
    own, peer, gap = np.zeros(3), np.zeros(3), 0.0
    for seed in range(N_SURVEYS):
        X, y = make_hutchinson("ideal", random_state=seed)
        own += np.array(ours(X, y)) / N_SURVEYS
        if has_peer("unmarked"):
            found = run_r(UNMARKED % 200, wide(X, y))
            peer += np.array(found["seconds"]) / N_SURVEYS
            # The two draw different folds, so compare the fits at the weight that unmarked chose.
            same = PenalizedOccupancy("x", "w", penalty="bayes", alpha=found["alpha"])
            for model, name in ((OccupancyMLE("x", "w"), "mle"), (same, "penalized")):
                params = timed(lambda model=model, X=X, y=y: model.fit(X, y))[0].params_
                gap = max(gap, np.abs(params - found[name]).max())
    rows = [{"task": task, "occusk s": seconds} for task, seconds in zip(TASKS, own, strict=True)]
    for row, seconds, target in zip(rows, peer, TASKS.values(), strict=True):
        if seconds:
            row |= {"unmarked s": seconds, "ratio": seconds / row["occusk s"], "target": target}
            row |= {"coefficient gap": gap, "same answer": gap < 0.01}
    show(f"Small surveys, the mean of {N_SURVEYS}", rows)


if __name__ == "__main__":
    main()
