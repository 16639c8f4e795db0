"""From an `Observation` to what the encoder and the numerics use: a validator and a density."""

import inspect
from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from itertools import product
from typing import Any

import numpy as np

from occusk._arguments import check_choice, check_keys, listing
from occusk._encoding.histories import Records
from occusk._encoding.sources import read_sources
from occusk._numerics.core.links import ALL_LINKS
from occusk._numerics.latent.density import Density
from occusk._typing import BoolArray, FloatArray
from occusk.observations._base import Observation

#: By the number of processes: how many values of each are tried as a start.
_GRID_SIZES = {1: 5, 2: 5, 3: 4, 4: 3, 5: 3}
#: Names that the methods' other arguments, or the tools, already use.
_RESERVED = ("y", "state", "rng", "self", "occupancy")


def own_method(observation: Observation, name: str) -> Any:
    """Return an optional method, or None if it is absent or was written for another model.

    A subclass that replaces `log_probability` must not inherit, say, the parent's derivatives.
    """
    for kind in type(observation).__mro__:
        if name in vars(kind):
            return None if kind is Observation else getattr(observation, name)
        if "log_probability" in vars(kind):
            break
    return None


def is_built_in(observation: Observation) -> bool:
    """Say whether the model's distribution is one of this package's, unchanged."""
    kind = type(observation)
    methods = kind.log_probability, kind.sample, kind.derivatives, kind.cdf
    return all(method.__module__.startswith("occusk.") for method in methods)


def checked_links(observation: Any) -> dict[str, str]:
    """Return the links of an observation model, having checked it and them."""
    if not isinstance(observation, Observation):
        hint = " Add brackets, to make an instance." * isinstance(observation, type)
        raise ValueError(
            "observation must be None or an instance of occusk.observations.Observation, such as "
            f"Counts(), not {observation!r}.{hint}"
        )
    name, links = type(observation).__name__, observation.links
    if None not in (parts := observation._parts()):
        for part in parts.values():
            checked_links(part)
        return dict(links)
    if not isinstance(links, Mapping) or not links:
        raise ValueError(f"{name}.links must be a dict such as {{'detection': 'logit'}}.")
    for process, link in links.items():
        if not (isinstance(process, str) and process.isidentifier()) or process in _RESERVED:
            raise ValueError(f"{name} cannot have a process named {process!r}. Rename it.")
        check_choice(f"The link of {process} in {name}", link, ALL_LINKS)
    if "detection" in list(links)[1:]:
        raise ValueError(f"In {name}.links, 'detection' must come first: it takes detection=.")
    if type(observation).__module__.startswith("occusk."):
        return dict(links)
    for method, leading in ("log_probability", ("y", "state")), ("sample", ("state", "rng")):
        signature = inspect.signature(getattr(observation, method))
        try:
            signature.bind(*leading, **links)
            # The first two are passed by position, so their names may differ but not their order.
            fits = not any(
                a == b for a, b in zip(signature.parameters, leading[::-1], strict=False)
            )
        except TypeError:
            fits = False
        if not fits:
            wanted = ", ".join(["self", *leading, *links])
            raise ValueError(f"{name}.{method} must take the arguments ({wanted}), in that order.")
    return dict(links)


def _values_to_try(link: str, y: FloatArray) -> list[float]:
    """Return values of a process that may suit these records, the most usual first."""
    if ALL_LINKS[link].is_probability:
        return [0.5, 0.15, 0.85, 0.03, 0.003]
    y = y[y != 0] if y.any() else np.ones(1)
    if link == "identity":
        return [*np.quantile(y, [0.15, 0.85, 0.5]).tolist(), 0.0, 1.0]
    size = float(np.abs(y).mean())
    return [1.0, size, 1 / size, float(y.std()) or 0.1, size / 10]


def candidates(observation: Observation, links: Mapping[str, str], y: FloatArray) -> FloatArray:
    """Return (n_candidates, n_processes): a grid of starting values for the records `y`."""
    given = {process: np.ravel(each) for process, each in observation.start(y).items()}
    check_keys(f"{type(observation).__name__}.start", given, observation.links)
    for process in given.keys() & links.keys():
        with np.errstate(all="ignore"):
            if not np.isfinite(ALL_LINKS[links[process]].predictor(given[process])).all():
                raise ValueError(
                    f"{type(observation).__name__}.start gives {process} the value "
                    f"{listing(given[process])}, which the {links[process]} link does not allow."
                )
    size = _GRID_SIZES.get(len(links.keys() - given.keys()), 2)
    axes = [
        given[process] if process in given else dict.fromkeys(_values_to_try(link, y)[:size])
        for process, link in links.items()
    ]
    return np.array(list(product(*axes)), dtype=float)


def density_of(observation: Observation, links: Mapping[str, str], y: FloatArray) -> Density:
    """Return the density of a model, with starting values for the vector of records `y`."""
    methods = observation.log_probability, observation.sample
    optional = own_method(observation, "derivatives"), own_method(observation, "cdf")
    grid = candidates(observation, links, y)
    density = Density(
        tuple(links),
        *methods,
        *optional,
        grid,
        observation._no_detection,
        is_silent_when_empty=False,
        examples={key: each.example for key, each in observation._covariates.items()},
        exact_terms=observation._exact_terms
        if is_built_in(observation) and own_method(observation, "_exact_terms")
        else None,
        order=observation._order and tuple(map(list(links).index, observation._order)),  # type: ignore[arg-type]
    )
    # If an empty site gives one record with certainty, that record means "no detection".
    empty, first = np.zeros(1, dtype=np.intp), dict(zip(links, grid[0], strict=True))
    record = density.draw(empty, np.random.default_rng(0), first)
    if (np.abs(density.at_candidates(record, empty, {})) < 1e-12).all():
        missed = density.no_detection or float(record[0])
        return replace(density, no_detection=missed, is_silent_when_empty=True)
    return density


def largest_state(y: FloatArray, most: int | None) -> int:
    """Return the most animals that a site may hold: `most`, or by default enough for these y."""
    if most is not None:
        return most
    # Detections cannot tell 200 animals from any more. Counts may be a small share of the animals.
    largest = float(np.fmax.reduce(y, axis=None, initial=0.0))
    return int(min(max(200, 10 * largest), 2000 + min(largest, 10_000)))


def _is_possible(observation: Observation, most: int | None, y: FloatArray) -> BoolArray:
    """Say which records the model allows, and gives a chance in some state up to `most`."""
    y, place = np.unique(y, return_inverse=True)
    valid = np.array(np.broadcast_to(observation.is_valid(y), y.shape), dtype=bool)
    density = density_of(observation, observation.links, y[valid])
    states, unexplained = np.arange(largest_state(y[valid], most) + 1), valid.copy()
    for some in np.split(states, range(2, len(states), 50)):
        if not unexplained.any():
            break
        values = density.at_candidates(y[unexplained], some, {})
        if (broken := np.isnan(values) | np.isposinf(values)).any():
            state, candidate, record = np.argwhere(broken)[0]
            raise ValueError(
                f"{type(observation).__name__}.log_probability gives "
                f"{values[state, candidate, record]} for y = {y[unexplained][record]:g} in state "
                f"{some[state]}. It must be a number, or -inf for a record that the state cannot "
                "give. For y * log(x) where both can be 0, use scipy.special.xlogy. Where a "
                "density is infinite at the end of its range, set the value there with np.where."
            )
        unexplained[unexplained] = np.isneginf(values).all(axis=(0, 1))
    return np.asarray((valid & ~unexplained)[place])


def records_of(observation: Observation, most: int | None, y: FloatArray | None = None) -> Records:
    """Return the validator of a model, for states up to `most` and for the `y` of any fit."""
    if None not in (parts := observation._parts()):
        by_source = {str(name): records_of(part, most) for name, part in parts.items()}
        return Records(
            np.isfinite, "", is_measurement=True, reader=partial(read_sources, by_source)
        )
    if (own := own_method(observation, "_records")) is not None:
        return Records(*own(y))
    states = "" if most is None else " of 0 or 1" if most == 1 else f" up to max_abundance={most}"
    remedy = (
        f"{type(observation).__name__} cannot give that record in any state{states}. Use NaN for "
        "a visit not made."
    )
    return Records(partial(_is_possible, observation, most), remedy, is_measurement=True)
