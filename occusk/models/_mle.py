"""Occupancy models fitted by maximum likelihood."""

from functools import partial
from typing import Any, Self

import numpy as np
import pandas as pd

from occusk._arguments import check_choice, check_count
from occusk._encoding.encoder import Encoded
from occusk._estimation.community import fit_community
from occusk._estimation.diagnosis import refuse_aliased, warn_of_search
from occusk._estimation.marginal import INTEGRATIONS, fit_marginal
from occusk._estimation.weights import allow_for_sampling
from occusk._fit import Fit, PointFit, Refits, Traits
from occusk._numerics.core.problem import Problem
from occusk._numerics.core.threads import own_threads
from occusk._numerics.optimize.scaling import Scaled
from occusk._numerics.optimize.search import Starts, search
from occusk._typing import TableLike
from occusk.families._base import Family
from occusk.models._base.community import CommunityEstimator


class OccupancyMLE(CommunityEstimator):
    """An occupancy model by maximum likelihood: by default that of MacKenzie et al. (2002).

    Parameters
    ----------
    occupancy : str, list or None
        A formula, or a list of column names or positions. None uses every column that is not a
        visit covariate. A formula may hold `offset(log(area))`, and random terms such as `(1 | g)`,
        `(1 + x | g)`, `(1 + x || g)` or `(1 | a/b)`, which are integrated out of the likelihood.
    detection : str, list or None
        A formula or list for detection. A name may be a site covariate, the stem of a visit
        covariate's columns (`date` for `date1, date2, …`), or `visit`, the occasion. None uses
        every declared visit covariate.
    family : family or None
        The model of how the data arose, from `occusk.families`. None is a single season.
    visit_covariates : dict or None
        The columns of each visit covariate, in the order of the visits.
    missing : {"drop", "raise"}
        What to do with a site or a made visit that lacks a covariate.
    weights : {"frequency", "sampling"}
        What `sample_weight` holds: how many sites had this very history, or how many sites of a
        region each surveyed one stands for. Sampling weights give sandwich errors, and no AIC.
    link : {"logit", "probit", "cloglog"} or dict
        The link of every process, or a dict by process in which the default is the logit.
    n_starts : int or "auto"
        The number of deterministic starting points. "auto" tries up to 16. In a survey of over
        2,000 sites it tries them on a thinned copy, and goes on from the best.
    integration : {"auto", "laplace", "quadrature"}
        How the effects of groups are integrated out. "auto" measures the error of Laplace's method
        on these data, and uses adaptive quadrature for a term where it matters.

    Attributes
    ----------
    params_, standard_errors_ : Series
        Indexed by (process, term).
    covariance_ : DataFrame
        The inverse of the observed information.
    log_likelihood_, aic_, aicc_, bic_ : float
    n_sites_, n_visits_ : int
        The sites and visits used.
    converged_ : bool
        Whether a finite maximum was reached. It is false for a fit at the boundary.
    n_iter_ : int
    variance_components_ : DataFrame
        With random terms: each sd or correlation, with 95% limits, by (process, group, term).
    random_effects_ : DataFrame
        `estimate, se, lower, upper` by (process, group, term, level).
    species_, species_params_ : Index, DataFrame
        Under the family `Community`: the species, and a row of coefficients for each.
    optima_ : DataFrame
        A row for each distinct finite maximum found, highest first: its `log_likelihood`, and its
        coefficients under the name of each process.

    Examples
    --------
    >>> from occusk import OccupancyMLE
    >>> from occusk.datasets import load_frogs
    >>> X, y = load_frogs()
    >>> model = OccupancyMLE().fit(X, y)
    >>> model.predict_interval(X).iloc[0].round(3).tolist()
    [0.557, 0.096, 0.37, 0.729]
    """

    _traits = Traits(takes_families=True, takes_groups=True, takes_communities=True)

    def __init__(
        self,
        occupancy: Any = None,
        detection: Any = None,
        *,
        family: Family | None = None,
        visit_covariates: Any = None,
        missing: str = "drop",
        weights: str = "frequency",
        link: str | dict[str, str] = "logit",
        n_starts: Starts = "auto",
        integration: str = "auto",
    ) -> None:
        self.occupancy = occupancy
        self.detection = detection
        self.family = family
        self.visit_covariates = visit_covariates
        self.missing = missing
        self.weights = weights
        self.link = link
        self.n_starts = n_starts
        self.integration = integration

    def fit(self, X: TableLike, y: Any, sample_weight: Any = None) -> Self:
        """Fit the model.

        Parameters
        ----------
        X : frame, array or None
            Covariates, with a row for each site.
        y : array of shape (n_sites, n_visits)
            1 for a detection, 0 for none, NaN for a visit not made.
        sample_weight : array of shape (n_sites,) or None
            The number of copies of each site, unless `weights="sampling"`.
        """
        check_count("n_starts", self.n_starts, auto=True)
        check_choice("integration", self.integration, INTEGRATIONS)
        with own_threads(getattr(y, "size", 0)):
            encoded = self._encode(X, y, sample_weight)
        fit: Fit
        if encoded.encoder.structure.community is not None:
            fit = fit_community(encoded, self.integration, self.n_starts, integrate=False)[0]
        elif encoded.encoder.has_groups:
            fit = fit_marginal(encoded, self.integration, integrate=False)[0]
        else:
            with own_threads(encoded.y.size):
                return self._fit_plain(encoded)
        self._store(encoded, fit, 1)
        self._maxima = np.append(fit.log_likelihood, self._reported().values)[None]
        return self

    def _after_loading(self) -> None:
        super()._after_loading()
        if type(self._fit) is PointFit:
            self._fit.refit = partial(_refit, self.n_starts)

    def _fit_plain(self, encoded: Encoded) -> Self:
        scaled = Scaled.of(encoded.problem)
        refuse_aliased(encoded, scaled)

        found = search(scaled, self.n_starts)

        fit = PointFit.of_search(encoded, found, with_covariance=True, is_maximum_likelihood=True)
        fit.refit = partial(_refit, self.n_starts)
        allow_for_sampling(encoded, fit)
        fit.count_parameters(len(fit.coefficients))
        self._store(encoded, fit, found.best.n_iter[0])
        maxima = found.ends.select(found.distinct_maxima)
        self._maxima = np.column_stack([maxima.value, scaled.original(maxima.coefficients)])
        warn_of_search(encoded, found)
        return self

    @property
    def optima_(self) -> pd.DataFrame:
        columns = self._reported().terms.insert(0, "log_likelihood")
        return pd.DataFrame(self._maxima, columns=columns)


def _refit(n_starts: Starts, batch: Problem) -> Refits:
    return Refits.of(search(Scaled.of(batch), n_starts), with_covariance=True)
