"""Detection that is uneven because abundance is."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import Any, Literal

import numpy as np

from occusk._arguments import check_count
from occusk._encoding.seasons import one_season
from occusk._encoding.structure import Error, Structure
from occusk._numerics.core.links import LINKS, LOG
from occusk._numerics.core.problem import Predictors, Problem
from occusk._numerics.latent.abundance import Abundance
from occusk.families._observed import ObservedFamily, is_plain
from occusk.observations import Observation
from occusk.observations._adapter import largest_state
from occusk.observations._binding import BoundObservation

_STARTS = (1.0, 0.3), (3.0, 0.08)


def _warn_of_abundance(
    most: int, usual: int, problem: Problem, at: Predictors, error: Error
) -> Iterator[str]:
    """`most` is the largest number of animals in the fit, and `usual` what "auto" would give."""
    at_bound = problem.states(at, given=True, size=most + 1)[most] @ problem.weights > 1e-3
    # Sites differ in detection as 1 / abundance does, whose interval here would reach zero.
    vague = at[0].mean() > 0 and error(lambda each: each[0].mean(axis=1)) > 1 / 1.96
    if at_bound and most < usual:
        yield f"max_abundance={most} holds the estimates down. Raise it, or leave it as 'auto'."
    elif at_bound or vague:
        yield (
            "The data set no upper bound to abundance: many animals that are hard to detect fit "
            "about as well as a few that are easy. Do not report it. Add visits, or leave out "
            "family= to estimate occupancy alone."
        )


class RoyleNichols(ObservedFamily):
    """A Poisson number of animals at each site, each detected alike (Royle and Nichols 2003).

    The estimator's `occupancy` is the formula of abundance, under the log link, and `detection` is
    that of one animal. `predict` gives the chance of at least one; the target "abundance" their
    expected number; and `predict_states` the chance of each number.

    Parameters
    ----------
    max_abundance : int or "auto"
        The most animals at a site. "auto" counts as far as matters, up to 200, or for counts
        up to ten times the largest.
    observation : Observation or None
        What a visit records, from `occusk.observations`. None is `Detections()`. Its rate or
        probability is that of one animal.

    Examples
    --------
    >>> from occusk import OccupancyMLE
    >>> from occusk.datasets import make_abundance_survey
    >>> X, y = make_abundance_survey(random_state=0)
    >>> model = OccupancyMLE("forest", "wind", family=RoyleNichols()).fit(X, y)
    >>> list(model.params_.index.unique("process"))
    ['abundance', 'detection']
    """

    def __init__(
        self,
        max_abundance: int | Literal["auto"] = "auto",
        *,
        observation: Observation | None = None,
    ) -> None:
        self.max_abundance = max_abundance
        self.observation = observation

    @property
    def _largest_state(self) -> int | None:
        check_count("max_abundance", self.max_abundance, auto=True)
        return None if self.max_abundance == "auto" else self.max_abundance

    def _observed_structure(self, y: Any, bound: BoundObservation) -> Structure:
        most = largest_state(bound.cells, self._largest_state)
        symbols = {"abundance": "lambda"}
        if is_plain(bound.model):
            chain = Abundance(most, _STARTS)
        else:
            # A record may count the animals, so the typical largest one at a site is a start too.
            typical = float(np.fmax.reduce(bound.cells, axis=1, initial=0.0).mean())
            means = [mean for mean, _ in _STARTS] + [min(2 * typical, most / 2)] * (typical > 2)
            density = bound.density((0, 1, 3))
            chain = Abundance(most, [(mean,) for mean in means], density)
        structure = self._join(
            bound,
            symbols,
            chain,
            one_season(y, bound.cells.shape[1]),
            warnings=(partial(_warn_of_abundance, most, largest_state(bound.cells, None)),),
            fixed_links={"abundance": LOG},
            occupancy_link=LINKS["cloglog"],
        )
        # The literature writes r for the probability of detecting one animal.
        renamed = {name: "r" if each == "p" else each for name, each in structure.symbols.items()}
        return replace(structure, symbols=renamed)
