"""The single-season occupancy model, fitted by variational Bayes."""

from typing import Any, Self

import numpy as np
import pandas as pd
from sklearn.exceptions import ConvergenceWarning

from occusk._arguments import check_choice, check_count, positive_number
from occusk._encoding.encoder import Encoded
from occusk._estimation.diagnosis import term_names, warn_if_not_estimable
from occusk._estimation.priors import (
    DEFAULT_VARIANCE,
    PriorLike,
    chosen_terms,
    normal_prior,
    term_lists,
)
from occusk._estimation.scale import Scale
from occusk._fit import DrawsFit
from occusk._numerics.checks.coverage import coverage
from occusk._numerics.core.stacks import block_diag
from occusk._numerics.mcmc.posterior import Posterior
from occusk._numerics.single.variational import METHODS, Approximation, approximate
from occusk._runtime import as_generator, warn
from occusk._typing import FloatArray, Seed, TableLike
from occusk.exceptions import IdentifiabilityWarning
from occusk.families._base import Family
from occusk.models._base.posterior import PosteriorEstimator

#: Warn when 95% intervals hold less than this of a better approximation to the posterior: those
#: of occupancy on average, or that of any one coefficient.
_LEAST_MEAN_COVERAGE, _LEAST_COVERAGE = 0.89, 0.8


class VariationalOccupancy(PosteriorEstimator):
    """The single-season occupancy model with normal priors, by variational Bayes (Clark 2022).

    The posterior is approximated as if the two processes and the sites' states were independent.
    That understates the uncertainty unless few occupied sites go undetected, and `fit` warns when
    it does so materially. `BayesianOccupancy` is exact, and often about as fast.

    Parameters
    ----------
    occupancy, detection, visit_covariates, missing
        As for `OccupancyMLE`.
    standardize : bool
        As for `BayesianOccupancy`.
    method : {"laplace", "tangent", "mixture"}
        How each process is approximated: by a normal distribution at its mode; by a quadratic
        lower bound on the logit likelihood, whose intervals are much too narrow; or by a mixture of
        normals from iterated Laplace fits, which can follow a skewed posterior.
    link : {"logit", "probit", "cloglog"}
        "tangent" takes only the logit.
    prior_mean, prior_variance : float or dict
        As for `BayesianOccupancy`.
    tol : float
        Stop when the evidence bound moves by less than this, and the means have settled.
    max_iter : int
    n_draws : int
        Draws from the approximation, over which predictions average.
    random_state : int, generator or None
        Seeds those draws. The coefficients and their intervals do not depend on it.
    family : SingleSeason or None
        Any other is refused.

    Attributes
    ----------
    params_, standard_errors_ : Series
        Means and standard deviations of the approximation, indexed by (process, term).
    covariance_ : DataFrame
    draws_ : DataFrame
    elbo_ : float
        A lower bound on the log marginal likelihood.
    elbo_trace_ : ndarray
        The bound after each iteration. Only under "tangent" must it always rise.
    n_components_ : Series
        The number of normal distributions that approximate each process.
    log_likelihood_ : float
        At the mean.
    converged_ : bool
    n_sites_, n_visits_, n_iter_ : int

    Examples
    --------
    >>> from occusk import VariationalOccupancy
    >>> from occusk.datasets import load_frogs
    >>> X, y = load_frogs()
    >>> model = VariationalOccupancy().fit(X, y)
    >>> model.params_.round(2).tolist(), round(model.elbo_, 1)
    ([0.22, 1.23], -53.3)
    """

    def __init__(
        self,
        occupancy: Any = None,
        detection: Any = None,
        *,
        family: Family | None = None,
        visit_covariates: Any = None,
        missing: str = "drop",
        standardize: bool = False,
        method: str = "laplace",
        link: str = "logit",
        prior_mean: PriorLike = 0,
        prior_variance: PriorLike = DEFAULT_VARIANCE,
        tol: float = 1e-6,
        max_iter: int = 2000,
        n_draws: int = 4000,
        random_state: Seed = 0,
    ) -> None:
        self.occupancy = occupancy
        self.detection = detection
        self.family = family
        self.visit_covariates = visit_covariates
        self.missing = missing
        self.standardize = standardize
        self.method = method
        self.link = link
        self.prior_mean = prior_mean
        self.prior_variance = prior_variance
        self.tol = tol
        self.max_iter = max_iter
        self.n_draws = n_draws
        self.random_state = random_state

    def fit(self, X: TableLike, y: Any, sample_weight: Any = None) -> Self:
        """Fit the approximation. The arguments are those of `OccupancyMLE.fit`."""
        check_choice("method", self.method, METHODS)
        positive_number("tol", self.tol, zero=True)
        check_count("max_iter", self.max_iter)
        check_count("n_draws", self.n_draws, 2)
        if self.method == "tangent" and self.link != "logit":
            raise ValueError(
                f"method='tangent' serves only the logit link, not {self.link!r}. Use 'laplace' or "
                "'mixture'."
            )
        encoded = self._encode(X, y, sample_weight)
        scale = Scale(encoded, self.standardize)
        given = self.prior_mean, self.prior_variance
        prior = normal_prior(*given, term_lists(encoded.encoder)).shifted(scale.origin)
        posterior = Posterior.of(scale.problem, prior, scale.to_original)
        mode = np.linalg.inv(scale.to_original) @ posterior.to_original @ posterior.modes[0]
        scale.check(prior.penalty, "prior", chosen=chosen_terms(*given, encoded.encoder), mode=mode)
        found = approximate(posterior, self.method, self.tol, self.max_iter)

        self._store_approximation(encoded, found)
        if not found.converged:
            warn(
                f"The evidence bound had not settled after {self.max_iter} iterations. Raise "
                "max_iter, narrow the prior, or use BayesianOccupancy.",
                ConvergenceWarning,
            )
        if not warn_if_not_estimable(encoded):
            _warn_if_narrow(encoded, coverage(posterior, [*self._parts], _LEAST_MEAN_COVERAGE))
        return self

    def _store_approximation(self, encoded: Encoded, found: Approximation) -> None:
        self._parts = parts = found.occupancy, found.detection
        rng = as_generator(self.random_state)
        mean = np.concatenate([part.mean for part in parts])
        fit = DrawsFit.of_draws(
            encoded,
            np.hstack([part.draw(self.n_draws, rng) for part in parts])[None],
            coefficients=mean,
            covariance_root=block_diag(*(part.covariance_root for part in parts)),
            converged=found.converged,
            log_likelihood=encoded.problem.log_likelihood(mean[None])[0],
        )
        self._store(encoded, fit, len(found.bounds))
        self.elbo_, self.elbo_trace_ = float(found.bounds[-1]), found.bounds
        self.n_components_ = pd.Series(
            [len(part.shares) for part in parts], list(fit.encoder.processes)
        )

    def summary(self, level: float = 0.95, *, c_hat: float | None = None) -> pd.DataFrame:
        """Return the approximation's means, standard deviations and equal-tailed intervals."""
        table = super().summary(level, c_hat=c_hat)
        table["estimate"], table["se"] = self.params_, self.standard_errors_
        for column, probability in ("lower", (1 - level) / 2), ("upper", (1 + level) / 2):
            table[column] = np.concatenate([part.quantile(probability) for part in self._parts])
        return table


def _warn_if_narrow(encoded: Encoded, held: FloatArray) -> None:
    """Warn if the 95% intervals are too narrow. `held` is the posterior mass in each."""
    of_occupancy = held[encoded.encoder.positions("occupancy")].mean()
    if of_occupancy < _LEAST_MEAN_COVERAGE or held.min() < _LEAST_COVERAGE:
        warn(
            "The approximation is too narrow for these data: the 95% interval of "
            f"{term_names(encoded)[held.argmin()]} holds about {held.min():.0%} of the posterior. "
            "Use BayesianOccupancy.",
            IdentifiabilityWarning,
            coverage=pd.Series(held, encoded.encoder.terms),
        )
