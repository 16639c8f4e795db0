"""The distribution of a visit's record given the hidden state, with its derivatives.

This is the numerical side of an `occusk.observations.Observation`. Results are
(n_states, n_members, n_visits), where a state is 0 or 1, or a number of animals. `given` holds
what else the model is told of each visit, such as its duration.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import combinations, combinations_with_replacement
from typing import Any, NamedTuple

import numpy as np

from occusk._numerics.core.links import Link
from occusk._typing import BoolArray, FloatArray, IntArray

#: Stands for the logarithm of zero. It is finite, so that sums and differences stay numbers.
LOG_ZERO = -1e30
#: The step of central differences, on the scale of the linear predictor.
_STEP = 2e-4
#: Probabilities and positive values are kept this far from the ends of their range.
_SMALLEST, _LARGEST_PROBABILITY = 1e-100, 1 - 1e-16
#: The key in `given` of each visit's source, as a position among the sources.
SOURCE = "source"

Given = Mapping[str, FloatArray]


class RecordTerms(NamedTuple):
    """Each record's log-probability and, if they were asked for, its derivatives."""

    log_probability: FloatArray
    #: The first derivative in each linear predictor.
    slopes: list[FloatArray]
    #: Minus the second derivative in each pair of predictors (j, k), with j ≤ k.
    curvatures: dict[tuple[int, int], FloatArray]


@dataclass(frozen=True, eq=False)
class Density:
    processes: tuple[str, ...]
    #: The methods of the observation model, of which the last two are optional.
    log_probability: Callable[..., Any]
    sample: Callable[..., Any]
    derivatives: Callable[..., Any] | None
    cdf: Callable[..., Any] | None
    #: (n_candidates, n_processes): values from which a fit may start.
    candidates: FloatArray
    #: The record of a visit that found nothing, if there is one; or its key in `given`.
    no_detection: float | str | None
    #: Whether an empty site always gives that record.
    is_silent_when_empty: bool
    #: Each key that the methods take from `given`, with a value to use where there is no survey.
    #: That is NaN for an outcome, such as the verdict on a clip, which a visit may lack.
    examples: Mapping[str, float] = field(default_factory=dict)
    #: Does the work of `terms` on the scale of the links, if the model can.
    exact_terms: Callable[..., RecordTerms] | None = None
    #: The positions of two processes, of which the first is held above the second.
    order: tuple[int, int] | None = None

    @property
    def parts(self) -> tuple["Density", ...]:
        return (self,)

    @property
    def places(self) -> Sequence[Sequence[int]]:
        return [range(len(self.processes))]

    def told(self, given: Given) -> dict[str, Any]:
        """Return the keywords that the methods take besides the processes."""
        return {key: given.get(key, example) for key, example in self.examples.items()}

    def missed(self, given: Given) -> Any:
        """Return the record of a visit that found nothing: None, a number, or one for each."""
        own = self.no_detection
        return self.told(given)[own] if isinstance(own, str) else own

    def natural(
        self, links: Sequence[Link], predictors: Sequence[Any], given: Given
    ) -> dict[str, FloatArray]:
        """Return the keywords of the methods, with each process on its natural scale."""
        found = self.told(given)
        for name, link, predictor in zip(self.processes, links, predictors, strict=True):
            found[name] = link.inverse(predictor)
            if link.name != "identity":
                largest = _LARGEST_PROBABILITY if link.is_probability else 1 / _SMALLEST
                found[name] = np.clip(found[name], _SMALLEST, largest)
        return found

    def call(self, method: Any, y: Any, states: Any, values: dict[str, Any]) -> FloatArray:
        """Return `log_probability` or `cdf`, with the shape of all its arguments together."""
        values = self.told({}) | values
        shape = np.broadcast_shapes(np.shape(y), np.shape(states), *map(np.shape, values.values()))
        with np.errstate(all="ignore"):
            found = method(_read_only(y, float), _read_only(states, np.intp), **values)
        return np.broadcast_to(np.asarray(found, dtype=float), shape)

    def draw(
        self, states: IntArray, rng: np.random.Generator, values: dict[str, Any]
    ) -> FloatArray:
        """Draw a record for each state."""
        values = self.told({}) | values
        full = {name: np.broadcast_to(each, states.shape) for name, each in values.items()}
        found = np.asarray(self.sample(_read_only(states, np.intp), rng, **full), dtype=float)
        if found.shape != states.shape or not np.isfinite(found).all():
            raise ValueError(
                "The observation model's sample must return one finite number for each state. It "
                f"gave shape {found.shape} for states of shape {states.shape}, with "
                f"{np.count_nonzero(~np.isfinite(found))} values that are not finite."
            )
        return found

    def at_candidates(self, y: FloatArray, states: IntArray, given: Given) -> FloatArray:
        """Return the log-probabilities of records y, (n_states, n_candidates, len(y))."""
        # A few candidates from across the grid are enough to tell what is impossible.
        last = len(self.candidates) - 1
        some = self.candidates[sorted({k * last // 4 for k in range(5)})]
        values = dict(zip(self.processes, some.T[..., None], strict=True)) | self.told(given)
        return self.call(self.log_probability, y, states[:, None, None], values)

    def proves_presence(self, y: Any, given: Given) -> BoolArray:
        """Say which records an empty site cannot give."""
        made = ~np.isnan(y)
        if self.is_silent_when_empty:
            return np.asarray(made & (y != self.missed(given)))
        found = np.zeros(y.shape, dtype=bool)
        logs = self.at_candidates(y[made], np.arange(1), at_cells(given, made))
        found[made] = np.isneginf(logs[0]).all(axis=0)
        return found

    def terms(
        self,
        y: Any,
        states: IntArray,
        links: Sequence[Link],
        predictors: Sequence[FloatArray],
        given: Given,
        *,
        derivatives: bool,
    ) -> RecordTerms:
        """Evaluate the records y in each state, at predictors of shape (n_members, n_visits)."""
        states = states[:, None, None]
        if self.exact_terms is not None:
            with np.errstate(all="ignore"):
                told = self.told(given)
                return self.exact_terms(y, states, links, predictors, derivatives, **told)

        def at(steps: dict[int, float]) -> FloatArray:
            moved = [each + steps[k] if k in steps else each for k, each in enumerate(predictors)]
            return self.call(self.log_probability, y, states, self.natural(links, moved, given))

        centre = at({})
        terms = RecordTerms(np.fmax(centre, LOG_ZERO), [], {})
        if not derivatives:
            return terms
        with np.errstate(all="ignore"):
            if self.derivatives is None:
                slopes, curvatures = _by_differences(at, centre, len(links))
            else:
                slopes, curvatures = self._by_chain_rule(y, states, links, predictors, given)
        possible = centre > LOG_ZERO

        def cleaned(values: FloatArray) -> FloatArray:
            return np.where(possible & np.isfinite(values), values, 0.0)

        terms.slopes.extend(map(cleaned, slopes))
        terms.curvatures.update({pair: cleaned(values) for pair, values in curvatures.items()})
        return terms

    def _by_chain_rule(
        self,
        y: Any,
        states: IntArray,
        links: Sequence[Link],
        predictors: Sequence[FloatArray],
        given: Given,
    ) -> tuple[list[FloatArray], dict[tuple[int, int], FloatArray]]:
        """Turn the model's derivatives in the processes into derivatives in their predictors."""
        assert self.derivatives is not None
        first, second = self.derivatives(
            _read_only(y, float),
            _read_only(states, np.intp),
            **self.natural(links, predictors, given),
        )
        names = self.processes
        rates = [link.density(each) for link, each in zip(links, predictors, strict=True)]
        curvatures = {}
        for j, k in combinations_with_replacement(range(len(names)), 2):
            value = second.get((names[j], names[k]), second.get((names[k], names[j]), 0.0))
            curvatures[j, k] = -(value * rates[j]) * rates[k]
        for k, name in enumerate(names):
            curvatures[k, k] = curvatures[k, k] - first[name] * links[k].density_slope(
                predictors[k]
            )
        return [first[name] * rate for name, rate in zip(names, rates, strict=True)], curvatures


@dataclass(frozen=True, eq=False)
class SourceDensities:
    """Several densities, each of the visits of one source, and each with processes of its own."""

    processes: tuple[str, ...]
    parts: tuple[Density, ...]
    #: For each part, the positions of its processes among `processes`.
    places: Sequence[Sequence[int]]

    @property
    def is_silent_when_empty(self) -> bool:
        return all(part.is_silent_when_empty for part in self.parts)

    def missed(self, given: Given) -> FloatArray:
        found = np.full(given[SOURCE].shape, np.nan)
        for k, part in enumerate(self.parts):
            if part.no_detection is not None:
                found = np.where(given[SOURCE] == k, part.missed(given), found)
        return found

    def proves_presence(self, y: Any, given: Given) -> BoolArray:
        found = np.zeros(y.shape, dtype=bool)
        for k, part in enumerate(self.parts):
            own = np.broadcast_to(given[SOURCE] == k, y.shape)
            found[own] = part.proves_presence(y[own], at_cells(given, own))
        return found


def at_cells(given: Given, cells: BoolArray) -> dict[str, FloatArray]:
    """Return what is given of some cells of y, as vectors."""
    whole = {key: np.broadcast_to(each, cells.shape) for key, each in given.items()}
    return {key: each.ravel() if cells.all() else each[cells] for key, each in whole.items()}


def _read_only(values: Any, dtype: Any) -> Any:
    """Return a view that an observation model cannot change by accident."""
    return np.broadcast_to(np.asarray(values, dtype=dtype), np.shape(values))


def _by_differences(
    at: Callable[[dict[int, float]], FloatArray], centre: FloatArray, n_processes: int
) -> tuple[list[FloatArray], dict[tuple[int, int], FloatArray]]:
    """Return slopes and curvatures by central differences.

    A record depends only on its own visit's predictors, so one step serves all the visits at once.
    """
    slopes, curvatures = [], {}
    for k in range(n_processes):
        above, below = at({k: _STEP}), at({k: -_STEP})
        slopes.append((above - below) / (2 * _STEP))
        curvatures[k, k] = (2 * centre - above - below) / _STEP**2
    for j, k in combinations(range(n_processes), 2):
        both = 2 * centre - at({j: _STEP, k: _STEP}) - at({j: -_STEP, k: -_STEP})
        curvatures[j, k] = (both / _STEP**2 - curvatures[j, j] - curvatures[k, k]) / 2
    return slopes, curvatures
