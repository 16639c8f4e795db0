"""The base class of observation models."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import Any, ClassVar, NamedTuple

import numpy as np
from sklearn.base import BaseEstimator

from occusk._encoding.histories import Records
from occusk._encoding.structure import Diagnosis
from occusk._numerics.latent.density import RecordTerms
from occusk._numerics.latent.pieces import Chance
from occusk._typing import BoolArray, FloatArray


class Events(NamedTuple):
    """An observation model whose probabilities are products of events, which is faster to fit."""

    #: The probability of each code where the species is absent, and where it is present.
    absent: list[Chance]
    present: list[Chance]
    #: Starting points, each a value for occupancy and then for the model's processes. Without any,
    #: the family's own are used.
    starts: tuple[tuple[float, ...], ...] = ()
    #: Two processes, of which the first must be the greater while no visit proves presence.
    order: tuple[int, int] | None = None


class ToldCovariate(NamedTuple):
    """A covariate of X that an observation model is told of."""

    name: str
    #: A value to use without a survey. NaN marks an outcome, which a visit may lack.
    example: float


class Observation(BaseEstimator, ABC):  # type: ignore[misc]
    """What one visit records, given the hidden state. Subclass it to write your own.

    A subclass sets `links`, and defines `log_probability` and `sample`. Visits are independent
    given the state. The other methods are optional. `check_observation` tests that they all agree.

    `state` is an array of integers: 0 or 1, or under `RoyleNichols` the number of animals. Each
    process arrives as a keyword, on its natural scale. All the arrays broadcast together.

    Attributes
    ----------
    links : dict
        The link of each process, in the order of `params_`: "logit", "probit", "cloglog", "log" or
        "identity". The estimator's `detection=` is the formula of the first. Any other process
        takes its formula from the model's parameter of the same name, and is otherwise constant.

    Examples
    --------
    >>> from scipy.stats import binom
    >>> from occusk.observations import check_observation
    >>> class Binomial(Observation):
    ...     links = {"detection": "logit"}
    ...
    ...     def log_probability(self, y, state, detection):
    ...         return binom.logpmf(y, state, detection)
    ...
    ...     def sample(self, state, rng, detection):
    ...         return rng.binomial(state, detection)
    >>> check_observation(Binomial(), states=[0, 1, 5])
    """

    #: The symbols of the processes in a model's name, where they are not the processes' own names.
    _symbols: ClassVar[Mapping[str, str]] = {}
    #: The parameters that hold the formulas of processes, where they have other names.
    _formulas: ClassVar[Mapping[str, str]] = {}
    #: Two processes, of which the first is held above the second unless a record proves presence.
    _order: ClassVar[tuple[str, str] | None] = None

    @property
    @abstractmethod
    def links(self) -> Mapping[str, str]:
        """The link of each process. A subclass may set it as a plain attribute."""

    @abstractmethod
    def log_probability(self, y: Any, state: Any, *args: Any, **processes: Any) -> Any:
        """Return the log of the probability, or density, of each record `y` in each state.

        It is -inf for a record that the state cannot give. `y` is never NaN.
        """

    @abstractmethod
    def sample(self, state: Any, rng: np.random.Generator, *args: Any, **processes: Any) -> Any:
        """Draw a record for each element of `state`."""

    def derivatives(self, y: Any, state: Any, *args: Any, **processes: Any) -> Any:
        """Return exact derivatives of `log_probability` in the processes, on their natural scale.

        Without this method they are found by differences, which is slower.

        Returns
        -------
        first : dict
            An array for each process.
        second : dict
            An array for each pair of processes, such as `("detection", "size")`, in either order.
            A pair that is left out is zero.
        """
        raise NotImplementedError

    def cdf(self, y: Any, state: Any, *args: Any, **processes: Any) -> Any:
        """Return the probability of a record of at most `y`.

        The tests of fit use it for their expected frequencies. Without it they simulate them.
        """
        raise NotImplementedError

    def is_valid(self, y: FloatArray) -> BoolArray:
        """Say which of a vector of numbers can be records.

        A record that has no chance in any state is refused whatever this says.
        """
        return np.ones(y.shape, dtype=bool)

    def start(self, y: FloatArray) -> Mapping[str, Any]:
        """Return starting values for some or all of the processes, from the vector of records.

        Each is a number, or a list of numbers to try. For the other processes, the fit starts at
        the best point of a coarse grid.
        """
        return {}

    # What the built-in models add.

    @property
    def _no_detection(self) -> float | str | None:
        """The record of a visit that found nothing, or its key in `_covariates`.

        It is needed only if that record is not the one that an empty site gives with certainty.
        """
        return None

    @property
    def _covariates(self) -> Mapping[str, ToldCovariate]:
        """The covariates that the methods take as further keywords, with a value for each visit."""
        return {}

    def _prepared(self, *args: Any, **covariates: Any) -> FloatArray:
        """Check a vector of records, perhaps of `training`, and return them as `sample` would."""
        raise NotImplementedError

    def _exact_terms(self, *args: Any, **covariates: Any) -> RecordTerms:
        """Do the work of `Density.terms` directly on the scale of the links, which is faster."""
        raise NotImplementedError

    def _parts(self) -> Mapping[str | None, "Observation"]:
        """Return the model of each source, by its name. A single source has none."""
        return {None: self}

    def _records(self, y: FloatArray | None = None) -> Records | None:
        """Return what the cells of y may hold, if `log_probability` need not be asked.

        Given the `y` of a fit, it may be narrower, since that can leave out a process.
        """
        return None

    def _links_for(self, y: FloatArray) -> Mapping[str, str]:
        """Return the links of the processes that these records can show."""
        return self.links

    def _events(self, first: int, y: FloatArray) -> Events | None:
        """Return the model as events, with its processes numbered from `first`, if it is such."""
        return None

    def _warnings(self, *, counts_animals: bool) -> tuple[Diagnosis, ...]:
        """Return callbacks that warn of what a fit's data cannot tell."""
        return ()
