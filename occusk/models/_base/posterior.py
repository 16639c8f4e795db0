"""The base class of the Bayesian estimators: summaries, diagnostics and export to ArviZ."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from sklearn.exceptions import ConvergenceWarning

from occusk._arguments import check_count, listing
from occusk._display import Summary
from occusk._encoding.encoder import Encoded
from occusk._estimation.chains import Chains, run_chains
from occusk._fit import DrawsFit, Traits, refuse_sampling
from occusk._fit.draws import summary_table
from occusk._numerics.mcmc.augmentation import AUGMENTATIONS
from occusk._numerics.mcmc.diagnostics import Diagnostics, diagnose
from occusk._numerics.mcmc.driver import Sampler, Schedule
from occusk._numerics.mcmc.psis import Loo
from occusk._numerics.mcmc.running import Waic
from occusk._runtime import import_extra, warn
from occusk._typing import Seed
from occusk.models._base.estimator import OccupancyEstimator, inflation, require_single

#: The limits that Vehtari et al. (2021) advise.
LARGEST_R_HAT, LEAST_EFFECTIVE = 1.01, 400
_MOST_DIVERGENT = 0.001

#: For each variable, the names of its axes after chain and draw, and its draws.
Variables = dict[str, tuple[list[str], Any]]


class PosteriorEstimator(OccupancyEstimator):
    """Base of the estimators that hold draws. Those from Markov chains call `_store_chains`."""

    n_draws: int
    n_warmup: int
    n_chains: int
    n_jobs: int | None
    verbose: bool | None
    _traits = Traits(bayesian=True)

    @property
    def _posterior(self) -> DrawsFit:
        assert isinstance(self._fitted, DrawsFit)
        return self._fitted

    def _check_chain_arguments(self) -> None:
        check_count("n_draws", self.n_draws, 4)
        check_count("n_warmup", self.n_warmup, 0)
        check_count("n_chains", self.n_chains)

    def _run_chains(
        self, sampler: Sampler, random_state: Seed, *, thin: int = 1, warm_up: bool = True
    ) -> Chains:
        """Run a sampler with this estimator's numbers of chains and draws."""
        schedule = Schedule(self.n_warmup if warm_up else 0, self.n_draws, thin)
        options: dict[str, Any] = {"n_jobs": self.n_jobs, "verbose": self.verbose}
        return run_chains(sampler, schedule, self.n_chains, random_state=random_state, **options)

    def _store_chains(
        self,
        encoded: Encoded,
        fit: DrawsFit,
        remedy: str,
        others: Sequence[tuple[pd.Index, Diagnostics]] = (),
    ) -> None:
        """Diagnose the draws, store them, and warn with this `remedy` if they cannot be trusted.

        `others` are the names and diagnostics of any further quantities.
        """
        fit.diagnostics = fit.diagnostics or diagnose(fit.draws)
        self.n_divergent_ = 0 if fit.divergent is None else int(fit.divergent.sum())
        faults = _chain_faults([(fit.names, fit.diagnostics), *others])
        if fit.divergent is not None and fit.divergent.mean() > _MOST_DIVERGENT:
            faults.append(
                f"{self.n_divergent_} of {fit.divergent.size} trajectories diverged, which a "
                "narrower prior often cures"
            )
        fit.converged = not faults
        self._store(encoded, fit, self.n_warmup + self.n_draws)
        if faults:
            message = (
                f"Do not trust these draws yet: {'; '.join(faults)}. Raise n_draws and n_warmup."
            )
            warn(f"{message} {remedy}".strip(), ConvergenceWarning)

    @property
    def draws_(self) -> pd.DataFrame:
        """The draws, with a row for each (chain, draw) and a column for each row of `summary`."""
        return self._posterior.table()

    def summary(self, level: float = 0.95, *, c_hat: float | None = None) -> pd.DataFrame:
        """Return the posterior of each coefficient, on the scale of the link, and diagnostics.

        `estimate` and `se` are the posterior mean and standard deviation, `lower` and `upper` an
        equal-tailed credible interval, and `mcse` the Monte Carlo error of the mean. `ess_bulk`
        and `ess_tail` should be at least 400, and the rank-normalised `r_hat` at most 1.01.
        """
        fit = self._posterior
        inflation(fit, c_hat)
        table = summary_table(fit.names, fit.draws, fit.diagnostics, level)
        return Summary.of(table, fit.encoder.layout.texts)

    def waic(self) -> Waic:
        """Return the widely applicable information criterion of the training sites.

        Occupancy is summed out, and the site is the unit. Lower is better. There is a warning if
        a site's log-likelihood has a posterior variance above 0.4, which makes WAIC unreliable.

        Returns
        -------
        Waic
            `waic` on the deviance scale, its standard error `se`, the effective number of
            parameters `p_waic`, `n_unreliable`, and `pointwise`, the term of each site used.
        """
        refuse_sampling(self._posterior, "a WAIC")
        return self._posterior.waic()

    def loo(self) -> Loo:
        """Return how well each training site is predicted from all the others.

        It is estimated from the draws by Pareto smoothed importance sampling (Vehtari et al.
        2017), with the terms of `waic`. There is a warning where a term's Pareto k is too high.

        Returns
        -------
        Loo
            `loo` on the deviance scale, so that lower is better, its standard error `se`, the
            effective number of parameters `p_loo`, `n_unreliable`, `pointwise` and `pareto_k`.
        """
        refuse_sampling(self._posterior, "a leave-one-out score")
        return self._posterior.loo()

    def to_arviz(self, *, log_likelihood: bool = True) -> Any:
        """Return the draws in ArviZ's container. Needs the extra `arviz`.

        Parameters
        ----------
        log_likelihood : bool
            Whether to include each surveyed site's log-likelihood under each draw, as `arviz.loo`
            needs. That takes 8 bytes × draws × sites. A site of whole weight is repeated; any
            other frequency multiplies its log-likelihood. Under sampling weights there is none.
        """
        fit, arviz = self._posterior, import_extra("arviz", "arviz")
        groups, coords = self._arviz_groups()
        if log_likelihood and not fit.encoder.sampling:
            weights = fit.problem.weights * (fit.problem.visits.counts > 0)
            whole = bool((weights == np.round(weights)).all())
            sites = np.repeat(
                np.arange(len(weights)), weights.astype(int) if whole else weights > 0
            )
            values = fit.by_site(fit.problem.take(sites), fit.log_likelihoods, lambda v: v)
            values = np.moveaxis(values, 0, 1)
            if not whole:
                values *= weights[sites].reshape(-1, *[1] * (values.ndim - 2))
            values = values.reshape(len(fit.draws), -1, *values.shape[1:])
            groups["log_likelihood"] = {"y": (["site", "species"][: values.ndim - 2], values)}
            coords["site"] = fit.site_names.to_flat_index()[sites].to_numpy()
        dims = {name: axes for group in groups.values() for name, (axes, _) in group.items()}
        data = {
            title: {name: np.array(values) for name, (_, values) in group.items()}
            for title, group in groups.items()
        }
        if arviz.__version__.startswith("0."):
            return arviz.from_dict(**data, coords=coords, dims=dims)
        return arviz.from_dict(data, coords=coords, dims=dims)

    def _arviz_groups(self) -> tuple[dict[str, Variables], dict[str, Any]]:
        """Return the groups for ArviZ, as thinned for predictions, and the labels of their axes."""
        fit, coords = self._posterior, {}
        groups: dict[str, Variables] = {"posterior": {}}
        for process in fit.names.unique(0):
            own, name = fit.names.get_level_values(0) == process, process.replace(" ", "_")
            groups["posterior"][name] = [f"{name}_term"], fit.draws[:, :: fit.thin, own]
            coords[f"{name}_term"] = list(fit.names.get_level_values(1)[own])
        if fit.divergent is not None:
            groups["sample_stats"] = {"diverging": ([], fit.divergent[:, :: fit.thin])}
        return groups, coords


def _chain_faults(parts: Sequence[tuple[pd.Index, Diagnostics]]) -> list[str]:
    """Describe each failed convergence check. `parts` pairs names with their diagnostics."""
    names = np.array([" ".join(map(str, name)) for labels, _ in parts for name in labels])
    r_hat = np.concatenate([d.r_hat.ravel() for _, d in parts])
    effective = np.concatenate([np.minimum(d.ess_bulk, d.ess_tail).ravel() for _, d in parts])

    faults = []
    if (high := r_hat > LARGEST_R_HAT).any():
        faults.append(
            f"R-hat is up to {r_hat[high].max():.3f}, above {LARGEST_R_HAT}, for "
            + listing(names[high][np.argsort(-r_hat[high])], 4)
        )
    if (few := effective < LEAST_EFFECTIVE).any():
        faults.append(
            f"there are as few as {effective[few].min():.0f} effective draws, under "
            f"{LEAST_EFFECTIVE}, for {listing(names[few][np.argsort(effective[few])], 4)}"
        )
    if np.isnan(r_hat).all():
        faults.append("the chains never moved")
    return faults


def check_gibbs(sampler: str, encoded: Encoded) -> None:
    """Raise unless this Gibbs sampler supports the model's family, link and weights."""
    problem = require_single(encoded, f"sampler={sampler!r}", "sampler='auto'")
    link, weights = problem.links[0].name, problem.weights[problem.visits.counts > 0]
    if link != (own := AUGMENTATIONS[sampler][1]):
        raise ValueError(
            f"sampler={sampler!r} serves only the {own} link, not {link!r}. Pass link={own!r}, or "
            "sampler='auto', which serves any link."
        )
    if (weights != np.round(weights)).any():
        raise ValueError(
            f"sampler={sampler!r} draws a state for each copy of a site, so sample_weight must "
            "hold whole numbers. sampler='auto' takes any weights."
        )
    if sampler == "polya-gamma":
        import_extra("polyagamma", "gibbs")
