"""Cross-validation and the bootstrap at 55 sites × 2 visits, beside unmarked."""

from functools import partial
from unittest import mock

import numpy as np
from harness import has_peer, run_r, show, timed, wide

from occusk import OccupancyMLE, PenalizedOccupancy, PenalizedOccupancyCV
from occusk._numerics import kernel
from occusk.datasets import make_hutchinson, make_survey
from occusk.inference import bootstrap

N_SURVEYS = 3
# In "ideal" many sites are alike, and are merged. In "altcov" none is, but a site's visits are.
SETTINGS = {
    "ideal": partial(make_hutchinson, "ideal"),
    "altcov": partial(make_hutchinson, "altcov"),
    "by visit": partial(make_survey, 55, 2, occupancy={"x": 0.5}, detection={"w": 0.5}),
}
UNMARKED = """
library(unmarked)
set.seed(1)
frame <- if ("w" %in% names(d)) unmarkedFrameOccu(columns("y"), d[c("x", "w")]) else
  unmarkedFrameOccu(columns("y"), d["x"], list(w = columns("w")))
grid <- c(0.02, 0.1, 0.2, 0.33, 1, 2)
choose <- function(data) occuPEN_CV(~ w ~ x, data, lambdaVec = grid, pen.type = "Bayes", k = 5)
resample <- function() frame[sort(sample(nrow(d), replace = TRUE)), ]
mle <- occu(~ w ~ x, frame)
chosen <- choose(frame)
result <- list(mle = unname(coef(mle)), alpha = chosen@chosenLambda,
               penalized = unname(coef(chosen)))
"""
MLE = OccupancyMLE("x", "w")
CHOSEN = PenalizedOccupancyCV("x", "w", penalty="bayes", alphas=(0.02, 0.1, 0.2, 0.33, 1, 2))
replicates = partial(bootstrap, n_resamples=200, random_state=0)
# Each has our call and its repeats, and unmarked's call and its repeats.
TASKS = {
    "6 weights × 5 folds": (CHOSEN.fit, 25, "choose(frame)", 5),
    "200 replicates of the MLE": (partial(replicates, MLE), 25, "nonparboot(mle, B = 200)", 3),
    "200 cross-validated replicates": (
        partial(replicates, CHOSEN),
        3,
        "for (i in 1:200) try(choose(resample()), silent = TRUE)",
        1,
    ),
}


def ours(call, repeats):
    """Return the seconds as installed, and by NumPy alone."""
    installed = timed(call, repeats)[1]
    with mock.patch.object(kernel, "compiled", None):
        return np.array([installed, timed(call, repeats)[1]])


def gap(X, y, found):
    """The two draw different folds, so compare the fits at the weight that unmarked chose."""
    same = PenalizedOccupancy("x", "w", penalty="bayes", alpha=found["alpha"])
    return max(
        np.abs(timed(partial(model.fit, X, y))[0].params_ - found[name]).max()
        for model, name in ((MLE, "mle"), (same, "penalized"))
    )


def compare(surveys, call, repeats, peer_call, peer_repeats):
    seconds, peer, gaps = np.zeros(2), 0.0, []
    for X, y in surveys:
        # Before and after unmarked, so that a change in the machine's load falls on both.
        seconds += ours(partial(call, X, y), repeats) / 2
        if has_peer("unmarked"):
            clock = f"result$seconds <- timed(function() {peer_call}, {peer_repeats})$seconds"
            found = run_r(UNMARKED + clock, wide(X, y))
            peer += found["seconds"]
            gaps.append(gap(X, y, found))
        seconds += ours(partial(call, X, y), repeats) / 2
    row = {"occusk s": seconds[0] / len(surveys), "NumPy alone s": seconds[1] / len(surveys)}
    if peer:
        row |= {"unmarked s": peer / len(surveys), "×": peer / seconds[0]}
        row |= {"NumPy alone ×": peer / seconds[1], "gap": max(gaps), "same": max(gaps) < 0.01}
    return row


def main():
    for task, calls in TASKS.items():
        rows = []
        for setting, make in SETTINGS.items():
            surveys = [make(random_state=seed) for seed in range(N_SURVEYS)]
            rows.append({"setting": setting, **compare(surveys, *calls)})
        show(f"55 × 2, {task}: the mean of {N_SURVEYS} surveys", rows)


if __name__ == "__main__":
    main()
