"""The samplers and model probabilities, against numerical integration and calibration."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats
from scipy.stats import qmc

from benchmarks.study_community import KINDS, rare_errors, replicate
from occusk import CommunityOccupancy
from occusk._numerics.mcmc.diagnostics import diagnose
from occusk.comparison import average_models, model_probabilities

pytestmark = pytest.mark.filterwarnings(
    "ignore::sklearn.exceptions.ConvergenceWarning", "ignore::occusk.exceptions.BoundaryWarning"
)

N_VISITS, SCALE, GROUPS, N_UNSEEN = 3, 0.6, (0, 0, 1), 4
ELEV = np.linspace(-1.5, 1.5, 6)
#: Detections of three species at six sites.
COUNTS = np.array([[0, 0, 1, 2, 1, 3], [0, 0, 0, 0, 1, 0], [0, 1, 0, 0, 0, 2]])


@cache
def integrate(occupancy, link="logit", groups=None, n_unseen=0, spread="term"):
    """Return the log evidence and posterior means, by quasi-Monte Carlo over the prior."""
    inverse, size = special.expit if link == "logit" else special.ndtr, 2 + (occupancy == "elev")
    outer = qmc.Sobol(5 * size + 1, seed=0).random(2048)
    mean, sd, group_sd, *noise = np.split(outer[:, :-1], 5, axis=1)
    pools = np.arange(size) if spread == "term" else [0] * (size - 1) + [size - 1]
    mean, sd = special.ndtri(mean), SCALE * np.tan(np.pi / 2 * sd[:, pools])
    between = SCALE * np.tan(np.pi / 2 * group_sd) * (groups is not None)
    inner = special.ndtri(qmc.Sobol(size, seed=1).random(64))
    inner = np.vstack([inner, -inner])
    tables = []
    for white in noise[: 1 + (groups is not None)]:
        species = (mean + between * special.ndtri(white))[:, None] + sd[:, None] * inner
        slope = species[..., 1:2] * ELEV if size == 3 else 0.0
        tables.append((species, inverse(species[..., :1] + slope), inverse(species[..., -1:])))

    def likelihood(group, counts):
        _, psi, p = tables[group]
        hit = np.concatenate([p**k * (1 - p) ** (N_VISITS - k) for k in range(4)], axis=-1)
        return (psi * hit[..., counts] + (1 - psi) * (counts == 0)).prod(axis=-1)

    members = groups or (0, 0, 0)
    each = [likelihood(group, counts) for group, counts in zip(members, COUNTS, strict=True)]
    weight = np.prod([values.mean(axis=1) for values in each], axis=0)
    found = {}
    if n_unseen:
        shares = [1.0] if groups is None else [outer[:, -1], 1 - outer[:, -1]]
        missed = sum(s * likelihood(g, 0 * COUNTS[0]).mean(axis=1) for g, s in enumerate(shares))
        n = np.arange(n_unseen + 1)
        ways = special.comb(n_unseen, n) * special.beta(4 + n, 1 + n_unseen - n)
        by_size = ways * missed[:, None] ** n
        weight = weight * by_size.sum(axis=1) * np.prod([shares[g] for g in members], axis=0)
        found["richness", "n_species"] = 3 + by_size @ n / np.maximum(by_size.sum(axis=1), 1e-300)
    found["occupancy", "Intercept"], found["detection", "Intercept"] = mean[:, 0], mean[:, -1]
    found["log sd"] = np.log(sd[:, -1])
    rare = each[1] / np.maximum(each[1].sum(axis=1, keepdims=True), 1e-300)
    found["rare"] = (rare * tables[0][1][..., 0]).sum(axis=1)
    return np.log(weight.mean()), {k: weight @ v / weight.sum() for k, v in found.items()}


@cache
def fit(occupancy, sampler, link="logit", groups=None, n_unseen=0, spread="term"):
    if sampler == "polya-gamma":
        pytest.importorskip("polyagamma")
    y = (np.arange(N_VISITS)[:, None] < COUNTS.T[:, None]).astype(float)
    model = CommunityOccupancy(
        occupancy,
        sampler=sampler,
        link=link,
        groups=groups,
        n_unseen=n_unseen,
        spread=spread,
        spread_prior=("half-cauchy", SCALE),
        prior_variance=1,
        n_draws=500 if sampler == "auto" else 1500,
        n_warmup=60,
        n_chains=1,
        random_state=0,
    )
    return model.fit(pd.DataFrame({"elev": ELEV}), y)


@pytest.mark.parametrize(
    ("occupancy", "sampler", "options"),
    [
        ("elev", "auto", {}),
        ("1", "auto", {"groups": GROUPS, "n_unseen": N_UNSEEN}),
        ("1", "polya-gamma", {"n_unseen": N_UNSEEN}),
        ("elev", "drum", {"spread": "process"}),
        ("1", "albert-chib", {"link": "probit", "groups": GROUPS}),
    ],
)
def test_posterior_means_match_numerical_integration(occupancy, sampler, options):
    model = fit(occupancy, sampler, **options)
    design = np.array([[1.0, ELEV[0]]])[:, : 1 + (occupancy == "elev")]
    predictor = model._fit.predictor(design, "occupancy", slice(None))[:, 1, 0]
    draws = dict(model.draws_.items()) | {
        "log sd": np.log(model.draws_["detection sd"].iloc[:, 0]),
        "rare": model._fit.encoder.links["occupancy"].inverse(predictor),
    }
    for name, expected in integrate(occupancy, **options)[1].items():
        chain = np.asarray(draws[name])[None]
        assert chain.mean() == pytest.approx(expected, abs=4 * diagnose(chain).mcse), name


@pytest.mark.parametrize(
    "pair",
    [
        [("elev", "auto", {}), ("1", "albert-chib", {"link": "probit", "groups": GROUPS})],
        [("elev", "auto", {}), ("elev", "drum", {"spread": "process"})],
        [(terms, "polya-gamma", {"n_unseen": N_UNSEEN}) for terms in ("elev", "1")],
    ],
)
def test_bayes_factors_match_numerical_integration(pair):
    models = {k: fit(terms, sampler, **options) for k, (terms, sampler, options) in enumerate(pair)}
    evidence = np.array([integrate(terms, **options)[0] for terms, _, options in pair])
    table = model_probabilities(models)
    worse = table.iloc[1]
    assert 0 < worse.log_mcse < 0.2
    expected = evidence[worse.name] - evidence[1 - worse.name]
    assert worse.log_bayes_factor == pytest.approx(expected, abs=4 * worse.log_mcse)


def test_averaging_communities_gives_inclusion_probabilities_and_mixed_effects():
    models = [fit(terms, "polya-gamma", n_unseen=N_UNSEEN) for terms in ("elev", "1")]
    table = model_probabilities(models, n_draws=100)
    average, chance = average_models(table), table.probability["psi(elev) p(.)"]
    slope, row = (
        models[0].summary().loc["occupancy", "elev"],
        average.summary().loc["occupancy", "elev"],
    )
    assert average.importance["occupancy", "elev"] == pytest.approx(chance)
    assert row.estimate == pytest.approx(chance * slope.estimate)
    second_moment = chance * (slope.se**2 + slope.estimate**2)
    assert row.se**2 == pytest.approx(second_moment - row.estimate**2)
    X = pd.DataFrame({"elev": ELEV})
    mixed = chance * models[0].predict(X) + (1 - chance) * models[1].predict(X)
    assert average.predict(X) == pytest.approx(mixed)
    assert average.predict_interval(X).estimate.to_numpy() == pytest.approx(mixed.ravel())


def test_models_of_different_ceilings_or_with_groups_and_unseen_species_are_refused():
    with pytest.raises(ValueError, match="differ in n_unseen"):
        model_probabilities([fit("elev", "auto"), fit("1", "polya-gamma", n_unseen=N_UNSEEN)])
    with pytest.raises(ValueError, match="both groups and n_unseen"):
        model_probabilities([fit("1", "auto", groups=GROUPS, n_unseen=N_UNSEEN)] * 2)


@pytest.mark.parametrize("kind", KINDS)
def test_true_values_rank_uniformly_among_the_draws(kind):
    rng = np.random.default_rng(0)
    runs = [replicate(kind, rng, n_draws=50, n_warmup=20) for _ in range(5)]
    ranks = np.concatenate([list(each.values()) for each, _ in runs])
    assert stats.kstest(ranks, "uniform").pvalue > 0.01
    assert np.mean([covered["site"] for _, covered in runs]) > 0.85


def test_rare_species_gain_from_the_community():
    errors = pd.DataFrame(rare_errors(np.random.default_rng(0), n_draws=100)).mean()
    assert errors.idxmin() == "community"
