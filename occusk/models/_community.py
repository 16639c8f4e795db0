"""Many species at once, with the richness of the community."""

from dataclasses import replace
from functools import partial
from typing import Any, Self

import numpy as np
import pandas as pd

from occusk._arguments import check_choice, check_count
from occusk._encoding.encoder import Encoded
from occusk._encoding.species import read_guilds, species_names
from occusk._estimation.community_checks import warn_of_undetected
from occusk._estimation.hyperpriors import inclusion_prior, spread_prior
from occusk._estimation.priors import (
    DEFAULT_VARIANCE,
    PriorLike,
    chosen_terms,
    normal_prior,
    term_lists,
)
from occusk._estimation.random_terms import community_scales, group_terms, refuse_confounded
from occusk._estimation.sampled_terms import random_term_arguments
from occusk._estimation.scale import Scale
from occusk._fit import Traits
from occusk._fit.community import CommunityFit
from occusk._fit.draws import summary_table
from occusk._numerics.community.approximate import refit_community
from occusk._numerics.community.chain import CommunitySampler, Draws
from occusk._numerics.community.hierarchy import Hierarchy
from occusk._numerics.community.joint import community_joint
from occusk._numerics.community.shared import SharedTerms
from occusk._numerics.community.survey import CommunitySurvey
from occusk._numerics.core.problem import Extra, Problem
from occusk._numerics.core.threads import one_thread
from occusk._numerics.mcmc.augmentation import AUGMENTATIONS
from occusk._numerics.mcmc.diagnostics import diagnose
from occusk._numerics.mcmc.jump import Joint
from occusk._numerics.mixed.terms import SD_PRIOR, Mixed
from occusk._numerics.optimize.standardization import on_scale
from occusk._runtime import as_generator, warn
from occusk._typing import FloatArray, Seed, TableLike
from occusk.exceptions import BoundaryWarning
from occusk.families import Community
from occusk.families._base import Family, read_survey_as
from occusk.models._base.community import by_level
from occusk.models._base.community_posterior import CommunityPosteriorEstimator
from occusk.models._base.posterior import check_gibbs

#: Warn if more than 2.5% of the draws include more than 90% of the `n_unseen` species.
_MOST_NEAR_CEILING, _NEAR_CEILING = 0.025, 0.9


class CommunityOccupancy(CommunityPosteriorEstimator):
    """The multi-species occupancy model (Dorazio and Royle 2005; Clark 2022, chapter 5).

    Each species has its own occupancy and detection coefficients, drawn from normal distributions
    around the community's means, so that rare species borrow from common ones. Predictions have a
    last axis for the species, in the order of `species_`.

    Parameters
    ----------
    occupancy, detection, visit_covariates, missing
        As for `OccupancyMLE`. All the species share the formulas, and the effects of any random
        term, such as `(1 | site)` or `(1 | observer)`.
    groups : list, dict, Series or None
        Each species' guild, in the order of the species or by name. Species then lie around their
        group's mean, and the groups around the community's.
    n_unseen : int
        The most species that may belong to the community without being in `y`. Above 0, the number
        of species is estimated. There is a warning if this ceiling holds the estimate down.
    link : {"logit", "probit", "cloglog"}
    spread : {"term", "process"}
        Whether each term has its own standard deviation between species, or the terms of a process
        share one, as in Clark (2022).
    spread_prior : str or tuple
        The prior of each spread, between species and between groups: `("half-cauchy", scale)` on
        the standard deviation, or `("inverse-gamma", shape, scale)` on the variance. A name alone
        means `("half-cauchy", 2.25)` or `("inverse-gamma", 0.1, 0.1)`.
    sd_prior : float or dict
        For random terms, as in `BayesianOccupancy`.
    prior_mean, prior_variance : float or dict
        The normal prior of the community's means, given as for `BayesianOccupancy`.
    standardize : bool
        Whether the priors, and the independence of a species' coefficients, are on the scale of
        centred and scaled columns. Results are in the original units, but for a spread shared by
        a process. If false, `fit` warns where the units move the answer.
    inclusion_prior : (float, float)
        The beta prior of the chance that a possible species belongs to the community. The default
        makes every richness up to the ceiling equally likely; `(0.001, 1)` weights it by about
        1 / richness. Used only with `n_unseen`.
    sampler : {"auto", "polya-gamma", "drum", "albert-chib"}
        "auto" is Hamiltonian Monte Carlo with occupancy summed out, which mixes well for rare
        species. The others are the Gibbs samplers of Clark (2022): "polya-gamma" (which needs the
        extra `gibbs`) and "drum" for the logit link, and "albert-chib" for the probit.
    n_draws, n_warmup : int
        Draws kept, and draws made first and thrown away, in each chain.
    n_chains : int
    n_jobs : int or None
        Chains to run at once. It does not change the answer.
    random_state : int, generator or None
    verbose : bool or None
        Whether to show a progress bar. None shows one on a terminal if the fit is slow.
    family : SingleSeason or None
        Any other is refused.

    Attributes
    ----------
    params_, standard_errors_ : Series
        The posterior mean and standard deviation of the community's means, by (process, term).
        `summary` and `draws_` add the spreads and the richness.
    covariance_, variance_components_, random_effects_ : DataFrame
    species_ : Index
        The species' names, or for an array their positions.
    species_params_ : DataFrame
        Posterior means, with a row for each species. `species_summary` gives their intervals.
    groups_ : Series or None
        Each species' group. `group_summary` gives the groups' means.
    richness_ : Series
        The posterior probability of each number of species in the community.
    converged_ : bool
        Whether the diagnostics of the community and of every species are good. If not, `fit` warns.
    log_likelihood_ : float
        The log-likelihood of the species in `y`, at their posterior means.
    n_sites_, n_visits_, n_iter_, n_divergent_ : int

    Examples
    --------
    >>> import warnings
    >>> from occusk import CommunityOccupancy
    >>> from occusk.datasets import make_community
    >>> X, y = make_community(5, 40, random_state=0)
    >>> model = CommunityOccupancy("elev", "1", n_draws=50, n_warmup=50, n_chains=1, random_state=0)
    >>> with warnings.catch_warnings(action="ignore"):  # So short a chain is not to be trusted.
    ...     model = model.fit(X, y)
    >>> model.predict(X).shape
    (40, 5)
    >>> richness = model.predict_richness(X, y)
    >>> bool((richness.lower >= richness.detected).all())
    True
    """

    _traits = Traits(takes_groups=True, bayesian=True, community=True)

    def __init__(
        self,
        occupancy: Any = None,
        detection: Any = None,
        *,
        family: Family | None = None,
        visit_covariates: Any = None,
        missing: str = "drop",
        standardize: bool = False,
        groups: Any = None,
        n_unseen: int = 0,
        link: str = "logit",
        spread: str = "term",
        spread_prior: Any = "half-cauchy",
        sd_prior: float | dict[str, float] = SD_PRIOR,
        prior_mean: PriorLike = 0,
        prior_variance: PriorLike = DEFAULT_VARIANCE,
        inclusion_prior: tuple[float, float] = (1.0, 1.0),
        sampler: str = "auto",
        n_draws: int = 1000,
        n_warmup: int = 300,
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
        self.standardize = standardize
        self.groups = groups
        self.n_unseen = n_unseen
        self.link = link
        self.spread = spread
        self.spread_prior = spread_prior
        self.sd_prior = sd_prior
        self.prior_mean = prior_mean
        self.prior_variance = prior_variance
        self.inclusion_prior = inclusion_prior
        self.sampler = sampler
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
        y : array of shape (n_sites, n_visits, n_species), frame or dict
            1 for a detection, 0 for none, NaN for a visit not made or a species not looked for.
            A frame has (species, visit) columns, and a dict has each species' histories.
        sample_weight : array of shape (n_sites,) or None
            A whole number counts as that many copies of the site. The Gibbs samplers take no other.
        """
        check_choice("sampler", self.sampler, ["auto", *AUGMENTATIONS])
        check_choice("spread", self.spread, ["term", "process"])
        check_count("n_unseen", self.n_unseen, 0)
        self._check_chain_arguments()
        species = species_names(y, X)[0]
        encoded = self._encode(X, y, sample_weight, family=partial(read_survey_as, Community()))
        groups, group_names = read_guilds(self.groups, species)
        if any(formula.shared for formula in encoded.encoder.layout.formulas.values()):
            raise ValueError("A shared() coefficient needs BayesianOccupancy, with Community.")
        if self.sampler in AUGMENTATIONS:
            check_gibbs(self.sampler, encoded)
        pools, pool_names = pd.MultiIndex.from_tuples(
            (process, term if self.spread == "term" else "all")
            for process, term in encoded.encoder.terms
        ).factorize()
        hierarchy = Hierarchy(
            normal_prior(self.prior_mean, self.prior_variance, term_lists(encoded.encoder)),
            spread_prior(self.spread_prior),
            pools,
            groups,
            int(self.n_unseen),
            inclusion_prior(self.inclusion_prior),
        )
        scale = Scale(encoded, self.standardize)
        hierarchy = replace(hierarchy, mean=hierarchy.mean.shifted(scale.origin))
        chosen = chosen_terms(self.prior_mean, self.prior_variance, encoded.encoder)
        scale.check_with(partial(refit_community, scale.problem, hierarchy), "prior", chosen)
        warn_of_undetected(
            encoded, " They count towards richness for certain." * (self.n_unseen > 0)
        )

        with one_thread():
            chain = CommunitySampler.of(scale.problem, hierarchy, self.sampler, self.n_warmup)
        mixed = Mixed(encoded.problem, group_terms(encoded.encoder))
        scales = community_scales(self.sd_prior, encoded.encoder, mixed)
        if mixed.terms:
            refuse_confounded(encoded, has_own_effects=False)
            chain = replace(chain, shared=SharedTerms(mixed.terms, scales))
        chains = self._run_chains(chain, self.random_state)
        stored = {
            name: chains.stacked(name).astype(float) for name in chains.each[0] if name != "unseen"
        }
        draws = Draws(**stored, unseen=chains.joined("unseen"))

        self.species_, self._group_names = species, group_names
        self.groups_ = None if groups is None else pd.Series(group_names[groups], self.species_)
        names = list(encoded.encoder.terms), list(pool_names), list(group_names)
        joint = partial(_joint, encoded.problem, scale.to_original, hierarchy, draws, names)
        if self.standardize:
            draws = draws.mapped(scale.to_original, spreads=self.spread == "term")
        rng = as_generator(self.random_state) if mixed.terms else np.random.default_rng(0)
        fields = random_term_arguments(
            encoded.encoder, mixed, draws.parameters, draws.effects, 1, rng
        )
        fields |= {"joint": None if mixed.terms else joint}
        self._store_draws(encoded, draws, list(pool_names), **fields)
        return self

    def _store_draws(
        self, encoded: Encoded, draws: Draws, pool_names: list[Any], **fields: Any
    ) -> None:
        n_species, terms = len(self.species_), encoded.encoder.terms
        spreads = {"sd": draws.spread}
        if self.groups_ is not None:
            spreads["group sd"] = draws.group_spread
        extra: dict[tuple[str, str], FloatArray] = {
            (f"{process} {kind}", term): values[..., pool]
            for kind, values in spreads.items()
            for pool, (process, term) in enumerate(pool_names)
        }
        extra |= fields.pop("extra")
        if self.n_unseen:
            extra["richness", "n_species"] = n_species + draws.n_unseen
        estimates = draws.species.mean(axis=(0, 1))
        counts = np.bincount(draws.n_unseen.ravel().astype(np.intp), minlength=self.n_unseen + 1)
        totals = pd.RangeIndex(n_species, n_species + len(counts), name="n_species")
        self.richness_ = pd.Series(counts / counts.sum(), totals, name="probability")
        self._centres, below = draws.centres, []
        if self.groups_ is not None:
            below.append((by_level(self._group_names, terms), diagnose(draws.centres)))

        remedy = "" if self.sampler == "auto" else "The default, sampler='auto', may mix better."
        fit = CommunityFit.of_draws(
            encoded,
            draws.mean,
            divergent=draws.diverged > 0 if self.sampler == "auto" else None,
            extra=extra,
            log_likelihood=_log_likelihood_at(encoded, estimates, draws.effects.mean(axis=(0, 1))),
            species_draws=draws.species,
            species_diagnostics=diagnose(draws.species),
            unseen=draws.unseen,
            unseen_counts=draws.n_unseen,
            n_unseen=int(self.n_unseen),
            **fields,
        )
        self._store_community(encoded, fit, remedy, below)
        near = int(_NEAR_CEILING * self.n_unseen) + 1
        if (share := counts[near:].sum() / counts.sum()) > _MOST_NEAR_CEILING:
            warn(
                f"Richness presses on its ceiling of {totals[-1]} species: {share:.0%} of the "
                f"draws have {totals[near]} or more, so the estimate is held down. Raise n_unseen, "
                f"say to {max(10, 3 * self.n_unseen)}. If richness follows, the data set no upper "
                "limit to it.",
                BoundaryWarning,
            )

    def group_summary(self, level: float = 0.95) -> pd.DataFrame:
        """Return the table of `summary` for each group, indexed by (group, process, term)."""
        fit = self._community
        if self.groups_ is None:
            raise ValueError("The model has no groups. Fit it with groups=, or use summary().")
        centres, names = self._centres, by_level(self._group_names, fit.encoder.terms)
        return summary_table(names, centres, diagnose(centres), level)

    def _arviz_levels(self) -> dict[str, tuple[pd.Index, FloatArray]]:
        groups = {} if self.groups_ is None else {"group": (self._group_names, self._centres)}
        return super()._arviz_levels() | groups


def _log_likelihood_at(encoded: Encoded, species: FloatArray, effects: FloatArray) -> float:
    """Return the log-likelihood at these coefficients of the species, and shared effects."""
    problem, mixed = encoded.problem, Mixed(encoded.problem, [])
    if len(effects):
        offset = mixed.offset + mixed.matrix[:, problem.n_coefficients :] @ effects
        problem = problem.with_extras([*map(Extra, np.split(offset, [problem.n_sites]))])
    return float(CommunitySurvey.of(problem).log_likelihood(species).sum())


def _joint(
    problem: Problem,
    to_original: FloatArray,
    hierarchy: Hierarchy,
    draws: Draws,
    names: tuple[list[Any], list[Any], list[Any]],
    rng: np.random.Generator,
) -> Joint:
    """Return the joint density of data and draws. `names` are of terms, spreads and groups."""
    if hierarchy.n_unseen and names[2]:
        raise ValueError(
            "Model probabilities are not available with both groups and n_unseen. Compare the "
            "models without one of the two."
        )
    survey = CommunitySurvey.of(on_scale(problem, to_original)).binomial()
    return community_joint(survey, hierarchy, draws, *names, rng)
