"""Link functions and their inverses.

The logit, probit and cloglog links also give Bernoulli log-probabilities with their derivatives.
The binary outcome is passed as a `sign`: +1 where the event happened and -1 where it did not.
"""

from abc import ABC, abstractmethod
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from occusk._numerics import kernel
from occusk._numerics.core.derivatives import Derivatives, weighted_gram
from occusk._typing import FloatArray


class Outcome(NamedTuple):
    """A log-probability, with its first and minus its second derivative in the linear predictor."""

    log_probability: FloatArray
    slope: FloatArray
    curvature: FloatArray


class Link(ABC):
    """A link function, which maps a probability or a mean to a linear predictor."""

    name: str
    #: Whether the inverse link is a probability. Only such links implement `outcome`.
    is_probability = True
    #: A fitted probability within this of 0 or 1 is at the boundary (Welsh et al. 2013).
    _BOUNDARY = 1e-4

    def is_extreme(self, predictor: FloatArray) -> Any:
        """Say where the fitted value is at the boundary of its range."""
        return np.abs(self.inverse(predictor) - 0.5) > 0.5 - self._BOUNDARY

    @abstractmethod
    def inverse(self, predictor: FloatArray) -> FloatArray:
        """Return the inverse link: the probability of the event, or under the log link a mean."""

    @abstractmethod
    def predictor(self, probability: FloatArray) -> FloatArray:
        """Return the linear predictor that gives this value."""

    def log_probability(self, predictor: FloatArray, sign: Any) -> FloatArray:
        """Return the log-probability of the outcome that `sign` marks."""
        return self.outcome(predictor, sign).log_probability

    def outcome(self, predictor: FloatArray, sign: Any) -> Outcome:
        """Return the log-probability of the outcome that `sign` marks, with its derivatives."""
        raise TypeError(f"The {self.name} link gives no probability.")

    def log_probabilities(self, predictor: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Return the log-probabilities of the event and of its complement."""
        return self.log_probability(predictor, 1.0), self.log_probability(predictor, -1.0)

    def outcomes(self, predictor: FloatArray) -> tuple[Outcome, Outcome]:
        """Return the `Outcome` of the event and that of its complement."""
        return self.outcome(predictor, 1.0), self.outcome(predictor, -1.0)

    def density(self, predictor: FloatArray) -> FloatArray:
        """Return the derivative of the inverse link."""
        event = self.outcome(predictor, 1.0)
        return np.exp(event.log_probability) * event.slope

    def density_slope(self, predictor: FloatArray) -> FloatArray:
        """Return the second derivative of the inverse link."""
        event = self.outcome(predictor, 1.0)
        return np.exp(event.log_probability) * (event.slope**2 - event.curvature)

    @property
    def is_compiled(self) -> bool:
        """Whether the C kernel is built and implements this link."""
        return self.name == "logit" and kernel.is_built()


class _Logit(Link):
    name = "logit"
    _LARGEST_EXPONENT = 600.0

    def inverse(self, predictor: FloatArray) -> FloatArray:
        found = np.negative(predictor, out=np.empty(np.shape(predictor)))
        np.exp(np.minimum(found, self._LARGEST_EXPONENT, out=found), out=found)
        found += 1
        return np.divide(1.0, found, out=found)

    def density(self, predictor: FloatArray) -> FloatArray:
        odds = np.exp(-np.abs(predictor))
        return np.asarray(odds / (1 + odds) ** 2)

    def predictor(self, probability: FloatArray) -> FloatArray:
        return np.asarray(special.logit(probability))

    def _odds_against(self, predictor: FloatArray, sign: Any) -> tuple[FloatArray, FloatArray]:
        """Return the odds against the outcome that `sign` marks, and its log-probability."""
        exponent = predictor * sign
        np.negative(exponent, out=exponent)
        if exponent.max(initial=0.0) < self._LARGEST_EXPONENT:
            odds = np.exp(exponent, out=exponent)
            log_probability = np.log1p(odds)
        else:
            odds = np.exp(np.minimum(exponent, self._LARGEST_EXPONENT))
            log_probability = np.maximum(np.log1p(odds), exponent)
        return odds, np.negative(log_probability, out=log_probability)

    def log_probability(self, predictor: FloatArray, sign: Any) -> FloatArray:
        found = kernel.logit_outcomes(predictor, sign, 1)
        return self._odds_against(predictor, sign)[1] if found is None else np.asarray(found[0])

    def outcome(self, predictor: FloatArray, sign: Any) -> Outcome:
        if (found := kernel.logit_outcomes(predictor, sign, 3)) is not None:
            return Outcome(*found)
        # In place, because every fit spends most of its time here.
        slope, log_probability = self._odds_against(predictor, sign)
        curvature = slope + 1
        np.reciprocal(curvature, out=curvature)
        slope *= curvature
        curvature *= slope
        slope *= sign
        return Outcome(log_probability, slope, curvature)

    def log_probabilities(self, predictor: FloatArray) -> tuple[FloatArray, FloatArray]:
        event = self.log_probability(predictor, 1.0)
        return event, event - predictor

    def outcomes(self, predictor: FloatArray) -> tuple[Outcome, Outcome]:
        event = self.outcome(predictor, 1.0)
        return event, Outcome(event.log_probability - predictor, event.slope - 1, event.curvature)


class _Probit(Link):
    name = "probit"

    def inverse(self, predictor: FloatArray) -> FloatArray:
        return np.asarray(special.ndtr(predictor))

    def predictor(self, probability: FloatArray) -> FloatArray:
        return np.asarray(special.ndtri(probability))

    def log_probability(self, predictor: FloatArray, sign: Any) -> FloatArray:
        return np.asarray(special.log_ndtr(sign * predictor))

    def outcome(self, predictor: FloatArray, sign: Any) -> Outcome:
        margin = sign * predictor
        hazard = np.sqrt(2 / np.pi) / special.erfcx(-margin / np.sqrt(2))
        curvature = np.clip(hazard * (hazard + margin), 0.0, 1.0)
        return Outcome(special.log_ndtr(margin), sign * hazard, curvature)


class _ComplementaryLogLog(Link):
    name = "cloglog"

    def _rate(self, predictor: FloatArray) -> FloatArray:
        # At the cap, the complement has a log-probability below -1e43, so is all but impossible.
        return np.asarray(np.exp(np.minimum(predictor, 100.0)))

    def inverse(self, predictor: FloatArray) -> FloatArray:
        return np.asarray(-np.expm1(-self._rate(predictor)))

    def predictor(self, probability: FloatArray) -> FloatArray:
        return np.asarray(np.log(-np.log1p(-probability)))

    def log_probability(self, predictor: FloatArray, sign: Any) -> FloatArray:
        # Below -40 the log-probability of the event is the predictor, to the last digit.
        floored = np.maximum(predictor, -40.0)
        event = np.log(self.inverse(floored)) + (predictor - floored)
        return np.where(sign > 0, event, -self._rate(predictor))

    def outcome(self, predictor: FloatArray, sign: Any) -> Outcome:
        rate = self._rate(predictor)
        slope = 1 / special.exprel(rate)
        return Outcome(
            self.log_probability(predictor, sign),
            np.where(sign > 0, slope, -rate),
            np.where(sign > 0, slope * (slope + rate - 1), rate),
        )


class _Log(Link):
    """The link of a positive quantity, such as a rate, a mean or an odds ratio."""

    name, is_probability = "log", False

    def is_extreme(self, predictor: FloatArray) -> Any:
        return np.abs(predictor) > -np.log(self._BOUNDARY)

    def inverse(self, predictor: FloatArray) -> FloatArray:
        return np.asarray(np.exp(np.minimum(predictor, 300.0)))

    def predictor(self, probability: FloatArray) -> FloatArray:
        return np.asarray(np.log(probability))

    def density(self, predictor: FloatArray) -> FloatArray:
        return self.inverse(predictor)

    def density_slope(self, predictor: FloatArray) -> FloatArray:
        return self.inverse(predictor)


class _Identity(Link):
    name, is_probability = "identity", False

    def is_extreme(self, predictor: FloatArray) -> Any:
        return np.zeros(np.shape(predictor), dtype=bool)

    def inverse(self, predictor: FloatArray) -> FloatArray:
        return np.array(predictor, dtype=float)

    def predictor(self, probability: FloatArray) -> FloatArray:
        return np.array(probability, dtype=float)

    def density(self, predictor: FloatArray) -> FloatArray:
        return np.ones(np.shape(predictor))

    def density_slope(self, predictor: FloatArray) -> FloatArray:
        return np.zeros(np.shape(predictor))


LOGIT, LOG, IDENTITY = _Logit(), _Log(), _Identity()
#: The links of probabilities, which an estimator's `link=` chooses from.
LINKS: dict[str, Link] = {link.name: link for link in (LOGIT, _Probit(), _ComplementaryLogLog())}
ALL_LINKS: dict[str, Link] = LINKS | {"log": LOG, "identity": IDENTITY}


def bernoulli_derivatives(
    design: FloatArray,
    sign: FloatArray,
    weights: FloatArray,
    link: Link,
    coefficients: FloatArray,
    offset: FloatArray | float = 0.0,
) -> Derivatives:
    """Return the derivatives of a binary regression's log-likelihood, by row of `coefficients`."""
    outcome = link.outcome(np.dot(coefficients, design.T) + offset, sign)
    return Derivatives(
        np.vecdot(outcome.log_probability, weights),
        (weights * outcome.slope) @ design,
        weighted_gram(design, weights * outcome.curvature),
    )
