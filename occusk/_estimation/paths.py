"""Penalised fits by the path solver, which serves wide designs and models with random terms."""

import dataclasses
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from scipy import sparse
from sklearn.exceptions import ConvergenceWarning

from occusk._arguments import listing
from occusk._encoding.design import Design
from occusk._encoding.encoder import Encoded
from occusk._estimation.diagnosis import term_names, warn_if_not_estimable
from occusk._estimation.marginal import fit_marginal
from occusk._estimation.random_terms import group_terms, refuse_confounded
from occusk._fit import PointFit
from occusk._fit.mixed import MixedFit, PenalizedMixedFit
from occusk._numerics.core.problem import Extra
from occusk._numerics.mixed.choice import choose_integration
from occusk._numerics.mixed.penalized import MixedPath
from occusk._numerics.mixed.terms import Mixed
from occusk._numerics.optimize.path import ElasticNet, Path, PathFit, Standardized
from occusk._numerics.optimize.search import Starts
from occusk._numerics.optimize.standardization import is_indicator, offset_origin
from occusk._runtime import warn
from occusk._typing import BoolArray, FloatArray
from occusk.exceptions import BoundaryWarning, DataWarning

#: With more coefficients than this, Newton's method from many starts is slower than the path.
MOST_FOR_NEWTON = 40
#: A covariate whose sd is further than this factor from one draws a warning under a raw penalty.
_TOLERATED_SD = 3.0
#: A fit is at the boundary if this share of a process's fitted values are extreme.
_BOUNDARY_SHARE = 0.5


def _without_slopes(encoded: Encoded, coefficients: FloatArray) -> Encoded:
    """Return the survey with only its intercepts and random terms, and these slopes as offsets."""
    problem, slopes = encoded.problem, coefficients.copy()
    slopes[[own.start for own in problem.slices]] = 0.0
    pairs = zip(problem.predictors(slopes), problem.added, strict=True)
    problem = problem.with_designs([design[:, :1] for design in problem.designs])
    problem = problem.with_extras([Extra(offset, extra.random) for offset, extra in pairs])
    designs = {
        process: Design(process, replace(own.formula, terms=()), own.names[:1], {}, None, ())
        for process, own in encoded.encoder.designs.items()
    }
    return replace(encoded, encoder=replace(encoded.encoder, designs=designs), problem=problem)


@dataclass(frozen=True, eq=False)
class PenaltyPath:
    """A survey, its `Path`, and the way back from the solver's coefficients to the user's."""

    encoded: Encoded
    path: Path
    scaled: Standardized
    standardize: bool

    @classmethod
    def of(
        cls, encoded: Encoded, kind: str, l1_ratio: float, slopes: BoolArray, *, standardize: bool
    ) -> Self:
        scaled = Standardized.of(encoded.problem)
        lasso = {"lasso": 1.0, "elasticnet": l1_ratio}.get(kind, 0.0)
        # A coefficient of the solver is the user's times the sd of its column.
        units = slopes * (1.0 if standardize else 1 / scaled.sds)
        origin = offset_origin(scaled.problem)
        firsts = [
            own.start for own in scaled.problem.slices if kind == "bayes" and not slopes[own.start]
        ]
        rows = np.zeros((len(firsts), len(slopes)))
        for row, first in zip(rows, firsts, strict=True):
            row[first] = 1.0
            if not standardize:
                row[:] = next(each for each in scaled.intercept_rows if each[first])
        penalty = ElasticNet(
            lasso * units, (1 - lasso) * units**2, rows, origin[firsts] * standardize
        )
        path = Path(scaled.problem, penalty, slopes, origin)
        if encoded.encoder.has_groups:
            path = _with_groups(encoded, path, scaled)
        return cls(encoded, path, scaled, standardize)

    def fit(self, alpha: float, n_starts: Starts, **fields: Any) -> tuple[PointFit, PathFit]:
        """Fit all the sites at this weight, and warn of anything amiss."""
        encoded, problem = self.encoded, self.encoded.problem
        found = self.path.best_fit(alpha, problem.weights, n_starts)
        coefficients = self.scaled.original(found.coefficients)
        fit: PointFit
        if encoded.encoder.has_groups:
            fit = _mixed_fit(encoded, coefficients, fields)
            fit.converged &= found.converged
        else:
            at = problem.predictors(coefficients)
            pairs = zip(encoded.encoder.links.items(), at, strict=True)
            extreme = [
                p for (p, link), each in pairs if link.is_extreme(each).mean() > _BOUNDARY_SHARE
            ]
            fields |= {"log_likelihood": float(problem.site_log_likelihood(at) @ problem.weights)}
            fields |= {"converged": found.converged and not extreme, "at_boundary": bool(extreme)}
            fit = PointFit.of(
                encoded, coefficients=coefficients, covariance_root=None, penalized=True, **fields
            )
            if not warn_if_not_estimable(encoded) and extreme:
                warn(
                    f"The fit is at the boundary: most fitted values of {listing(extreme)} are at "
                    "the end of their range. Use a larger alpha, or penalty='bayes', which holds "
                    "back every coefficient.",
                    BoundaryWarning,
                )
        if not (found.converged or fit.at_boundary):
            warn(
                "The solver stopped without reaching a maximum. Use a larger alpha.",
                ConvergenceWarning,
            )
        if alpha > 0 and not self.standardize:
            self._warn_of_units()
        return fit, found

    def _warn_of_units(self) -> None:
        sds, columns = (
            self.scaled.sds,
            (c for design in self.encoded.problem.designs for c in design.T),
        )
        far = np.abs(np.log(sds)) > np.log(_TOLERATED_SD)
        odd = [j for j, column in enumerate(columns) if far[j] and not is_indicator(column)]
        if odd:
            names = term_names(self.encoded)
            warn(
                "Under a penalty the scale of a covariate matters, and these are far from an sd of "
                f"1: {listing((f'{names[j]} ({sds[j]:.3g})' for j in odd), 3)}. Pass "
                "standardize=True, or scale the columns yourself.",
                DataWarning,
            )


def _with_groups(encoded: Encoded, path: Path, scaled: Standardized) -> MixedPath:
    """Return the path of the marginal likelihood, which has the random terms' parameters too."""
    if any(term.spec.field for each in encoded.encoder.extras.values() for term in each.random):
        raise ValueError("A penalised estimator takes no field. Use OccupancyMLE or OccupancyGAM.")
    if len(path.penalty.rows) or path.slopes[[own.start for own in path.problem.slices]].any():
        raise ValueError(
            "Beside random terms, every formula needs an intercept that is not penalised. That "
            "rules out penalty='bayes', and interactions between species. Use another penalty, "
            "OccupancyMLE or BayesianOccupancy."
        )
    if encoded.encoder.sampling:
        raise ValueError("Random terms cannot be fitted with sampling weights. Leave out either.")
    refuse_confounded(encoded)
    # The model without slopes shows which term needs quadrature.
    bare = _without_slopes(encoded, np.zeros(len(path.slopes)))
    pilot = Mixed(bare.problem, group_terms(bare.encoder))
    chosen = choose_integration(pilot, path.null_fit[~path.slopes], "auto", int)[0].by_quadrature
    model = Mixed(scaled.problem, group_terms(encoded.encoder), chosen)
    more = 0, model.parameters[-1].stop
    old = path.penalty
    penalty = ElasticNet(
        np.pad(old.absolute, more),
        np.pad(old.squared, more),
        np.pad(old.rows, [(0, 0), more]),
        old.centres,
    )
    return MixedPath(
        scaled.problem, penalty, np.pad(path.slopes, more), np.pad(path.origin, more), model
    )


def _mixed_fit(encoded: Encoded, coefficients: FloatArray, fields: dict[str, Any]) -> MixedFit:
    """Describe the random terms by a marginal fit with the slopes held at their estimates."""
    bare = fit_marginal(_without_slopes(encoded, coefficients), "auto", integrate=False)[0]
    firsts, size = [own.start for own in encoded.problem.slices], len(coefficients)
    coefficients = coefficients.copy()
    coefficients[firsts] = bare.coefficients
    # The roots gain a row of zeros for each slope.
    places = np.append(firsts, size + np.arange(len(bare.random_effects)))
    spread = sparse.csr_array(
        (np.ones(len(places)), (places, np.arange(len(places)))), (places[-1] + 1, len(places))
    )
    roots: dict[str, Any] = {
        name: spread @ getattr(bare, name) for name in ("shared_root", "dense_root", "sparse_root")
    }
    own: dict[str, Any] = {
        "encoder": encoded.encoder,
        "coefficients": coefficients,
        "covariance_root": None,
    }
    own |= {"penalized": True, "criteria": {}, "widened": None}
    shared = {each.name: getattr(bare, each.name) for each in dataclasses.fields(bare)}
    return PenalizedMixedFit(**shared | roots | own | fields)
