import numpy as np
import pytest
from scipy.linalg import null_space

from occusk._encoding.neighbors import learn_cells
from occusk._numerics.core.histories import Histories, Visits
from occusk._numerics.core.links import LINKS
from occusk._numerics.mcmc.nuts import Point
from occusk._numerics.mcmc.posterior import NormalPrior, Posterior
from occusk._numerics.single.likelihood import site_log_likelihood
from occusk._numerics.single.problem import SingleProblem
from occusk._numerics.spatial.fields import (
    BorderedRoot,
    IntrinsicField,
    RestrictedField,
    whitened_basis,
)
from occusk._numerics.spatial.graph import moran_basis
from occusk._numerics.spatial.samplers import FieldPosterior

GRID = np.indices((13, 9)).reshape(2, -1).T.astype(float)
ISLANDS = np.vstack([GRID[:45], GRID[:27] + 20, [[50, 0]], [[60, 0], [61, 0]]])
SCATTER = np.random.default_rng(0).normal(size=(90, 2))


def graph_of(points, neighbors="auto"):
    return learn_cells(points, neighbors, np.ones(len(points), dtype=bool))[0].graph


def as_matrix(function, size):
    return np.array([function(unit) for unit in np.eye(size)]).T


def make_field(kind, graph, cells):
    if kind == "icar":
        return IntrinsicField(graph, cells)
    vectors = moran_basis(graph, np.ones((len(graph), 1)), 7)
    return RestrictedField(whitened_basis(graph, vectors)[cells])


@pytest.mark.parametrize(
    ("points", "neighbors", "n_vectors"),
    [
        (GRID, "queen", 11),
        (GRID, "rook", 3),
        (ISLANDS, "queen", 8),
        (SCATTER, 0.8, 9),
        (GRID, 3, 200),
    ],
)
def test_the_moran_basis_matches_a_dense_decomposition(points, neighbors, n_vectors):
    graph = graph_of(points, neighbors)
    covariate = np.random.default_rng(0).normal(size=len(graph))
    design = np.column_stack([np.ones(len(graph)), 2e6 + 1e3 * covariate, covariate])
    pieces = np.eye(len(graph.piece_sizes))[graph.piece]
    free = null_space(np.column_stack([pieces, covariate]).T)
    values, vectors = np.linalg.eigh(free.T @ graph.adjacency.toarray() @ free)
    expected = (free @ vectors[:, values > 1e-8])[:, -n_vectors:]
    found = moran_basis(graph, design, n_vectors)
    np.testing.assert_allclose(found @ found.T, expected @ expected.T, atol=1e-7)


@pytest.mark.parametrize(
    ("points", "neighbors", "most"), [(GRID, "queen", 4), (GRID, "rook", 2), (SCATTER, 5, 8)]
)
def test_no_colour_class_holds_two_neighbours(points, neighbors, most):
    graph = graph_of(points, neighbors)
    classes = graph.colour_classes()
    assert len(classes) <= most
    assert sorted(np.concatenate(classes)) == list(range(len(graph)))
    assert all(graph.adjacency[cells][:, cells].nnz == 0 for cells in classes)


@pytest.mark.parametrize("kind", ["rsr", "icar"])
def test_the_prior_of_a_field_is_the_icar_on_its_span(kind):
    graph = graph_of(ISLANDS)
    field = make_field(kind, graph, np.arange(len(graph)))
    basis = as_matrix(field.at_sites, field.size)
    covariance = basis @ np.linalg.inv(as_matrix(field.precision_times, field.size)) @ basis.T
    span = basis @ np.linalg.pinv(basis, rcond=1e-10)
    expected = np.linalg.pinv(span @ graph.laplacian.toarray() @ span, rcond=1e-10)
    np.testing.assert_allclose(covariance, expected, atol=1e-9)


@pytest.mark.parametrize("kind", ["rsr", "icar"])
def test_the_bordered_root_inverts_the_joint_precision(kind):
    rng, graph = np.random.default_rng(0), graph_of(ISLANDS)
    cells = rng.integers(73, size=50)  # Some cells twice, and none in the last piece.
    field, weights = make_field(kind, graph, cells), rng.uniform(size=50)
    design = rng.normal(size=(50, 3))
    border = weights[:, None] * design
    root = BorderedRoot(field, weights, border, border.T @ design + np.eye(3))
    joint = np.hstack([design, as_matrix(field.at_sites, field.size)])
    precision = (joint.T * weights) @ joint
    precision[:3, :3] += np.eye(3)
    precision[3:, 3:] += as_matrix(field.precision_times, field.size)
    factor = as_matrix(root.stretch, len(precision))
    np.testing.assert_allclose(factor @ factor.T, np.linalg.inv(precision), atol=1e-7)
    np.testing.assert_allclose(as_matrix(root.pull, len(precision)), factor.T, atol=1e-8)


def make_posterior(kind, link):
    rng, graph = np.random.default_rng(0), graph_of(ISLANDS)
    visits = Visits(rng.integers(1, 4, size=40))
    problem = SingleProblem.of(
        np.column_stack([np.ones(40), rng.normal(size=40)]),
        np.column_stack([np.ones(visits.edges[-1]), rng.normal(size=visits.edges[-1])]),
        Histories.of(visits, rng.random(visits.edges[-1]) < 0.3),
        rng.uniform(0.5, 2, size=40),
        LINKS[link],
    )
    plain = Posterior.of(problem, NormalPrior(np.full(4, 0.2), np.eye(4)))
    posterior = FieldPosterior(plain, make_field(kind, graph, rng.integers(75, size=40)), 2.0, 0.7)
    return posterior, 0.4 * rng.normal(size=5 + posterior.field.size)


@pytest.mark.parametrize(("kind", "link"), [("rsr", "logit"), ("icar", "cloglog")])
def test_the_gradient_matches_finite_differences(kind, link):
    posterior, position = make_posterior(kind, link)
    target = posterior.log_density_and_gradient
    steps = 1e-6 * np.eye(len(position))
    slopes = [(target(position + h)[0] - target(position - h)[0]) / 2e-6 for h in steps]
    np.testing.assert_allclose(target(position)[1], slopes, atol=1e-6)


@pytest.mark.parametrize("kind", ["rsr", "icar"])
def test_a_new_precision_needs_no_new_likelihood(kind):
    posterior, position = make_posterior(kind, "logit")
    point = Point(position, *posterior.log_density_and_gradient(position))
    moved = posterior.rescaled(
        point, posterior.redraw_precision(position, np.random.default_rng(0))
    )
    value, gradient = posterior.log_density_and_gradient(moved.position)
    assert abs(value - point.log_density) > 0.1
    np.testing.assert_allclose(np.append(*moved[1:]), np.append(value, gradient), atol=1e-10)


def test_the_information_is_the_variance_of_the_score_over_all_histories():
    posterior, position = make_posterior("rsr", "probit")
    problem, field = posterior.plain.problem, posterior.field
    place = np.arange(len(problem.detection)) - problem.visits.spread(problem.visits.edges[:-1])
    expected = np.zeros((len(position),) * 2)
    for pattern in range(8):
        each = problem.with_values((pattern >> place) % 2 == 1)

        def by_site(at, each=each):
            occupancy, detection = each.predictors(at[:4])
            occupancy += np.exp(at[4]) * field.at_sites(at[5:])
            return site_log_likelihood(each.histories, each.link, occupancy, detection)

        steps = 1e-6 * np.eye(len(position))
        scores = np.array([(by_site(position + h) - by_site(position - h)) / 2e-6 for h in steps])
        chance = np.exp(by_site(position)) * (pattern < 2**problem.visits.counts)
        expected += (scores * chance * problem.weights) @ scores.T
    weights, border, corner = posterior.information(position)
    corner[:4, :4] -= posterior.plain.prior.precision
    np.testing.assert_allclose(corner[:4], expected[:4, :5], atol=1e-6)
    np.testing.assert_allclose(field.basis.T @ border, expected[5:, :5], atol=1e-6)
    np.testing.assert_allclose((field.basis.T * weights) @ field.basis, expected[5:, 5:], atol=1e-6)
