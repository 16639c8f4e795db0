"""Errors and warnings about identifiability and convergence, shared by the estimators.

`found` is the result of the optimiser's search from several starting points. A change is the
transition from one season to the next.
"""

import numpy as np
import pandas as pd
from sklearn.exceptions import ConvergenceWarning

from occusk._arguments import listing
from occusk._encoding.encoder import Encoded
from occusk._encoding.seasons import SEASON
from occusk._fit import Fit
from occusk._numerics.core.stacks import is_definite
from occusk._numerics.optimize.scaling import Scaled
from occusk._numerics.optimize.search import Search
from occusk._runtime import warn
from occusk._typing import BoolArray, FloatArray
from occusk.exceptions import BoundaryWarning, DataWarning, IdentifiabilityWarning

#: A maximum within this many log-likelihood units of the best fits about as well.
_NEAR_MAXIMUM = 2.0
#: Less information than this is a standard error above 100 on the scale of the link.
_LEAST_INFORMATION = 1e-4
_USE_PENALTY = "Use a penalty, as in PenalizedOccupancy(penalty='bayes'), or fewer terms."


def term_names(encoded: Encoded) -> list[str]:
    return [f"{process} {term}" for process, term in encoded.encoder.terms]


def refuse_aliased(encoded: Encoded, scaled: Scaled) -> None:
    """Raise if some terms are combinations of others, so that no unpenalised fit is unique."""
    if not scaled.aliased:
        return
    terms = encoded.encoder.terms
    causes = []
    for position, partners in scaled.aliased.items():
        others = listing(repr(terms[partner][1]) for partner in partners)
        cause = f"is a combination of {others}" if partners else "is constant, like the 'Intercept'"
        causes.append(f"the {terms[position][0]} term {terms[position][1]!r} {cause}")
    raise ValueError(
        f"Some terms are aliased in the {len(encoded.problem.weights)} samples (sites) used: "
        f"{listing(causes)}. Remove them, or use a penalty."
    )


def warn_if_not_estimable(encoded: Encoded) -> bool:
    """Warn if there is no detection or no repeat visit, and say whether there was a warning."""
    problem, species = encoded.problem, encoded.encoder.structure.sets.get("occupancy")
    unseen = [] if species is None else species[~encoded.known_present.any(axis=0)]
    if len(unseen) or not problem.histories.detected.any():
        warn(
            f"{listing(unseen) or 'The species'} was never detected, so occupancy is not "
            "estimable: it may be absent, or present and undetectable. Do not use these estimates; "
            "survey more.",
            IdentifiabilityWarning,
        )
    elif problem.steps.counts.max() < 2:
        within = f" in a {encoded.encoder.structure.seasons.kind}" * (problem.n_steps > 1)
        hidden = (
            encoded.encoder.processes[problem.n_hidden - 1]
            if problem.n_steps > problem.n_seasons
            else "occupancy"
        )
        consequence = (
            f"the data give only the product of {hidden} and detection. Any split between them "
            "rests on the model's form alone"
        )
        if encoded.encoder.structure.chain.density is not None:
            consequence = f"{hidden} rests on the assumed distribution of the records alone"
        warn(
            f"No site has more than one visit{within}, so {consequence}. Add repeat visits, and "
            "check that y has a column for each.",
            IdentifiabilityWarning,
        )
    else:
        return False
    return True


def warn_of_seasons(encoded: Encoded) -> None:
    """Warn of terms for the changes around a season without visits, and of stacked seasons."""
    layout, structure = encoded.encoder.layout, encoded.encoder.structure
    if structure.n_seasons == 1:
        _warn_of_stacked_seasons(encoded)
        return
    changes = [p for p in structure.processes if structure.level(p) == "change"]
    by_season = [
        layout.uses_built_in(SEASON, p) and SEASON not in layout.formulas[p].only_groups
        for p in changes
    ]
    empty = structure.seasons.total(encoded.visits.any(axis=0)) == 0
    empty[1:-1] &= all(by_season)  # Two changes together still show two probabilities.
    if any(by_season) and empty.any():
        warn(
            f"No site was visited in the season {listing(structure.seasons.names[empty])}, so the "
            "data cannot separate the changes into and out of it, yet each has its own "
            "coefficient. Do not use those estimates. Replace the factor with (1 | season) or "
            "with covariates.",
            IdentifiabilityWarning,
        )


def _warn_of_stacked_seasons(encoded: Encoded) -> None:
    """Warn if X has a row for each site and season, and the model takes them as independent."""
    table, encoder = encoded.table, encoded.encoder
    if not {"site", SEASON} <= set(table.names) or encoder.has_groups:
        return
    sites = pd.Series(np.asarray(table.raw("site"))[encoded.sites])
    used = {name for formula in encoder.layout.formulas.values() for name in formula.variables}
    if "site" not in used and not used.isdisjoint({"time", SEASON}) and sites.duplicated().any():
        warn(
            f"X has {len(sites):,} rows for {sites.nunique():,} sites, one for each season, but "
            "the model takes them as independent, so a trend's error may be far too small. Add "
            "(1 | site) + (1 | season) to the occupancy formula, or use MultiSeason.",
            DataWarning,
        )


def warn_of_family(encoded: Encoded, fit: Fit) -> None:
    """Run the family's own identifiability checks, and issue their warnings."""
    if not encoded.problem.histories.detected.any():
        return
    for diagnose in encoded.encoder.structure.identifiability_warnings:
        at = fit.predictors(encoded)
        for text in diagnose(
            encoded.problem, at, lambda statistic: fit.derive(encoded, statistic).se
        ):
            warn(text, IdentifiabilityWarning)


def _free_information(found: Search) -> tuple[FloatArray, BoolArray]:
    """Return the information matrix of the coefficients that a lasso left free, and their mask."""
    free = found.best.coefficients[0] != 0
    free |= not free.any() or not found.best.finite[0]
    return found.best.information[0][np.ix_(free, free)], free


def _unbounded_terms(encoded: Encoded, found: Search) -> str:
    """Name the terms that move along the directions in which the likelihood is flat."""
    information, free = _free_information(found)
    curvatures, axes = np.linalg.eigh(information)
    level = axes[:, curvatures <= max(curvatures[0], 1e-6)]
    to_original = found.scaled.to_original
    share = np.linalg.norm(to_original[:, free] @ level, axis=1)
    share /= np.linalg.norm(to_original, axis=1)
    return listing(np.array(term_names(encoded))[share > 0.01], 5)


def _is_confounded(found: Search) -> bool:
    """Say whether some change in the coefficients leaves the likelihood almost the same.

    That is most often a change in occupancy that is offset by one in detection.
    """
    problem, (information, free) = found.scaled.problem, _free_information(found)
    split = np.count_nonzero(free[: problem.slices[problem.n_hidden].start])
    information[:split, :split] *= 1 - 1e-5
    least = _LEAST_INFORMATION * min(1.0, problem.weights.mean())
    return not is_definite((information - least * np.eye(len(information)))[None], 0.0)[0]


def warn_of_search(encoded: Encoded, found: Search, remedy: str = _USE_PENALTY) -> None:
    """Warn of whatever makes a single fit less than a clear, finite, unique maximum."""
    if warn_if_not_estimable(encoded) and not found.diverged[0]:
        return
    if not encoded.problem.histories.detected.any():
        return
    if found.failed[0]:
        warn(
            f"The solver stopped after {found.best.n_iter[0]} steps without reaching a maximum. "
            f"Check the covariates for wild values. {remedy}",
            ConvergenceWarning,
        )
    elif found.diverged[0]:
        limits = "fitted probabilities run to 0 or 1"
        if encoded.encoder.structure.chain.density:
            limits = "fitted values run to the end of their range"
        warn(
            f"The fit is at the boundary: {limits} as these coefficients diverge: "
            f"{_unbounded_terms(encoded, found)}. Their sizes and standard errors mean nothing. "
            f"{remedy}",
            BoundaryWarning,
        )
    elif found.best.flat[0] or _is_confounded(found):
        warn(
            "Many values fit equally well, so the data do not determine these coefficients: "
            f"{_unbounded_terms(encoded, found)}. Add repeat visits. {remedy}",
            IdentifiabilityWarning,
        )
    elif found.n_starts > 1:
        _warn_of_other_maxima(encoded, found, remedy)


def _warn_of_other_maxima(encoded: Encoded, found: Search, remedy: str) -> None:
    """Warn of a local maximum that is almost as high, or of a higher likelihood at the boundary."""
    ends, best = found.ends, found.best.value[0]
    close = [end for end in found.distinct_maxima[1:] if ends.value[end] > best - _NEAR_MAXIMUM]
    if close:
        others = found.scaled.original(ends.coefficients[close])
        moved = np.abs(ends.coefficients[close[0]] - found.best.coefficients[0]).argmax()
        warn(
            f"The likelihood has another maximum almost as high: {ends.value[close[0]]:.2f} "
            f"against {best:.2f}, with {term_names(encoded)[moved]} at {others[0, moved]:.3g}. The "
            f"data hardly choose between them, which the standard errors do not show. {remedy}",
            IdentifiabilityWarning,
            maxima=pd.DataFrame(others, ends.value[close], encoded.encoder.terms),
        )
    if ends.value.max() > best + 1e-3:
        warn(
            f"This is the highest finite maximum ({best:.2f}), but the likelihood is higher still "
            f"towards the boundary (at least {ends.value.max():.2f}), where probabilities run to 0 "
            f"or 1. The standard errors understate the uncertainty. {remedy}",
            BoundaryWarning,
        )
