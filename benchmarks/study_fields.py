"""Fields: the approximation beside the exact process, and coverage at unvisited places.

python benchmarks/study_fields.py [approximation marginal sampled covariance] [--share 0.2]
"""

from functools import partial
from itertools import product

import numpy as np
from harness import markdown, percent, repeat, run_parts
from scipy.spatial.distance import cdist

from occusk import BayesianOccupancy, OccupancyGAM, OccupancyMLE
from occusk._numerics.field.knots import SMOOTHNESS, Knots, correlation
from occusk._numerics.field.vecchia import Vecchia
from occusk.datasets import make_point_survey

FORMULAS = "elev + gp(east, north, covariance='matern32')", "wind"
#: The sd and range of the field, and the number of clusters.
FIELDS = [(0, 3000, None), *product((0.5, 1, 2), (500, 1000, 3000, 8000), [None]), (1.5, 300, 30)]


def _posterior(covariance, toward, data):
    """Return the mean and sd of the field at other places, from noise of sd 2.5 at the knots."""
    weights = np.linalg.solve(covariance + 2.5**2 * np.eye(len(data)), toward)
    return data @ weights, np.sqrt(1 - (weights * toward).sum(axis=0))


def _errors(smoothness, field_range, n_clusters):
    rng, X = (
        np.random.default_rng(0),
        make_point_survey(1500, n_clusters=n_clusters, random_state=0)[0],
    )
    knots = Knots.choose(X[["east", "north"]].to_numpy(), 1500)[0]
    others = rng.uniform(0, 10_000, (1000, 2))
    exact, toward = (
        correlation(cdist(knots.points, to, "sqeuclidean"), field_range, smoothness)
        for to in (knots.points, others)
    )
    ours = Vecchia(knots, smoothness).at(np.log(field_range)).whitening().toarray()
    ours, kriging = np.linalg.inv(ours.T @ ours), knots.krige(others, field_range, smoothness, 1)
    kriging, left = kriging[:, :-1].toarray().T, kriging[:, -1].toarray() ** 2
    data = np.linalg.cholesky(exact) @ rng.standard_normal(1500) + rng.normal(0, 2.5, 1500)
    mean, sd = _posterior(exact, toward, data)
    total = np.sqrt(left + (kriging * (ours @ kriging)).sum(axis=0))
    our_mean, our_sd = _posterior(ours, ours @ kriging / total, data)
    noisy = [each + 2.5**2 * np.eye(1500) for each in (exact, ours)]
    values = [np.linalg.slogdet(each)[1] + data @ np.linalg.solve(each, data) for each in noisy]
    errors = (total * our_mean - mean) / sd, total * our_sd / sd - 1
    return abs(values[0] - values[1]) / 2, *(np.sqrt(np.mean(each**2)) for each in errors)


def approximation(share):
    rows = []
    for (name, smoothness), n_clusters in product(SMOOTHNESS.items(), (None, 30)):
        found = np.max([_errors(smoothness, r, n_clusters) for r in (100, 500, 3000, 10_000)], 0)
        names = "Log-likelihood", "Mean, in sds", "Relative sd"
        rows.append({"Covariance": name, "Points": "clustered" if n_clusters else "scattered"})
        rows[-1] |= {key: f"{value:.3f}" for key, value in zip(names, found, strict=True)}
    markdown("Largest errors over ranges of 100 m to 10 km", rows)


def _covers(models, sd, field_range, n_clusters, rng, **options):
    """Return each model's coverage, and the mean width of its intervals."""
    options |= {"sd": sd, "field_range": field_range, "n_clusters": n_clusters}
    X, y, truth = make_point_survey(700, return_truth=True, random_state=rng, **options)
    found, psi = [], truth.psi[400:]
    for model in models(X[:400], y[:400]):
        table = model.predict_interval(X[400:])
        found.append(((table.lower < psi) & (psi < table.upper)).mean())
        found.append((table.upper - table.lower).mean())
    return found


def _cells(names, found):
    means, errors = found.mean(axis=0), found.std(axis=0, ddof=1) / np.sqrt(len(found))
    return {
        name: f"{100 * means[k]:.1f} ± {100 * errors[k]:.1f} ({means[k + 1]:.2f})"
        for name, k in zip(names, range(0, 2 * len(names), 2), strict=True)
    } | percent(["Warned"], means[-1:])


def _coverage(names, models, n):
    rows, results = [], [repeat(partial(_covers, models, *field), n) for field in FIELDS]
    for field, found in zip(
        [*FIELDS, ("All", "", "")], [*results, np.mean(results, 0)], strict=True
    ):
        rows.append(
            dict(zip(["sd", "Range", "Clusters"], field, strict=True)) | _cells(names, found)
        )
    markdown("Coverage of 95% intervals at unvisited places, and their width", rows)


def _by_marginal_likelihood(X, y):
    mle, plain = OccupancyMLE(*FORMULAS).fit(X, y), OccupancyMLE("elev", "wind").fit(X, y)
    return mle, OccupancyGAM(*FORMULAS).fit(X, y), plain if plain.aic_ < mle.aic_ else mle


def _by_sampling(X, y):
    options = {"n_chains": 1, "n_warmup": 150, "n_draws": 800, "random_state": 0}
    return [BayesianOccupancy(*FORMULAS, **options).fit(X, y)]


def marginal(share):
    names = ["OccupancyMLE", "OccupancyGAM", "A field only if AIC asks"]
    _coverage(names, _by_marginal_likelihood, 40 * share)


def sampled(share):
    _coverage(["BayesianOccupancy"], _by_sampling, 30 * share)


def _by_each_covariance(X, y):
    terms = [f"elev + gp(east, north, covariance='{name}')" for name in SMOOTHNESS]
    return [OccupancyGAM(term, "wind").fit(X, y) for term in terms]


def covariance(share):
    rows = []
    for truth in SMOOTHNESS:
        one = partial(_covers, _by_each_covariance, 1.5, 3000, None, covariance=truth)
        rows.append({"Truth": truth} | _cells(SMOOTHNESS, repeat(one, 20 * share)))
    markdown("Coverage under each assumed covariance, and the width", rows)


if __name__ == "__main__":
    run_parts(__doc__, approximation, marginal, sampled, covariance)
