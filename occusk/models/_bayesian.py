"""Bayesian occupancy models, fitted by Markov chain Monte Carlo."""

from functools import partial
from typing import Any, Self

import numpy as np

from occusk._arguments import check_choice, check_keys
from occusk._encoding.smooths import learn_term
from occusk._estimation.community import sample_community
from occusk._estimation.diagnosis import warn_if_not_estimable
from occusk._estimation.fields import coordinates_of
from occusk._estimation.priors import DEFAULT_VARIANCE, PriorLike, coefficient_prior
from occusk._estimation.sampled_terms import sample_terms
from occusk._estimation.scale import Scale
from occusk._estimation.smooths import penalized_terms
from occusk._estimation.weights import calibrated_draws
from occusk._fit import DrawsFit, Traits
from occusk._numerics.core.problem import Problem
from occusk._numerics.core.threads import one_thread
from occusk._numerics.mcmc import samplers
from occusk._numerics.mcmc.augmentation import AUGMENTATIONS
from occusk._numerics.mcmc.diagnostics import Diagnostics, diagnose
from occusk._numerics.mcmc.driver import Sampler
from occusk._numerics.mcmc.jump import Joint
from occusk._numerics.mcmc.posterior import NormalPrior, Posterior
from occusk._numerics.mixed.terms import SD_PRIOR
from occusk._numerics.single.gibbs import gibbs_chain
from occusk._runtime import as_generator
from occusk._typing import BoolArray, FloatArray, Seed, TableLike
from occusk.families._base import Family
from occusk.models._base.community_posterior import CommunityPosteriorEstimator
from occusk.models._base.posterior import check_gibbs

_MARGINAL = ("auto", "independence", "nuts")
#: Independence chains are tuned to about 0.5 effective draws per draw. Below this ratio they
#: have stuck in a part of the posterior that the warm-up missed.
_LEAST_EFFICIENCY = 0.15

_Run = tuple[FloatArray, BoolArray | None, Diagnostics]


class BayesianOccupancy(CommunityPosteriorEstimator):
    """An occupancy model with normal priors, by Markov chain Monte Carlo.

    Predictions, scores and intervals average over the draws.

    Parameters
    ----------
    occupancy, detection, family, visit_covariates, missing, link
        As for `OccupancyMLE`. A formula may also hold the smooths of `OccupancyGAM`.
    weights : {"frequency", "sampling"}
        As for `OccupancyMLE`. Under sampling weights the draws are stretched about their mean to
        the sandwich covariance (Williams and Savitsky 2021), and there is no WAIC.
    standardize : bool
        Whether the prior is of the coefficients of centred and scaled columns. They are reported
        in the original units either way. If false, `fit` warns where the units move the answer.
    sampler : {"auto", "independence", "nuts", "polya-gamma", "drum", "albert-chib"}
        "auto" sums occupancy out of the likelihood and uses "independence", Metropolis–Hastings
        with proposals fitted to the posterior, or where those fit badly "nuts", the no-U-turn
        sampler. The others are the single-season Gibbs samplers of Clark (2022): "polya-gamma"
        (which needs the extra `gibbs`) and "drum" for the logit, and "albert-chib" for the probit.
    prior_mean, prior_variance : float or dict
        A number serves every coefficient. A dict has processes such as "occupancy" as keys, each
        with a number, a list over the terms, a dict by term or, for the variance, a covariance
        matrix. What a dict leaves out keeps the default. The default variance is nearly flat in
        probability for a logit intercept; for the probit, 1 is exactly so.
    sd_prior : float or dict
        The scale of the half-t prior, on 3 degrees of freedom, of each sd of a random term, and of
        each smooth's penalised part. For a slope, it assumes a covariate of root mean square one. A
        dict has keys such as "observer", "ar1(season)", "s(elev)" or "species". In place of a
        scale, a value may map "sd" or "variance" to a frozen distribution of `scipy.stats`.
        Correlations have a flat prior.
    field_prior : dict or None
        For terms `gp(east, north)`: from "sd" or "variance", and from "range" or "decay", to a
        frozen distribution of `scipy.stats`. By default both have penalised-complexity priors: the
        sd has mean 1, and the range lies between the spacing of the sites and thrice their extent.
    n_draws, n_warmup : int
        Draws kept, and draws made first and thrown away, in each chain. Independence proposals
        are instead fitted once for all chains, in rounds of at least 1,000 or `n_warmup` points.
    n_chains : int
    n_jobs : int or None
        Chains to run at once. It does not change the answer.
    random_state : int, generator or None
    verbose : bool or None
        Whether to show a progress bar. None shows one on a terminal if the fit is slow.

    Attributes
    ----------
    params_, standard_errors_ : Series
        Posterior means and standard deviations, indexed by (process, term).
    covariance_ : DataFrame
    draws_ : DataFrame
        A row for each (chain, draw).
    variance_components_, random_effects_ : DataFrame
        As for `OccupancyMLE`, from the posterior.
    species_, species_params_ : Index, DataFrame
        Under the family `Community`: the species, and a row of coefficients for each.
    sampler_ : str
        The sampler that made the draws.
    converged_ : bool
        Whether the diagnostics of `summary` are good. If not, `fit` warns.
    n_divergent_ : int
        Divergent trajectories of the no-U-turn sampler.
    log_likelihood_ : float
        At the posterior mean.
    n_sites_, n_visits_, n_iter_ : int

    Examples
    --------
    >>> from occusk import BayesianOccupancy
    >>> from occusk.datasets import load_frogs
    >>> X, y = load_frogs()
    >>> model = BayesianOccupancy(random_state=0).fit(X, y)
    >>> model.predict_interval(X).iloc[0].round(1).tolist()
    [0.6, 0.1, 0.4, 0.7]
    >>> model.sampler_, model.converged_
    ('independence', True)
    """

    _traits = Traits(takes_families=True, takes_groups=True, takes_communities=True, bayesian=True)

    def __init__(
        self,
        occupancy: Any = None,
        detection: Any = None,
        *,
        family: Family | None = None,
        visit_covariates: Any = None,
        missing: str = "drop",
        weights: str = "frequency",
        standardize: bool = False,
        sampler: str = "auto",
        link: str | dict[str, str] = "logit",
        prior_mean: PriorLike = 0,
        prior_variance: PriorLike = DEFAULT_VARIANCE,
        sd_prior: float | dict[str, Any] = SD_PRIOR,
        field_prior: dict[str, Any] | None = None,
        n_draws: int = 1000,
        n_warmup: int = 500,
        n_chains: int = 4,
        n_jobs: int | None = None,
        random_state: Seed = None,
        verbose: bool | None = None,
    ) -> None:
        self.occupancy = occupancy
        self.detection = detection
        self.family = family
        self.visit_covariates = visit_covariates
        self.missing = missing
        self.weights = weights
        self.standardize = standardize
        self.sampler = sampler
        self.link = link
        self.prior_mean = prior_mean
        self.prior_variance = prior_variance
        self.sd_prior = sd_prior
        self.field_prior = field_prior
        self.n_draws = n_draws
        self.n_warmup = n_warmup
        self.n_chains = n_chains
        self.n_jobs = n_jobs
        self.random_state = random_state
        self.verbose = verbose

    def fit(self, X: TableLike, y: Any, sample_weight: Any = None) -> Self:
        """Draw from the posterior.

        Parameters
        ----------
        X : frame, array or None
            Covariates, with a row for each site.
        y : array of shape (n_sites, n_visits)
            1 for a detection, 0 for none, NaN for a visit not made.
        sample_weight : array of shape (n_sites,) or None
            A whole number counts as that many copies of the site. The Gibbs samplers take no other.
        """
        check_choice("sampler", self.sampler, [*_MARGINAL, *AUGMENTATIONS])
        self._check_chain_arguments()
        encoded = self._encode(X, y, sample_weight, learn_basis=learn_term)
        if self.sampler in AUGMENTATIONS:
            check_gibbs(self.sampler, encoded)
        scale = Scale(encoded, self.standardize)
        if self.field_prior and not coordinates_of(encoded.encoder):
            raise ValueError("field_prior needs a term such as gp(east, north).")
        if encoded.encoder.structure.community is not None:
            return self._fit_community(scale)
        prior = coefficient_prior(scale, self.prior_mean, self.prior_variance)
        warn_if_not_estimable(encoded)
        if encoded.encoder.has_groups or any(penalized_terms(encoded.encoder)):
            return self._fit_terms(scale, prior)
        if isinstance(self.sd_prior, dict):
            check_keys("sd_prior", self.sd_prior, ())

        with one_thread():
            posterior = Posterior.of(scale.problem, prior, scale.to_original)
            self.sampler_, (draws, diverged, diagnostics) = self._draw(posterior)

        to_standard = np.linalg.inv(scale.to_original).astype(float)
        if encoded.encoder.sampling:
            draws = calibrated_draws(encoded, draws, to_standard.T @ prior.precision @ to_standard)
            diagnostics = diagnose(draws)
        fit = DrawsFit.of_draws(encoded, draws, divergent=diverged, diagnostics=diagnostics)
        density = partial(_log_joint, encoded.problem, prior, to_standard)
        fit.joint = partial(_joint, list(encoded.encoder.terms), draws, density)
        remedy = "" if self.sampler == "auto" else "The default, sampler='auto', may mix better."
        self._store_chains(encoded, fit, remedy)
        return self

    def _fit_terms(self, scale: Scale, prior: NormalPrior) -> Self:
        """Fit a model with random or smooth terms, by the no-U-turn sampler."""
        if self.sampler not in ("auto", "nuts") or scale.encoded.encoder.sampling:
            raise ValueError(
                "Random and smooth terms need sampler='auto', and take no sampling weights."
            )
        fit = sample_terms(scale, prior, self.sd_prior, self.field_prior, **self._chain_options)
        self.sampler_ = "nuts"
        self._store_chains(scale.encoded, fit, "A smaller sd_prior helps where groups are few.")
        return self

    def _fit_community(self, scale: Scale) -> Self:
        if self.sampler not in ("auto", "nuts"):
            raise ValueError(
                "A Community needs sampler='auto'. CommunityOccupancy has the Gibbs samplers."
            )
        priors = self.prior_mean, self.prior_variance, self.sd_prior, self.field_prior
        fit, self.sampler_ = sample_community(scale, priors, **self._chain_options), "nuts"
        self._store_community(scale.encoded, fit, "")
        return self

    @property
    def _chain_options(self) -> dict[str, Any]:
        names = "n_chains", "n_warmup", "n_draws", "random_state", "n_jobs", "verbose"
        return {name: getattr(self, name) for name in names}

    def _draw(self, posterior: Posterior) -> tuple[str, _Run]:
        """Return the name of the sampler that was used, and its chains.

        "auto" tries the independence sampler up to twice, and falls back on the no-U-turn sampler.
        """
        rng = as_generator(self.random_state)
        if self.sampler in AUGMENTATIONS:
            augment = AUGMENTATIONS[self.sampler][0]
            return self.sampler, self._run(posterior, partial(gibbs_chain, posterior, augment), rng)

        adapted = samplers.warm_up(posterior, self.n_warmup, rng)
        forced = self.sampler == "independence"
        for last_try in () if self.sampler == "nuts" else (False, True):
            if adapted.autocorrelation_time > samplers.SLOWEST_INDEPENDENCE and not forced:
                break
            chain = partial(samplers.independence_chain, posterior, adapted, self.n_draws)
            draws, _, found = run = self._run(posterior, chain, rng, warm_up=False)
            efficiency = np.min([found.ess_bulk, found.ess_tail]) / draws[..., 0].size
            if efficiency > _LEAST_EFFICIENCY or (forced and last_try):
                return "independence", run
            # That run becomes part of the warm-up.
            scaled = draws @ np.linalg.inv(posterior.to_original).T
            adapted = samplers.refit_proposal(posterior, adapted, scaled, rng)
        nuts = partial(samplers.nuts_chain, posterior, adapted, self.n_warmup, self.n_draws)
        return "nuts", self._run(posterior, nuts, rng)

    def _run(
        self,
        posterior: Posterior,
        sampler: Sampler,
        rng: np.random.Generator,
        *,
        warm_up: bool = True,
    ) -> _Run:
        chains = self._run_chains(sampler, rng, warm_up=warm_up)
        draws = chains.stacked("coefficients") @ posterior.to_original.T
        return draws, chains.stacked("diverged"), diagnose(draws)


def _log_joint(
    problem: Problem, prior: NormalPrior, to_standard: FloatArray, coefficients: FloatArray
) -> FloatArray:
    """Return the log of likelihood times prior, constants included, for each row."""
    log_prior = prior.log_kernel(coefficients @ to_standard.T)
    log_prior += prior.log_constant + np.linalg.slogdet(to_standard)[1]
    if problem.order_penalty:
        back = np.linalg.inv(to_standard)
        covariance = back @ np.linalg.solve(prior.precision, back.T)
        log_prior -= problem.order_penalty.log_prior_mass(back @ prior.mean, covariance)
    return problem.log_likelihood(coefficients) + log_prior


def _joint(terms: list[Any], draws: FloatArray, density: Any, rng: np.random.Generator) -> Joint:
    return Joint(terms, draws, density, [np.arange(len(terms))])
