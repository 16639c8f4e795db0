"""Visits of several kinds, which share the hidden states."""

from collections.abc import Mapping, Sequence
from typing import Any, Self

import numpy as np

from occusk._arguments import listing
from occusk.observations._base import Observation


class Sources(Observation):
    """Several surveys of the same occupancy, each with its own observation model.

    Their sites may overlap fully, partly or not at all. `y` is a frame whose columns have the
    levels `("source", "visit")` or `("source", "season", "visit")`, as `occusk.io.combine` makes
    it. The estimator's `detection=` is one formula or a dict by source. Each source has its own
    coefficients, with terms such as `[point] wind`.

    For the source "point", the covariate `wind` is the columns `point_wind1, point_wind2, …` if X
    has them, and otherwise `wind1, wind2, …`. It is needed only on that source's visits.

    Parameters
    ----------
    sources : list of (str, Observation)
        As in a `Pipeline`, a parameter of one is set by its name, as in `camera__size`.

    Examples
    --------
    >>> from occusk import OccupancyMLE
    >>> from occusk.datasets import make_source_survey
    >>> from occusk.families import SingleSeason
    >>> from occusk.observations import Counts, Detections
    >>> X, y = make_source_survey(random_state=0)
    >>> family = SingleSeason(observation=Sources([("point", Detections()), ("camera", Counts())]))
    >>> model = OccupancyMLE("elev", {"point": "wind", "camera": "1"}, family=family).fit(X, y)
    >>> list(model.params_["detection"].index)
    ['[point] Intercept', '[point] wind', '[camera] Intercept']
    """

    def __init__(self, sources: Sequence[tuple[str, Observation]]) -> None:
        self.sources = sources

    def _parts(self) -> Mapping[str | None, Observation]:
        pairs = self.sources.items() if isinstance(self.sources, Mapping) else self.sources
        try:
            parts: dict[Any, Observation] = dict(pairs)
        except (TypeError, ValueError):
            parts = {}
        if not parts or not all(isinstance(part, Observation) for part in parts.values()):
            raise ValueError(
                "sources must be a list of (name, observation model), such as "
                f"[('point', Detections()), ('camera', Counts())], not {self.sources!r}."
            )
        for name, part in parts.items():
            if (
                not isinstance(name, str)
                or name == "sources"
                or any(s in name for s in ("__", "[", "]"))
                or not name
            ):
                raise ValueError(
                    f"A source cannot be named {name!r}. Use text without '__' or brackets."
                )
            if isinstance(part, Sources):
                raise ValueError(f"The source {name!r} is itself a Sources. List its sources here.")
        if len(parts) < len(pairs):
            raise ValueError(f"Two sources have one name: {listing(name for name, _ in pairs)}.")
        return parts

    @property
    def links(self) -> Mapping[str, str]:
        found: dict[str, str] = {}
        for source, part in self._parts().items():
            found |= dict(zip(process_names(source, part.links), part.links.values(), strict=True))
        return {process: found[process] for process in grouped(found)}

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        found: dict[Any, Any] = {"sources": self.sources}
        for name, part in self._parts().items() if deep else ():
            found |= {name: part} | {
                f"{name}__{key}": each for key, each in part.get_params().items()
            }
        return found

    def set_params(self, **params: Any) -> Self:
        self.sources = params.pop("sources", self.sources)
        if any(name in params for name in self._parts()):
            self.sources = [(str(n), params.pop(str(n), part)) for n, part in self._parts().items()]
        super().set_params(**params)
        return self

    def log_probability(self, y: Any, state: Any, **processes: Any) -> Any:
        raise TypeError("Each source has its own log_probability, in `sources`.")

    def sample(self, state: Any, rng: np.random.Generator, **processes: Any) -> Any:
        raise TypeError("Each source has its own sample, in `sources`.")


def process_names(source: str | None, processes: Mapping[str, str]) -> list[str]:
    """Return the names of a source's processes. Its first is always called detection."""
    if source is None:
        return list(processes)
    return [f"{name}[{source}]" for name in ["detection", *list(processes)[1:]]]


def grouped(processes: Mapping[str, Any]) -> list[str]:
    """Order the processes of several sources so that those of one name are together."""
    names = [process.partition("[")[0] for process in processes]
    return sorted(processes, key=lambda process: names.index(process.partition("[")[0]))
