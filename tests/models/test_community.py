import pickle
import tracemalloc

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit
from sklearn.exceptions import ConvergenceWarning
from sklearn.model_selection import GridSearchCV, cross_val_score

from occusk import CommunityOccupancy, OccupancyMLE
from occusk.datasets import make_community
from occusk.exceptions import BoundaryWarning, DataWarning, IdentifiabilityWarning
from occusk.inference import occupied_sites, posterior_check
from occusk.plot import plot_effect, plot_richness, plot_species

pytestmark = pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")

X, Y, TRUTH = make_community(4, 25, 3, n_groups=2, missed=0.1, return_truth=True, random_state=4)
CUBE = Y.to_numpy().reshape(25, 4, 3).transpose(0, 2, 1)


def brief(*formulas, **options):
    defaults = {"n_draws": 8, "n_warmup": 2, "n_chains": 1, "random_state": 0}
    return CommunityOccupancy(*formulas or ("elev", "wind"), **defaults | options)


@pytest.fixture(scope="module")
def model():
    options = {"n_draws": 150, "n_chains": 2, "n_warmup": 20, "sampler": "drum"}
    unfitted = brief(groups=TRUTH.groups, n_unseen=20, inclusion_prior=(1, 12), **options)
    with pytest.warns(ConvergenceWarning, match="effective draws"):
        return unfitted.fit(X, Y)


def chances(coefficients, y):
    """Return ψ, each history's likelihood and P(occupied given it), with sites last."""
    psi = expit(coefficients[..., :1] + coefficients[..., 1:2] * X.elev.to_numpy())
    p = expit(
        coefficients[..., 2, None, None]
        + coefficients[..., 3, None, None] * X.filter(like="wind").to_numpy()
    )
    occupied = psi * np.where(np.isnan(y), 1, np.where(y == 1, p, 1 - p)).prod(axis=-1)
    total = occupied + (1 - psi) * ~(y == 1).any(axis=-1)
    return psi, total, occupied / total


def test_predictions_average_over_draws_and_skip_a_species_not_looked_for(model):
    y = CUBE.copy()
    y[:10, :2, 1] = y[3, :, 2] = np.nan
    psi, total, present = chances(model._fit._by_species, y.transpose(2, 0, 1))
    assert model.predict(X) == pytest.approx(psi.mean(axis=0).T)
    assert model.predict_presence(X, y) == pytest.approx(present.mean(axis=0).T)
    assert model.score_sites(X, y) == pytest.approx(np.log(total.mean(axis=0)).T)
    assert model.predict_detection(X).shape == model.sample(X).shape == CUBE.shape
    row = model.predict_interval(X, level=0.8).loc[7, "species_3"]
    assert [row.lower, row.upper] == pytest.approx(np.quantile(psi[:, 2, 7], [0.1, 0.9]))
    by_visit = model.predict_interval(X, "detection").estimate
    assert by_visit[5, 2, "species_4"] == pytest.approx(model.predict_detection(X)[5, 1, 3])


@pytest.mark.filterwarnings("ignore:WAIC is unreliable")
def test_waic_sums_over_species_and_sites(model):
    total = chances(model._fit._by_species, CUBE.transpose(2, 0, 1))[1]
    terms = np.log(total.mean(axis=0)) - np.log(total).var(axis=0, ddof=1)
    assert model.waic().waic == pytest.approx(-2 * terms.sum())


@pytest.mark.parametrize("surveyed", [False, True])
def test_site_richness_has_the_moments_of_a_sum_over_recorded_and_unseen_species(model, surveyed):
    draws, pick = model._fit, 2 * surveyed
    recorded = chances(model._fit._by_species, CUBE.transpose(2, 0, 1))[pick]
    unseen = chances(draws.unseen, 0 * CUBE[..., 0])[pick]
    mean, variance = recorded.sum(axis=1), (recorded * (1 - recorded)).sum(axis=1)
    owner = np.repeat(np.arange(len(mean)), draws.unseen_counts.ravel().astype(int))
    assert len(owner) > 50
    np.add.at(mean, owner, unseen)
    np.add.at(variance, owner, unseen * (1 - unseen))
    table = model.predict_richness(X, Y if surveyed else None)
    assert table.estimate.to_numpy() == pytest.approx(mean.mean(axis=0))
    expected = variance.mean(axis=0) + mean.var(axis=0)
    assert (table.se**2).mean() == pytest.approx(expected.mean(), rel=0.1)
    assert (table.lower >= (table.detected if surveyed else 0)).all()
    guild = model.predict_richness(X, Y if surveyed else None, species=["species_4", "species_2"])
    assert guild.estimate.to_numpy() == pytest.approx(recorded[:, 1::2].sum(axis=1).mean(axis=0))


def test_a_missing_covariate_keeps_its_row_and_a_detection_still_counts(model):
    gappy, y = X.copy(), 0 * CUBE
    gappy.loc[0, "elev"] = gappy.loc[1, "wind1"] = np.nan
    y[1, 0] = 1
    assert np.isnan(model.predict(gappy)).any(axis=1).tolist() == [True] + [False] * 24
    assert np.isnan(model.predict_richness(gappy.iloc[:1]).to_numpy()).all()
    with pytest.warns(DataWarning, match="for want of a covariate"):
        table = model.predict_richness(gappy, y)
    assert np.isnan(table.estimate[0])
    assert table.lower[1] == table.detected[1] == 4


def test_tables_and_arviz_agree_on_each_species_and_group(model):
    species = model.species_summary().loc["species_2", "detection", "wind"]
    assert species.estimate == pytest.approx(
        model.species_params_.loc["species_2", ("detection", "wind")]
    )
    total = model.summary().loc["richness", "n_species"]
    assert total.estimate == pytest.approx(model.richness_ @ model.richness_.index)
    assert 0.02 < posterior_check(model, X, Y, n_draws=100).p_value < 0.98
    pytest.importorskip("arviz")
    data = model.to_arviz()
    draws = data.posterior["species_detection"].sel(species="species_2", detection_term="wind")
    assert float(draws.mean()) == pytest.approx(species.estimate)
    draws = data.posterior["group_occupancy"].sel(group="guild_2", occupancy_term="elev")
    group = model.group_summary().loc["guild_2", "occupancy", "elev"]
    assert float(draws.mean()) == pytest.approx(group.estimate)
    assert data.log_likelihood["y"].dims == ("chain", "draw", "site", "species")


def test_a_site_has_the_same_richness_alone_as_in_a_batch(model):
    for y, alone in (None, None), (CUBE, CUBE[[7]]):
        expected = model.predict_richness(X, y).loc[7].tolist()
        assert model.predict_richness(X.loc[[7]], alone).loc[7].tolist() == pytest.approx(expected)


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_a_species_not_looked_for_at_a_site_is_no_term_of_waic_or_loo():
    y = CUBE.copy()
    y[:10, :, 0] = np.nan
    model = brief(sampler="drum", n_draws=60).fit(X, y, 1 + (X.index == 12))
    waic = model.waic()
    terms = np.r_[waic.pointwise[~np.isnan(y).all(axis=1)], waic.pointwise[12]]
    assert [waic.waic, waic.se] == pytest.approx([terms.sum(), terms.std() * np.sqrt(94)])
    loo = pytest.importorskip("arviz").loo(model.to_arviz())
    assert loo.n_data_points == 94
    elpd = loo.elpd if hasattr(loo, "elpd") else loo.elpd_loo
    assert -2 * elpd == pytest.approx(waic.waic, rel=0.05)


def test_every_form_of_y_gives_one_fit():
    by_name = {name: Y[name] for name in Y.columns.unique(0)}
    forms = CUBE, Y, by_name, Y.swaplevel(axis=1).sort_index(axis=1), np.ma.masked_invalid(CUBE)
    first, *others = (brief().fit(X, y).species_params_.to_numpy() for y in forms)
    assert all((first == other).all() for other in others)
    with pytest.warns(DataWarning, match="counts above 1") as caught:
        assert (brief().fit(X, 3 * Y).species_params_.to_numpy() == first).all()
    assert sum(warning.category is DataWarning for warning in caught) == 1


def test_new_histories_are_matched_by_species_name(model):
    backwards = Y[Y.columns.unique(0)[::-1]]
    assert pickle.loads(pickle.dumps(model)).score(X, backwards) == model.score(X, CUBE)
    with pytest.raises(ValueError, match="y lacks species_1"):
        model.score(X, Y.drop(columns="species_1", level=0))
    with pytest.raises(ValueError, match="not fitted to fox"):
        model.score(X, Y.rename(columns={"species_1": "fox"}))
    with pytest.raises(ValueError, match="y has 3 species"):
        model.score(X, CUBE[..., :3])


@pytest.mark.parametrize("sampler", ["auto", "drum"])
def test_a_whole_weight_is_that_many_copies(sampler):
    weights = 1 + np.arange(25) % 2
    rows = np.repeat(np.arange(25), weights)
    weighted = brief(sampler=sampler, n_draws=4, n_warmup=0).fit(X, CUBE, weights)
    copied = brief(sampler=sampler, n_draws=4, n_warmup=0).fit(X.iloc[rows], CUBE[rows])
    assert weighted.draws_.to_numpy() == pytest.approx(copied.draws_.to_numpy(), abs=1e-3)


@pytest.mark.parametrize("y", [CUBE, Y], ids=["array", "frame"])
def test_cross_validation_and_search_score_held_out_sites(y):
    scores = cross_val_score(brief(), X, y, cv=2, error_score="raise")
    assert scores[1] == brief().fit(X[:13], y[:13]).score(X[13:], y[13:])
    search = GridSearchCV(brief(), {"occupancy": ["1", "elev"]}, cv=2, error_score="raise").fit(
        X, y
    )
    assert search.cv_results_["mean_test_score"][1] == pytest.approx(scores.mean())
    assert search.predict(X).shape == (25, 4)


def test_a_species_never_detected_is_named_and_comes_out_least_often_seen():
    y = Y.copy()
    y["species_2"] *= 0
    with pytest.warns(IdentifiabilityWarning, match=r"never detected \(species_2\)"):
        model = brief(n_draws=40, n_warmup=20).fit(X, y)
    assert (model.predict(X)[:, None] * model.predict_detection(X)).mean(axis=(0, 1)).argmin() == 1
    with pytest.warns(IdentifiabilityWarning, match="4 of 4 species"):
        assert np.isfinite(brief(spread_prior="inverse-gamma").fit(X, 0 * Y).params_).all()


def test_a_low_ceiling_is_reported():
    X, y = make_community(30, 6, 2, drop_undetected=True, random_state=0)
    with pytest.warns(BoundaryWarning, match="presses on its ceiling.*Raise n_unseen"):
        brief("1", "1", n_unseen=2, n_draws=40, sampler="drum").fit(X, y)


@pytest.mark.filterwarnings("ignore:WAIC is unreliable")
def test_memory_is_far_below_draws_times_species_times_sites():
    X, y = make_community(10, 1500, 2, random_state=0)
    model = brief(sampler="drum").fit(X, y)
    # Lengthen the chain without running it.
    model._fit.species_draws = model._fit.species_draws.repeat(40, axis=1)
    vars(model._fit).pop("_by_species", None)
    model._fit.kept = model._fit.kept.repeat(40, axis=0)
    tracemalloc.start()
    model.waic(), model.predict(X), model.predict_richness(X)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * 320 * 10 * 1500 / 3


def wrong_cell():
    y = Y.copy()
    y.loc[3, ("species_2", 2)] = -1
    return y


@pytest.mark.parametrize(
    ("options", "y", "message"),
    [
        ({}, CUBE[..., 0], "For one species use BayesianOccupancy"),
        ({}, CUBE.transpose(2, 0, 1), r"y.transpose\(1, 2, 0\)"),
        ({}, wrong_cell(), "species 'species_2': y holds -1.0 at site 3, visit 2"),
        ({}, Y[::-1], "different sites"),
        ({}, {"a": Y["species_1"], "b": Y["species_2"][::-1]}, "different sites"),
        ({}, {"a": CUBE[..., 0], "b": CUBE[:, :2, 1]}, "must share their sites and visits"),
        ({"groups": ["a", "b"]}, Y, "each of the 4 species"),
        ({"groups": {"species_1": "a"}}, Y, "no group for the species species_2"),
        ({"groups": {"a": ["species_1"]}}, Y, "each species to its group"),
        ({"groups": ["a"] * 4}, Y, "For one group, pass None"),
        ({"n_unseen": -1}, Y, "n_unseen"),
        ({"spread_prior": ("half-cauchy", 0)}, Y, "spread_prior must be a finite number"),
        ({"spread_prior": ("inverse-gamma", 1)}, Y, "shape, scale"),
        ({"inclusion_prior": 1}, Y, "two shapes"),
        ({"sampler": "albert-chib"}, Y, "only the probit link"),
    ],
)
def test_bad_input_is_named(options, y, message):
    with pytest.raises(ValueError, match=message):
        brief(**options).fit(X, y)


def test_occupied_sites_are_counted_for_each_species(model):
    expected = model.predict_presence(X, Y).sum(axis=0)
    assert occupied_sites(model, X, Y).estimate.to_numpy() == pytest.approx(expected, rel=0.05)


def test_the_simulator_observes_its_own_truth():
    X, y, truth = make_community(
        300, 40, 2, spread=[1, 0.5, 0.2, 0], return_truth=True, random_state=0
    )
    assert truth.species_params.std().tolist() == pytest.approx(
        [1, 0.5, 0.2, 0], rel=0.15, abs=1e-9
    )
    own = truth.species_params.loc["species_9"].to_numpy()
    assert truth.psi[:, 8] == pytest.approx(expit(own[0] + own[1] * X.elev))
    assert truth.p[:, 1, 8] == pytest.approx(expit(own[2] + own[3] * X.wind2))
    assert not y["species_9"][~truth.occupied[:, 8]].any(axis=None)
    assert y.mean(axis=None) == pytest.approx((truth.psi[:, None] * truth.p).mean(), abs=0.01)


def test_plots_show_the_models_own_numbers(model):
    import matplotlib.pyplot as plt

    ax = plot_species(model, "wind")
    points = {line.get_label(): line for line in ax.lines}["guild_2"]
    names = [ax.get_yticklabels()[row].get_text() for row in points.get_ydata()]
    assert sorted(names) == ["species_2", "species_4"]
    assert points.get_xdata() == pytest.approx(
        model.species_params_.loc[names, ("detection", "wind")]
    )
    line = plot_richness(model, X, Y, along="elev").lines[0]
    assert line.get_ydata() == pytest.approx(model.predict_richness(X, Y).estimate)
    bars = pd.Series(
        {round(b.get_center()[0]): b.get_height() for b in plot_richness(model).patches}
    )
    assert bars.sort_index().tolist() == pytest.approx(model.richness_.tolist())
    curve = plot_effect(model, X, "wind", species="species_3").lines[0]
    windiest = X.assign(wind1=curve.get_xdata()[-1])
    assert curve.get_ydata()[-1] == pytest.approx(model.predict_detection(windiest)[0, 0, 2])
    with pytest.raises(ValueError, match="Choose the species"):
        plot_effect(model, X, "elev")
    with pytest.raises(ValueError, match="no occupancy term 'wind'"):
        plot_species(model, "wind", process="occupancy")
    with pytest.raises(ValueError, match="needs a fitted CommunityOccupancy"):
        plot_richness(OccupancyMLE())
    plt.close("all")


@pytest.mark.filterwarnings("default::sklearn.exceptions.ConvergenceWarning")
def test_short_chains_report_one_worst_r_hat():
    X, y = make_community(6, 40, random_state=0)
    quick = {"n_draws": 40, "n_warmup": 40, "n_chains": 2, "random_state": 0}
    with pytest.warns(ConvergenceWarning) as caught:
        model = CommunityOccupancy("elev", "1", groups=list("aaabbb"), **quick).fit(X, y)
    tables = model.summary(), model.species_summary(), model.group_summary()
    (warning,) = caught
    assert f"up to {max(table.r_hat.max() for table in tables):.3f}," in str(warning.message)
    least = min(table[["ess_bulk", "ess_tail"]].min(axis=None) for table in tables)
    assert f"as few as {least:.0f} effective" in str(warning.message)
