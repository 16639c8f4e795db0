"""The models that `--model` names, and building one from the options."""

import importlib
import inspect
import re
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import occusk


class ModelChoice(NamedTuple):
    class_name: str
    description: str
    #: The default number of simulations in the test of fit: fewer if refits are slow, 0 if no test.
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
    "boosted": ModelChoice("BoostedOccupancy", "Gradient-boosted trees for each process", 0),
    "em": ModelChoice("EMOccupancy", "Classifiers fitted by expectation-maximisation", 100),
    "naive": ModelChoice("NaiveOccupancy", "A baseline that ignores detection", 0),
}


#: The classes of `occusk.families` that `--family` names.
FAMILIES = {
    "single-season": "SingleSeason",
    "dynamic": "Dynamic",
    "multi-season": "MultiSeason",
    "royle-nichols": "RoyleNichols",
    "false-positive": "FalsePositive",
    "multi-state": "MultiState",
    "multi-scale": "MultiScale",
    "cooccurrence": "Cooccurrence",
}


#: The classes of `occusk.observations` that `--observation` names.
OBSERVATIONS = {
    "detections": "Detections",
    "misclassified": "Misclassified",
    "counts": "Counts",
    "scores": "Scores",
    "time-to-detection": "TimeToDetection",
}


def load_object(path: str, option: str) -> Any:
    """Return what `module:name` or `file.py:name` names. The current folder is searched too."""
    module, _, name = path.rpartition(":")
    file = Path(module) if module.endswith(".py") else None
    folder = Path(module).parent if module.endswith(".py") else Path()
    module = Path(module).stem if module.endswith(".py") else module
    sys.path.insert(0, str(folder.resolve()))
    try:
        found = importlib.import_module(module)
    except Exception as error:  # It is the user's code, which can raise anything.
        raise ValueError(
            f"{option} cannot import {module}. {type(error).__name__}: {error}"
        ) from None
    finally:
        sys.path.append(sys.path.pop(0))
    if file and Path(getattr(found, "__file__", None) or "").resolve() != file.resolve():
        raise ValueError(
            f"{option} cannot import {file}, as another module is called {module}. Rename it."
        )
    if name not in dir(found):
        raise ValueError(f"{option} found no {name} in {found.__file__}.")
    return getattr(found, name)


def _build_observation(name: str) -> Any:
    if name.lower() in OBSERVATIONS:
        kind = getattr(occusk.observations, OBSERVATIONS[name.lower()])
        # An argument without a default is set from its option.
        needed = [p for p in inspect.signature(kind).parameters.values() if p.default is p.empty]
        return kind(*[None] * len(needed))
    if not re.fullmatch(r".+:\w+", name):
        raise ValueError(
            f"--observation must be {', '.join(OBSERVATIONS)} or module:Class, not {name!r}."
        )
    found = load_object(name, "--observation")
    try:
        return found() if isinstance(found, type) else found
    except TypeError as error:
        raise ValueError(
            f"--observation cannot make {name} without arguments: {error}. Complete the class, or "
            "make an instance in the module and name that."
        ) from None


def build_family(
    name: str | None,
    observation: str | None,
    options: dict[str, Any],
    sources: Sequence[tuple[str, str, str]] = (),
) -> Any:
    """Return the family, or None for the default. An option that it lacks is an error."""
    families = {key: getattr(occusk.families, title)() for key, title in FAMILIES.items()}
    family, prefix = families[name or "single-season"], "observation__"
    if observation is not None and sources:
        raise ValueError("Each --source has its own observation model. Leave out --observation.")
    if observation is not None or sources:
        if "observation" not in family.get_params():
            takers = [key for key, each in families.items() if "observation" in each.get_params()]
            raise ValueError(f"--observation needs --family {' or '.join(takers)}.")
        parts = [(source, _build_observation(kind)) for source, kind, _ in sources]
        family.observation = (
            _build_observation(observation) if observation else occusk.observations.Sources(parts)
        )
    prefixes = [f"{prefix}{source}__" for source, *_ in sources] or [prefix]
    for key, value in options.items():
        own = [each for each in (key, *(p + key for p in prefixes)) if each in family.get_params()]
        if value is not None and not own:
            raise ValueError(
                f"--{key.replace('_', '-')} needs {_choices_accepting(key, families)}."
            )
        if value is not None:
            family.set_params(**dict.fromkeys(own if sources else own[:1], value))
    if any(
        key.endswith("__duration") and value is None for key, value in family.get_params().items()
    ):
        raise ValueError("Times to detection need --duration: a number, or a column that holds it.")
    return None if name is None and observation is None and not sources else family


def _choices_accepting(key: str, families: dict[str, Any]) -> str:
    """Name the choices of `--family` and `--observation` that have this parameter."""
    observations = {name: _build_observation(name) for name in OBSERVATIONS}
    found = {
        option: [name for name, each in choices.items() if key in each.get_params()]
        for option, choices in (("--family", families), ("--observation", observations))
    }
    return " or ".join(f"{option} {' or '.join(names)}" for option, names in found.items() if names)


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


def choice_of(model: object) -> ModelChoice:
    """Return the entry of an estimator's class, or of the class that it extends."""
    by_class = {choice.class_name: choice for choice in MODELS.values()}
    return next(
        by_class[each.__name__] for each in type(model).__mro__ if each.__name__ in by_class
    )
