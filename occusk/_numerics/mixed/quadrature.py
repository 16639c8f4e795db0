"""Adaptive Gauss–Hermite quadrature over the effects of groups, where Laplace's method is poor.

The nodes are in standard units, in which a group's effects are a priori standard normal. `root`
maps them to actual effects. `predictor` holds the linear predictor of every row without this term,
and `parameters` holds the parameters of all the terms. A place is an index into `model.terms`.
"""

from itertools import product
from typing import Any

import numpy as np
from scipy import sparse, special

from occusk._numerics.mixed.terms import BetweenSpecies, Mixed, NormalTerm
from occusk._typing import FloatArray, IntArray

#: By the number of effects per group: the number of nodes along each axis, and a factor on their
#: spacing. Many nodes still cover the tails when closer together, and resolve a steep likelihood
#: better.
_NODES = {1: (31, 0.7), 2: (13, 1.0)}
#: With many groups the sds are well determined, so a smaller rule stays accurate as they vary.
_MANY_GROUPS, _FEWER_NODES = 200, (5, 7, 9, 13, 19)
#: The accepted norm of the groups' errors in log-likelihood. Their sum may be ten times as large.
_TOLERANCE = 0.005


def group_of_each_site(model: Mixed, term: NormalTerm) -> IntArray | None:
    """Return the group of each site, or None if any site is in more than one.

    A site that the term does not affect is put in the first group.
    """
    entries = model.matrix[:, term.indices.ravel()].tocoo()
    sites, groups = model.site_of_row[entries.row], entries.col // term.n_sds
    found = np.zeros(model.problem.n_sites, dtype=np.intp)
    found[sites] = groups
    return found if (found[sites] == groups).all() else None


def allowing_quadrature(model: Mixed) -> list[int]:
    """Return the places of the terms that allow quadrature, those with the most groups first."""
    places = [
        place
        for place, term in enumerate(model.terms)
        if term.has_independent_groups
        and term.n_sds in _NODES
        and not isinstance(term, BetweenSpecies)
        and group_of_each_site(model, term) is not None
    ]
    return sorted(places, key=lambda place: -len(model.terms[place].indices))


class Quadrature:
    """The likelihood of each group with one term integrated out."""

    def __init__(self, model: Mixed, place: int) -> None:
        self.model, self.place, self.term = model, place, model.terms[place]
        groups = group_of_each_site(model, self.term)
        assert groups is not None
        n_groups, size = self.term.indices.shape
        self.columns = model.matrix[:, self.term.indices.ravel()]
        self.members = sparse.csr_array((np.ones(len(groups)), (groups, np.arange(len(groups)))))
        self.members.resize(n_groups, len(groups))
        self.group_of_row = groups[model.site_of_row]
        self._place_nodes(np.zeros((n_groups, size)), np.tile(np.eye(size), (n_groups, 1, 1)))

    def _place_nodes(self, centres: FloatArray, roots: FloatArray, rule: Any = None) -> None:
        """Place a rule, (n_nodes, spread), at these means and covariance roots."""
        size = centres.shape[1]
        n_nodes, spread = rule or (_NODES[size][0], 1.0)
        points, weights = np.polynomial.hermite_e.hermegauss(n_nodes)
        points = np.array(list(product(points, repeat=size)))
        log_weights = np.log(list(product(weights / weights.sum(), repeat=size))).sum(axis=1)
        log_weights += (points**2).sum(axis=1) / 2
        #: (n_nodes, n_groups, n_effects), in standard units.
        self.nodes = centres + np.einsum("gij,kj->kgi", spread * roots, points)
        volume = np.log(spread * np.diagonal(roots, axis1=1, axis2=2)).sum(axis=1)
        self.log_weights = log_weights[:, None] + volume - (self.nodes**2).sum(axis=2) / 2
        self._shifts: dict[bytes, FloatArray] = {}

    @property
    def is_reduced(self) -> bool:
        """Whether the rule has fewer nodes than the full one."""
        return bool(len(self.nodes) < _NODES[self.term.n_sds][0] ** self.term.n_sds)

    def root(self, parameters: FloatArray) -> FloatArray:
        return np.asarray(self.term.roots(parameters[self.model.parameters[self.place]])[0])

    def by_site(self, predictor: FloatArray, parameters: FloatArray) -> tuple[Any, FloatArray]:
        """Return each site's log-likelihood and each row's slope, at each node."""
        root = self.root(parameters)
        if (key := root.tobytes()) not in self._shifts:
            effects = (self.nodes @ root.T).reshape(len(self.nodes), -1)
            self._shifts = {key: np.ascontiguousarray((self.columns @ effects.T).T)}
        return self.model.slopes(self._shifts[key] + predictor)

    def sum_by_group(self, values: FloatArray) -> FloatArray:
        """Sum (n_nodes, n_rows) to (n_nodes, n_groups)."""
        return np.array(
            [np.bincount(self.group_of_row, row, len(self.term.indices)) for row in values]
        )

    def at_nodes(self, predictor: FloatArray, parameters: FloatArray) -> tuple[Any, Any, Any]:
        """Return each group's log-likelihood, and each node's posterior weights and slopes."""
        by_site, slopes = self.by_site(predictor, parameters)
        terms = (self.members @ by_site.T).T + self.log_weights
        total = special.logsumexp(terms, axis=0)
        return total, np.exp(terms - total), slopes

    def by_group(self, predictor: FloatArray, parameters: FloatArray) -> tuple[Any, FloatArray]:
        """Return each group's log-likelihood, and its derivative in each row's predictor."""
        total, shares, slopes = self.at_nodes(predictor, parameters)
        return total, np.einsum("kr,kr->r", shares.take(self.group_of_row, axis=1), slopes)

    def moments(
        self, predictor: FloatArray, parameters: FloatArray
    ) -> tuple[FloatArray, FloatArray]:
        """Return each group's posterior mean, and a root of its covariance, in standard units."""
        shares = self.at_nodes(predictor, parameters)[1]
        mean = np.einsum("kg,kgi->gi", shares, self.nodes)
        covariance = np.einsum("kg,kgi,kgj->gij", shares, self.nodes - mean, self.nodes - mean)
        return mean, np.linalg.cholesky(covariance + 1e-3 * np.eye(mean.shape[1]))

    def sensitivities(self, predictor: FloatArray, parameters: FloatArray) -> Any:
        """Return the sparse Jacobian of all the effects' means in the predictors.

        Only this term's rows are filled. Each entry is the covariance of an effect and a slope.
        """
        _, shares, slopes = self.at_nodes(predictor, parameters)
        effects = self.nodes @ self.root(parameters).T
        weighted = shares[..., None] * (effects - np.einsum("kg,kgi->gi", shares, effects))
        values = np.einsum("kri,kr->ri", weighted[:, self.group_of_row], slopes)
        places = self.term.indices[self.group_of_row].ravel(), np.indices(values.shape)[0].ravel()
        return sparse.csr_array((values.ravel(), places), self.model.matrix.shape[::-1])

    def adapt(self, predictor: FloatArray, parameters: FloatArray) -> None:
        """Centre and scale each group's nodes to match its posterior.

        Beside other terms each node costs more. With many groups, the smallest rule that agrees
        with the full one is then used.
        """
        for _ in range(3):
            mean, roots = self.moments(predictor, parameters)
            self._place_nodes(mean, roots, full := _NODES[self.term.n_sds])
        if len(self.model.terms) == 1 or len(mean) < _MANY_GROUPS or self.model.fields:
            return
        exact = self.at_nodes(predictor, parameters)[0]
        for n_nodes in (n for n in _FEWER_NODES if n < full[0]):
            self._place_nodes(mean, roots, (n_nodes, 1.0))
            errors = self.at_nodes(predictor, parameters)[0] - exact
            if max(np.linalg.norm(errors), abs(errors.sum()) / 10) < _TOLERANCE:
                return
        self._place_nodes(mean, roots, full)
