"""Sharing a sample among strata (Leecaster 1999, section 6.3.4).

The rules with a closed form are rounded by a divisor method. Limits on variance, detections or cost
make an integer programme. Variance is convex in each stratum's sample size and detections concave,
so chords between neighbouring sizes bound them, and are added until they are tight at the answer.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from occusk._arguments import check_choice
from occusk._typing import FloatArray, IntArray
from occusk.planning._designs import FixedSizeDesign
from occusk.planning._map import as_numbers

#: The optimising rules, with flags for the terms in each objective: (variance, detections, cost).
_GOALS = {
    "neyman": (1, 0, 0),
    "detection": (0, 1, 0),
    "cost": (0, 0, 1),
    "variance-detection": (1, 1, 0),
    "variance-cost": (1, 0, 1),
    "variance-detection-cost": (1, 1, 1),
}
RULES = ("proportional", "auxiliary", *_GOALS)
_LIMIT_NAMES = ("max_variance", "min_detections", "max_cost")
#: Detections are negated, so that all three quantities are convex and better when low.
_SIGNS = np.array([1.0, -1.0, 1.0])
_TOLERANCE = 1e-9
#: Proving the last digits optimal is a knapsack problem, which can take hours and gains nothing.
_GAP = 1e-4
_MAX_NODES = 500


@dataclass(frozen=True)
class Limits:
    max_variance: float | None = None
    min_detections: float | None = None
    max_cost: float | None = None

    def ceilings(self) -> FloatArray:
        """Return upper bounds on variance, negated detections and cost; inf where not given."""
        given = np.array([self.max_variance, self.min_detections, self.max_cost], dtype=float)
        return np.where(np.isnan(given), np.inf, given * _SIGNS)


class Allocator:
    """Allocates `n` sites among strata, with at least two in each that has two or more."""

    def __init__(
        self,
        designs: Sequence[FixedSizeDesign],
        probabilities: Sequence[FloatArray],
        cost: FloatArray,
        n: int,
        census_last: bool,
    ) -> None:
        self.designs, self.probabilities, self.cost, self.n = designs, probabilities, cost, n
        pairs = list(zip(designs, probabilities, strict=True))
        self.unit_variance = np.array([design.unit_variance(values) for design, values in pairs])
        self.hit_rate = np.array([design.hit_rate(values) for design, values in pairs])
        self.n_sites = np.array([design.n_sites for design in designs])
        self.fewest = np.minimum(self.n_sites, 2)
        if census_last:
            self.fewest[-1] = self.n_sites[-1]
        if self.fewest.sum() > n:
            raise ValueError(
                f"n={n} is too few for {len(designs)} strata: a variance needs two sites in each "
                f"stratum that is not visited in full, {self.fewest.sum()} in all. Raise n, or use "
                "fewer strata."
            )
        self.most = np.minimum(self.n_sites, self.fewest + n - self.fewest.sum())
        self._known: dict[tuple[int, int], FloatArray] = {}
        self._chords: set[tuple[int, int]] = set()

    def allocate(self, rule: str | ArrayLike, limits: Limits) -> IntArray:
        ceilings = limits.ceilings()
        if isinstance(rule, str):
            check_choice("allocation", rule, RULES)
            sizes = self._apportion(rule)
        else:
            sizes = self._check_sizes(rule)
        goal = _GOALS.get(rule) if isinstance(rule, str) else None
        closed_form = goal is None or (goal[0] == 1 and sum(goal) < 3)
        if closed_form and self._meets(sizes, ceilings):
            return sizes
        if goal is None:
            raise ValueError(
                f"This allocation is fixed and does not meet {_describe(ceilings)}: it has "
                "variance {:,.6g}, {:,.6g} detections and cost {:,.6g}. ".format(
                    *self._totals(sizes) * _SIGNS
                )
                + 'Use one with a goal, such as allocation="neyman", which works within limits.'
            )
        return self._optimise(np.array(goal, dtype=float), sizes, ceilings)

    def _shares(self, rule: str) -> FloatArray:
        if rule == "proportional":
            return self.n_sites.astype(float)
        if rule == "auxiliary":
            return np.array([values.sum() for values in self.probabilities])
        price = {
            "variance-detection": np.maximum(1 - self.hit_rate, 1e-12),
            "variance-cost": self.cost,
        }.get(rule, 1.0)
        return np.asarray(np.sqrt(np.maximum(self.unit_variance, 0) / price))

    def _apportion(self, rule: str) -> IntArray:
        """Give each further site to the stratum where share² / size falls most."""
        shares = self._shares(rule)
        # Strata of no share, as when their probabilities are all 0 or 1, fill last and by size.
        shares = shares + 1e-12 * (shares.max() or 1) * self.n_sites / self.n_sites.sum()
        held = [np.arange(a, b) for a, b in zip(self.fewest, self.most, strict=True)]
        # Uneven groups move the variance of RHC away from 1/size, most of all in a dense sample.
        falls = [
            design.factor(k) - design.factor(k + 1) if rule == "neyman" else 1 / (k * (k + 1.0))
            for design, k in zip(self.designs, held, strict=True)
        ]
        stratum = np.repeat(np.arange(shares.size), self.most - self.fewest)
        gain = shares[stratum] ** 2 * np.hstack(falls)
        chosen = np.argsort(-gain, kind="stable")[: self.n - self.fewest.sum()]
        return np.asarray(self.fewest + np.bincount(stratum[chosen], minlength=shares.size))

    def _check_sizes(self, given: ArrayLike) -> IntArray:
        sizes = as_numbers("allocation", given)
        if not (
            sizes.shape == self.fewest.shape
            and sizes.sum() == self.n
            and np.all((sizes == sizes.round()) & (sizes >= self.fewest) & (sizes <= self.n_sites))
        ):
            raise ValueError(
                f"allocation must be {self.fewest.size} whole numbers that sum to n={self.n}, from "
                f"the least likely stratum up: at least {self.fewest.tolist()} and at most "
                f"{self.n_sites.tolist()}."
            )
        return sizes.astype(np.intp)

    def _outcome(self, stratum: int, size: int) -> FloatArray:
        """Return a stratum's variance, negated detections and cost."""
        if (stratum, size) not in self._known:
            design = self.designs[stratum]
            self._known[stratum, size] = _SIGNS * [
                self.unit_variance[stratum] * float(design.factor(size)),
                design.detections(size, self.probabilities[stratum]),
                self.cost[stratum] * size,
            ]
        return self._known[stratum, size]

    def _totals(self, sizes: IntArray) -> FloatArray:
        return np.asarray(sum(self._outcome(*pair) for pair in enumerate(sizes.tolist())))

    def _meets(self, sizes: IntArray, ceilings: FloatArray) -> bool:
        if np.isinf(ceilings).all():
            return True
        return bool(np.all(self._totals(sizes) <= ceilings + _TOLERANCE * np.abs(ceilings)))

    def _optimise(self, goal: FloatArray, start: IntArray, ceilings: FloatArray) -> IntArray:
        """Minimise one quantity, or a product of them by repeatedly linearising its log."""
        # A product takes the variance without its finite-population term, as the closed forms do,
        # and the number of empty sites visited in place of the detections.
        sampled = self.fewest < self.n_sites
        shift = np.array([(self.unit_variance / self.n_sites) @ sampled, self.n, 0])
        best, lowest = start, np.inf
        while True:
            weights = goal / np.maximum(self._totals(best) + shift, 1e-12)
            sizes = self._solve(weights, best, ceilings)
            if sizes is None:
                raise ValueError(self._explain(start, ceilings))
            value = float(np.prod((self._totals(sizes) + shift) ** goal))
            if goal.sum() == 1:
                return sizes
            if value >= lowest:
                return best
            best, lowest = sizes, value

    def _solve(self, weights: FloatArray, start: IntArray, ceilings: FloatArray) -> IntArray | None:
        """Minimise a weighted sum of the three quantities; None if the limits cannot be met."""
        from scipy.optimize import Bounds, LinearConstraint, milp

        # The unknowns are the sizes, then each quantity in each stratum. The solver's tolerances
        # are absolute, so the quantities are brought to about 1e4.
        count = len(self.designs)
        scale = 1e4 / np.maximum(np.abs(self._totals(start)), 1e-3)
        objective = np.repeat([0, *(weights / scale / (weights / scale).max())], count)
        sums = LinearConstraint(
            np.repeat(np.eye(4), count, axis=1),
            [self.n, *[-np.inf] * 3],
            [self.n, *(ceilings * scale)],
        )
        free = np.full(3 * count, np.inf)
        self._add_chords(start)
        # Fractional sizes are quick to solve for, and put the chords where they will be needed.
        whole = False
        while True:
            rows, floors = self._chord_rows(scale)
            result = milp(
                objective,
                integrality=np.arange(4 * count) < count * whole,
                bounds=Bounds(np.r_[self.fewest, -free], np.r_[self.most, free]),
                constraints=[sums, LinearConstraint(rows, floors)],
                options={"mip_rel_gap": _GAP, "node_limit": _MAX_NODES},
            )
            if result.status == 2:
                return None
            if result.x is None:
                raise ValueError(
                    f"No whole allocation was found that meets {_describe(ceilings)}. Relax a "
                    "limit a little, or use fewer strata."
                )
            sizes: IntArray = result.x[:count].round().astype(np.intp)
            learned = self._add_chords(sizes)
            if whole:
                understated = objective[count::count] @ (scale * self._totals(sizes)) - result.fun
                close = understated <= _GAP * abs(result.fun) and self._meets(sizes, ceilings)
                if close or not learned:
                    return sizes
            whole = whole or not learned

    def _add_chords(self, sizes: IntArray) -> bool:
        """Add chords around each stratum's sample size, and return whether any was new."""
        before = len(self._chords)
        for stratum, size in enumerate(sizes.tolist()):
            first, last = max(size - 3, self.fewest[stratum]), min(size + 2, self.most[stratum])
            self._chords |= {(stratum, near) for near in range(first, last + 1)}
        return len(self._chords) > before

    def _chord_rows(self, scale: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Return the chords as linear constraints: a matrix and its lower bounds."""
        count = len(self.designs)
        rows, floors = np.zeros((len(self._chords), 3, 4 * count)), []
        for row, (stratum, size) in zip(rows, sorted(self._chords), strict=True):
            left = max(min(size, int(self.most[stratum]) - 1), int(self.fewest[stratum]))
            here = scale * self._outcome(stratum, left)
            slope = scale * self._outcome(stratum, min(left + 1, int(self.most[stratum]))) - here
            row[:, stratum] = -slope
            row[np.arange(3), count * np.arange(1, 4) + stratum] = 1
            floors.append(here - slope * left)
        return rows.reshape(-1, 4 * count), np.concatenate(floors)

    def _explain(self, start: IntArray, ceilings: FloatArray) -> str:
        """Return the error message for infeasible limits, with the best attainable values."""
        given = np.flatnonzero(np.isfinite(ceilings)).tolist()
        none = np.full(3, np.inf)

        def best(quantity: int, within: FloatArray) -> float:
            sizes = self._solve(np.eye(3)[quantity], start, within)
            return np.inf if sizes is None else float(self._totals(sizes)[quantity])

        reach = {quantity: best(quantity, none) for quantity in given}
        failing = [quantity for quantity in given if reach[quantity] > ceilings[quantity]]
        if failing:
            named, how = np.where(np.isin(np.arange(3), failing), ceilings, np.inf), "At best"
        else:
            reach = {q: best(q, np.where(np.arange(3) == q, np.inf, ceilings)) for q in given}
            failing = [quantity for quantity in given if np.isfinite(reach[quantity])]
            named, how = ceilings, "Each can be met alone. Keeping the rest, at best"
        hints = " or ".join(f"{_LIMIT_NAMES[q]}={reach[q] * _SIGNS[q]:.6g}" for q in failing)
        return (
            f"No allocation of n={self.n} sites meets {_describe(named)}. "
            + (f"{how} it reaches {hints}. " if hints else "")
            + "Relax a limit, or change n."
        )


def _describe(ceilings: FloatArray) -> str:
    limits = zip(_LIMIT_NAMES, ceilings * _SIGNS, strict=True)
    return " and ".join(f"{name}={value:g}" for name, value in limits if np.isfinite(value))
