"""Choose the scale on which a prior or penalty acts, and warn if that decides the answer.

The standard scale is that of centred and scaled design columns. A scale is held as the matrix that
converts coefficients on it back to the original units.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from occusk._arguments import check_flag, listing
from occusk._encoding.design import Design
from occusk._encoding.encoder import Encoded
from occusk._estimation.diagnosis import term_names
from occusk._numerics.core.problem import Problem
from occusk._numerics.core.stacks import block_diag
from occusk._numerics.optimize.penalties import Penalty
from occusk._numerics.optimize.scaling import Scaled
from occusk._numerics.optimize.search import search
from occusk._numerics.optimize.standardization import (
    Refit,
    is_indicator,
    offset_origin,
    on_scale,
    refit_on_scale,
    standard_scale,
)
from occusk._runtime import warn
from occusk._typing import BoolArray, FloatArray, IntArray
from occusk.exceptions import DataWarning

#: Maps a distance of the columns from standard to the largest shift of an interval's limit, in
#: standard errors, that passes without a warning. A shift of 0.5 costs a 95% interval three points
#: of coverage. Smaller shifts can arise by chance with standard covariates, but if the units are
#: off tenfold, any clear shift is due to them.
_TOLERATED_SHIFT = {0.0: 0.5, np.log(2): 0.25, np.log(10): 0.1}
#: Two sds of the default prior. The log of a rate beyond this is taken to be due to its units.
_USUAL_LOG_RATE = 3.3
_RESCALE_RECORDS = (
    "Give the records, or an offset, in units that make the fitted rate near one, or give that "
    "intercept a prior of its own."
)


def _record_origin(encoded: Encoded) -> FloatArray:
    """Return the intercepts at which an observation model's rates start, where they are unusual.

    A rate or a mean has the units of the records, as when waiting times are in seconds.
    """
    problem = encoded.problem
    origin = np.zeros(problem.n_coefficients)
    if encoded.encoder.structure.chain.density is None:
        return origin
    scaled = Scaled.of(problem)
    start = scaled.problem.predictors(scaled.problem.starts(1)[0, 0])
    for k, design in enumerate(encoded.encoder.designs.values()):
        is_rate = k >= problem.n_hidden and problem.links[k].name == "log"
        if is_rate and design.formula.intercept and abs(start[k].mean()) > _USUAL_LOG_RATE:
            origin[problem.slices[k].start] = start[k].mean()
    return origin


def margins(design: Design) -> dict[int, list[int]]:
    """Map each column of a product or transform to those of earlier terms in its variables."""
    terms = design.term_columns
    compound = [len(term) > 1 or not term[0].is_column for term in design.formula.terms]
    return {
        column: [i for others, earlier in terms[:place] if others <= variables for i in earlier]
        for place, (variables, columns) in enumerate(terms[: len(compound)])
        if compound[place]
        for column in columns
    }


@dataclass(frozen=True, eq=False)
class Scale:
    """A survey on the scale of its fit: the formulas' own units, or standardised columns."""

    encoded: Encoded
    standardize: bool

    def __post_init__(self) -> None:
        check_flag("standardize", self.standardize)

    def _standard(self, kept: BoolArray | None = None) -> FloatArray:
        """Return the matrix of the standard scale.

        With `kept`, return the reference scale for `check`, on which the marked columns stay as
        they are.
        """
        encoder, problem = self.encoded.encoder, self.encoded.problem
        blocks = []
        parts = encoder.processes, problem.designs, problem.by_row(problem.weights)
        for process, design, weights in zip(*parts, strict=True):
            if kept is None:
                blocks.append(standard_scale(design, weights))
                continue
            own = kept[encoder.positions(process)].copy()
            if not self.standardize:  # A factor's level has no units to be wrong.
                own |= [is_indicator(column) and not column.all() for column in design.T]
            blocks.append(standard_scale(design, weights, own, margins(encoder.designs[process])))
        return block_diag(*blocks)

    @cached_property
    def to_original(self) -> FloatArray:
        """The matrix that takes the fit's coefficients to the units of the formulas."""
        return self._standard() if self.standardize else np.eye(self.encoded.problem.n_coefficients)

    @cached_property
    def problem(self) -> Problem:
        problem = self.encoded.problem
        return on_scale(problem, self.to_original) if self.standardize else problem

    @cached_property
    def origin(self) -> FloatArray:
        """What is added to the centre of a prior or penalty, to cancel the mean of any offset."""
        return offset_origin(self.encoded.problem) * self.standardize

    def original(self, coefficients: FloatArray) -> FloatArray:
        return coefficients @ self.to_original.T

    def check(
        self,
        penalty: Penalty,
        cause: str,
        *,
        chosen: BoolArray | None = None,
        perfect_detection: bool = False,
        mode: FloatArray | None = None,
    ) -> None:
        """Warn if this "prior" or "penalty" would give another answer on a standard scale.

        `chosen` marks the terms whose prior was given by name. A `mode` spares the search for it.
        """

        def refit(scale: FloatArray, origin: FloatArray) -> tuple[FloatArray, Refit]:
            problem, own = self.problem, penalty
            if perfect_detection:
                problem, own = _with_certain_detection(problem, penalty)
            top = search(Scaled.of(problem), "auto", own).coefficients[0] if mode is None else mode
            return top, refit_on_scale(problem, top, own, scale, origin, is_prior=cause == "prior")

        self.check_with(refit, cause, chosen)

    def check_with(
        self,
        refit: Callable[[FloatArray, FloatArray], tuple[FloatArray, Refit]],
        cause: str,
        chosen: BoolArray | None = None,
    ) -> None:
        """Warn as `check` does, with a custom `refit`.

        `refit` takes a scale and an origin. It returns the present coefficients, and the fit on
        that scale.
        """
        size = self.problem.n_coefficients
        # A prior given by name was chosen on the scale of the fit, so that term stays there.
        as_given = chosen is not None and not self.standardize
        reference = self._standard(chosen if as_given else np.zeros(size, dtype=bool))
        change = np.asarray(np.linalg.solve(self.to_original, reference), dtype=float)
        # How far each column is from standard: the logarithm of its sd, and its mean in sds.
        across = np.abs(change - np.diag(change.diagonal()))
        distance = np.abs(np.log(change.diagonal())) + across.max(axis=0)
        origin = offset_origin(self.encoded.problem) - self.origin
        origin += (of_records := _record_origin(self.encoded))
        origin *= ~chosen if chosen is not None else 1
        distance += np.log1p(np.abs(origin))
        if distance.max() < 1e-6 or not self.problem.histories.detected.any():
            return
        own, other = refit(change, origin)
        shift = other.shift.max()
        if any(shift > most and distance.max() > far for far, most in _TOLERATED_SHIFT.items()):
            names, (old, new) = (
                term_names(self.encoded),
                self.original(np.array([own, other.coefficients])),
            )
            odd = np.flatnonzero(distance >= min(np.log(2), distance.max()))
            what = "an offset" if origin[odd].all() else "a covariate"
            remedy = self._remedy(across, odd, origin)
            if (origin * of_records).any():
                what, remedy = "the records", _RESCALE_RECORDS
            moved = [j for j in odd if f"{new[j]:.3g}" != f"{old[j]:.3g}"] or [other.shift.argmax()]
            found = [f"{names[j]} would be {new[j]:.3g}, not {old[j]:.3g}" for j in moved]
            warn(
                f"Under a {cause} the scale of {what} matters. On a standard scale the answer "
                f"would move by about {shift:.1f} standard errors: {listing(found, 3)}. " + remedy,
                DataWarning,
                changes=found,
            )

    def _remedy(self, across: FloatArray, odd: IntArray, origin: FloatArray) -> str:
        """Return the warning's advice.

        `odd` indexes the columns that are far from standard. `across` holds how much of every other
        column is subtracted from each one to standardise it.
        """
        encoder, rounding = self.encoded.encoder, 1e-9 * self.standardize
        for process, design in encoder.designs.items():
            own = encoder.positions(process)
            for column, earlier in margins(design).items():
                if (across[own, own][earlier, column] > rounding).any():
                    return (
                        "Centre the covariates inside products and powers, as in scale(x) * "
                        "scale(z) or scale(x) + I(scale(x)^2)."
                    )
        if origin[odd].any():
            return "Pass standardize=True, or give the offset in units that make it near zero."
        if all("scale(" in encoder.terms[j][1] for j in odd):
            return "Pass standardize=True, which scales each column as it enters the model."
        return "Pass standardize=True, or write scale(x) in the formula."


def _with_certain_detection(problem: Problem, penalty: Penalty) -> tuple[Problem, Penalty]:
    """Return the regression of "ever detected", for a model whose detection is an intercept."""
    assert penalty.precision is not None
    precision = penalty.precision.copy()
    center = np.zeros(precision.shape[:2]) if penalty.center is None else penalty.center.copy()
    precision[:, -1, -1], center[:, -1] = 1.0, 30.0
    seen = problem.visits.spread(problem.histories.detected)
    return problem.with_values(seen), Penalty(precision, None, center)
