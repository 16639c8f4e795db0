"""Warnings after a fit of `Scores`. Each function is a `Diagnosis`.

The last four predictors are the mean and the log of the sd of the noise, and those of the signal.
"""

from collections.abc import Iterator

import numpy as np

from occusk._encoding.structure import Error
from occusk._numerics.checks.moments import SiteMoments, site_sums, variance_scores
from occusk._numerics.core.problem import Predictors, Problem
from occusk._typing import FloatArray

#: Classes that are fewer sds apart than this have an area under the ROC curve below 0.76.
_LEAST_SEPARATION = 1.0
#: A test warns beyond this z-score.
_CRITICAL_Z = 3.0


def _separation(at: Predictors) -> FloatArray:
    """Return the gap between the classes' means, in units of their sd."""
    sd = np.sqrt((np.exp(2 * at[-1]) + np.exp(2 * at[-3])) / 2)
    return np.asarray(((at[-2] - at[-4]) / sd).mean(axis=-1))


def warn_of_overlap(problem: Problem, at: Predictors, error: Error) -> Iterator[str]:
    gap, se = float(_separation(at)), float(error(_separation))
    if not gap > max(_LEAST_SEPARATION, 2 * se):
        yield (
            f"The data hardly tell signal from noise: their means are {gap:.2g} ± {se:.2g} sds "
            "apart. Occupancy then rests on the assumed normal shapes, and may be far off. Verify "
            "some clips (see occusk.inference.clips_to_verify), or lower the classifier's floor."
        )


def _skewness(problem: Problem, at: Predictors, slopes: Predictors, k: int) -> FloatArray:
    """Return each site's expected sum of z³ − 3z, over its scores from the class of process k."""
    y, sd = problem.histories.values, np.exp(at[k + 1])
    # Both slopes hold the chance that a score is of this class, so it need not be computed.
    cubes = (y - at[k]) / sd * slopes[k + 1] - (1 + problem.histories.detections) * sd * slopes[k]
    return site_sums(problem, k, cubes)


def _statistics(problem: Problem, at: Predictors, slopes: Predictors) -> FloatArray:
    noise = len(at) - 4
    skews = (_skewness(problem, at, slopes, k) for k in (noise, noise + 2))
    return np.array([variance_scores(problem, at, noise), *skews])


def warn_of_misfit(problem: Problem, at: Predictors, error: Error) -> Iterator[str]:
    """Warn of noise that differs among sites, and of scores that are skewed."""
    moments = SiteMoments.of(problem, at, _statistics)
    if problem.added[-4].random is None and moments.z(0) > _CRITICAL_Z:
        yield (
            "The noise differs among sites more than the model allows. A noisy site then passes "
            "for an occupied one, and occupancy is overestimated. Pass noise='(1 | site)' to "
            "Scores, or give the noise covariates."
        )
    elif skewed := [
        name for k, name in ((1, "noise"), (2, "signal")) if abs(moments.z(k)) > _CRITICAL_Z
    ]:
        yield (
            f"The scores of the {skewed[0]} are skewed, as the highest scores of long occasions "
            "are, but the model takes them as normal. Occupancy may then be biased. Look at "
            "occusk.plot.plot_scores, verify high scores at doubtful sites, and compare with a "
            "high threshold."
        )
