"""The models that `--model` names, and building one from the options."""

import inspect
from typing import Any, NamedTuple

import occusk


class ModelChoice(NamedTuple):
    class_name: str
    description: str
    #: Simulated surveys in its test of fit: fewer where a refit is slow, none where it has no test.
    n_resamples: int = 1000


MODELS = {
    "mle": ModelChoice("OccupancyMLE", "Maximum likelihood"),
    "penalized": ModelChoice("PenalizedOccupancy", "Penalised likelihood"),
    "penalized-cv": ModelChoice(
        "PenalizedOccupancyCV", "Penalised likelihood, cross-validated", 200
    ),
    "two-stage": ModelChoice("TwoStageOccupancy", "Two stages: detection, then occupancy", 200),
    "gam": ModelChoice("OccupancyGAM", "Smooth terms and random intercepts", 200),
    "constant": ModelChoice("ConstantOccupancy", "No covariates, with exact errors", 200),
    "variational": ModelChoice("VariationalOccupancy", "Variational Bayes"),
    "bayesian": ModelChoice("BayesianOccupancy", "Bayesian, by Markov chains"),
    "spatial": ModelChoice("SpatialOccupancy", "Bayesian, with a spatial field"),
    "autologistic": ModelChoice("AutologisticOccupancy", "Bayesian, with occupied neighbours"),
    "community": ModelChoice("CommunityOccupancy", "Many species at once, with their richness"),
    "em": ModelChoice("EMOccupancy", "Classifiers fitted by expectation-maximisation", 100),
    "naive": ModelChoice("NaiveOccupancy", "A baseline that ignores detection", 0),
}


#: The classes of `occusk.families` that `--family` names.
FAMILIES = {
    "single-season": "SingleSeason",
    "dynamic": "Dynamic",
    "royle-nichols": "RoyleNichols",
    "false-positive": "FalsePositive",
    "multi-state": "MultiState",
    "multi-scale": "MultiScale",
    "cooccurrence": "Cooccurrence",
}


def build_family(name: str | None, options: dict[str, Any]) -> Any:
    """Return the family, or None for the default. An option that it lacks is an error."""
    kinds = {key: getattr(occusk.families, title) for key, title in FAMILIES.items()}
    given = {key: value for key, value in options.items() if value is not None}
    for key in given:
        takers = [other for other, kind in kinds.items() if key in kind().get_params()]
        if name not in takers:
            raise ValueError(f"--{key.replace('_', '-')} needs --family {' or '.join(takers)}.")
    return None if name is None else kinds[name](**given)


def _estimator_class(name: str) -> Any:
    return getattr(occusk, MODELS[name].class_name)


def arguments_of(name: str) -> set[str]:
    return set(inspect.signature(_estimator_class(name)).parameters)


def build(name: str, options: dict[str, Any], seed: int | None) -> Any:
    """Return the estimator. An option that it has no use for is an error, never ignored."""
    accepted = arguments_of(name)
    given = {key: value for key, value in options.items() if value is not None}
    for key in [key for key in given if key not in accepted]:
        if key == "detection" and given.pop(key) == "1":
            continue
        takers = " or ".join(other for other in MODELS if key in arguments_of(other))
        raise ValueError(
            f"--{key.replace('_', '-')} does not apply to --model {name}. Leave it out, or use "
            f"--model {takers}."
        )
    # The same command gives the same answer.
    if "random_state" in accepted:
        given["random_state"] = seed or 0
    return _estimator_class(name)(**given)
