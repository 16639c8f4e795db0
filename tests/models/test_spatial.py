import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.linalg import null_space
from scipy.spatial.distance import cdist
from scipy.special import expit, logit, ndtr
from sklearn.model_selection import cross_val_score

from occusk import OccupancyMLE, SpatialOccupancy
from occusk.datasets import make_spatial_survey
from occusk.exceptions import DataWarning
from occusk.inference import occupied_sites, posterior_check
from occusk.inspection import permutation_importance
from occusk.model_selection import SpatialBlockKFold

# The chains here are short on purpose.
pytestmark = pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
SHORT = {"n_chains": 1, "n_warmup": 60, "n_draws": 100, "random_state": 0}
TINY = SHORT | {"n_warmup": 10, "n_draws": 10}
X, Y, TRUTH = make_spatial_survey((18, 18), surveyed=0.6, return_truth=True, random_state=1)


def fit(X=X, y=Y, sample_weight=None, **options):
    return SpatialOccupancy("elev", "wind", **SHORT | options).fit(X, y, sample_weight)


@pytest.fixture(scope="module", params=["rsr", "icar"])
def model(request):
    return fit(field=request.param)


@pytest.mark.filterwarnings("ignore::occusk.exceptions.DataWarning")
@pytest.mark.parametrize(
    ("field", "sampler", "link"),
    [
        ("rsr", "auto", "logit"),
        ("icar", "auto", "logit"),
        ("icar", "polya-gamma", "logit"),
        ("rsr", "albert-chib", "probit"),
    ],
)
def test_a_graph_in_pieces_has_the_posterior_of_importance_sampling(field, sampler, link):
    if sampler == "polya-gamma":
        pytest.importorskip("polyagamma")
    rng, n = np.random.default_rng(0), 150_000
    points = np.array([*np.ndindex(4, 2), (8, 0), (9, 0), (10, 0), (14, 1)], dtype=float)
    y = np.zeros((12, 3))
    y[[0, 1, 2, 8], :2], y[[3, 9]] = 1, np.nan
    adjacency = cdist(points, points, "chebyshev") == 1
    span = null_space(np.eye(3)[[0] * 8 + [1] * 3 + [2]].T)
    if field == "rsr":
        span = span @ np.linalg.eigh(span.T @ adjacency @ span)[1][:, -2:]
    precision = span.T @ (np.diag(adjacency.sum(axis=1)) - adjacency) @ span
    tau, (first, second) = rng.gamma(3, 1 / 6, n), rng.normal(size=(2, n, 1))
    spatial = rng.normal(size=(n, span.shape[1])) @ np.linalg.inv(np.linalg.cholesky(precision))
    inverse = expit if link == "logit" else ndtr
    psi, p = inverse(first + spatial @ span.T / np.sqrt(tau)[:, None]), inverse(second)
    hits, misses = (y == 1).sum(axis=1), (y == 0).sum(axis=1)
    weights = (psi * p**hits * (1 - p) ** misses + (1 - psi) * (hits == 0)).prod(axis=1)
    weights /= weights.sum()

    options = {"field": field, "sampler": sampler, "link": link, "n_basis": 2, "n_draws": 800}
    model = SpatialOccupancy(
        coordinates=(0, 1), tau_prior=(3, 6), prior_variance=1, **SHORT | options
    ).fit(points, y)
    table = model.summary()
    exact = weights @ np.column_stack([first, second, tau])
    assert (np.abs(table.estimate - exact) < 4 * table.mcse).all()
    np.testing.assert_allclose(model.predict(points), weights @ psi, atol=0.03)
    sums = [model.field_[:8].sum(), model.field_[8:11].sum(), model.field_[11]]
    np.testing.assert_allclose(sums, 0, atol=1e-5)


def test_unsurveyed_cells_are_mapped_better_than_without_a_field(model):
    unseen = np.isnan(Y[:, 0])
    plain = OccupancyMLE("elev", "wind").fit(X, Y)
    errors = [np.mean((m.predict(X) - TRUTH.psi)[unseen] ** 2) for m in (model, plain)]
    assert errors[0] < 0.4 * errors[1]
    assert np.corrcoef(model.field_, TRUTH.field)[0, 1] > 0.8
    assert (np.abs(model.params_ - TRUTH.params) < 3 * model.standard_errors_).all()


def test_the_tools_see_the_field(model):
    count = occupied_sites(model, X, Y, n_draws=200)
    assert count.detected <= count.lower <= TRUTH.occupied.sum() <= count.upper
    assert 0.02 < posterior_check(model, X, Y, n_draws=100).p_value < 0.98
    assert model.score(X, Y) > OccupancyMLE("elev", "wind").fit(X, Y).score(X, Y) + 0.1
    falls = permutation_importance(model, X, Y, process="occupancy", n_repeats=2, random_state=0)
    assert falls.importance["occupancy", "elev"] > 0.03
    assert model.tau_ == pytest.approx(model.summary().estimate["spatial", "tau"])


def test_a_row_is_predicted_alike_alone_and_in_any_batch(model):
    new = pd.concat([X[:3], X[:3].assign(x=[-1, -4, np.nan]), X[-2:].assign(elev=[np.nan, 0])])
    together = pickle.loads(pickle.dumps(model)).predict(new)
    assert np.isnan(together).tolist() == [False] * 5 + [True, True, False]
    np.testing.assert_allclose([model.predict(new[i : i + 1])[0] for i in range(8)], together)
    np.testing.assert_allclose(model.predict(X[::-1])[:-4:-1], together[:3])


def test_a_new_cell_takes_the_mean_of_its_neighbours_and_a_far_one_is_uncertain():
    gap = (X.x == 5) & (X.y == 6)
    model = SpatialOccupancy("1", "wind", **SHORT | {"n_draws": 101}).fit(X[~gap], Y[~gap])
    around = X[(np.maximum(abs(X.x - 5), abs(X.y - 6)) == 1)]

    def logits(rows):
        return model._fit.predictor(
            model._fit.rows(rows, "occupancy").design, "occupancy", slice(None)
        )

    np.testing.assert_allclose(logits(X[gap])[:, 0], logits(around).mean(axis=1), atol=1e-5)
    inside, far = model.predict_interval(X), model.predict_interval(X[:1].assign(x=500)).iloc[0]
    assert far.estimate == pytest.approx(inside.estimate.mean(), abs=0.1)
    assert logit(far.upper) - logit(far.lower) > 2 * model.field_.std()


@pytest.mark.filterwarnings("ignore:The graph falls into")
def test_blocked_cross_validation_prefers_the_field():
    folds = SpatialBlockKFold(3, block_size=3)
    models = SpatialOccupancy("elev", "wind", **SHORT), OccupancyMLE("elev", "wind")
    spatial, plain = (cross_val_score(m, X, Y, cv=folds, error_score="raise") for m in models)
    assert spatial.mean() > plain.mean() + 0.03


def test_sites_at_one_coordinate_share_the_field_and_equal_a_weight():
    rows = np.r_[0:324, 0:40]
    copied = fit(X.iloc[rows], Y[rows], sampler="drum", **TINY)
    np.testing.assert_array_equal(copied.field_[324:], copied.field_[:40])
    order = np.sort(rows)
    pair = fit(X.iloc[order], Y[order], sampler="drum", **TINY)
    weighted = fit(sample_weight=np.bincount(rows), sampler="drum", **TINY)
    np.testing.assert_allclose(weighted.predict(X), pair.predict(X), atol=1e-5)


@pytest.mark.parametrize("field", ["rsr", "icar"])
def test_a_cell_without_neighbours_is_named_and_has_no_field(field):
    moved = X.assign(x=X.x.where(X.index != 7, 40)).rename(index="s{}".format)
    with pytest.warns(DataWarning, match="1 of 324 sites have no neighbour .*: s7"):
        model = fit(moved, field=field, **TINY)
    assert model.field_se_[7] < 1e-9 < model.field_se_[8]


def test_pieces_and_a_short_basis_are_reported():
    with pytest.warns(DataWarning, match="2 pieces .216 cells with site 108, 108 cells"):
        fit(X.assign(x=X.x + 5 * (X.x > 5)), **TINY)
    with pytest.warns(DataWarning, match="asks for 300 vectors"):
        assert fit(n_basis=300, **TINY).n_basis_ < 162


def test_thinned_fields_stay_paired_with_their_coefficients(monkeypatch):
    whole = fit(field="icar", **TINY | {"n_chains": 2})
    monkeypatch.setattr("occusk._estimation.chains._MOST_STORED", 2200)
    thinned = fit(field="icar", **TINY | {"n_chains": 2})
    every, third = (m.to_arviz().log_likelihood["y"].to_numpy() for m in (whole, thinned))
    np.testing.assert_array_equal(third, every[:, ::3])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"coordinates": ("lon", "lat")}, "coordinates needs 'lon', 'lat'"),
        ({"coordinates": X[["x", "y"]]}, "Put the coordinates themselves in X"),
        ({"X": X.assign(x=X.x.where(X.index != 9))}, "no coordinates: 9"),
        ({"X": X.assign(x="a")}, "'x' holds text"),
        ({"n_basis": 1.5}, "n_basis must be"),
        ({"tau_prior": (0.5, 0)}, "rate in tau_prior"),
        ({"field": "car"}, "field must be"),
        ({"sampler": "albert-chib"}, "only the probit"),
    ],
)
def test_bad_arguments_are_explained(options, message):
    with pytest.raises(ValueError, match=message):
        fit(**options)


@pytest.mark.parametrize(("field_sd", "seeds"), [(0.5, [0, 1]), (1, [3, 6, 7]), (2, [0, 1])])
def test_the_default_prior_keeps_a_field_of_any_strength(field_sd, seeds):
    covered = []
    for seed in seeds:
        X, y, truth = make_spatial_survey(
            (20, 20), field_sd=field_sd, surveyed=0.4, return_truth=True, random_state=seed
        )
        quick = {"n_chains": 1, "n_warmup": 100, "n_draws": 300, "random_state": 0}
        table = SpatialOccupancy("elev", "wind", **quick).fit(X, y).predict_interval(X)
        covered.append(((table.lower < truth.psi) & (truth.psi < table.upper))[np.isnan(y[:, 0])])
    assert np.mean(covered) > 0.87


@pytest.mark.parametrize("field", ["rsr", "icar"])
def test_the_default_prior_gives_the_field_a_median_sd_of_one(field):
    X, y = make_spatial_survey((8, 8), surveyed=1, random_state=0)
    quick = {"n_chains": 1, "n_warmup": 0, "n_draws": 4}
    model = SpatialOccupancy("elev", "wind", field=field, **quick).fit(X, y)
    adjacency = model.adjacency_.toarray()
    laplacian = np.diag(adjacency.sum(axis=1)) - adjacency
    if field == "rsr":
        basis = np.linalg.qr(model._fit.field.basis)[0]
        laplacian = basis.T @ laplacian @ basis
    variance = np.trace(np.linalg.pinv(laplacian, hermitian=True)) / 64
    shape, rate = model.tau_prior_
    assert variance / stats.gamma(shape, scale=1 / rate).median() == pytest.approx(1, rel=0.12)


def test_a_new_cell_of_an_icar_field_has_its_conditional_noise():
    X, y = make_spatial_survey((8, 8), random_state=0)
    quick = {"n_chains": 1, "n_warmup": 50, "n_draws": 600, "random_state": 0}
    hole, around = 27, [18, 19, 20, 26, 28, 34, 35, 36]
    model = SpatialOccupancy("1", "1", field="icar", tau_prior=(400, 100), **quick)
    model.fit(X.drop(index=hole), np.delete(y, hole, axis=0))
    new, old = (
        model._fit.predictor(
            model._fit.rows(X.iloc[rows], "occupancy").design, "occupancy", slice(None)
        )
        for rows in ([hole], around)
    )
    assert np.var(new[:, 0] - old.mean(axis=1)) == pytest.approx(1 / (8 * model.tau_), rel=0.2)
