"""Shared code for simulating covariates, linear predictors and detection histories."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit
from sklearn.utils import Bunch

from occusk._arguments import check_count, proportion
from occusk._runtime import as_generator
from occusk._typing import BoolArray, FloatArray, Seed

#: The coefficient of "Intercept" and of each covariate; None for the default.
Effects = Mapping[str, float] | None


class Simulation:
    """The covariates and coefficients of a survey, gathered one process at a time."""

    def __init__(self, sizes: Mapping[str, int], missed: float, random_state: Seed) -> None:
        """`sizes` are the numbers of sites, of any seasons or units, and of visits."""
        for name, size in sizes.items():
            check_count(name, size)
        self.missed = proportion("missed", missed, zero=True, one=False)
        self.rng, self.shape = as_generator(random_state), tuple(sizes.values())
        self.covariates = {"Intercept": np.ones([1] * len(sizes))}
        self.columns: dict[str, FloatArray] = {}
        self.effects: dict[str, dict[str, float]] = {}

    def predictor(
        self, process: str, depth: int, given: Effects, usual: Mapping[str, float]
    ) -> FloatArray:
        """Return a process's linear predictor, and draw any covariates that it is the first to use.

        It varies along the first `depth` axes and has length one on the others. The coefficients
        are `given`, or `usual` if that is None.
        """
        own = self.effects[process] = {"Intercept": 0.0, **(usual if given is None else given)}
        shape = self.shape[:depth] + (1,) * (len(self.shape) - depth)
        for name in [name for name in own if name not in self.covariates]:
            values = self.rng.standard_normal(self.shape[:depth])
            self.covariates[name] = values.reshape(shape)
            for place in np.ndindex(self.shape[1:depth]):
                self.columns[name + "_".join(str(i + 1) for i in place)] = values[:, *place]
        total = sum(value * self.covariates[name] for name, value in own.items())
        if np.broadcast_shapes(np.shape(total), shape) != shape:
            raise ValueError(f"{process} names a covariate that varies more finely than it does.")
        return np.broadcast_to(total, shape)

    def chance(self, process: str, depth: int, given: Effects, **usual: float) -> FloatArray:
        return np.asarray(expit(self.predictor(process, depth, given, usual)))

    def happens(self, chance: FloatArray) -> BoolArray:
        """Draw a Bernoulli outcome for each probability."""
        return self.rng.random(chance.shape) < chance

    def formula(self, process: str) -> str:
        return " + ".join(list(self.effects[process])[1:]) or "1"

    def histories(self, codes: Any) -> FloatArray:
        """Return `y` with one row per site, and NaN for visits missed at random."""
        y = np.array(codes, dtype=float).reshape(self.shape[0], -1)
        y[self.rng.random(y.shape) < self.missed] = np.nan
        return y

    def result(self, y: Any, return_truth: bool, **truth: Any) -> tuple[Any, ...]:
        X = pd.DataFrame(self.columns, index=pd.RangeIndex(self.shape[0]))
        series = {process: pd.Series(own, dtype=float) for process, own in self.effects.items()}
        params = pd.concat(series, names=["process", "term"])
        return (X, y, Bunch(**{"params": params} | truth)) if return_truth else (X, y)
