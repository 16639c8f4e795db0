"""Occupancy models with smooth and random terms, fitted by penalised likelihood."""

from functools import partial
from typing import Any, Self

import numpy as np

from occusk._arguments import check_choice
from occusk._encoding.encoder import Encoder
from occusk._encoding.smooths import PenalizedGroups, learn_term, with_penalized_groups
from occusk._estimation.community import fit_community
from occusk._estimation.marginal import INTEGRATIONS, fit_marginal
from occusk._estimation.random_terms import random_tables, wald
from occusk._estimation.re_calls import with_effects_of_calls, with_rows_of_calls
from occusk._estimation.smooths import penalized_terms
from occusk._estimation.weights import allow_for_sampling
from occusk._fit import PointFit, Traits
from occusk._fit.base import RandomTables, Reported
from occusk._fit.mixed import MixedFit
from occusk._numerics.optimize.additive import AdditiveFit, fit_full_likelihood
from occusk._typing import TableLike
from occusk.families._base import Family
from occusk.models._base.additive import AdditiveEstimator, refit_each
from occusk.models._base.community import CommunityEstimator


class OccupancyGAM(CommunityEstimator, AdditiveEstimator):
    """An occupancy model with smooth terms and random intercepts, by penalised likelihood.

    Each term's smoothing weight maximises the Laplace approximation to the marginal likelihood.

    Parameters
    ----------
    occupancy, detection : str, list or None
        As in `OccupancyMLE`. A formula may also hold `s(x, k=10, lam=None, cyclic=False)`, a
        smooth curve; `te(x, z, k=5)`, a surface with the same options; and `re(group)`, which is
        `(1 | group)` with its effects listed in `params_`. `k` is the number of splines, `lam`
        fixes the smoothing weight, and `cyclic=(0, 24)` joins the curve's ends. `by=g` gives each
        level of a factor its own curve.
    family, visit_covariates, missing, weights, link, integration
        As in `OccupancyMLE`. The family's formulas may hold the same terms.

    Attributes
    ----------
    smooths_ : DataFrame
        A row for each smooth or random term: its effective degrees of freedom `edf` out of
        `max_edf`, its weight `lam` (and `lam_2` along a surface's second covariate), the `sd` of
        re(group), and a `chi_square` and `p_value` that test a smooth against none.
    variance_components_, random_effects_ : DataFrame
        As in `OccupancyMLE`.
    params_, standard_errors_ : Series
        Indexed by (process, term), with a row for each column of a smooth and for each group.
    covariance_ : DataFrame
        The inverse of the penalised information, given the smoothing weights.
    log_likelihood_ : float
        Without the penalty. Terms such as (1 | g) are integrated out of it.
    aic_, aicc_, bic_ : float
        With the effective degrees of freedom as the number of parameters.
    species_, species_params_ : Index, DataFrame
        Under the family `Community`: the species, and a row of coefficients for each.
    n_sites_, n_visits_ : int
    converged_ : bool
        Whether the weights settled and the coefficients reached a finite maximum.
    n_iter_ : int
        The Newton steps of the last fit, at the chosen weights.

    Examples
    --------
    The truth is a straight line in `elev`, and the smooth finds that.

    >>> from occusk import OccupancyGAM
    >>> from occusk.datasets import make_survey
    >>> X, y = make_survey(500, 4, random_state=0)
    >>> model = OccupancyGAM("s(elev) + forest", "wind").fit(X, y)
    >>> model.smooths_["edf"].round(1).tolist()
    [1.0]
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
        integration: str = "auto",
    ) -> None:
        self.occupancy = occupancy
        self.detection = detection
        self.family = family
        self.visit_covariates = visit_covariates
        self.missing = missing
        self.weights = weights
        self.link = link
        self.integration = integration

    def fit(self, X: TableLike, y: Any, sample_weight: Any = None) -> Self:
        """Fit the model. The arguments are those of `OccupancyMLE.fit`."""
        check_choice("integration", self.integration, INTEGRATIONS)
        sampling = self.weights == "sampling" and sample_weight is not None
        revise = with_penalized_groups if sampling else None
        encoded = self._encode(X, y, sample_weight, learn_basis=learn_term, revise=revise)
        if encoded.encoder.structure.community is not None:
            community, *smoothing = fit_community(encoded, self.integration, "auto", integrate=True)
            self._describe_smooths(encoded, community, *smoothing)
            self._store(encoded, community, 1)
            return self
        if encoded.encoder.has_groups:
            mixed, edf, weights = fit_marginal(encoded, self.integration, integrate=True)
            self._describe_smooths(encoded, mixed, edf, weights)
            mixed.smooths = with_rows_of_calls(mixed)
            self._store(encoded, mixed, 1)
            return self

        found = fit_full_likelihood(self._prepare(encoded))

        refit = partial(refit_each, encoded.encoder, fit_full_likelihood)
        fit = self._summarize(PointFit, encoded, found, refit=refit)
        allow_for_sampling(encoded, fit, np.diag(found.precision))
        if encoded.encoder.sampling:
            self._describe_smooths(encoded, fit, found.edf, found.weights)
        fit.count_parameters(float(found.edf.sum()))
        fit.random = _tables_of_groups(encoded.encoder, found)
        self._store(encoded, fit, found.found.best.n_iter[0])
        if found.uncertain and found.converged and not encoded.encoder.sampling:
            fit.covariance_root = found.uncertain.root  # For the bands, but not for covariance_.
        self._warn_of_fit(encoded, found)
        return self

    def _reported(self) -> Reported:
        plain = super()._reported()
        return with_effects_of_calls(self._fit, plain) if isinstance(self._fit, MixedFit) else plain


def _tables_of_groups(encoder: Encoder, found: AdditiveFit) -> RandomTables | None:
    """Return the tables of random terms for any groups that are penalised columns."""
    assert found.uncertain is not None
    effects = wald(found.found.coefficients[0], np.linalg.norm(found.uncertain.root, axis=1))
    names, sds, labels, rows, first = [], [], [], [], 0
    for process, term, place in penalized_terms(encoder):
        if isinstance(term, PenalizedGroups) and found.weights[first] > 0:
            names.append((process, term.variable, "Intercept"))
            sds.append(np.append(found.weights[first], found.uncertain.limits[first, ::-1]) ** -0.5)
            labels += [(*names[-1], level) for level in term.levels]
            rows.append(effects[place])
        first += len(term.fixed)
    return random_tables(names, sds, labels, np.vstack(rows)) if names else None
