"""Times, scores and sources: with every family, method and tool."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.special import expit, logit
from sklearn.base import clone
from sklearn.model_selection import KFold, cross_val_score

from occusk import (
    BayesianOccupancy,
    BoostedOccupancy,
    OccupancyMLE,
    PenalizedOccupancy,
    inference,
    inspection,
)
from occusk.comparison import compare_estimators
from occusk.datasets import make_score_survey, make_source_survey, make_time_survey
from occusk.exceptions import DataWarning, IdentifiabilityWarning
from occusk.families import Community, Dynamic, MultiScale, MultiSeason, RoyleNichols, SingleSeason
from occusk.observations import (
    Counts,
    Detections,
    Scores,
    Sources,
    TimeToDetection,
    check_observation,
)
from occusk.planning import power
from occusk.plot import plot_residuals, plot_scores

N_SEASONS, FLOOR = 3, -3.2
#: Each with the true intercepts of its processes. The first also has the slope -0.5 on wind.
MODELS = {
    "times": (TimeToDetection("minutes", "weibull"), [-1.8, 0.3]),
    "scores": (Scores(floor=FLOOR), [-0.3, -3.0, 0.0, 1.0, 0.3]),
    "counts": (Counts("negative-binomial"), [0.3, 0.7]),
    "point": (Detections(), [0.0]),
}
KINDS = {"times": ["times"], "scores": ["scores"], "sources": ["counts", "times", "point"]}


def natural(name, wind):
    model, (first, *rest) = MODELS[name]
    inverse = {"logit": expit, "log": np.exp, "identity": float}
    pairs = zip(model.links.items(), [first - 0.5 * wind, *rest], strict=True)
    return {process: inverse[link](value) for (process, link), value in pairs}


def survey(kind, n_sites, n_seasons=1, seed=0, shift=0.0):
    """Return X, y and the observation model. Each season has a state of its own."""
    rng, tables, visits = np.random.default_rng(seed), {}, range(1, 4)
    X = pd.DataFrame({"elev": rng.normal(size=n_sites), "minutes": rng.choice([5.0, 9], n_sites)})
    X["region"] = np.arange(n_sites) % 10
    occupied = rng.random((n_sites, n_seasons)) < expit(shift + X[["elev"]].to_numpy())
    labels = [(t + 1, k) for t in range(n_seasons) for k in visits]
    columns = pd.MultiIndex.from_tuples(labels, names=["season", "visit"])
    columns = columns if n_seasons > 1 else columns.droplevel(0)
    for name in KINDS[kind]:
        wind = np.random.default_rng(len(name) + ord(name[0])).normal(size=(n_sites, len(labels)))
        more = {"duration": X[["minutes"]].to_numpy()} if name == "times" else {}
        y = MODELS[name][0].sample(
            1 * occupied.repeat(3, axis=1), rng, **natural(name, wind), **more
        )
        tables[name] = pd.DataFrame(1.0 * y, columns=columns).mask(rng.random(y.shape) < 0.15)
        stem = f"{name}_wind" if kind == "sources" else "wind"
        X[[f"{stem}{t}_{k}" if n_seasons > 1 else f"{stem}{k}" for t, k in labels]] = wind
    if kind != "sources":
        return X, tables[kind], MODELS[kind][0]
    return (
        X,
        pd.concat(tables, axis=1, names=["source"]),
        Sources([(n, MODELS[n][0]) for n in sorted(tables)]),
    )


def fitted(kind, n_sites=250, estimator=OccupancyMLE, occupancy="elev", **options):
    X, y, observation = survey(kind, n_sites)
    family = SingleSeason(observation=observation)
    return estimator(occupancy, "wind", family=family, **options).fit(X, y), X, y


@pytest.mark.parametrize(
    "model",
    [TimeToDetection(2.0), MODELS["times"][0], Scores(), Scores("ok", floor=0.2), Detections()],
    ids=repr,
)
def test_the_methods_agree_with_one_another(model):
    check_observation(model, states=[0, 1, 3], n_draws=4000)


def written_out(name, y, n, wind, minutes, b):
    """Return the probability of each record, given `n` animals and a source's coefficients."""
    first = b[0] + b[1] * wind
    if name == "point":
        return stats.bernoulli.pmf(y, 1 - expit(-first) ** n)
    if name == "counts":
        return stats.nbinom.pmf(y, np.exp(b[2]), 1 / (1 + n * np.exp(first - b[2])))
    if name == "times":
        one = stats.weibull_min(np.exp(b[2]), scale=np.exp(-first))
        return np.where(
            y < minutes, n * one.pdf(y) * one.sf(y) ** max(n - 1, 0), one.sf(minutes) ** n
        )
    noise, signal = (
        np.where(y > FLOOR, each.pdf(y), each.cdf(FLOOR))
        for each in (stats.norm(b[2], np.exp(b[3])), stats.norm(b[4], np.exp(b[5])))
    )
    return signal + expit(-first) ** n * (noise - signal)


@pytest.mark.filterwarnings("ignore::occusk.exceptions.IdentifiabilityWarning")
@pytest.mark.filterwarnings("ignore::occusk.exceptions.BoundaryWarning")
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("family", [MultiSeason, Dynamic, MultiScale, RoyleNichols])
def test_the_likelihood_and_its_derivatives(kind, family):
    n_seasons = 1 if family is RoyleNichols else N_SEASONS
    X, y, observation = survey(kind, 60, n_seasons)
    model = PenalizedOccupancy("elev", "wind", family=family(observation=observation)).fit(X, y)
    b, first = model.params_, model.params_.iloc[0] + model.params_.iloc[1] * X["elev"].to_numpy()

    def given(n):
        found = np.ones((len(X), n_seasons))
        for name in KINDS[kind]:
            own, stem = (y[name], f"{name}_wind") if kind == "sources" else (y, "wind")
            at = (
                b.filter(like=f"[{name}]")
                if kind == "sources"
                else b.iloc[-len(MODELS[name][1]) - 1 :]
            )
            each = written_out(
                name,
                own.fillna(1).to_numpy(),
                n,
                X.filter(like=stem).to_numpy(),
                X[["minutes"]].to_numpy(),
                at.to_numpy(),
            )
            found *= np.where(own.isna(), 1, each).reshape(len(X), n_seasons, -1).prod(axis=2)
        return found

    if family is RoyleNichols:
        total = sum(stats.poisson.pmf(n, np.exp(first)) * given(n)[:, 0] for n in range(25))
        assert_allclose(model.score_sites(X, y), np.log(total), atol=1e-6)
    elif family is MultiSeason:
        total = expit(first)[:, None] * given(1) + expit(-first)[:, None] * given(0)
        assert_allclose(model.score_sites(X, y), np.log(total).sum(axis=1), atol=1e-9)
    problem, point = model._fit.encode(X, y).problem, b.to_numpy()[None] + 0.1
    exact, steps = problem.derivatives(point), 1e-5 * np.eye(len(b))
    above, below = (
        problem.derivatives(point + s, np.zeros(len(b), np.intp)) for s in (steps, -steps)
    )
    assert_allclose(exact.gradient[0], (above.value - below.value) / 2e-5, atol=1e-4)
    assert_allclose(exact.information[0], (below.gradient - above.gradient) / 2e-5, atol=1e-4)


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
@pytest.mark.filterwarnings("ignore:A variance is at its boundary")
@pytest.mark.parametrize("kind", KINDS)
def test_every_method_finds_what_maximum_likelihood_does(kind):
    best, X, y = fitted(kind)
    assert abs(best.params_["occupancy", "elev"] - 1) < 2.5 * best.standard_errors_.iloc[1]
    sampled = fitted(kind, estimator=BayesianOccupancy, n_chains=1, n_draws=400, random_state=0)[0]
    assert ((sampled.params_ - best.params_).abs() < 0.6 * best.standard_errors_).all()
    assert 0.02 < inference.posterior_check(sampled, X, y, n_draws=40).p_value < 0.98
    grouped = clone(best).set_params(
        occupancy="elev + (1 | region)", detection="wind + (1 | region)"
    )
    assert 0 <= grouped.fit(X, y).log_likelihood_ - best.log_likelihood_ + 1e-3 < 4
    boosted = fitted(kind, estimator=BoostedOccupancy, random_state=0)[0]
    assert np.abs(boosted.predict(X) - best.predict(X)).mean() < 0.12


@pytest.mark.filterwarnings("ignore::occusk.exceptions.IdentifiabilityWarning")
@pytest.mark.parametrize("kind", KINDS)
def test_a_community_over_seasons_recovers_its_species(kind):
    surveys = {
        f"s{k}": survey(kind, 70, 2, seed=0, shift=shift) for k, shift in enumerate([-1.5, 0, 1.5])
    }
    (X, _, observation), y = surveys["s0"], {name: own[1] for name, own in surveys.items()}
    if kind == "sources":  # One source does not record one species.
        y["s0"]["point"] = np.nan
    family = MultiSeason(observation=observation)
    model = OccupancyMLE("elev", "wind", family=Community(family)).fit(X, y)
    alone = OccupancyMLE("elev", "wind", family=family).fit(X, y["s2"])
    assert np.abs(model.predict(X)[..., 2] - alone.predict(X)).mean() < 0.06
    assert model.predict_presence(X, y).mean(axis=(0, 1)).argsort().tolist() == [0, 1, 2]
    assert abs(inference.residuals(model, X, y)["detection"].std() - 1) < 0.2
    expected = model.predict_presence(X, y).sum(axis=2).ravel()
    assert_allclose(model.predict_richness(X, y)["estimate"], expected, atol=1e-6)


@pytest.mark.parametrize("kind", KINDS)
def test_the_tools_find_no_fault_with_the_right_model(kind):
    model, X, y = fitted(kind)
    assert inference.goodness_of_fit(model, X, y, n_resamples=39, random_state=0).p_value > 0.05
    assert (
        stats.kstest(inference.residuals(model, X, y)["detection"].dropna(), "norm").pvalue > 0.01
    )
    again = clone(model).fit(X, model.sample(X, random_state=0))
    assert ((again.params_ - model.params_).abs() < 4 * model.standard_errors_).all()
    assert cross_val_score(model, X, y, cv=2).mean() == pytest.approx(model.score(X, y), abs=0.2)
    found = model._fit.encode(X, model.sample(X, random_state=1)).problem.histories.detected.mean()
    assert model.predict(X, target="detected").mean() == pytest.approx(found, abs=0.08)
    assert f"{model.predict(X).max():.3f}" in str(model.describe())


def test_a_time_beyond_the_duration_is_a_miss_whatever_it_is():
    model, X, y = fitted("times")
    coded = y.mask(y.ge(X["minutes"], axis=0), 999.0)
    assert_allclose(clone(model).fit(X, coded).params_, model.params_, atol=1e-6)
    in_seconds = clone(model).fit(X.assign(minutes=60 * X["minutes"]), 60 * y)
    assert_allclose(in_seconds.predict(X), model.predict(X), atol=1e-6)
    in_hours = clone(model).fit(X.assign(minutes=X["minutes"] / 60), (y / 60).round(9))
    assert_allclose(in_hours.predict(X), model.predict(X), atol=1e-6)


def test_new_records_are_checked_as_those_of_a_fit_are():
    model, X, y = fitted("times")
    with (
        pytest.warns(DataWarning, match="no visit is a miss"),
        pytest.warns(DataWarning, match="exactly"),
    ):
        model.predict_presence(X, y / 60)
    model, X, y = fitted("scores")
    with pytest.raises(ValueError, match="pass floor=-1"):
        model.predict_presence(X, y.clip(lower=-1))


def test_a_time_of_zero_is_accepted_or_has_a_remedy():
    X, y, truth = make_time_survey(return_truth=True, random_state=0)
    model = OccupancyMLE("elev", "wind", family=truth.family)
    exact = clone(model).fit(X, y).params_
    assert_allclose(model.fit(X, np.where(y < 0.1, 0, y)).params_, exact, atol=0.01)
    with pytest.raises(ValueError, match="half the smallest time"):
        model.set_params(family__observation__distribution="weibull").fit(X, np.floor(y))


@pytest.mark.parametrize(
    ("kind", "change", "message"),
    [
        ("times", lambda X, y: (X, y.mask(y.ge(X.minutes, axis=0))), "no visit is a miss"),
        ("times", lambda X, y: (X, 60 * y), "same units"),
        ("times", lambda X, y: (X.assign(minutes=9.0), y), "exactly 5"),
        (
            "times",
            lambda X, y: (X.assign(minutes=X.minutes / 60), (y / 60).round(4)),
            "exactly 0.0833",
        ),
        ("times", lambda X, y: (X.assign(minutes=X.minutes.shift()), y), "'minutes' is nan"),
        ("times", lambda X, y: (X.drop(columns="minutes"), y), "needs 'minutes'"),
        ("scores", lambda X, y: (X, expit(y)), "like confidences"),
        ("scores", lambda X, y: (X, y.clip(lower=-2.0)), "pass floor=-2.0"),
        ("scores", lambda X, y: (X, y.mask(y <= FLOOR, 0.0)), "give those clips the floor"),
        ("scores", lambda X, y: (X, y.mask(y <= FLOOR)), "none at it"),
        ("sources", lambda X, y: (X, y.to_numpy()), "occusk.io.combine"),
        ("sources", lambda X, y: (X, y[["point", "times"]]), "no columns for the source 'counts'"),
        ("sources", lambda X, y: (X, y.rename(columns={"point": "pt"})), "has the source 'pt'"),
        ("sources", lambda X, y: (X.drop(columns="point_wind3"), y), "has 3 visits"),
        (
            "sources",
            lambda X, y: (
                X.filter(regex="^(e|m|p)").rename(columns=lambda c: c.removeprefix("point_")),
                y,
            ),
            "same columns",
        ),
    ],
)
def test_ordinary_mistakes_are_named(kind, change, message):
    X, y, observation = survey(kind, 100)
    with pytest.raises((ValueError, DataWarning), match=message):
        OccupancyMLE("elev", "wind", family=SingleSeason(observation=observation)).fit(
            *change(X, y)
        )


def scored(**options):
    X, y, truth = make_score_survey(**{"return_truth": True, "random_state": 0} | options)
    return OccupancyMLE("elev", "wind", family=truth.family), X, y, truth


def test_noise_that_differs_among_sites_is_found_and_can_be_modelled():
    model, X, y, truth = scored(n_sites=100, n_visits=12, site_sd=0.9)
    assert model.fit(X, y).variance_components_["estimate"].item() == pytest.approx(0.9, abs=0.2)
    assert np.mean((model.predict_presence(X, y) > 0.5) == truth.occupied) > 0.85
    with pytest.warns(IdentifiabilityWarning, match="noise differs among sites"):
        model.set_params(family__observation__noise="1").fit(X, y)


def test_classes_that_overlap_draw_a_warning_and_keep_their_order():
    model, X, y, _ = scored(signal=(-2.6, 1.0), verified=0)
    with pytest.warns() as caught:
        model.fit(X, y)
    assert any("hardly tell signal from noise" in str(each.message) for each in caught)
    assert model.params_["signal_mean"].item() > model.params_["noise_mean"].item()


def test_verdicts_chosen_by_score_leave_the_fit_and_its_test_sound():
    model, X, y, truth = scored(verified=0.01, signal=(-0.5, 1.2))
    X[list(X.filter(like="checked"))] = np.where(y > np.quantile(y, 0.95), truth.holds, np.nan)
    assert ((model.fit(X, y).params_ - truth.params).abs() < 3 * model.standard_errors_).all()
    assert (model.predict_presence(X, y)[X.filter(like="checked").eq(1).any(axis=1)] == 1).all()
    assert inference.goodness_of_fit(model, X, y, n_resamples=39, random_state=0).p_value > 0.05
    with pytest.raises(DataWarning, match="must be NaN, not 0"):
        model.fit(X.fillna(0), y)


def test_the_worth_of_a_clip_is_the_expected_fall_in_entropy():
    model, X, y, _ = scored(n_visits=5)
    best = inference.clips_to_verify(model.fit(X, y), X, y, 1)
    (site, visit), row = best.index[0], best.iloc[0]
    assert row["score"] == y[site, visit - 1]
    entropies, likelihoods = [], []
    for verdict in 0, 1:
        told = X.copy()
        told.loc[site, f"checked{visit}"] = verdict
        entropies.append(stats.bernoulli.entropy(model.predict_presence(told, y)[site]))
        likelihoods.append(np.exp(model.score_sites(told, y)[site] - model.score_sites(X, y)[site]))
    assert row["probability"] == pytest.approx(likelihoods[1])
    fall = stats.bernoulli.entropy(row["presence"]) - np.dot(likelihoods, entropies)
    assert row["information"] == pytest.approx(fall / np.log(2))
    curve = plot_scores(model, X, y).lines[-1]
    area = np.trapezoid(curve.get_ydata(), curve.get_xdata()) / (np.ptp(y) / 40)
    assert area == pytest.approx(y.size, rel=0.02)


def test_sources_of_one_kind_are_one_survey_with_a_factor():
    X, y, _ = survey("sources", 200)
    y = pd.concat({"a": y["point"], "b": y["counts"].clip(upper=1)}, axis=1, names=["source"])
    family = SingleSeason(observation=Sources([("b", Detections()), ("a", Detections())]))
    model = OccupancyMLE("elev", "1", family=family).fit(X, y)
    plain = OccupancyMLE("elev", "kind").fit(
        X.assign(**{f"kind{k + 1}": k // 3 for k in range(6)}), y.to_numpy()
    )
    assert model.log_likelihood_ == pytest.approx(plain.log_likelihood_)
    assert_allclose(
        model.predict_detection(X),
        plain.predict_detection(X.assign(**{f"kind{k + 1}": k // 3 for k in range(6)})),
        atol=1e-6,
    )


def test_each_source_has_its_own_predictions_and_effects_in_the_order_of_y():
    X, y, observation = survey("sources", 150, 2)
    model = OccupancyMLE("elev", "wind", family=MultiSeason(observation=observation)).fit(X, y)
    b = model.params_["detection"]
    expected = expit(b["[point] Intercept"] + b["[point] wind"] * X.filter(like="point_wind"))
    assert_allclose(pd.DataFrame(model.predict_detection(X), columns=y.columns)["point"], expected)
    table = model.predict_interval(X, "detection")
    assert table["estimate"].loc[0].loc[[("point", 2, 3)]].item() == pytest.approx(
        expected.iloc[0, -1]
    )
    assert model.sample(X).columns.equals(y.columns)
    curve = inspection.effect(model, X, "wind", process="detection[point]")
    assert_allclose(
        logit(curve["estimate"]), b["[point] Intercept"] + b["[point] wind"] * curve["wind"]
    )
    found = inference.contrast(model, {"wind": 1}, {"wind": 0}, "detection[times]", "link")
    assert found["estimate"] == pytest.approx(b["[times] wind"])
    with pytest.raises(ValueError, match="Several sources have 'wind'"):
        inspection.effect(model, X, "wind")
    assert curve["wind"].max() == pytest.approx(X.filter(like="point_wind").max(axis=None))
    wider = clone(model).set_params(family__observation__counts__size="elev").fit(X, y)
    assert list(wider.params_["size"].index) == ["[counts] Intercept", "[counts] elev"]


@pytest.mark.parametrize("overlap", [0.0, 1.0])
def test_sources_that_disagree_are_named(overlap):
    X, y, truth = make_source_survey(800, overlap=overlap, return_truth=True, random_state=0)
    model = OccupancyMLE("elev", "wind", family=truth.family)
    assert ((model.fit(X, y).params_ - truth.params).abs() < 3 * model.standard_errors_).all()
    y["camera"] = y["camera"].mul(np.arange(len(y)) % 2, axis=0)
    with pytest.warns(IdentifiabilityWarning, match="sources disagree"):
        model.fit(X, y)
    table = inference.compare_sources(model, X, y)
    assert table.loc["camera", "z"] < -3 < 0 < table.loc["point", "z"]
    assert table.loc["point", "score"] == pytest.approx(model.score(X, y[["point"]]))
    test = inference.goodness_of_fit(model, X, y, n_resamples=39, random_state=0)
    assert test.by_statistic["[camera] agreement"] < 0.05
    assert list(test.by_part.index) == ["point", "camera"]


def test_the_residuals_of_one_source_are_drawn_against_its_own_covariate():
    X, y, observation = survey("sources", 100, 2)
    model = OccupancyMLE("elev", "wind", family=MultiSeason(observation=observation)).fit(X, y)
    drawn = plot_residuals(model, X, y, against="wind", source="point").lines[1].get_xdata()
    wind = X.filter(like="point_wind").to_numpy().reshape(-1, 3)
    means = pd.DataFrame(wind).where(y["point"].notna().to_numpy().reshape(-1, 3)).mean(axis=1)
    assert_allclose(drawn, means.dropna())


def test_sources_can_be_compared_and_their_covariates_shuffled():
    X, y, truth = make_source_survey(200, return_truth=True, random_state=0)
    model = OccupancyMLE("elev", "wind", family=truth.family).fit(X, y)
    assert (inspection.permutation_importance(model, X, y, random_state=0)["importance"] > 0).all()
    folds = KFold(2)
    table = compare_estimators({"joint": model}, X, y, cv=folds)
    expected = cross_val_score(model, X, y, cv=folds).mean()
    assert table["log_likelihood"].item() == pytest.approx(expected)


def test_times_have_about_the_power_of_the_detections_that_they_contain():
    options = {"n_simulations": 200, "random_state": 0}
    family = SingleSeason(observation=TimeToDetection(5))
    timed = power(0.8, 100, 2, 0.5, 0.3, family=family, **options).power
    assert timed == pytest.approx(
        power(0.8, 100, 2, 0.5, -np.expm1(-1.5), **options).power, abs=0.1
    )


@pytest.mark.parametrize("n_visits", [2, 3])
def test_the_visits_of_a_source_in_one_season_are_not_taken_for_seasons(n_visits):
    X, y, _ = survey("sources", 150, 3)
    late = y["point"][[2]].iloc[:, :n_visits]
    y = pd.concat({"all": y["counts"].clip(upper=1), "point": late}, axis=1, names=["source"])
    family = MultiSeason(observation=Sources([("all", Detections()), ("point", Detections())]))
    model = OccupancyMLE("elev", {"point": "wind"}, family=family)
    counted = {f"point_wind{k}": X[f"point_wind2_{k}"] for k in range(1, n_visits + 1)}
    counted = X[["elev"]].assign(**counted)
    b = model.fit(counted, y).params_["detection"]
    expected = expit(b["[point] Intercept"] + b["[point] wind"] * counted.iloc[:, 1:])
    assert_allclose(model.predict_detection(counted)[:, -n_visits:], expected)
    if n_visits == 3:
        with pytest.raises(ValueError, match="could be those of the seasons"):
            model.fit(counted.rename(columns=lambda name: name.removeprefix("point_")), y)
