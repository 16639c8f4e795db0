"""Warnings after a fit, for any observation model that is given by its density.

Each function is a `Diagnosis`. `at` holds each process's linear predictor at the estimate, and
`error` gives the standard error of a statistic of the predictors.
"""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from occusk._encoding.structure import Diagnosis, Error
from occusk._numerics.checks.moments import source_agreement
from occusk._numerics.core.problem import Predictors, Problem
from occusk._numerics.latent.density import Density
from occusk.observations._base import Observation
from occusk.observations._check import N_QUICK_DRAWS, first_fault

#: To see none of this many expected counts above 1 has a chance of under one in a hundred.
_FEWEST_EXPECTED = 5
_N_SURVEYS = 20
#: The chance of a false warning that the sources disagree.
_SIGNIFICANCE = 0.01
#: If 4% of the draws have the two states swapped, a site's presence has this sd.
_LARGEST_SD = 0.2


def warn_of_plain_detections(problem: Problem, at: Predictors, error: Error) -> Iterator[str]:
    """Warn if a model of counts was fitted to records that say only whether there were any."""
    if ((values := problem.histories.values) != (values == 1)).any():
        return
    drawn = problem.simulate_from([each[None] for each in at], np.random.default_rng(0), _N_SURVEYS)
    expected = (drawn > 1).mean(axis=0) @ problem.visits.spread(problem.weights)
    if expected > _FEWEST_EXPECTED:
        yield (
            f"y holds only 0 and 1, where the fit expects about {expected:.0f} counts above 1. "
            "If it says only whether the species was found, these estimates are biased: use plain "
            "detections, or read the counts themselves."
        )


def warn_of_fault(
    observation: Observation, density: Density, problem: Problem, at: Predictors, error: Error
) -> Iterator[str]:
    """Check a user's model again at the fitted values, which may be far from those tried before."""
    own = zip(problem.links[problem.n_hidden :], at[problem.n_hidden :], strict=True)
    values = [float(link.inverse(np.array(np.median(predictor)))) for link, predictor in own]
    if not all(1e-12 < abs(value) < 1e12 for value in values):
        return  # The fit is at a boundary, which has a warning of its own.
    rng = np.random.default_rng(0)
    if fault := first_fault(observation, density, values, (1,), N_QUICK_DRAWS, rng):
        yield f"{fault} Those are the fitted values, so do not use this fit. Correct the model."


def warn_of_swapped_states(problem: Problem, at: Predictors, error: Error) -> Iterator[str]:
    """Warn if the fit does not know which sites are occupied, as when the states can be swapped."""
    if error(problem.presence).mean() > _LARGEST_SD:
        yield (
            "The fit cannot tell which sites are the occupied ones. If the two states can change "
            "places, as when each has a mean of its own, then the estimates average over both "
            "labellings and mean nothing. Write one mean as the other plus a positive process."
        )


def for_source(
    k: int, name: str, diagnose: Diagnosis, problem: Any, at: Predictors, error: Error
) -> Iterator[str]:
    """Run the diagnosis of one source's observation model on that source alone."""
    own, _, pick = problem.of_source(k)
    if own.histories.detected.any():
        for text in diagnose(own, pick(at), lambda statistic: error(lambda p: statistic(pick(p)))):
            yield f"In the source {name!r}: {text}"


def warn_of_disagreement(
    names: Sequence[str], problem: Any, at: Predictors, error: Error
) -> Iterator[str]:
    """Warn if some source, taken alone, calls for another occupancy than that of the fit."""
    for k, name in enumerate(names):
        if not problem.of_source(k)[0].histories.detected.any():
            yield f"The source {name!r} has no detection, so it says nothing of occupancy."
            return
    p_values = np.nan_to_num([p_value for _, p_value in source_agreement(problem, at)], nan=1.0)
    if p_values.min() < _SIGNIFICANCE / len(names):
        yield (
            f"The sources disagree about occupancy, most clearly "
            f"{names[int(p_values.argmin())]!r}, so the joint estimates may suit none of them. "
            "They may cover different areas, seasons or kinds of site, or one may have false "
            "detections or uneven effort. See occusk.inference.compare_sources, and fit each "
            "alone."
        )
