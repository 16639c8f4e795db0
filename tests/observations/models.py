"""Observation models as a user would write them, with nothing but the public base class."""

import numpy as np
from scipy.stats import binom, expon, norm

from occusk.observations import Observation


class Binomial(Observation):
    """Counts of individuals. With RoyleNichols this is the N-mixture model."""

    links = {"detection": "logit"}  # noqa: RUF012

    def log_probability(self, y, state, detection):
        return binom.logpmf(y, state, detection)

    def sample(self, state, rng, detection):
        return rng.binomial(state, detection)


class Waiting(Observation):
    """The time to the first detection, which is recorded as 10 if there was none by then."""

    links = {"rate": "log"}  # noqa: RUF012

    def log_probability(self, y, state, rate):
        seen = np.where(state > 0, expon.logpdf(y, scale=1 / rate), -np.inf)
        return np.select([y < 10, y == 10], [seen, -10 * rate * state], -np.inf)

    def sample(self, state, rng, rate):
        return np.where(state > 0, np.minimum(rng.exponential(1 / rate), 10), 10)


class Loudness(Observation):
    """A normal score, whose mean is 0 at an empty site. No record proves presence."""

    links = {"detection": "identity", "spread": "log"}  # noqa: RUF012

    def __init__(self, spread="1"):
        self.spread = spread

    def log_probability(self, y, state, detection, spread):
        return norm.logpdf(y, state * detection, spread)

    def sample(self, state, rng, detection, spread):
        return rng.normal(state * detection, spread)
