"""The family `Community`: its likelihood, its two methods, its terms and its results."""

import warnings

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit, logsumexp
from scipy.stats import halfcauchy

from occusk import (
    BayesianOccupancy,
    BoostedOccupancy,
    CommunityOccupancy,
    OccupancyGAM,
    OccupancyMLE,
    PenalizedOccupancy,
    datasets,
    inference,
    plot,
)
from occusk._encoding.smooths import learn_term
from occusk._estimation.community import _priors
from occusk._estimation.community_model import CommunityLayout
from occusk._estimation.priors import normal_prior, term_lists
from occusk._estimation.scale import Scale
from occusk._numerics.community import sampler
from occusk._numerics.mixed.laplace import Laplace
from occusk.comparison import all_subsets, compare_estimators, rank_models
from occusk.datasets import make_community
from occusk.exceptions import DataWarning, IdentifiabilityWarning
from occusk.families import Community, Cooccurrence, Dynamic, MultiSeason, SingleSeason
from occusk.observations import Counts

pytestmark = pytest.mark.filterwarnings(
    "ignore:Do not trust these draws", "ignore:A variance is at its boundary"
)
SHORT = {"n_chains": 1, "n_warmup": 100, "n_draws": 400, "random_state": 0}
X, Y, TRUTH = datasets.make_community(
    8, 150, occupancy={"elev": 0.6}, return_truth=True, random_state=2
)
NAMES = TRUTH.species_params.index
X = X.assign(g=np.arange(150) % 10, east=np.arange(150) % 12.0, north=np.arange(150) // 12.0)
TRAITS = pd.DataFrame({"mass": 100 * np.exp(TRUTH.species_params["occupancy", "elev"])})
TRAITS["guild"] = list("abababab")


def stacked(X, y):
    """Return a row for each species at each site."""
    names = y.columns.unique(0)
    rows = pd.concat([X.assign(species=name) for name in names], ignore_index=True)
    return rows, np.vstack([y[name] for name in names])


def several(maker, n=4):
    """Return a survey of one family for `n` species, some of which were not always looked for."""
    X, y, truth = maker(120, return_truth=True, random_state=0)
    with warnings.catch_warnings(action="ignore"):
        model = OccupancyMLE("1", "wind", family=truth.get("family")).fit(X, y)
    rng = np.random.default_rng(1)
    tables = {}
    for k in range(n):
        model._fit.coefficients = model.params_.to_numpy() + rng.normal(0, 0.4, len(model.params_))
        tables[f"s{k}"] = model.sample(X, k)
    tables["s1"][:30], tables["s2"][10:50, 0] = np.nan, np.nan
    return X, tables, truth.get("family")


@pytest.mark.parametrize(
    ("written", "by_hand"),
    [
        ("elev", "elev + (1 + center(elev) || species)"),
        ("shared(elev)", "elev + (1 | species)"),
        ("elev * log(mass)", "elev * log(mass) + (1 + center(elev) || species)"),
        ("shared(elev) + guild + (1 | g)", "elev + guild + (1 | species:g) + (1 | species)"),
        ("shared(elev + (1 | g))", "elev + (1 | g) + (1 | species)"),
    ],
)
def test_a_community_is_the_mixed_model_of_stacked_species(written, by_hand):
    y = Y.copy()
    y.loc[:40, "species_2"] = np.nan
    family = Community(traits=TRAITS if "mass" in written or "guild" in written else None)
    model = OccupancyMLE(written, "shared(wind)", family=family, integration="laplace").fit(X, y)
    rows, histories = stacked(X, y)
    rows = rows.join(TRAITS, on="species")
    if "center" in by_hand:
        rows, by_hand = (
            rows.assign(c=rows.elev - X.elev.mean()),
            by_hand.replace("center(elev)", "c"),
        )
    other = OccupancyMLE(by_hand, "wind + (1 | species)", integration="laplace").fit(
        rows, histories
    )
    assert model.log_likelihood_ == pytest.approx(other.log_likelihood_, abs=1e-4)
    assert model.aic_ == pytest.approx(other.aic_, abs=1e-3)
    assert_allclose(model.params_, other.params_[model.params_.index], atol=2e-3)
    assert_allclose(model.standard_errors_, other.standard_errors_[model.params_.index], rtol=0.01)
    assert_allclose(model.predict(X).T.ravel(), other.predict(rows), atol=1e-3)
    ours, theirs = model.predict_interval(X[:5]), other.predict_interval(rows[:5])
    assert_allclose(
        ours.xs("species_1", level=1)[["lower", "upper"]], theirs[["lower", "upper"]], atol=0.04
    )


MAKERS = (
    "dynamic",
    "multi_season",
    "abundance",
    "count",
    "false_positive",
    "multi_state",
    "multi_scale",
)


@pytest.mark.filterwarnings("ignore::occusk.exceptions.OccuskWarning")
@pytest.mark.parametrize("name", MAKERS)
def test_each_species_has_the_likelihood_of_its_family(name):
    X, y, family = several(getattr(datasets, f"make_{name}_survey"))
    model = OccupancyMLE("1", "wind", family=Community(family)).fit(X, y)
    assert model.converged_
    alone, states = (
        OccupancyMLE("1", "wind", family=family).fit(X, y["s0"]),
        model.predict_states(X, y),
    )
    for k, species in enumerate(y):
        alone._fit.coefficients = model.species_params_.loc[species].to_numpy()
        assert_allclose(model.predict(X)[..., k], alone.predict(X))
        assert_allclose(model.predict_detection(X)[..., k], alone.predict_detection(X))
    # Whatever depends on the histories is the mean over draws.
    fit = model._fit
    fit.species_draws, fit.kept = fit.species_draws[:, :3], fit.kept[:3]
    vars(fit).pop("_by_species", None)
    for k, species in list(enumerate(y))[1:3]:
        scores, presence = [], []
        for alone._fit.coefficients in fit.species_draws[0, :, k]:
            scores.append(alone.score_sites(X, y[species]))
            presence.append(alone.predict_presence(X, y[species]))
        assert_allclose(
            model.score_sites(X, y)[:, k], logsumexp(scores, axis=0) - np.log(3), atol=1e-9
        )
        assert_allclose(model.predict_presence(X, y)[..., k], np.mean(presence, axis=0))
    richness = model.predict_richness(X, y)["estimate"]
    assert_allclose(richness, model.predict_presence(X, y).sum(axis=-1).ravel())
    assert_allclose(states.sum(axis=1), 1)
    assert model.sample(X, 0).shape == (*y["s0"].shape, 4)
    table = inference.residuals(model, X, y)
    assert table["occupancy"].xs("s1", level="species").isna().sum() >= 30
    assert table["occupancy"].std() == pytest.approx(1, abs=0.15)
    assert inference.posterior_check(model, X, y, n_draws=20).by_species.index.tolist() == [*y]
    assert "4 species" in str(model.describe())


def posterior_of(formula, family, X, y):
    model = BayesianOccupancy(formula, "wind", family=family)
    encoded = model._encode(X, y, None, learn_basis=learn_term)
    layout, scale = CommunityLayout.of(encoded, 1, centre=False), Scale(encoded, False)
    prior = normal_prior(0.3, 2.0, term_lists(encoded.encoder))
    return layout, sampler.CommunityPosterior(
        layout.model, _priors(layout, scale, prior, 1.0, None)
    )


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("elev * mass + s(east, k=5) + (1 + elev | g) + shared(1 | g)", {"traits": TRAITS}),
        ("elev + (1 | pair) + gp(east, north, k=30)", {"n_factors": 2}),
        ("shared(1 | pair)", {"n_factors": 2, "factor_field": "gp(east, north, k=30)"}),
    ],
)
def test_the_sampler_has_the_density_of_the_model(formula, options):
    layout, posterior = posterior_of(formula, Community(**options), X.assign(pair=X.index // 2), Y)
    rng, (inside, own), outside = np.random.default_rng(0), posterior.inside, posterior.outside
    quadratics, priors = posterior.quadratics([layout.start]), posterior.priors
    gaps = []
    for _ in range(3):
        here = sampler._CommunityMap(posterior, quadratics, rng.normal(0, 0.5, len(own)))
        n_inside = here.slices[-1].stop
        scores = rng.normal(0, 0.5, n_inside + (outside[0].parts[-1].stop if outside else 0))
        (value, gradient), step = here(scores), rng.normal(0, 1e-6, len(scores))
        assert here(scores + step)[0] - here(scores - step)[0] == pytest.approx(
            2 * gradient @ step, rel=1e-4
        )
        other, same = here.relearnt([here.values(scores)], scores)
        assert_allclose(other.values(same), here.values(scores), atol=1e-8)

        # The density of the standardised effects, times the Jacobian found column by column.
        def effects(scores, here=here):
            return np.concatenate(here._effects(scores), axis=None)

        jacobian = [effects(each) - effects(0 * each) for each in np.eye(n_inside)]
        white, n_plain = effects(scores), len(priors.model.plain)
        expected = posterior.model.log_likelihood(here.values(scores)[: layout.model.size])[0]
        expected += priors.prior.log_kernel(white[:n_plain]) - white[n_plain:] @ white[n_plain:] / 2
        expected += (
            np.linalg.slogdet(jacobian)[1] + inside.log_prior(here.free, here.parameters).sum()
        )
        if outside:
            rest, free = np.split(scores[n_inside:], [outside[0].parts[-1].start])
            expected += outside[0].log_prior(free, outside[0].bounded(free)).sum() - rest @ rest / 2
        gaps.append(value - expected)
    assert np.ptp(gaps) < 1e-6


def test_both_routes_to_the_marginal_likelihood_agree():
    X, y, _ = several(datasets.make_multi_season_survey)
    layout = posterior_of(
        "time + ar1(season) + shared(rw(season))", Community(MultiSeason(5)), X, y
    )[0]
    found = []
    for model in layout.model.by_site(), layout.model.by_species():
        integral, theta = (
            Laplace(model),
            np.append(layout.start[model.plain], model.first_parameters()),
        )
        found.append(
            np.append((at := integral.posterior(theta)).value, integral.gradient(theta, at))
        )
    assert_allclose(*found, atol=1e-3)


def test_rescaling_the_loadings_keeps_their_prior():
    posterior = posterior_of("1", Community(n_factors=1), X[:20], Y[NAMES[:3]][:20])[1]
    outside, rng, found = posterior.outside[0], np.random.default_rng(0), []
    for _ in range(1500):
        position = rng.standard_normal(outside.parts[-1].stop)
        position[-1] = before = np.log(abs(rng.standard_t(3)))
        sampler._rescale_loadings(posterior, position, rng)
        found.append([position[-1] - before, np.mean(position[outside.parts[-2]] ** 2)])
    (move, square), (spread, _) = np.mean(found, axis=0), np.std(found, axis=0)
    assert spread > 0.3
    assert (move, square) == pytest.approx((0, 1), abs=0.05)


def test_the_sampler_agrees_with_that_of_the_shortcut():
    options = SHORT | {"n_draws": 1000}
    prior = {"species": {"sd": halfcauchy(scale=2.25)}}
    ours = BayesianOccupancy("elev", "wind", family=Community(), sd_prior=prior, **options).fit(
        X, Y
    )
    theirs = CommunityOccupancy("elev", "wind", **options).fit(X, Y)
    a, b = (
        pd.concat([m.summary(), m.species_summary()], ignore_index=True) for m in (ours, theirs)
    )
    assert ours.summary().index.equals(theirs.summary().index)
    assert ((a.estimate - b.estimate) / np.hypot(a.mcse, b.mcse)).abs().max() < 3.5
    assert np.median(a.se / b.se) == pytest.approx(1, abs=0.05)
    assert ours.score(X, Y) == pytest.approx(theirs.score(X, Y), abs=1e-3)


def test_units_origins_and_order_do_not_change_a_fit_with_traits():
    first = OccupancyMLE("elev * mass", "wind", family=Community(traits=TRAITS)).fit(X, Y)
    moved, traits = X.assign(elev=2000 + 300 * X.elev), (TRAITS[["mass"]] / 1000 + 5)[::-1]
    other = OccupancyMLE("elev * mass", "wind", family=Community(traits=traits))
    other.fit(moved, Y[NAMES[::-1]])
    table = other.predict_interval(moved).loc[first.predict_interval(X).index]
    assert_allclose(table, first.predict_interval(X), atol=1e-4)
    assert first.summary().loc[("occupancy", "elev:mass"), "lower"] > 0


def test_each_species_has_its_own_curve():
    rng, elev = np.random.default_rng(0), np.linspace(-2, 2, 300)
    psi = expit(1.5 * np.sin(1.5 * elev[:, None] + np.arange(5)))
    y = (rng.random(psi.shape) < psi)[:, None] & (rng.random((300, 3, 5)) < 0.7)
    sites, errors = pd.DataFrame({"elev": elev}), []
    for formula in "s(elev, k=6)", "shared(s(elev, k=6))":
        model = OccupancyGAM(formula, "1", family=Community()).fit(sites, y)
        errors.append(np.abs(model.predict(sites) - psi).mean())
    assert errors[0] < 0.06 < 0.15 < errors[1]
    assert np.ptp(model.species_params_.iloc[:, 1:-1].to_numpy(), axis=0).max() < 1e-9


def test_each_species_has_its_own_field():
    rng, sites = np.random.default_rng(0), X[["east", "north"]]
    psi = expit(np.outer(2.5 * np.sin(X.east / 2), [1, -1, 1]))
    y = (rng.random(psi.shape) < psi)[:, None] & (rng.random((150, 3, 3)) < 0.7)
    formula = "gp(east, north, lonlat=False)"
    for model in (
        OccupancyGAM(formula, "1"),
        BayesianOccupancy(formula, "1", **SHORT | {"n_draws": 100}),
    ):
        model.set_params(family=Community()).fit(sites, y)
        assert np.abs(model.predict(sites + 0.01) - psi).mean() < 0.12
    field = plot.plot_field(model, sites, species=1).images[0].get_array()
    assert field[:, 10:40].mean() < -0.5
    plt.close("all")


@pytest.fixture(scope="module")
def with_factors():
    options = {"n_factors": 2, "loading_sd": 2.0, "detection": {"Intercept": 0.5}}
    X, y, truth = datasets.make_community(8, 400, 3, return_truth=True, random_state=0, **options)
    model = BayesianOccupancy("elev", "1", family=truth.family, **SHORT)
    return model.fit(X[:300], y[:300]), X, y, truth


def test_factors_give_the_correlations(with_factors):
    model, _, _, truth = with_factors
    table, loadings = inference.residual_correlation(model), truth.loadings.to_numpy()
    scaled = loadings / np.sqrt((loadings**2).sum(axis=1, keepdims=True) + np.pi**2 / 3)
    true = (scaled @ scaled.T)[np.triu_indices(8, 1)]
    assert (table.estimate - true).std() < min(1.3 * table.se.mean(), true.std() / 2)
    assert ((table.lower < true) & (true < table.upper)).mean() > 0.85
    arrows = np.array([t.xy for t in plot.plot_ordination(model).texts if not t.get_text()])
    assert np.corrcoef((arrows @ arrows.T).ravel(), (loadings @ loadings.T).ravel())[0, 1] > 0.85
    plt.close("all")


def test_the_other_species_tell_of_one_that_was_not_looked_for(with_factors):
    model, X, y, truth = with_factors
    k = np.linalg.norm(truth.loadings, axis=1).argmax()
    blank = y.copy()
    blank[truth.loadings.index[k]] = np.nan
    given, before = (
        model.predict_presence(X, blank)[:, k],
        model.predict(X, groups="averaged")[:, k],
    )
    for rows in slice(300), slice(300, None):
        errors = [np.mean((each - truth.occupied[:, k])[rows] ** 2) for each in (given, before)]
        assert errors[0] < 0.8 * errors[1]
    # The fit has seen these sites' records of that species, and must not use them.
    as_new = model.predict_presence(
        X[:300].add_prefix("new", axis=0), blank[:300].to_numpy().reshape(300, 8, 3).swapaxes(1, 2)
    )
    assert np.abs(as_new[:, k] - given[:300]).mean() < 0.03
    assert_allclose(
        model.predict_richness(X, blank).estimate, model.predict_presence(X, blank).sum(axis=1)
    )


def test_held_out_sites_choose_the_factors(with_factors):
    model, X, y, _ = with_factors
    without = OccupancyMLE("elev", "1", family=Community()).fit(X[:300], y[:300])
    assert model.score(X[300:], y[300:]) > without.score(X[300:], y[300:]) + 0.03


def test_trends_and_the_indicator_come_from_joint_draws():
    X, y, family = several(datasets.make_multi_season_survey)
    model = OccupancyMLE("time + shared(1 | season)", "wind", family=Community(family)).fit(X, y)
    means = inference.draws(model, X, random_state=0).mean(axis=1)
    assert_allclose(inference.trend(model, X).estimate, means.mean(axis=0).T.ravel())
    ratios = inference.change(model, X).xs("ratio", level=1)
    assert_allclose(ratios.se, (means[:, -1] / means[:, 0]).std(axis=0, ddof=1))
    for species, columns in (None, slice(None)), (["s3", "s1"], [3, 1]):
        logs = np.log(means / means[:, :1])[..., columns].mean(axis=2)
        table = inference.indicator(model, X, species=species)
        assert_allclose(table.se / table.estimate, logs.std(axis=0, ddof=1), atol=1e-12)
    richness = model.predict_richness(X, season=7)
    assert_allclose(richness.estimate, model.predict(X, season=7).sum(axis=1), atol=0.05)
    assert_allclose(
        plot.plot_trend(model, X, species="s2").lines[0].get_ydata(), means.mean(axis=0)[:, 2]
    )
    plt.close("all")


def test_three_levels_of_columns_are_species_seasons_and_visits():
    X, y, _ = several(datasets.make_dynamic_survey)
    n = y["s0"].shape[1] // 3
    columns = pd.MultiIndex.from_product(
        [range(2001, 2001 + n), [1, 2, 3]], names=["season", "visit"]
    )
    frame = pd.concat(
        {k: pd.DataFrame(v, columns=columns) for k, v in y.items()}, axis=1, names=["species"]
    )
    model = OccupancyMLE("1", "1", family=Community(Dynamic())).fit(X, frame)
    same = OccupancyMLE("1", "1", family=Community(Dynamic(n))).fit(X, y)
    assert model.log_likelihood_ == pytest.approx(same.log_likelihood_)
    table = model.predict_interval(X[:2], season="all")
    assert_allclose(
        table.loc[(1, 2003, "s2")], model.predict_interval(X[:2], season=2003).loc[(1, "s2")]
    )
    assert_allclose(table.estimate, model.predict(X[:2], season="all").ravel())
    with pytest.raises(ValueError, match="must share their seasons"):
        model.fit(X, {"a": frame["s0"], "b": frame["s1"].rename(columns={2001: 2000})})


def test_a_species_without_detections_or_visits_stays_in_the_fit():
    y = Y.copy()
    y["species_1"], y["species_2"] = 0.0, np.nan
    with pytest.warns(IdentifiabilityWarning, match="2 of 8 species were never detected"):
        model = OccupancyMLE("elev", "wind", family=Community()).fit(X, y)
    assert_allclose(model.species_params_.loc["species_2"], model.params_, atol=1e-6)
    detected = model.predict(X, target="detected").mean(axis=0)
    assert detected[0] < 0.05 < detected[2:].min()


def test_a_community_is_compared_with_other_models():
    y = Y[NAMES[:4]]
    models = {
        "together": OccupancyMLE("elev", "1", family=Community()),
        "apart": PenalizedOccupancy("elev", "1"),
    }
    table = compare_estimators(models, X, y, cv=2, random_state=0)
    scores = table.pivot(index="dataset", columns="estimator", values="log_likelihood")
    assert_allclose(scores["together"], scores["apart"], atol=0.05)
    fits = [OccupancyMLE("1", d, family=Community()).fit(X, y) for d in ("1", "shared(wind)")]
    assert rank_models(fits).loc["psi(.) p(shared(wind))", "aic"] == fits[1].aic_


def test_an_origin_that_matters_is_warned_of():
    with pytest.warns(DataWarning, match="depends on where a covariate has its zero"):
        OccupancyMLE("z + I(z^2)", "1", family=Community()).fit(X.assign(z=X.elev + 8), Y)
    with pytest.warns(DataWarning, match="Pass standardize=True"):
        BayesianOccupancy("z", "1", family=Community(), **SHORT | {"n_draws": 4}).fit(
            X.assign(z=X.elev + 8), Y
        )


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("elev", {"traits": TRAITS}, "No formula uses the traits"),
        ("elev * mass", {"traits": TRAITS[1:]}, "no row for species_1"),
        ("elev * mass", {"traits": TRAITS.reset_index()}, "indexed by the names"),
        ("elev * mass", {"traits": TRAITS.assign(mass=1.0)}, "constant or repeat"),
        ("elev * mass", {"traits": TRAITS[:0].reindex(NAMES)}, "missing for"),
        ("elev:mass", {"traits": TRAITS}, "must be a term too"),
        ("I(elev * mass)", {"traits": TRAITS}, "one function with a covariate"),
        ("elev", {"traits": TRAITS.assign(elev=1)}, "in both X and traits"),
        ("elev", {"n_factors": 1}, "need BayesianOccupancy"),
        ("elev", {"n_factors": 8}, "below the number of species"),
        ("elev", {"factor_field": "gp(east, north)"}, "Give n_factors too"),
        ("elev", {"n_factors": 1, "factor_field": "elev"}, "must be one term"),
        ("elev", {"family": Cooccurrence()}, "family of one species"),
        ("elev * shared(g)", {}, "must be added alone"),
        ("(1 | site)", {}, "150 distinct values in 150 rows"),
    ],
)
def test_mistakes_are_refused(formula, options, message):
    with pytest.raises(ValueError, match=message):
        OccupancyMLE(formula, "1", family=Community(**options)).fit(X, Y)


def test_what_cannot_take_a_community_says_so():
    counts = Community(SingleSeason(observation=Counts()))
    for model in (
        PenalizedOccupancy(family=counts),
        BoostedOccupancy(family=counts),
        CommunityOccupancy(family=counts),
    ):
        with pytest.raises(ValueError, match="OccupancyMLE, OccupancyGAM or BayesianOccupancy"):
            model.fit(X, Y)
    with pytest.raises(ValueError, match="needs a family of"):
        OccupancyMLE("shared(elev)").fit(X, Y["species_1"])
    with pytest.raises(ValueError, match="This needs a community"):
        OccupancyMLE("elev").fit(X, Y["species_1"]).species_summary()
    with pytest.raises(ValueError, match="takes no traits or shared"):
        all_subsets(OccupancyMLE("shared(elev)", "1", family=Community()), X, Y)


def test_describe_gives_detection_over_the_visits_on_which_a_species_was_sought():
    X, y = make_community(6, 120, random_state=1)
    y.iloc[:90, :4] = np.nan
    with warnings.catch_warnings(action="ignore"):
        model = OccupancyMLE("1", "1", family=Community()).fit(X, y)
    line = next(
        k for k in str(model.describe()).splitlines() if "species_1," in k and "detections" in k
    )
    assert float(line.split()[-4]) == pytest.approx(model.predict_detection(X)[0, 0, 0], abs=0.03)


def test_species_with_other_visits_and_terms_that_are_shared_too_are_refused():
    X, y = make_community(3, 40, 3, random_state=0)
    tables = {name: y[name] for name in y.columns.unique(0)}
    tables["species_2"] = tables["species_2"].set_axis([2, 3, 4], axis=1)
    with pytest.raises(ValueError, match="must share their visits"):
        OccupancyMLE("1", "wind", family=Community()).fit(X, tables)
    with pytest.raises(ValueError, match=r"both elev and shared\(elev\)"):
        OccupancyMLE("elev + shared(elev)", "1", family=Community()).fit(X, y)


def test_like_rows_at_new_sites_predict_alike_under_factors():
    X, y = make_community(4, 60, n_factors=1, loading_sd=2.0, random_state=0)
    X, short = X.assign(wet=np.arange(60) % 2), {"n_chains": 1, "n_warmup": 40, "n_draws": 40}
    with warnings.catch_warnings(action="ignore"):
        model = BayesianOccupancy("wet", "1", family=Community(n_factors=1), **short).fit(X, y)
    new = pd.DataFrame({"wet": [0, 0, 0, 0]})  # Two of them match their row numbers by chance.
    assert np.ptp(model.predict(new), axis=0).max() < 1e-9
    assert np.ptp(model.predict_richness(new)["estimate"]) < 1e-9
    with pytest.warns(DataWarning, match="taken as sites of the fit"):
        model.predict(pd.DataFrame({"wet": [0, 1]}))


def test_other_sites_with_the_ids_of_fitted_ones_draw_a_warning():
    X, y = (each.rename_axis("id") for each in make_community(4, 60, n_factors=1, random_state=0))
    short = {"n_chains": 1, "n_warmup": 30, "n_draws": 30, "random_state": 0}
    with warnings.catch_warnings(action="ignore"):
        model = BayesianOccupancy("1", "1", family=Community(n_factors=1), **short).fit(X, y)
    np.testing.assert_allclose(model.predict(X.assign(elev=0.0)), model.predict(X))
    with pytest.warns(DataWarning, match="every covariate differs"):
        model.predict(X[::-1].set_axis(X.index))
