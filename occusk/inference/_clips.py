"""The clips of a fit of `Scores`: what each is likely to hold, and which are worth verifying."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import entr

from occusk._arguments import check_count, listing
from occusk._fit import Model, fit_of
from occusk._numerics.core.problem import Predictors
from occusk._numerics.latent.problem import ChainProblem
from occusk._typing import FloatArray, TableLike
from occusk.inference._fitted import at_estimate
from occusk.inference._species import one_species


class Clips(NamedTuple):
    """The scores of one species from one source, at the estimate."""

    problem: ChainProblem
    at: Predictors
    #: (n_states, n_clips): the probability of each hidden state, before the data and given them.
    before: FloatArray
    after: FloatArray
    #: The site, any season, and the visit of each clip.
    labels: pd.MultiIndex

    @classmethod
    def of(cls, model: Model, X: TableLike, y: Any, species: Any, source: str | None) -> "Clips":
        model, y = one_species(model, y, species)
        structure = fit_of(model).encoder.structure
        names = [None] if structure.sources is None else list(structure.sources.names)
        pairs = zip(names, structure.chain.parts, strict=False)
        if not (scored := [name for name, part in pairs if "signal_mean" in part.processes]):
            raise ValueError("This needs a model whose observation is Scores.")
        if source not in scored and (source is not None or len(scored) > 1):
            raise ValueError(f"source must be one of {listing(map(repr, scored))}, not {source!r}.")
        problem: Any
        encoded, problem, at = at_estimate(model, X, y)
        own, _, pick = problem.of_source(k := names.index(source or scored[0]))
        rows = problem.sources[k].rows
        before, after = (
            problem.states(at, given=g)[0][:, problem.steps.site[rows]] for g in (False, True)
        )
        sites, visits = (each[rows] for each in np.nonzero(encoded.visits))
        levels = {"site": encoded.table.index.to_flat_index()[sites]}
        if structure.n_steps > 1:
            levels[structure.seasons.kind] = structure.seasons.names[
                structure.seasons.of_visit[visits]
            ]
        process = structure.processes[structure.chain.part_processes[k][0]]
        levels["visit"] = encoded.encoder.layout.built_in(process, encoded.y.shape[1])["visit"][
            visits
        ].astype(int)
        return cls(
            own,
            pick(at),
            before,
            after,
            pd.MultiIndex.from_arrays(list(levels.values()), names=list(levels)),
        )

    @property
    def verdicts(self) -> FloatArray:
        return self.problem.histories.given.get("verified", np.full(len(self.labels), np.nan))

    def log_densities(self, y: Any, clips: Any = slice(None)) -> FloatArray:
        """Return (2, n_states, n_clips): the log-density of y and of noise, and of y and signal."""
        chain, first = self.problem.chain, self.problem.n_hidden
        present = np.array(getattr(chain, "present", range(len(self.before))))[:, None]
        density, own = chain.parts[0], [each[..., clips] for each in self.at[first:]]
        values = density.natural(self.problem.links[first:], own, {})
        return np.array(
            [
                density.call(density.log_probability, y, present, values | {"verified": v})
                for v in (0, 1)
            ]
        )


def _entropy(chance: Any) -> Any:
    return (entr(chance) + entr(1 - chance)) / np.log(2)


def clips_to_verify(
    model: Model,
    X: TableLike,
    y: Any,
    n_clips: int = 20,
    *,
    species: Any = None,
    source: str | None = None,
) -> pd.DataFrame:
    """Return the unverified clips whose verdicts would say most about which sites are occupied.

    A clip's worth is the expected fall in the entropy of its site's state. The clips of a site are
    to be heard in this order until one holds the species, so a later one counts only for what it
    adds. The coefficients are taken as known.

    Parameters
    ----------
    model : fitted estimator, pipeline or search, whose observation model is `Scores`
    X, y
    n_clips : int
        The most clips to return.
    species, source : label or None
        Which one, in a community or among several sources of scores.

    Returns
    -------
    DataFrame
        By site, any season, and visit (from 1), best first: the `score`; the `probability` that the
        clip holds the species; the site's probability of `presence`; and the `information`, in
        bits.

    Examples
    --------
    >>> from occusk import OccupancyMLE
    >>> from occusk.datasets import make_score_survey
    >>> X, y, truth = make_score_survey(return_truth=True, random_state=0)
    >>> model = OccupancyMLE("elev", "wind", family=truth.family).fit(X, y)
    >>> list(clips_to_verify(model, X, y, 5))
    ['score', 'probability', 'presence', 'information']
    """
    check_count("n_clips", n_clips)
    clips = Clips.of(model, X, y, species, source)
    histories, after = clips.problem.histories, clips.after
    noise, signal = clips.log_densities(histories.values)
    chance = (after * np.exp(signal - np.logaddexp(noise, signal))).sum(axis=0)
    is_present = np.array(getattr(clips.problem.chain, "present", range(len(after)))) > 0
    columns = {
        "score": histories.values,
        "probability": chance,
        "presence": np.minimum(after[is_present].sum(axis=0), 1.0),
    }
    table = pd.DataFrame(columns | {"step": clips.problem.steps.site}, clips.labels)
    # A censored score names no clip to listen to.
    table = table[np.isnan(clips.verdicts) & histories.detections].sort_values(
        "probability", ascending=False
    )
    presence = table["presence"].to_numpy()
    lacks = 1 - (table["probability"] / np.maximum(presence, 1e-300)).clip(upper=1 - 1e-12)
    # At an occupied site: the chance that neither this clip nor an earlier one holds the species.
    none = lacks.groupby(table["step"].to_numpy()).cumprod().to_numpy()

    def entropy_left(none: FloatArray) -> FloatArray:
        reached = 1 - presence + presence * none
        return np.asarray(
            reached * _entropy(np.minimum(presence * none / np.maximum(reached, 1e-300), 1))
        )

    table["information"] = entropy_left(none / lacks.to_numpy()) - entropy_left(none)
    table["information"] = table.groupby("step")["information"].cummin()
    return table.drop(columns="step").nlargest(n_clips, "information")
