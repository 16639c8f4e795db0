"""Read the arguments that set the priors of variances, precisions and a community's size."""

from typing import Any

import numpy as np

from occusk._arguments import positive_number
from occusk._numerics.community.hierarchy import HalfCauchy, InverseGamma

_SPREAD_PRIORS: dict[str, tuple[Any, tuple[float, ...]]] = {
    "half-cauchy": (HalfCauchy, (2.25,)),
    "inverse-gamma": (InverseGamma, (0.1, 0.1)),
}


def gamma_prior(name: str, given: Any) -> tuple[float, float]:
    """Return the shape and rate of a gamma prior."""
    if not isinstance(given, tuple | list | np.ndarray) or len(given) != 2:
        raise ValueError(f"{name} must be the (shape, rate) of a gamma prior, not {given!r}.")
    shape, rate = given
    return (
        positive_number(f"The shape in {name}", shape),
        positive_number(f"The rate in {name}", rate),
    )


def spread_prior(given: Any) -> Any:
    """Return the prior of the variation between species, from a name or (name, *parameters)."""
    name, *values = given if isinstance(given, tuple | list) and given else [given]
    known = isinstance(name, str) and name in _SPREAD_PRIORS
    if not known or len(values) not in (0, len(_SPREAD_PRIORS[name][1])):
        raise ValueError(
            "spread_prior must be 'half-cauchy', 'inverse-gamma', ('half-cauchy', scale) or "
            f"('inverse-gamma', shape, scale), not {given!r}."
        )
    family, defaults = _SPREAD_PRIORS[name]
    return family(*(positive_number("A value of spread_prior", v) for v in values or defaults))


def inclusion_prior(given: Any) -> tuple[float, float]:
    """Return the two shapes of the beta prior on the chance that a species is in the community."""
    if not isinstance(given, tuple | list | np.ndarray) or len(given) != 2:
        raise ValueError(
            f"inclusion_prior must be the two shapes of a beta distribution, not {given!r}."
        )
    inside, beyond = (positive_number("A shape of inclusion_prior", value) for value in given)
    return inside, beyond
