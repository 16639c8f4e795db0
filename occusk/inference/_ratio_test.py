"""The likelihood-ratio test of nested models."""

from dataclasses import dataclass

import numpy as np
from scipy.special import chdtrc, comb

from occusk._arguments import listing, positive_number
from occusk._fit import Fit, Model, PointFit, fit_of, refuse_different_data, refuse_sampling


@dataclass(frozen=True)
class LikelihoodRatioTest:
    """The result of `likelihood_ratio_test`.

    Attributes
    ----------
    statistic : float
        Twice the gain in log-likelihood, over any `c_hat`.
    df : int
        The parameters added.
    p_value : float
    n_boundary : int
        How many of the added parameters are variances, which are zero in the smaller model.
    """

    statistic: float
    df: int
    p_value: float
    n_boundary: int

    def __repr__(self) -> str:
        return (
            f"LikelihoodRatioTest(statistic={self.statistic:.4g}, df={self.df}, "
            f"p_value={self.p_value:.3g})"
        )


def likelihood_ratio_test(small: Model, large: Model, *, c_hat: float = 1.0) -> LikelihoodRatioTest:
    """Test whether `large` fits better than `small`, which is a special case of it.

    A variance cannot be negative, so where `large` adds one the p-value is that of a mixture of
    chi-squares (Self and Liang 1987). That is approximate for several variances, or for a field.

    Parameters
    ----------
    small, large : models fitted by maximum likelihood to the same visits
    c_hat : float
        An overdispersion above 1 divides the statistic.

    Examples
    --------
    >>> from occusk import OccupancyMLE
    >>> from occusk.datasets import make_survey
    >>> X, y = make_survey(random_state=0)
    >>> fits = [OccupancyMLE(terms, "wind").fit(X, y) for terms in ("1", "elev + forest")]
    >>> likelihood_ratio_test(*fits).df
    2
    """
    inner, outer = fits = fit_of(small), fit_of(large)
    for fit in fits:
        refuse_sampling(fit, "a likelihood-ratio test")
        if not fit.criteria or not isinstance(fit, PointFit) or fit.penalized:
            raise ValueError(
                f"This {fit.encoder.owner} has no maximised likelihood to test. Use OccupancyMLE, "
                "or compare by rank_models or the cross-validated score."
            )
    refuse_different_data({"small": small, "large": large})
    df = round(outer.criteria["n_parameters"] - inner.criteria["n_parameters"])
    if df < 1:
        raise ValueError(
            "large must have more parameters than small. Swap them, or use rank_models."
        )
    if _family(inner) != _family(outer):
        raise ValueError(
            f"The models are not nested in one family: small has the processes {_family(inner)}, "
            f"and large has {_family(outer)}. Use rank_models."
        )
    if lacking := sorted(_parts(inner) - _parts(outer)):
        raise ValueError(
            f"The models are not nested: large lacks {listing(lacking)}. Use rank_models."
        )
    gain = float(outer.log_likelihood - inner.log_likelihood)
    if gain < -1e-2:
        raise ValueError(
            "large fits worse than small, so they are not nested, or it needs more n_starts."
        )
    statistic = 2 * max(gain, 0.0) / max(1.0, positive_number("c_hat", c_hat))
    n = int(np.clip(_n_variances(outer) - _n_variances(inner), 0, df))
    free = df - np.arange(n + 1)
    tails = np.where(free > 0, chdtrc(np.maximum(free, 1), statistic), statistic < 1e-6)
    return LikelihoodRatioTest(statistic, df, float(comb(n, df - free) @ tails / 2**n), n)


def _parts(fit: Fit) -> set[str]:
    """Return the links and covariates that a model needs for this one to nest in it."""
    encoder, found = fit.encoder, set[str]()
    for process, formula in encoder.layout.formulas.items():
        found.add(f"{process} under the {encoder.links[process].name} link")
        found.update(f"{name!r} in {process}" for name in formula.variables)
    return found


def _family(fit: Fit) -> str:
    """List the processes, other than interactions between species, which may be left out."""
    structure = fit.encoder.structure
    return listing(
        [p for p in structure.processes if structure.name(p) not in structure.effects], 20
    )


def _n_variances(fit: Fit) -> int:
    return sum(len(term.sizes) for each in fit.encoder.extras.values() for term in each.random)
