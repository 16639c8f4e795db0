"""Random terms, against unmarked, against plain quadrature and against simulated truth."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats
from scipy.special import expit, logit, logsumexp
from sklearn.model_selection import GroupKFold, cross_val_score

from occusk import BayesianOccupancy, OccupancyGAM, OccupancyMLE, PenalizedOccupancy
from occusk._encoding.smooths import learn_term
from occusk._estimation.random_terms import scaled_model
from occusk._numerics.mcmc.posterior import NormalPrior
from occusk._numerics.mixed.laplace import Laplace
from occusk._numerics.mixed.sampler import MixedPosterior
from occusk._numerics.mixed.terms import Mixed
from occusk.datasets import make_grouped_survey
from occusk.exceptions import BoundaryWarning, DataWarning
from occusk.families import Dynamic
from occusk.inference import bootstrap, goodness_of_fit, profile_interval
from occusk.plot import plot_random_effects

BOTH = "elev + (1 | region)", "wind + (1 | observer)"
NODES, WEIGHTS = np.polynomial.hermite_e.hermegauss(60)
WEIGHTS = WEIGHTS / WEIGHTS.sum()


@pytest.fixture(scope="module")
def grouped():
    return make_grouped_survey(return_truth=True, random_state=0)


@pytest.fixture(scope="module")
def model(grouped):
    return OccupancyMLE(*BOTH).fit(*grouped[:2])


def site_likelihood(y, psi, p):
    return psi * np.prod(np.where(y, p, 1 - p), axis=-1) + (1 - psi) * ~y.any(axis=-1)


@pytest.mark.parametrize("entry", ["offsets", "intercepts", "slopes"])
def test_the_fit_is_that_of_unmarked(groups, groups_results, entry):
    known = groups_results[entry]
    fit = OccupancyMLE(known["occupancy"], known["detection"]).fit(*groups)
    assert fit.converged_
    assert fit.log_likelihood_ == pytest.approx(known["log_likelihood"], abs=1e-5)
    assert_allclose(fit.params_, known["estimate"], atol=1e-4)
    assert_allclose(fit.standard_errors_, known["se"], atol=1e-3)
    assert fit.aic_ == pytest.approx(
        2 * (len(known["se"] + known["sd"]) - known["log_likelihood"]), abs=1e-4
    )
    if known["sd"]:
        assert_allclose(fit.variance_components_.estimate, known["sd"], rtol=1e-3)


@pytest.mark.parametrize(("sd", "n_visits"), [(0.8, 5), (1.5, 5), (2.5, 10)])
def test_an_effect_for_each_site_matches_quadrature_on_60_points(sd, n_visits):
    rng = np.random.default_rng(1)
    p = expit(rng.normal(0, sd, (500, 1)))
    y = (rng.random((500, 1)) < 0.6) & (rng.random((500, n_visits)) < p)

    def loss(at):
        chances = expit(at[1] + at[2] * NODES)[:, None, None]
        return -np.log(WEIGHTS @ site_likelihood(y, expit(at[0]), chances)).sum()

    best = optimize.minimize(loss, [0.4, 0, sd])
    fit = OccupancyMLE("1", "(1 | site)").fit(pd.DataFrame({"site": range(500)}), y)
    assert fit.log_likelihood_ == pytest.approx(-best.fun, abs=0.02)
    assert_allclose([*fit.params_, *fit.variance_components_.estimate], best.x, atol=0.02)


@pytest.mark.filterwarnings("ignore:A variance is at its boundary")
def test_groups_of_one_site_do_not_drive_occupancy_to_one():
    rng, X, ratios = np.random.default_rng(0), pd.DataFrame({"site": range(120)}), []
    for _ in range(8):
        y = (rng.random((120, 1)) < 0.5) & (rng.random((120, 5)) < 0.4)
        fits = OccupancyGAM("1", "re(site)").fit(X, y), OccupancyMLE("1", "1").fit(X, y)
        ratios.append(fits[0].predict(X)[0] / fits[1].predict(X)[0])
        assert fits[0].aic_ > fits[1].aic_ - 2
    assert np.mean(ratios) == pytest.approx(1, abs=0.06)


def mixed_of(occupancy, detection):
    X, y = make_grouped_survey(120, n_regions=6, n_observers=5, random_state=1)
    X = X.assign(plot=np.arange(120) // 6 % 2, pair=np.arange(120) // 2)
    encoded = OccupancyGAM(occupancy, detection)._encode(X, y, None, learn_basis=learn_term)
    additive, terms, _ = scaled_model(encoded)
    return Mixed(additive.scaled.problem, terms)


TERMS = [
    ("elev + (1 + elev | region)", "(1 + wind || observer)"),
    ("s(elev, k=5) + (1 | region/plot)", "wind"),
    ("(1 | region)", "(1 | pair) + (1 | observer)"),
]


@pytest.mark.parametrize("formulas", TERMS)
def test_the_gradient_of_the_marginal_likelihood_matches_differences(formulas):
    mixed = mixed_of(*formulas)
    at = (laplace := Laplace(mixed)).posterior
    theta = np.append(np.full(len(mixed.plain), 0.2), mixed.first_parameters() - 0.1)
    steps = 1e-3 * np.eye(len(theta))
    slopes = [(at(theta + h).value - at(theta - h).value) / 2e-3 for h in steps]
    assert_allclose(laplace.gradient(theta, at(theta)), slopes, atol=2e-3)


@pytest.mark.parametrize("formulas", TERMS)
def test_the_gradient_of_the_posterior_matches_differences(formulas):
    mixed = mixed_of(*formulas)
    size = len(mixed.plain)
    prior = NormalPrior(np.full(size, 0.3), np.eye(size))
    posterior = MixedPosterior(mixed, prior, mixed.first_parameters())
    density = posterior.log_density_and_gradient
    at = np.random.default_rng(0).uniform(-0.5, 0.5, posterior.parts[-1].stop)
    slopes = [(density(at + h)[0] - density(at - h)[0]) / 2e-5 for h in 1e-5 * np.eye(len(at))]
    assert_allclose(density(at)[1], slopes, atol=1e-5)


def correlated_slopes(seed):
    rng, region = np.random.default_rng(seed), np.arange(12_000) % 200
    effects = rng.multivariate_normal([0, 0], [[1, 0.0048], [0.0048, 0.000064]], 200)
    rain = rng.normal(0, 100, 12_000)
    psi = expit(effects[region, 0] + (0.005 + effects[region, 1]) * rain)
    y = (rng.random(12_000) < psi)[:, None] & (rng.random((12_000, 3)) < 0.6)
    X = pd.DataFrame({"rain": rain, "region": region})
    found = OccupancyMLE("rain + (rain | region)", "1", integration="laplace").fit(X, y)
    return found.variance_components_.estimate / [
        *effects.std(axis=0),
        np.corrcoef(effects.T)[0, 1],
    ]


def several_seasons(seed):
    rng, region = np.random.default_rng(seed), np.arange(1500) % 60
    observer, z, seasons = rng.integers(50, size=1500), rng.random(1500) < 0.6, []
    leaving, skill = rng.normal(0, 1, 60), rng.normal(0, 0.6, 50)
    for _ in range(5):
        seasons.append(z[:, None] & (rng.random((1500, 3)) < expit(skill[observer, None])))
        z = rng.random(1500) < np.where(z, 1 - expit(leaving[region] - 1), 0.3)
    X = pd.DataFrame({"region": region, "observer": observer})
    family = Dynamic(5, extinction="(1 | region)")
    fit = OccupancyMLE("1", "(1 | observer)", family=family, integration="laplace")
    fit.fit(X, np.hstack(seasons))
    truth = [logit(0.6), logit(0.3), leaving.mean() - 1, skill.mean()]
    assert (abs(fit.params_ - truth) < 3 * fit.standard_errors_).all()
    assert np.corrcoef(fit.random_effects_.loc["extinction"].estimate, leaving)[0, 1] > 0.85
    return fit.variance_components_.estimate / [leaving.std(), skill.std()]


@pytest.mark.parametrize("ratios", [correlated_slopes, several_seasons])
def test_the_components_recover_the_truth(ratios):
    # One survey's ratio has an sd of up to 0.07.
    assert_allclose(np.mean([ratios(seed) for seed in range(4)], axis=0), 1, atol=0.1)


def test_the_three_methods_agree(grouped, model):
    X, y, truth = grouped
    others = (
        OccupancyGAM(*BOTH),
        BayesianOccupancy(*BOTH, n_chains=2, random_state=0),
    )
    for other in others:
        other.fit(X, y)
        # A joint mode, a marginal mode and a posterior mean are close, and not the same.
        assert (abs(other.params_ - model.params_) < model.standard_errors_ / 2).all()
        assert_allclose(other.standard_errors_, model.standard_errors_, rtol=0.12)
        assert_allclose(other.variance_components_, model.variance_components_, rtol=0.15)
        assert_allclose(other.random_effects_.estimate, model.random_effects_.estimate, atol=0.12)
        assert_allclose(other.random_effects_.se, model.random_effects_.se, rtol=0.2)
        for groups in "known", "typical", "new", "averaged":
            limits = (m.predict_interval(X[:9], groups=groups).iloc[:, 2:] for m in (other, model))
            assert_allclose(*limits, atol=0.05)
    effects = model.random_effects_.loc["occupancy"]
    assert ((effects.lower < truth.regions) & (truth.regions < effects.upper)).mean() >= 0.9


def test_predictions_for_known_typical_new_and_all_groups(grouped, model):
    X = grouped[0][:30]
    fixed = model.params_.iloc[0] + model.params_.iloc[1] * X.elev.to_numpy()
    sd, own = model.variance_components_.estimate.iloc[0], model.random_effects_.estimate[:30]
    assert_allclose(model.predict(X), expit(fixed + own.to_numpy()))
    assert_allclose(model.predict(X.drop(columns="region"), groups="typical"), expit(fixed))
    averaged = expit(fixed[:, None] + sd * NODES) @ WEIGHTS
    assert_allclose(model.predict(X, groups="averaged"), averaged)
    typical, new = (model.predict_interval(X, groups=groups) for groups in ("typical", "new"))
    margins = [(logit(each.upper) - fixed) / stats.norm.ppf(0.975) for each in (typical, new)]
    widened = np.hypot(sd, model.variance_components_.upper.iloc[0] - sd)  # For 30 groups.
    between = (
        grouped[0].elev.groupby(grouped[0].region).transform("mean").var() / grouped[0].elev.var()
    )
    widened = np.hypot(widened, sd * np.sqrt(between / (29 - between)))
    assert_allclose(margins[1], np.hypot(margins[0], widened), rtol=1e-4)
    with pytest.warns(DataWarning, match="'region' has the groups 99, which the fit never saw"):
        assert_allclose(model.predict_interval(X.assign(region=99)), new)


def test_the_score_of_a_new_group_is_averaged_over_its_effect(grouped):
    X, y, _ = grouped
    fit = OccupancyMLE(BOTH[0], "1").fit(X, y)
    (level, slope, p), sd = fit.params_, fit.variance_components_.estimate.iloc[0]
    psi = expit(level + slope * X.elev.to_numpy() + sd * NODES[:, None])
    exact = logsumexp(np.log(site_likelihood(y == 1, psi, expit(p))), axis=0, b=WEIGHTS[:, None])
    assert fit.score(X.assign(region=X.region + 99), y) == pytest.approx(exact.mean(), abs=0.003)
    whole = cross_val_score(fit, X, y, cv=GroupKFold(3), groups=X.region).mean()
    assert fit.score(X, y) > cross_val_score(fit, X, y, cv=3).mean() - 0.05 > whole - 0.05


def test_the_parametric_bootstrap_draws_new_effects(grouped):
    X, y, _ = grouped
    fit = OccupancyMLE(BOTH[0], "wind").fit(X, y)
    found = bootstrap(fit, X, y, n_resamples=25, parametric=True, random_state=0)
    assert_allclose(found.interval().se, fit.standard_errors_, rtol=0.3)
    with pytest.raises(ValueError, match="parametric=True"):
        bootstrap(fit, X, y)
    with pytest.raises(ValueError, match="no profile"):
        profile_interval(fit, X, y)


def test_an_effect_for_each_site_mends_the_fit_test():
    rng, X = np.random.default_rng(0), pd.DataFrame({"site": range(200)})
    y = (rng.random((200, 1)) < 0.7) & (rng.random((200, 4)) < expit(rng.normal(0, 1.5, (200, 1))))
    plain, mixed = (
        goodness_of_fit(OccupancyMLE("1", p).fit(X, y), X, y, n_resamples=20, random_state=0)
        for p in ("1", "(1 | site)")
    )
    assert plain.p_value < 0.05 < mixed.p_value
    assert mixed.c_hat < 2 < plain.c_hat


def test_a_variance_at_zero_warns_and_leaves_the_plain_fit():
    X, y = make_grouped_survey(20, n_regions=1, random_state=0)
    X, y = pd.concat([X] * 8).assign(region=np.arange(160) // 20), np.tile(y, (8, 1))
    with pytest.warns(BoundaryWarning, match="occupancy Intercept by region is estimated as zero"):
        fit = OccupancyMLE("(1 | region)", "1").fit(X, y)
    assert_allclose(fit.params_, OccupancyMLE("1", "1").fit(X, y).params_, atol=1e-4)
    assert fit.variance_components_.lower.iloc[0] == 0 < fit.variance_components_.upper.iloc[0]


def test_a_tight_prior_shrinks_only_the_sd_that_it_names(grouped, model):
    options = {"n_chains": 1, "n_draws": 200, "n_warmup": 150, "random_state": 0}
    tight = BayesianOccupancy(*BOTH, sd_prior={"observer": 0.002}, **options)
    with pytest.warns(Warning, match="Do not trust"):
        found = tight.fit(*grouped[:2]).variance_components_.estimate.to_numpy()
    ratio = found / model.variance_components_.estimate.to_numpy()
    assert ratio[0] > 0.9 > ratio[1]


@pytest.mark.parametrize(
    ("estimator", "message"),
    [
        (OccupancyMLE("(1 | one)", "1"), "only one group, 'a'"),
        (OccupancyMLE("(1 | site)", "1"), "600 distinct values in 600 rows"),
        (OccupancyMLE("(rain | region)", "1"), "'rain' is constant within each group"),
        (OccupancyMLE("C(region) + (1 | region)", "1"), "already give each group"),
        (OccupancyMLE("(1 | gappy)", "1", missing="raise"), "gappy"),
        (OccupancyMLE("(1 | nowhere)", "1"), "nowhere"),
        (OccupancyMLE("offset(log(region))", "1"), "offset.*(finite|log)"),
        (OccupancyMLE("offset(one)", "1"), "needs numbers"),
        (PenalizedOccupancy("(1 | region)", "1", penalty="mpl"), "takes no random term"),
        (BayesianOccupancy("(1 | region)", "1", sd_prior={"regoin": 1}), "regoin"),
    ],
)
def test_bad_input_names_its_cause(grouped, estimator, message):
    X, y, _ = grouped
    X = X.assign(one="a", site=range(600), rain=X.region * 1.5, gappy=X.region.where(X.elev < 2))
    with pytest.raises(ValueError, match=message):
        estimator.fit(X, y)


def test_the_caterpillar_plot_shows_the_effects_in_order(model):
    shown = plot_random_effects(model, "observer").lines[-1].get_xdata()
    assert_allclose(shown, np.sort(model.random_effects_.loc["detection"].estimate))
