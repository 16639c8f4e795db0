"""Many species at once, with the richness of the community."""

from dataclasses import replace
from functools import partial
from typing import Any, Self

import numpy as np
import pandas as pd

from occusk._arguments import check_choice, check_count, check_level, listing
from occusk._encoding.encoder import Encoded
from occusk._encoding.species import SpeciesHistories, read_guilds, read_species
from occusk._encoding.structure import Structure
from occusk._estimation.diagnosis import warn_if_not_estimable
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
from occusk._fit.community import CommunityFit, log_likelihood_at
from occusk._numerics.community.approximate import refit_community
from occusk._numerics.community.chain import CommunitySampler, Draws
from occusk._numerics.community.hierarchy import Hierarchy
from occusk._numerics.community.joint import community_joint
from occusk._numerics.community.shared import SharedTerms
from occusk._numerics.community.survey import CommunitySurvey
from occusk._numerics.core.problem import Problem
from occusk._numerics.core.threads import one_thread
from occusk._numerics.mcmc.augmentation import AUGMENTATIONS
from occusk._numerics.mcmc.diagnostics import diagnose
from occusk._numerics.mcmc.jump import Joint
from occusk._numerics.mcmc.running import total_and_error
from occusk._numerics.mixed.terms import SD_PRIOR, Mixed
from occusk._numerics.optimize.standardization import on_scale
from occusk._runtime import as_generator, warn
from occusk._typing import FloatArray, Seed, TableLike
from occusk.exceptions import BoundaryWarning, IdentifiabilityWarning
from occusk.families import SingleSeason
from occusk.families._base import Family, read_survey_as
from occusk.models._base.posterior import PosteriorEstimator, Variables, check_gibbs, summary_table

#: The most pointwise log-likelihoods that `to_arviz` includes unasked: 200 MB.
_MOST_POINTWISE = 25_000_000
#: Warn if more than 2.5% of the draws include more than 90% of the `n_unseen` species.
_MOST_NEAR_CEILING, _NEAR_CEILING = 0.025, 0.9


class CommunityOccupancy(PosteriorEstimator):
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
        histories = read_species(y, X)
        groups, group_names = read_guilds(self.groups, histories.names)
        encoded = self._encode(
            X, histories.pooled, sample_weight, family=partial(self._read, histories)
        )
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
        self._warn_of_undetected(encoded, histories.names)

        with one_thread():
            chain = CommunitySampler.of(scale.problem, hierarchy, self.sampler, self.n_warmup)
        mixed = Mixed(encoded.problem, group_terms(encoded.encoder))
        scales = community_scales(self.sd_prior, encoded.encoder, mixed)
        if mixed.terms:
            refuse_confounded(encoded)
            chain = replace(chain, shared=SharedTerms(mixed.terms, scales))
        chains = self._run_chains(chain, self.random_state)
        stored = {
            name: chains.stacked(name).astype(float) for name in chains.each[0] if name != "unseen"
        }
        draws = Draws(**stored, unseen=chains.joined("unseen"))

        self.species_, self._group_names = histories.names, group_names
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
        self._store_community(encoded, draws, list(pool_names), **fields)
        return self

    def _read(self, histories: SpeciesHistories, pooled: Any) -> tuple[FloatArray, Structure]:
        """Return the histories, and the single-season structure with an axis of species added."""
        structure = read_survey_as(self.family or SingleSeason(), pooled)[1]
        species = {"species": histories.names, "species_named": histories.named}
        return histories.values, replace(structure, **species)

    def _warn_of_undetected(self, encoded: Encoded, species: pd.Index) -> None:
        undetected = species[~encoded.problem.histories.detected.any(axis=1)]
        if len(undetected) < len(species):
            warn_if_not_estimable(encoded)
        if len(undetected):
            counted = " They count towards richness for certain." * (self.n_unseen > 0)
            warn(
                f"{len(undetected)} of {len(species)} species were never detected "
                f"({listing(undetected)}), so their occupancy is not estimable from their own data "
                f"and rests on the community's.{counted} Drop them from y unless they are known to "
                "live in the region.",
                IdentifiabilityWarning,
            )

    def _store_community(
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
        self.species_params_ = pd.DataFrame(estimates, self.species_, terms)
        counts = np.bincount(draws.n_unseen.ravel().astype(np.intp), minlength=self.n_unseen + 1)
        totals = pd.RangeIndex(n_species, n_species + len(counts), name="n_species")
        self.richness_ = pd.Series(counts / counts.sum(), totals, name="probability")
        self._species_diagnostics = diagnose(draws.species)
        below = [(_labels(self.species_, terms), self._species_diagnostics)]
        if self.groups_ is not None:
            below.append((_labels(self._group_names, terms), diagnose(draws.centres)))

        remedy = "" if self.sampler == "auto" else "The default, sampler='auto', may mix better."
        fit = CommunityFit.of_draws(
            encoded,
            draws.mean,
            divergent=draws.diverged > 0 if self.sampler == "auto" else None,
            extra=extra,
            log_likelihood=log_likelihood_at(encoded, estimates, draws.effects.mean(axis=(0, 1))),
            community=draws,
            n_unseen=int(self.n_unseen),
            **fields,
        )
        self._store_chains(encoded, fit, remedy, below)
        near = int(_NEAR_CEILING * self.n_unseen) + 1
        if (share := counts[near:].sum() / counts.sum()) > _MOST_NEAR_CEILING:
            warn(
                f"Richness presses on its ceiling of {totals[-1]} species: {share:.0%} of the "
                f"draws have {totals[near]} or more, so the estimate is held down. Raise n_unseen, "
                f"say to {max(10, 3 * self.n_unseen)}. If richness follows, the data set no upper "
                "limit to it.",
                BoundaryWarning,
            )

    @property
    def _community(self) -> CommunityFit:
        assert isinstance(self._fitted, CommunityFit)
        return self._fitted

    def species_summary(self, level: float = 0.95) -> pd.DataFrame:
        """Return the table of `summary` for each species, indexed by (species, process, term)."""
        fit = self._community
        names = _labels(self.species_, fit.encoder.terms)
        return summary_table(names, fit.community.species, self._species_diagnostics, level)

    def species_waic(self) -> pd.DataFrame:
        """Return each species' share of `waic()`, with its standard error over sites."""
        terms, copies = self.waic().pointwise.T, self._community.term_weights().T
        return pd.DataFrame(map(total_and_error, terms, copies), self.species_, ["waic", "se"])

    def group_summary(self, level: float = 0.95) -> pd.DataFrame:
        """Return the table of `summary` for each group, indexed by (group, process, term)."""
        fit = self._community
        if self.groups_ is None:
            raise ValueError("The model has no groups. Fit it with groups=, or use summary().")
        centres, names = fit.community.centres, _labels(self._group_names, fit.encoder.terms)
        return summary_table(names, centres, diagnose(centres), level)

    def predict_richness(
        self,
        X: TableLike,
        y: Any = None,
        *,
        species: Any = None,
        level: float = 0.95,
        random_state: Seed = 0,
    ) -> pd.DataFrame:
        """Return the number of species at each site, with an interval for the actual count.

        Parameters
        ----------
        X : frame, array or None
        y : optional
            The histories of these sites. With them, a species detected at a site counts there for
            certain, and the others by their chance of having been missed. Without them the sites
            are taken as unsurveyed, and only the occupancy columns of X are needed.
        species : list, optional
            The species to count, such as one guild. By default all do, unseen ones included.
        level : float
        random_state : int, generator or None

        Returns
        -------
        DataFrame
            `estimate, se, lower, upper` for each row of X, NaN where a covariate is missing; and
            with `y`, the number `detected`.
        """
        check_level(level)
        return self._community.richness(X, y, species, level, as_generator(random_state))

    def to_arviz(self, *, log_likelihood: bool | None = None) -> Any:
        """Return the draws in ArviZ's container. Needs the extra `arviz`.

        Parameters
        ----------
        log_likelihood : bool or None
            Whether to include the log-likelihood of each species at each site under each draw, as
            `arviz.loo` needs. That takes 8 bytes × draws × sites × species, and None includes it
            only up to 200 MB. If a species was not looked for at some site, the other terms
            stand along one axis, `observation`.
        """
        fit = self._community
        if log_likelihood is None:
            log_likelihood = len(fit.kept) * self.n_sites_ * len(self.species_) <= _MOST_POINTWISE
        data = super().to_arviz(log_likelihood=log_likelihood)
        copies = fit.term_weights()
        if log_likelihood and not copies.all():
            # A term without data is constant, which leave-one-out estimates cannot take.
            weights = fit.problem.weights[fit.problem.visits.counts > 0]
            repeats = weights.astype(np.intp) if (weights % 1 == 0).all() else 1
            terms = data["log_likelihood"]["y"].stack(observation=("site", "species"))
            terms = terms.isel(observation=copies.repeat(repeats, axis=0).ravel() > 0)
            dataset = terms.reset_index("observation").to_dataset()
            if hasattr(data, "add_groups"):  # Before ArviZ 1.
                data.log_likelihood = dataset
            else:
                data["log_likelihood"] = dataset
        return data

    def _arviz_groups(self) -> tuple[dict[str, Variables], dict[str, Any]]:
        groups, coords = super()._arviz_groups()
        levels = {"species": (self.species_, self._community.community.species)}
        if self.groups_ is not None:
            levels["group"] = self._group_names, self._community.community.centres
        for level, (names, draws) in levels.items():
            coords[level] = names.to_numpy()
            for process in self._fit.encoder.processes:
                own = draws[..., self._fit.encoder.positions(process)]
                groups["posterior"][f"{level}_{process}"] = [level, f"{process}_term"], own
        return groups, coords


def _labels(names: pd.Index, terms: pd.Index) -> pd.MultiIndex:
    rows = [(name, *term) for name in names for term in terms]
    return pd.MultiIndex.from_tuples(rows, names=[names.name, "process", "term"])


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
