"""The methods of a Bayesian estimator that can fit a community."""

from collections.abc import Sequence
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd

from occusk._encoding.encoder import Encoded
from occusk._fit.community import CommunityFit
from occusk._fit.factors import correlation_draws
from occusk._numerics.mcmc.diagnostics import Diagnostics, diagnose
from occusk._numerics.mcmc.running import total_and_error
from occusk._typing import FloatArray
from occusk.models._base.community import CommunityEstimator, by_level
from occusk.models._base.posterior import PosteriorEstimator, Variables

#: The most pointwise log-likelihoods of a community that `to_arviz` includes unasked: 200 MB.
_MOST_POINTWISE = 25_000_000


class CommunityPosteriorEstimator(CommunityEstimator, PosteriorEstimator):
    """Adds each species' diagnostics, WAIC and draws to a Bayesian estimator."""

    def _store_community(
        self,
        encoded: Encoded,
        fit: CommunityFit,
        remedy: str,
        others: Sequence[tuple[pd.Index, Diagnostics]] = (),
    ) -> None:
        """Store the chains. Latent factors are judged by the correlations that they give."""
        assert fit.species_diagnostics
        below = [(by_level(fit.species, fit.encoder.terms), fit.species_diagnostics), *others]
        if fit.factors:
            pairs = [("correlation of", a, "and", b) for a, b in combinations(fit.species, 2)]
            below.append((pd.MultiIndex.from_tuples(pairs), diagnose(correlation_draws(fit))))
        self._store_chains(encoded, fit, remedy, below)

    def species_waic(self) -> pd.DataFrame:
        """Return each species' share of `waic()`, with its standard error over sites."""
        fit = self._community
        terms, copies = self.waic().pointwise.T, fit.term_weights().T
        return pd.DataFrame(map(total_and_error, terms, copies), self.species_, ["waic", "se"])

    def to_arviz(self, *, log_likelihood: bool | None = None) -> Any:
        """Return the draws in ArviZ's container. Needs the extra `arviz`.

        Parameters
        ----------
        log_likelihood : bool or None
            Whether to include the log-likelihood of each site under each draw, as `arviz.loo`
            needs. That takes 8 bytes × draws × sites × species, and for a community None includes
            it only up to 200 MB. If a species was not looked for at some site, the other terms
            stand along one axis, `observation`. Under sampling weights there is none.
        """
        if not isinstance(fit := self._fitted, CommunityFit):
            return super().to_arviz(log_likelihood=log_likelihood is not False)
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

    def _arviz_levels(self) -> dict[str, tuple[pd.Index, FloatArray]]:
        """Return the labels and the draws of each level below the community."""
        fit = self._fitted
        return (
            {"species": (fit.species, fit.species_draws)} if isinstance(fit, CommunityFit) else {}
        )

    def _arviz_groups(self) -> tuple[dict[str, Variables], dict[str, Any]]:
        (groups, coords), fit = super()._arviz_groups(), self._posterior
        for level, (names, draws) in self._arviz_levels().items():
            coords[level] = names.to_numpy()
            for process, design in fit.encoder.designs.items():
                own = draws[:, :: fit.thin, :, fit.encoder.positions(process)]
                axis = f"{process}_term"
                if coords[axis] != list(design.names):  # The community has terms of traits too.
                    coords[axis := f"{level}_{axis}"] = list(design.names)
                groups["posterior"][f"{level}_{process}"] = [level, axis], own
        return groups, coords
