"""Tables of models by an information criterion."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from occusk._arguments import check_choice, positive_number
from occusk._display import Summary
from occusk._fit import (
    DrawsFit,
    Fit,
    fit_of,
    refuse_different_data,
    refuse_sampling,
)
from occusk._runtime import warn
from occusk._typing import TableLike
from occusk.comparison._candidates import (
    common_histories,
    fit_all,
    formulas_of,
    name_all,
    pass_on,
    unpack,
)
from occusk.exceptions import DataWarning

#: The Bayesian criteria. Each name is also an attribute of its result, `Waic` or `Loo`.
_BAYESIAN = ("waic", "loo")


def rank_models(
    models: Any,
    X: TableLike = None,
    y: Any = None,
    *,
    criterion: str = "aicc",
    c_hat: float | None = None,
    sample_weight: Any = None,
) -> pd.DataFrame:
    """Rank models by an information criterion, best first.

    Parameters
    ----------
    models : list or dict of estimators, or a table from this function
        Pipelines and searches count as their last step. Models in a list are named by their
        formulas.
    X, y : optional
        With them, a copy of each model is fitted to the visits that all of them can use. Without
        them the models must be fitted already, and are refused if their data differ.
    criterion : {"aicc", "aic", "bic", "qaicc", "qaic", "waic", "loo"}
        The sample size is the number of sites. WAIC and leave-one-out are for Bayesian models.
    c_hat : float, optional
        The overdispersion of the fullest model, from `goodness_of_fit`. It turns AIC and AICc into
        QAIC and QAICc, in which it divides the log-likelihood and counts as a parameter. A value
        below 1 is taken as 1, which changes nothing.
    sample_weight : array of shape (n_sites,), optional

    Returns
    -------
    DataFrame
        A row for each model: `n_parameters`, `log_likelihood`, `aic`, `aicc`, the criterion if it
        is another, `delta` from the best, the Akaike `weight`, `converged`, and the fitted `model`.
        Under WAIC the first columns are `p_waic`, `waic` and `waic_se`, and likewise under "loo".

    Examples
    --------
    >>> from occusk import OccupancyMLE
    >>> from occusk.datasets import load_frogs
    >>> X, y = load_frogs()
    >>> table = rank_models([OccupancyMLE("1", "1"), OccupancyMLE("1", "visit")], X, y)
    >>> table["n_parameters"].to_dict() == {"psi(.) p(.)": 2, "psi(.) p(visit)": 5}
    True
    """
    criterion, c_hat = settle_criterion(criterion, c_hat)
    names, listed = unpack(models)
    if y is None:
        if X is not None or sample_weight is not None:
            raise ValueError("Pass both X and y to fit the models, or neither to rank fitted ones.")
        return tabulate(name_all(names, listed), criterion, c_hat)
    fitted, caught = fit_all(listed, X, y, sample_weight)
    refuse_without_criterion(name_all(names, fitted), criterion)
    if (shared := common_histories(fitted, X, y)) is not y:
        fitted, caught = fit_all(listed, X, shared, sample_weight)
    named = name_all(names, fitted)
    pass_on(list(named), caught)
    return tabulate(named, criterion, c_hat)


def settle_criterion(criterion: str, c_hat: float | None) -> tuple[str, float]:
    """Return the criterion's column and the overdispersion to use."""
    criterion = criterion.lower() if isinstance(criterion, str) else criterion
    check_choice("criterion", criterion, ("aicc", "aic", "bic", "qaicc", "qaic", *_BAYESIAN))
    if c_hat is None:
        if criterion.startswith("q"):
            raise ValueError(f"{criterion} needs c_hat, from goodness_of_fit of the fullest model.")
        return criterion, 1.0
    if criterion in ("bic", *_BAYESIAN):
        raise ValueError("c_hat applies to AIC and AICc. Leave it out, or change the criterion.")
    return "q" + criterion.removeprefix("q"), max(1.0, positive_number("c_hat", c_hat))


def refuse_without_criterion(models: Mapping[Any, Any], criterion: str) -> None:
    for name, model in models.items():
        fit = fit_of(model)
        refuse_sampling(fit, "an information criterion")
        if not (fit.is_posterior if criterion in _BAYESIAN else fit.criteria):
            lack = f"{criterion.upper()}: that needs a posterior"
            if criterion not in _BAYESIAN:
                lack = "AIC: that needs a maximised likelihood"
            other = "criterion='waic', or " * fit.is_posterior
            raise ValueError(
                f"{name!r} is a {fit.encoder.owner}, which has no {lack}. Compare by "
                f"{other}the cross-validated score."
            )


def _criteria(fit: Fit, criterion: str) -> dict[str, float]:
    if isinstance(fit, DrawsFit) and fit.is_posterior:
        found = fit.waic() if criterion == "waic" else fit.loo()
        columns = {name: getattr(found, name) for name in (f"p_{criterion}", criterion)}
        return columns | {f"{criterion}_se": found.se}
    known = fit.criteria | {"log_likelihood": float(fit.log_likelihood)}
    names = ["n_parameters", "log_likelihood", "aic", "aicc"]
    if criterion == "bic":
        names.append("bic")
    return {name: known[name] for name in names}


def _warn_of_conditional_likelihoods(fits: list[Fit]) -> None:
    penalized = any(fit.encoder.has_penalized_groups for fit in fits)
    if penalized and any(fit.encoder.has_groups for fit in fits):
        warn(
            "With lam=, re(g) has a likelihood given the groups' effects, whereas a random term's "
            "is averaged over them. Their criteria cannot be compared. Leave out lam=, or compare "
            "by the cross-validated score.",
            DataWarning,
        )


def tabulate(models: Mapping[Any, Any], criterion: str, c_hat: float) -> pd.DataFrame:
    """Return the table of `rank_models` for models that are already fitted."""
    refuse_without_criterion(models, criterion)
    refuse_different_data(models)
    fits = [fit_of(model) for model in models.values()]
    if criterion not in _BAYESIAN:
        _warn_of_conditional_likelihoods(fits)
    rows = [_criteria(fit, criterion) for fit in fits]
    table = pd.DataFrame(rows, index=pd.Index(list(models), tupleize_cols=False))
    if criterion.startswith("q"):
        k = table["n_parameters"] + (c_hat > 1)
        quasi = 2 * k - 2 * table["log_likelihood"] / c_hat
        if criterion == "qaicc":
            spare = fits[0].n_sites - k - 1
            quasi += (2 * k * (k + 1) / spare).where(spare > 0, np.inf)
        table["c_hat"], table[criterion] = c_hat, quasi
    if not np.isfinite(table[criterion]).any():
        raise ValueError(
            f"{fits[0].n_sites} sites are too few for the {criterion} of any of these "
            "models. Use fewer terms, or criterion='aic'."
        )
    table["delta"] = table[criterion] - table[criterion].min()
    support = np.exp(-table["delta"] / 2)
    table["weight"] = support / support.sum()
    table["converged"] = [bool(fit.converged) for fit in fits]
    # Filled one by one, since NumPy would take a pipeline for a sequence of steps.
    column = np.empty(len(table), dtype=object)
    for row, model in enumerate(models.values()):
        column[row] = model
    table["model"] = column
    return Summary.of(table.sort_values("delta", kind="stable"), formulas_of(column), criterion)
