"""Ranges, priors and warnings for spatial fields, the Gaussian-process terms gp(east, north).

`model.fields` lists (k, field, j), where k is the field's index among the random terms.
`parameters[j]` gives its standard deviation, and `parameters[j + 1]` is the log of its range.
"""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.special import ndtr

from occusk._encoding.encoder import Encoded, Encoder
from occusk._encoding.field import FieldTerm
from occusk._fit.mixed import placed_terms
from occusk._numerics.field.prior import SCORES
from occusk._numerics.mixed.terms import LARGEST_SD, GaussianProcess, Mixed
from occusk._runtime import warn
from occusk._typing import FloatArray
from occusk.exceptions import BoundaryWarning, IdentifiabilityWarning

_KEYS = ("sd", "variance", "range", "decay")
#: The typical information in a site's history about its logit, and the area for each of some
#: scattered knots, as a multiple of the square of their spacing.
_SITE_INFORMATION, _AREA_PER_KNOT = 0.15, 4.5
#: A 95% interval that is too narrow by this factor covers 90%.
_TOO_NARROW = 1.2
#: Past this sd, on the scale of the link, a site's posterior is too skewed for a normal interval.
_STRONG = 3.5


def _posterior_sd(sd: float, information: float, smoothness: float) -> float:
    """Return the posterior sd of a Matérn field on an endless plane, from its spectral density.

    `information` is that of the data in a square whose side is the range.
    """
    squares, rate = np.geomspace(1e-4, 1e8, 200), 8 * smoothness
    spectrum = sd**2 * smoothness * rate**smoothness / (rate + squares) ** (smoothness + 1)
    left = squares * spectrum / (1 + 4 * np.pi * information * spectrum)
    return float(np.sqrt(np.trapezoid(left, np.log(squares))))


def with_ranges(encoded: Encoded, model: Mixed, parameters: FloatArray) -> Encoded:
    """Store each field's fitted range in the encoder, and warn of what its intervals leave out."""
    placed, extras = placed_terms(encoded.encoder), dict(encoded.encoder.extras)
    for k, field, j in model.fields:
        process, term, range_ = placed[k].process, placed[k].term, np.exp(parameters[j + 1])
        assert isinstance(term, FieldTerm)
        own = (replace(term, range=range_) if t is term else t for t in extras[process].random)
        extras[process] = replace(extras[process], random=tuple(own))
        if range_ < 7 * term.knots.radius:
            warn(
                f"{term.name} has a range of about {range_:.3g}, but sites up to "
                f"{term.knots.radius:.3g} apart share one of its {len(term.knots):,} knots, so "
                "its detail is lost, its range overstated and its intervals too narrow. Raise "
                "k=, as far as time allows.",
                IdentifiabilityWarning,
            )
        information = _SITE_INFORMATION * model.problem.weights.sum() / len(field.indices)
        density = information / (_AREA_PER_KNOT * term.knots.spacing**2)
        rough, smooth = (_posterior_sd(parameters[j], density * range_**2, nu) for nu in (0.5, 1.5))
        if term.options.covariance is None and rough > _TOO_NARROW * smooth:
            warn(
                f"The intervals of {term.name} assume a smooth field, which data can seldom "
                "confirm. If it is rough, 95% intervals here may cover under 90%. Add "
                "covariance='exponential' for wider intervals that allow for this, or "
                "covariance='matern32' to keep the assumption.",
                IdentifiabilityWarning,
            )
    return replace(encoded, encoder=replace(encoded.encoder, extras=extras))


def coordinates_of(encoder: Encoder) -> list[str] | None:
    """Return the coordinate columns of the first field, or None if there is no field."""
    terms = (term for each in encoder.layout.formulas.values() for term in each.random)
    return next((list(term.groups) for term in terms if term.field), None)


def warn_of_ranges(encoder: Encoder, model: Mixed, parameters: FloatArray) -> None:
    """Warn if the estimated range of a field is at a bound, or its sd is very large."""
    meanings = (
        "short that the field is little more than noise between sites, which the data can hardly "
        "measure",
        "long that the field is a trend across the survey",
    )
    for k, field, j in model.fields:
        if _STRONG < abs(parameters[j]) < 0.5 * LARGEST_SD:
            warn(
                f"{placed_terms(encoder)[k].term.name} is so strong that its posterior is far from "
                "normal. The estimates of sites are then too near to 0 and 1, and their intervals "
                "too wide. Use BayesianOccupancy for those.",
                IdentifiabilityWarning,
            )
        for bound, meaning in zip(field.prior.bounds, meanings, strict=True):
            if abs(parameters[j + 1] - bound) < 1e-3 and abs(parameters[j]) > 0.01:
                others = {"OccupancyGAM", "BayesianOccupancy"} - {encoder.owner}
                warn(
                    f"The range of {placed_terms(encoder)[k].term.name} is at its limit, so "
                    f"{meaning}. Use {' or '.join(sorted(others))}, whose prior holds the range "
                    "back.",
                    BoundaryWarning,
                )


def prior_quantiles(given: Any, model: Mixed) -> dict[int, FloatArray]:
    """Read `field_prior`, and return the prior quantiles of each field parameter by its index."""
    given = {} if given is None else given
    if (
        not isinstance(given, Mapping)
        or not all(key in _KEYS and hasattr(each, "ppf") for key, each in given.items())
        or len({_KEYS.index(key) // 2 for key in given}) < len(given)
    ):
        raise ValueError(
            "field_prior must map 'sd' or 'variance', and 'range' or 'decay', to distributions of "
            f"scipy.stats, as in {{'range': lognorm(0.5, scale=800)}}, not {given!r}."
        )
    return {
        j + which: values
        for _, field, j in model.fields
        for which, values in enumerate(_quantiles(given, field))
    }


def positive_quantiles(distribution: Any, what: str) -> FloatArray:
    """Return the quantiles of a user's prior at `SCORES`, and refuse one that can be negative."""
    values = distribution.ppf(ndtr(SCORES))
    if not ((values >= 0).all() and np.isfinite(values).all() and values[0] < values[-1]):
        raise ValueError(f"{what} must be of positive numbers.")
    return np.asarray(np.maximum(values, 1e-100))


def _quantiles(given: Mapping[str, Any], field: GaussianProcess) -> FloatArray:
    """Return one field's prior quantiles of its sd and log-range: the user's, or the defaults."""
    found = field.prior.quantiles()
    for key, distribution in given.items():
        values = positive_quantiles(distribution, f"The field_prior of {key}")
        if key in ("sd", "variance"):
            found[0] = (values if key == "sd" else np.sqrt(values)) / field.units
        else:
            ranges = values if key == "range" else np.sqrt(8 * field.vecchia.smoothness) / values
            # Far beyond its bounds a range makes no difference.
            found[1] = np.clip(np.log(ranges), *np.add(field.prior.bounds, (-8, 8)))
    return found
