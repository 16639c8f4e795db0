"""Posterior probabilities of Bayesian models that were fitted separately."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import softmax
from sklearn.exceptions import ConvergenceWarning

from occusk._arguments import check_count, listing
from occusk._display import Summary
from occusk._fit import (
    DrawsFit,
    Fit,
    fit_of,
    refuse_sampling,
)
from occusk._fit.draws import NOT_SAVED
from occusk._numerics.mcmc.jump import jump
from occusk._runtime import as_generator, progress, warn
from occusk._typing import FloatArray, Seed
from occusk.comparison._average import _read_weights
from occusk.comparison._candidates import formulas_of, name_all, unpack

_FEWEST_DRAWS = 50
#: With fewer jumps between some models, even the Monte Carlo error is unreliable.
_FEWEST_CROSSINGS = 20
_LARGEST_ERROR = 0.05


def model_probabilities(
    models: Any,
    *,
    prior: Any = None,
    n_draws: int = 2000,
    random_state: Seed = 0,
    verbose: bool | None = None,
) -> pd.DataFrame:
    """Return the posterior probability of each fitted model, most probable first.

    This is the reversible jump of Barker and Link (2013), as used by Clark (2022): it needs only
    each model's own draws. Unlike a posterior within one model, the answer depends on the priors
    of the coefficients however large the survey: a vaguer prior counts against a term.

    Parameters
    ----------
    models : list or dict of fitted estimators
        `BayesianOccupancy` or `CommunityOccupancy`, all fitted to the same visits, perhaps at the
        end of a pipeline or search. Models in a list are named by their formulas.
    prior : list, dict or Series, optional
        The models' prior weights, by default equal.
    n_draws : int
        The most draws to use from each model. The work grows with it, and with the square of the
        number of models.
    random_state : int, generator or None
    verbose : bool or None
        Whether to show a progress bar. None shows one on a terminal if the work is slow.

    Returns
    -------
    DataFrame
        A row for each model: its `probability` with the Monte Carlo error `mcse`; its
        `log_bayes_factor` against the first row with the error `log_mcse`; and the fitted `model`.
        `average_models` takes this table, and gives averaged effects and inclusion probabilities.

    Examples
    --------
    >>> from occusk import BayesianOccupancy
    >>> from occusk.datasets import make_survey
    >>> X, y = make_survey(random_state=0)
    >>> fits = [BayesianOccupancy(f, "wind", random_state=0).fit(X, y) for f in ("1", "elev")]
    >>> model_probabilities(fits).probability.round(2).to_dict()
    {'psi(elev) p(wind)': 0.99, 'psi(.) p(wind)': 0.01}
    """
    check_count("n_draws", n_draws, _FEWEST_DRAWS)
    named = name_all(*unpack(models))
    if len(named) < 2:
        raise ValueError("models must hold at least two models to compare.")
    fits = {name: _draws_of(name, fit_of(model)) for name, model in named.items()}
    _refuse_incomparable(fits)
    log_prior = _log_prior(prior, list(named))
    rng = as_generator(random_state)

    joints = [fit.joint(rng) for fit in fits.values() if fit.joint]
    with progress(len(joints) ** 2, "Comparing models", verbose) as bar:
        found = jump(joints, n_draws, rng, bar.update)

    probability = softmax(found.log_evidence + log_prior)
    best = int(probability.argmax())
    table = pd.DataFrame(
        {
            "probability": probability,
            "mcse": _jackknife(softmax(found.jackknife + log_prior, axis=1)),
            "log_bayes_factor": found.log_evidence - found.log_evidence[best],
            "log_mcse": _jackknife(found.jackknife - found.jackknife[:, [best]]),
            "model": pd.Series(list(named.values()), dtype=object).to_numpy(),
        },
        pd.Index(list(named), tupleize_cols=False),
    )
    _warn_if_imprecise(fits, table, found.n_crossings)
    order = np.argsort(-(found.log_evidence + log_prior), kind="stable")
    return Summary.of(table.iloc[order], formulas_of(table["model"]))


def _log_prior(prior: Any, names: list[Any]) -> FloatArray:
    try:
        weights = _read_weights(np.ones(len(names)) if prior is None else prior, names)
    except ValueError as error:
        raise ValueError(str(error).replace("weights", "prior", 1)) from None
    with np.errstate(divide="ignore"):
        return np.asarray(np.log(weights.to_numpy()))


def _jackknife(left_out: FloatArray) -> FloatArray:
    """Return the jackknife standard error of each column of leave-one-out estimates."""
    return np.asarray(left_out.std(axis=0) * np.sqrt(len(left_out) - 1))


def _draws_of(name: Any, fit: Fit) -> DrawsFit:
    if isinstance(fit, DrawsFit) and fit.problem is NOT_SAVED:
        raise ValueError(f"{name!r} was loaded from a file, and so lacks its survey. Fit it again.")
    if not isinstance(fit, DrawsFit) or fit.joint is None:
        raise ValueError(
            f"{name!r} is a {fit.encoder.owner}, but model probabilities need the draws of "
            "BayesianOccupancy or CommunityOccupancy, without random or smooth terms. For other "
            "models use rank_models."
        )
    refuse_sampling(fit, "a model probability")
    if len(fit.kept) < 2 * _FEWEST_DRAWS:
        raise ValueError(f"{name!r} has under {2 * _FEWEST_DRAWS} draws. Raise its n_draws.")
    return fit


def _data(fit: DrawsFit) -> list[Any]:
    """Return the data that models must share to be compared, ending with `n_unseen`."""
    return [
        np.nan_to_num(1.0 * fit.problem.histories.values, nan=-1.0),
        fit.problem.visits.counts,
        fit.problem.weights,
        fit.n_unseen,
    ]


def _refuse_incomparable(fits: Mapping[Any, DrawsFit]) -> None:
    (first_name, first), *others = fits.items()
    for name, other in others:
        *same, same_ceiling = map(np.array_equal, _data(first), _data(other))
        if not all(same):
            raise ValueError(
                f"{first_name!r} ({first.n_sites} sites, {first.n_visits} visits) and {name!r} "
                f"({other.n_sites}, {other.n_visits}) were fitted to different data, as when one "
                "drops sites that lack a covariate. Fit them to the same y, with NaN at the visits "
                "that any of them cannot use."
            )
        if not same_ceiling:
            raise ValueError(f"{first_name!r} and {name!r} differ in n_unseen. Give them the same.")


def _warn_if_imprecise(fits: Mapping[Any, DrawsFit], table: pd.DataFrame, crossings: float) -> None:
    faults = []
    if unconverged := [name for name, fit in fits.items() if not fit.converged]:
        faults.append(f"the chains of {listing(map(repr, unconverged), 4)} have not converged")
    if crossings < _FEWEST_CROSSINGS:
        faults.append("some posteriors overlap so little that even the errors shown are unreliable")
    elif table["mcse"].max() > _LARGEST_ERROR:
        faults.append(f"their Monte Carlo error is up to {table['mcse'].max():.2f}")
    if faults:
        warn(
            f"Do not trust these probabilities yet: {'; '.join(faults)}. Raise n_draws, in the "
            "models and here.",
            ConvergenceWarning,
        )
