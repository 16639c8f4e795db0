import itertools

import numpy as np
import pytest
from scipy import sparse, stats
from scipy.special import log_expit, softmax

from occusk._encoding.neighbors import learn_cells
from occusk._numerics.mcmc.diagnostics import diagnose
from occusk._numerics.mcmc.posterior import NormalPrior
from occusk._numerics.spatial.autologistic import Regression, StateSweep
from occusk._numerics.spatial.graph import Graph


@pytest.mark.parametrize(("neighbors", "known"), [("queen", {}), ("rook", {0: 1, 5: 0})])
def test_the_sweep_matches_exact_enumeration_on_three_by_three(neighbors, known):
    rng, n_copies, coefficient = np.random.default_rng(0), 15_000, 0.6
    points = np.indices((3, 3)).reshape(2, -1).T.astype(float)
    adjacency = learn_cells(points, neighbors, np.ones(9, dtype=bool))[0].graph.adjacency
    logit = rng.normal(-1.2, 0.5, size=9)
    maps = np.array(list(itertools.product([0, 1], repeat=9)))
    energy = maps @ logit + coefficient * np.vecdot(maps @ adjacency.toarray(), maps) / 2
    start, uncertain_sites = np.zeros(9), np.ones(9, dtype=bool)
    for cell, state in known.items():
        energy[maps[:, cell] != state] = -np.inf
        start[cell], uncertain_sites[cell] = state, False
    exact = softmax(energy)

    # Copies of the lattice are pieces of one graph, and so give independent draws.
    graph = Graph(sparse.kron(sparse.eye_array(n_copies), adjacency, format="csr"))
    graph.adjacency.eliminate_zeros()
    sweep = StateSweep(graph, np.tile(uncertain_sites, n_copies))
    states, chances = np.tile(start, n_copies), np.tile(start, n_copies)
    for _ in range(25):
        sweep(np.tile(logit, n_copies), coefficient, states, chances, states, rng)

    codes = states.reshape(-1, 9).astype(int) @ 2 ** np.arange(8, -1, -1)
    counts = np.bincount(codes, minlength=512)
    assert not counts[exact == 0].any()
    assert stats.chisquare(counts[exact > 0], n_copies * exact[exact > 0]).pvalue > 0.01
    np.testing.assert_allclose(chances.reshape(-1, 9).mean(axis=0), exact @ maps, atol=0.004)


@pytest.mark.parametrize(
    ("slope", "shape"),
    [(0.7, 2.0), (50.0, 2.0), (-0.3, 1.0)],
    ids=["plain", "separated", "negative"],
)
def test_the_coefficients_match_quadrature(slope, shape):
    rng = np.random.default_rng(0)
    design = np.column_stack([np.ones(60), rng.integers(9, size=60)])
    sign = np.sign(slope * (design[:, 1] - 3.5) + rng.logistic(size=60))
    grid = np.dstack(np.meshgrid(np.linspace(-50, 4, 400), (np.arange(300) + 0.5) ** 2 / 6e3))
    grid = grid.reshape(-1, 2)
    density = sum(log_expit(s * (grid @ row)) for row, s in zip(design, sign, strict=True))
    density += stats.norm.logpdf(grid[:, 0], 0, 10) + stats.gamma.logpdf(
        grid[:, 1], shape, scale=1.5
    )
    exact = softmax(density + 0.5 * np.log(grid[:, 1])) @ grid

    regression = Regression(NormalPrior(np.zeros(1), np.eye(1) / 100), (shape, 1 / 1.5))
    draws = np.array([regression.update((design, sign, 0 * sign), rng) for _ in range(2000)])
    found = diagnose(draws[None])
    assert (found.ess_bulk > 400).all()
    assert (np.abs(draws.mean(axis=0) - exact) < 4 * found.mcse).all()
