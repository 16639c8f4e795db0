"""A whole fit with a random intercept, intervals included, beside unmarked's occu."""

from functools import partial

from harness import has_peer, peak_megabytes, run_r, show, timed, wide

from occusk import OccupancyMLE
from occusk.datasets import make_grouped_survey

OCCU = """
library(unmarked)
d$region <- factor(d$region)
frame <- unmarkedFrameOccu(columns("y"), d[c("elev", "region")], list(wind = columns("wind")))
run <- timed(function() occu(~ wind ~ elev + (1 | region), frame))
result <- list(seconds = run$seconds, log_likelihood = -run$value@negLogLike)
"""


def main():
    rows = []
    for n_sites in 20_000, 200_000:
        X, y = make_grouped_survey(n_sites, n_regions=n_sites // 10, observer_sd=0, random_state=0)
        fit = partial(OccupancyMLE("elev + (1 | region)", "wind", integration="laplace").fit, X, y)
        model, seconds = timed(fit, 3)
        rows.append({"sites": n_sites, "occusk s": seconds, "peak MB": peak_megabytes(fit)})
        if n_sites == 20_000 and has_peer("unmarked"):
            peer = run_r(OCCU, wide(X, y))
            rows[-1] |= {"occu s": peer["seconds"], "ratio": peer["seconds"] / seconds}
            rows[-1]["log-likelihood gap"] = abs(model.log_likelihood_ - peer["log_likelihood"])
    show("Groups of 10 sites, 4 visits", rows)


if __name__ == "__main__":
    main()
