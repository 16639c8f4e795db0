"""Second and third derivatives of a likelihood in which one term is integrated by quadrature.

They are needed for the Laplace approximation of the other effects. At node k, a group's sites are
independent, with slopes s_k and a block-diagonal Hessian H_k in the predictors. With E the mean
over the nodes given the data, and d_k = s_k − E s, the group's log-likelihood L has

    ∇²L = E H + E d dᵀ
    tr(C ∇²L) = E q,   where q_k = tr(C H_k) + d_kᵀ C d_k
    ∇ tr(C ∇²L) = E [q d + ∇ tr(C H) + 2 H C d]

for a fixed covariance C of the predictors. So only the derivatives of single sites need finite
differences, and their number does not grow with the size of a group.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from occusk._numerics.mixed.integration import STEP
from occusk._numerics.mixed.quadrature import Quadrature
from occusk._numerics.mixed.slots import Slots
from occusk._typing import FloatArray

#: The step of the differences that give third derivatives.
WIDE_STEP = 3e-3


class _AtNodes(NamedTuple):
    #: (n_nodes, n_groups): each node's posterior weight.
    shares: FloatArray
    #: Each (n_nodes, n_rows): the weight of each row's group, and the slopes s.
    weights: FloatArray
    slopes: FloatArray
    #: d, by row and as (n_groups, n_slots, n_nodes).
    deviations: FloatArray
    by_slot: FloatArray


@dataclass(frozen=True, eq=False)
class Nested:
    """The quadrature rule, and the slots of the other effects within groups and within sites."""

    rule: Quadrature
    by_group: Slots
    by_site: Slots

    def _at(self, predictor: FloatArray, parameters: FloatArray) -> _AtNodes:
        _, shares, slopes = self.rule.at_nodes(predictor, parameters)
        weights = shares.take(self.rule.group_of_row, axis=1)
        deviations = slopes - np.einsum("kr,kr->r", weights, slopes)
        by_slot = (self.by_group.summing @ deviations.T).reshape(
            -1, self.by_group.width, len(shares)
        )
        return _AtNodes(shares, weights, slopes, deviations, by_slot)

    def _around(
        self, predictor: FloatArray, move: FloatArray, parameters: FloatArray
    ) -> list[FloatArray]:
        """Return the slopes at each node, at the predictors plus and minus `move`."""
        return [self.rule.by_site(predictor + sign * move, parameters)[1] for sign in (1, -1)]

    def information(self, predictor: FloatArray, parameters: FloatArray) -> Any:
        """Return −∇²L as a sparse matrix over the effects."""
        at = self._at(predictor, parameters)

        def difference(move: FloatArray) -> Any:
            change = np.subtract(*self._around(predictor, move, parameters))
            return np.einsum("kr,kr->r", at.weights, change)

        within = self.by_site.information(self.by_site.curvatures(difference, STEP))
        between = (at.by_slot * at.shares.T[:, None]) @ at.by_slot.mT
        return within - self.by_group.information(between)

    def third_order(
        self,
        predictor: FloatArray,
        parameters: FloatArray,
        directions: Sequence[FloatArray],
        covariances: FloatArray,
    ) -> tuple[FloatArray, Callable[[FloatArray], float]]:
        """Return the gradient of tr(C ∇²L) / 2, and that trace as a function of the parameters.

        `covariances` holds C for each group's slots. The outer products of `directions` add up to
        its blocks for single sites.
        """

        def forms(at: _AtNodes, moved: FloatArray) -> tuple[FloatArray, Any]:
            """Return q, (n_nodes, n_groups), and ∇ tr(C H) at each node."""
            q = np.einsum("gjk,gjk->kg", at.by_slot, covariances @ at.by_slot)
            third = np.zeros(at.slopes.shape)
            for move in directions:
                above, below = self._around(predictor, WIDE_STEP * move, moved)
                q += self.rule.sum_by_group((above - below) * (move / (2 * WIDE_STEP)))
                third += (above + below - 2 * at.slopes) / WIDE_STEP**2
            return q, third

        def trace(moved: FloatArray) -> float:
            at = self._at(predictor, moved)
            return float(np.sum(at.shares * forms(at, moved)[0]) / 2)

        at = self._at(predictor, parameters)
        q, total = forms(at, parameters)
        total += q.take(self.rule.group_of_row, axis=1) * at.deviations
        moves = (self.by_group.spreading @ (covariances @ at.by_slot).reshape(-1, len(q))).T
        step = WIDE_STEP / max(np.abs(moves).max(), 1.0)
        total += np.subtract(*self._around(predictor, step * moves, parameters)) / step
        return np.einsum("kr,kr->r", at.weights, total) / 2, trace
