"""A test that the methods of an observation model describe one distribution."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from sklearn.base import clone

from occusk._arguments import check_count, whole_number
from occusk._numerics.core.links import ALL_LINKS
from occusk._numerics.latent.density import Density
from occusk._runtime import as_generator
from occusk._typing import FloatArray, Seed
from occusk.observations._adapter import checked_links, density_of
from occusk.observations._base import Observation

#: The records that a fit draws in each state, to check a user's observation model.
N_QUICK_DRAWS = 2000
#: A sample mean that is this many standard errors from its expectation is a fault.
_MOST_ERRORS = 6.0
#: Three values at which the first process is tried, by link. Any other link is of a probability.
#: The last is small, since a fault in how a miss is scored may not show where misses are rare.
_VALUES = {"log": (1.7, 0.6, 0.02), "identity": (0.4, 1.3, -0.7)}
_PROBABILITIES = 0.35, 0.7, 0.5
#: A further process is often a shape, whose small values give draws that round to an end of range.
_FURTHER_VALUES = _VALUES | {"log": (3.0, 5.0, 4.0)}


def check_observation(
    observation: Observation,
    *,
    states: Sequence[int] = (0, 1),
    n_draws: int = 20_000,
    random_state: Seed = 0,
) -> None:
    """Test that the methods of an observation model agree, and raise ValueError if they do not.

    Records are drawn by `sample`, at three sets of values of the processes. `log_probability` must
    give each a chance, work element by element, and have a score whose mean is zero. Where the
    records repeat, their frequencies must match it. Any `derivatives`, `cdf` and `is_valid` must
    agree with those two. A fit runs a shorter form of this check on a model of your own.

    Parameters
    ----------
    observation : Observation
    states : list of int
        The states to try. For `RoyleNichols`, add larger numbers of animals.
    n_draws : int
        The records to draw in each state. More of them find smaller faults.
    random_state : int, generator or None

    Examples
    --------
    >>> from occusk.observations import Counts
    >>> check_observation(Counts("negative-binomial"), states=[0, 1, 4])
    """
    links = checked_links(observation)
    if None not in (parts := observation._parts()):
        for part in parts.values():
            check_observation(part, states=states, n_draws=n_draws, random_state=random_state)
        return
    check_count("n_draws", n_draws, 100)
    states = [whole_number("states", state, 0) for state in states]
    observation, rng = clone(observation), as_generator(random_state)
    density = density_of(observation, links, np.ones(1))
    for trial in range(3):
        # The processes take different values, so that two that are swapped show as a fault.
        values = [
            (_FURTHER_VALUES if place else _VALUES).get(link, _PROBABILITIES)[trial] * 0.8**place
            for place, link in enumerate(links.values())
        ]
        if fault := first_fault(observation, density, values, states, n_draws, rng):
            raise ValueError(fault)


def first_fault(
    observation: Observation,
    density: Density,
    values: Sequence[float],
    states: Sequence[int],
    n_draws: int,
    rng: np.random.Generator,
) -> str | None:
    """Describe the first disagreement that shows at these values of the processes, if any does."""
    at = dict(zip(density.processes, values, strict=True))
    for state in states:
        y = density.draw(np.full(n_draws, state), rng, at)
        for fault in _faults(observation, density, y, state, at):
            shown = ", ".join(f"{name}={value:.3g}" for name, value in at.items())
            return f"In {type(observation).__name__}, with state={state} and {shown}, {fault}."
    return None


def _faults(
    observation: Observation, density: Density, y: FloatArray, state: int, at: dict[str, float]
) -> Iterator[str]:
    """Yield each disagreement with the records `y`, which were drawn in this state."""
    logs = density.call(density.log_probability, y, state, at)
    if (bad := ~np.isfinite(logs)).any():
        yield f"sample gives y = {y[bad][0]:g}, whose log_probability is {logs[bad][0]}"
    if state > 1 and any(
        np.array_equal(logs, density.call(density.log_probability, y, fewer, at))
        for fewer in (0, 1)
    ):
        yield "log_probability does not change with the number of animals, which state holds"
    if not np.all(observation.is_valid(y)):
        yield "is_valid refuses a record that sample gives"
    if not np.allclose(
        [density.call(density.log_probability, v, state, at) for v in y[:3, None]], logs[:3, None]
    ):
        yield "log_probability of a record depends on the others. It must work element by element"
    distinct, first, counts = np.unique(y, return_index=True, return_counts=True)
    # A record that repeats has a probability, and not a density.
    for place in np.argsort(-counts)[: min(20, np.count_nonzero(counts > 10))]:
        if _differs(counts[place] / len(y), chance := np.exp(logs[first[place]]), len(y)):
            yield (
                f"sample gives y = {distinct[place]:g} in a share {counts[place] / len(y):.3g} of "
                f"draws, but log_probability gives it a chance of {chance:.3g}"
            )
    yield from _faults_of_density(
        density, y[counts[distinct.searchsorted(y)] == 1], len(y), state, at
    )
    yield from _faults_of_scores(observation, density, y, state, at)
    if density.cdf is not None:
        points = np.quantile(y, [0.1, 0.3, 0.5, 0.7, 0.9], method="lower")
        for point, chance in zip(points, density.call(density.cdf, points, state, at), strict=True):
            if _differs(share := float(np.mean(y <= point)), chance, len(y)):
                yield f"cdf gives {chance:.3g} at y = {point:g}, but sample gives {share:.3g}"


def _differs(share: float, chance: float, n: int) -> bool:
    """Say whether a share of `n` draws is too far from its probability."""
    if not 0 <= chance <= 1 + 1e-9:
        return True
    # On this scale a share has a standard error of 1 / (2 √n), whatever its size.
    angles = np.arcsin(np.sqrt([share, min(chance, 1.0)]))
    return bool(abs(angles[0] - angles[1]) * 2 * np.sqrt(n) > _MOST_ERRORS)


def _faults_of_density(
    density: Density, single: FloatArray, n: int, state: int, at: dict[str, float]
) -> Iterator[str]:
    """Compare the continuous records, which are those drawn once, with the density's integral."""
    if len(single) < 200 or not (single % 1).any():
        return
    ordered = np.sort(single)
    heights = np.exp(
        density.call(density.log_probability, (ordered[1:] + ordered[:-1]) / 2, state, at)
    )
    # The mass between neighbours is exponential with mean 1 / n. Its median withstands any gaps.
    for part in np.array_split(heights * np.diff(ordered) * n, 2):
        ratio = float(np.median(part) / np.log(2))
        if not abs(np.log(max(ratio, 1e-300))) < _MOST_ERRORS / np.log(2) / np.sqrt(len(part)):
            yield f"the density of log_probability is {ratio:.3g} times that of sample's records"


def _faults_of_scores(
    observation: Observation, density: Density, y: FloatArray, state: int, at: dict[str, float]
) -> Iterator[str]:
    """Test that the scores have a mean of zero, and that exact derivatives match differences."""
    links = [ALL_LINKS[observation.links[name]] for name in at]
    predictors = [
        np.full((1, len(y)), link.predictor(np.array(v)))
        for link, v in zip(links, at.values(), strict=True)
    ]
    arguments: Any = y, np.array([state]), links, predictors, {}
    found = replace(density, derivatives=None, exact_terms=None).terms(*arguments, derivatives=True)
    for name, slope in zip(at, found.slopes, strict=True):
        # A record that is too rare to be drawn can have a score of about one.
        if abs(slope.mean()) > _MOST_ERRORS * (slope.std() / np.sqrt(len(y)) + 3 / len(y)):
            yield (
                f"log_probability would not recover {name} from the records of sample. Check that "
                "the two have the same distribution, and that no term of it is left out"
            )
    if density.derivatives is None and density.exact_terms is None:
        return
    exact, names = density.terms(*arguments, derivatives=True), list(at)
    pairs = [
        (f"first derivative in {name}", exact.slopes[k], found.slopes[k])
        for k, name in enumerate(names)
    ]
    for (j, k), curvature in found.curvatures.items():
        pairs.append(
            (f"second derivative in {names[j]} and {names[k]}", exact.curvatures[j, k], curvature)
        )
    for what, given, approximate in pairs:
        if not np.allclose(given, approximate, rtol=1e-3, atol=1e-3 * (1 + np.abs(given).max())):
            yield f"the {what} is not that of log_probability"
