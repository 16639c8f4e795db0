"""Warnings about the fit of a community."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from occusk._arguments import listing
from occusk._encoding.encoder import Encoded
from occusk._estimation.community_model import CommunityLayout
from occusk._estimation.dependence import warn_of_dependence
from occusk._estimation.diagnosis import warn_if_not_estimable, warn_of_family
from occusk._estimation.priors import PriorLike, chosen_terms
from occusk._estimation.scale import Scale, margins
from occusk._fit.community import CommunityFit
from occusk._numerics.community.approximate import refit_community
from occusk._numerics.community.hierarchy import HalfCauchy, Hierarchy
from occusk._numerics.mcmc.posterior import NormalPrior
from occusk._numerics.mixed.terms import SD_PRIOR
from occusk._runtime import held_warnings, warn
from occusk._typing import FloatArray
from occusk.exceptions import DataWarning, IdentifiabilityWarning

#: A test of dependence is reported if this share of the species fail it, and at least two.
_SHARE_DEPENDENT = 0.15
#: The coefficient of a column is taken to depend on its origin above this squared correlation.
_MOST_OVERLAP = 0.8
#: The largest share of a species' probability that its intervals may leave at another mode.
_MOST_ELSEWHERE = 0.1
#: The largest standard error of a typical logit of occupancy that passes without a warning.
_VAGUE_SD = 3.0


def warn_of_undetected(encoded: Encoded, remark: str = "") -> bool:
    """Warn of species without a detection. Say whether the whole community is not estimable."""
    species = encoded.encoder.structure.species
    assert species is not None
    undetected = species[~encoded.problem.histories.detected.any(axis=1)]
    is_hopeless = len(undetected) == len(species) or warn_if_not_estimable(encoded)
    if len(undetected):
        if len(unseen := species[np.isnan(encoded.y).all(axis=(0, 1))]):
            remark += f" y is all NaN for {listing(unseen, 3)}."
        warn(
            f"{len(undetected)} of {len(species)} species were never detected "
            f"({listing(undetected)}), so their occupancy is not estimable from their own data "
            f"and rests on the community's.{remark} Drop them from y unless they are known to "
            "live in the region.",
            IdentifiabilityWarning,
        )
    return is_hopeless


def check_prior_scale(
    scale: Scale, prior: NormalPrior, mean: PriorLike, variance: PriorLike
) -> None:
    """Warn if the units or origins of the covariates decide the posterior."""
    problem, histories = scale.problem, scale.problem.histories
    if histories.recorded is not None:  # Filling the gaps hardly changes the comparison.
        missed = np.asarray(histories.no_detection, dtype=float)
        blank = np.where(np.isnan(missed), np.nanmedian(histories.values), missed)
        values = np.where(histories.recorded, histories.values, blank)
        problem = problem.with_histories(histories.regrouped(problem.visits, values))
    hierarchy = Hierarchy(prior, HalfCauchy(SD_PRIOR), np.arange(len(prior.mean)))
    chosen = chosen_terms(mean, variance, scale.encoded.encoder)
    scale.check_with(partial(refit_community, problem, hierarchy), "prior", chosen)


def warn_of_origins(layout: CommunityLayout) -> None:
    """Warn of terms that centring each column does not free from the origin of a covariate.

    The species' departures are independent, which is a different model about another origin.
    """
    encoded, found = layout.encoded, []
    for (process, design), matrix in zip(
        encoded.encoder.designs.items(), encoded.problem.designs, strict=True
    ):
        varying = [j for j, name in enumerate(design.names) if (process, name) in layout.varying]
        has_intercept = design.formula.intercept and 0 in varying
        centred = matrix - has_intercept * matrix.mean(axis=0)
        for j in varying:
            others = (
                [i for i in varying if i != j] if not has_intercept else margins(design).get(j, [])
            )
            if others and np.ptp(matrix[:, j]) and not np.isin(matrix[:, j], (0, 1)).all():
                basis = centred[:, others] / np.maximum(
                    np.abs(centred[:, others]).max(axis=0), 1e-300
                )
                fitted = basis @ np.linalg.lstsq(basis, centred[:, j])[0]
                found += [f"{process} {design.names[j]}"] * bool(
                    fitted @ fitted > _MOST_OVERLAP * centred[:, j] @ centred[:, j]
                )
    if found:
        warn(
            f"How species differ in {listing(found, 4)} depends on where a covariate has its zero, "
            "since their coefficients vary independently. Centre the covariates, as in "
            "scale(x) + I(scale(x)^2) or scale(x) * scale(z).",
            DataWarning,
        )


def warn_of_other_modes(species: pd.Index, elsewhere: FloatArray, *, has_rival: bool) -> None:
    """Warn of a distant mode that holds much of the probability, for the community or a species."""
    if has_rival:
        warn(
            "The data hardly tell whether the rarely detected species are rare, or common and hard "
            "to find: the likelihood has a maximum for each, which the intervals do not show. "
            "BayesianOccupancy averages over them.",
            IdentifiabilityWarning,
        )
    elif len(doubtful := species[elsewhere > _MOST_ELSEWHERE]):
        warn(
            f"Quite different coefficients fit {listing(doubtful, 5)} almost as well, which the "
            "intervals do not show. BayesianOccupancy averages over them. A further term, such as "
            "a square, often removes the doubt.",
            IdentifiabilityWarning,
            species=list(doubtful),
        )


def warn_of_vague_species(encoded: Encoded, fit: CommunityFit) -> None:
    """Warn of species whose occupancy is too uncertain for a normal approximation."""
    problem = encoded.problem
    if not problem.links[0].is_probability:
        return
    own = fit.species_draws[0, :200, :, problem.slices[0]]
    sds = (own @ problem.occupancy[:: 1 + len(problem.occupancy) // 200].T).std(axis=0)
    is_vague = (np.median(sds, axis=1) > _VAGUE_SD) & problem.histories.detected.any(axis=1)
    if len(vague := fit.species[is_vague]):
        warn(
            f"The occupancy of {listing(vague, 5)} is so near 0 or 1, or so uncertain, that the "
            "normal approximation fails. Intervals, trends and richness are then pulled towards "
            "one half. Use BayesianOccupancy.",
            IdentifiabilityWarning,
            species=list(vague),
        )


def warn_by_species(encoded: Encoded, fit: CommunityFit) -> None:
    """Run each species' checks, and give each kind of warning once, with the species named."""
    structure, n = encoded.encoder.structure, len(fit.species)
    checks: list[tuple[Callable[..., Any], Any, float]] = []
    if structure.identifiability_warnings:
        checks.append((warn_of_family, fit, 1))
    if structure.chain.is_memoryless:
        checks.append((warn_of_dependence, fit.at_mean, max(2, _SHARE_DEPENDENT * n)))
    for check, source, fewest in checks:
        found: dict[str, list[tuple[Any, str]]] = {}
        for k, name in enumerate(fit.species):
            with held_warnings(foreign=False) as caught:
                check(encoded.of_species(k), source.of_species(k))
            for _, text in caught:
                found.setdefault(text[:20], []).append((name, text))
        for (name, text), *others in (each for each in found.values() if len(each) >= fewest):
            more = f", and likewise {len(others)} other species" * bool(others)
            species = [name, *(other for other, _ in others)]
            warn(f"For {name}{more}: {text}", IdentifiabilityWarning, species=species)
