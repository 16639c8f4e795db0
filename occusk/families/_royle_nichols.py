"""Detection that is uneven because abundance is."""

from collections.abc import Iterator
from functools import partial
from typing import Any, Literal

from occusk._arguments import check_count
from occusk._encoding.seasons import one_season
from occusk._encoding.structure import Error, Structure
from occusk._numerics.core.links import LINKS, LOG
from occusk._numerics.core.problem import Predictors, Problem
from occusk._numerics.latent.abundance import Abundance
from occusk._typing import FloatArray
from occusk.families._base import Family

#: Detections cannot tell this many animals from any more.
_MOST = 200


def _identifiability_warnings(
    most: int, problem: Problem, at: Predictors, error: Error
) -> Iterator[str]:
    at_bound = problem.states(at, given=True, size=most + 1)[most] @ problem.weights > 1e-3
    # Sites differ in detection as 1 / abundance does, whose interval here would reach zero.
    vague = at[0].mean() > 0 and error(lambda each: each[0].mean(axis=1)) > 1 / 1.96
    if at_bound and most < _MOST:
        yield f"max_abundance={most} holds the estimates down. Raise it, or leave it as 'auto'."
    elif at_bound or vague:
        yield (
            "The data set no upper bound to abundance: many animals that are hard to detect fit "
            "about as well as a few that are easy. Do not report it. Add visits, or leave out "
            "family= to estimate occupancy alone."
        )


class RoyleNichols(Family):
    """A Poisson number of animals at each site, each detected alike (Royle and Nichols 2003).

    The estimator's `occupancy` is the formula of abundance, under the log link, and `detection` is
    that of one animal. `predict` gives the chance of at least one; the target "abundance" their
    expected number; and `predict_states` the chance of each number.

    Parameters
    ----------
    max_abundance : int or "auto"
        The most animals at a site. "auto" counts as far as matters, up to 200.

    Examples
    --------
    >>> from occusk import OccupancyMLE
    >>> from occusk.datasets import make_abundance_survey
    >>> X, y = make_abundance_survey(random_state=0)
    >>> model = OccupancyMLE("forest", "wind", family=RoyleNichols()).fit(X, y)
    >>> list(model.params_.index.unique("process"))
    ['abundance', 'detection']
    """

    def __init__(self, max_abundance: int | Literal["auto"] = "auto") -> None:
        self.max_abundance = max_abundance

    def _structure(self, y: Any, cells: FloatArray) -> Structure:
        check_count("max_abundance", self.max_abundance, auto=True)
        most = _MOST if self.max_abundance == "auto" else self.max_abundance
        return Structure(
            {"abundance": "lambda", "detection": "r"},
            Abundance(most),
            one_season(y, cells.shape[1]),
            fixed_links={"abundance": LOG},
            occupancy_link=LINKS["cloglog"],
            identifiability_warnings=partial(_identifiability_warnings, most),
        )
