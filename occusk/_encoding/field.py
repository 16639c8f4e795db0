"""The term gp(east, north), a Gaussian process or "field", as a sparse random-effects matrix.

The field has one effect at each knot, and the knots are some or all of the surveyed places. The
value at any other place is kriged from nearby knots. `N_NEW` further columns carry the variance
that kriging leaves unexplained.
"""

import re
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import sparse

from occusk._encoding.design import Columns, Design
from occusk._encoding.groups import N_NEW, RandomTerm, warn_of_origin
from occusk._encoding.neighbors import as_points
from occusk._encoding.table import Table, is_factor
from occusk._encoding.terms import FieldOptions, Random
from occusk._numerics.field.knots import SMOOTHNESS, Knots, spatial_order
from occusk._numerics.field.prior import DefaultPrior
from occusk._numerics.field.vecchia import Vecchia
from occusk._numerics.mixed.terms import GaussianProcess
from occusk._runtime import warn
from occusk._typing import FloatArray, IntArray
from occusk.exceptions import DataWarning

_EARTH_KM = 6371.0088
_FEWEST_PLACES = 10


def _coordinates(spec: Random, columns: Columns) -> FloatArray:
    return as_points({name: columns[name] for name in spec.groups})


def _could_be_degrees(places: FloatArray) -> bool:
    return bool((np.abs(places) <= (360, 90)).all())


def _points(spec: Random, places: FloatArray) -> FloatArray:
    """Convert longitude and latitude to 3-D points in kilometres. Leave other coordinates alone."""
    if not (spec.field and spec.field.lonlat):
        return places
    if not _could_be_degrees(places):
        raise ValueError(
            f"{spec.text} needs longitude and then latitude, in degrees, but they reach "
            "{:g} and {:g}.".format(*np.abs(places).max(axis=0))
        )
    lon, lat = np.radians(places).T
    axes = np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)
    return np.asarray(_EARTH_KM * np.column_stack(axes))


def _warn_if_degrees(spec: Random, places: FloatArray) -> None:
    named = any(re.search(r"(?i)^(lon|lng|lat)|(long|lat)itude", name) for name in spec.groups)
    spans = np.ptp(places, axis=0)
    far_from_zero = (np.abs(places).min(axis=0) > spans).any() and spans.max() < 30
    if (named or far_from_zero) and any(map(_could_be_degrees, (places, places[:, ::-1]))):
        warn(
            f"The coordinates of {spec.text} look like degrees, which are shorter from east to "
            "west than from north to south. If they are, put longitude first and add lonlat=True; "
            "if not, add lonlat=False.",
            DataWarning,
        )


@dataclass(frozen=True, eq=False)
class FieldTerm(RandomTerm):
    """A spatial field, as a random term whose groups are its knots."""

    options: FieldOptions
    knots: Knots
    #: The fitted correlation range. While it is None, each place takes its nearest knot's value.
    range: float | None = None

    @property
    def component_names(self) -> list[str]:
        return ["sd", "range"]

    @property
    def smoothness(self) -> float:
        return SMOOTHNESS[self.options.covariance or "matern32"]

    @classmethod
    def learn(
        cls, process: str, spec: Random, columns: Columns, weights: FloatArray
    ) -> "FieldTerm":
        assert spec.field
        places = np.unique(_coordinates(spec, columns), axis=0)
        points, first = np.unique(_points(spec, places), axis=0, return_index=True)
        if len(points) < _FEWEST_PLACES:
            raise ValueError(
                f"Cannot fit {spec.text} in {process}: a field needs at least {_FEWEST_PLACES} "
                f"distinct places, and there are {len(points)}. Use (1 | place) for so few."
            )
        if spec.field.lonlat is None:
            _warn_if_degrees(spec, places)
        knots, order = Knots.choose(points, spec.field.k)
        levels = pd.Index([f"{east:.10g}, {north:.10g}" for east, north in places[first[order]]])
        every = np.ones(len(weights), dtype=bool)
        effects, values = Design.learn(process, spec.effects, columns, every, weights)
        if (
            values.shape[1] != 1
            or effects.levels
            or (not effects.formula.intercept and not np.ptp(values))
        ):
            raise ValueError(f"In {spec.text}, by= must be one numeric covariate that varies.")
        sizes = np.sqrt(weights @ values**2 / weights.sum())
        warn_of_origin(spec, effects, values, weights)
        return cls(spec, levels, effects, np.zeros(1), sizes, spec.field, knots)

    @property
    def vecchia(self) -> Vecchia:
        return Vecchia(self.knots, self.smoothness)

    def prior(self, indices: IntArray) -> GaussianProcess:
        return GaussianProcess(indices, 1 / self.sizes, self.vecchia, DefaultPrior.of(self.knots))

    def gap(self, places: FloatArray) -> float:
        """Return the least distance from any of these places to a knot."""
        return float(self.knots.nearest(_points(self.spec, places))[0].min(initial=np.inf))

    def spatial_order(self, table: Table) -> IntArray | None:
        """Return an order that keeps near rows together, or None if there is no need or no way."""
        if not all(map(table.has, self.spec.groups)):
            return None
        columns = [table.column(name) for name in self.spec.groups]
        if any(map(is_factor, columns)):
            return None
        first = np.array([column[:1000] for column in columns])
        first = first[:, np.isfinite(first).all(axis=0)]
        # The cells of a grid come in a good order already.
        steps = np.abs(np.diff(first)).max(axis=0)
        if not steps.size or np.median(steps) < 0.02 * np.ptp(first, axis=1).max():
            return None
        return spatial_order(np.nan_to_num(np.array(columns), posinf=0.0, neginf=0.0).T)

    def warn_if_far(self, columns: Columns) -> None:
        """Warn if all the places lie so far from the fitted ones as to suggest another system."""
        points = _points(self.spec, _coordinates(self.spec, columns))
        if (
            np.square(points - self.knots.points[0]).sum(axis=1).min()
            > (10 * self.knots.extent) ** 2
        ):
            warn(
                f"These places all lie far from the sites of {self.name}, so the field says "
                "nothing of them. Check that the coordinates have the system and the order that "
                "they had.",
                DataWarning,
            )

    def codes(self, columns: Columns, *, new: bool) -> tuple[IntArray, list[object]]:
        """Return each row's nearest knot, or if `new` the first column after the knots."""
        if new:
            return np.full(len(columns[self.spec.groups[0]]), len(self.levels)), []
        return self.knots.nearest(_points(self.spec, _coordinates(self.spec, columns)))[1], []

    def loadings(self, columns: Columns, *, new: bool = False) -> sparse.csr_array:
        """Return the matrix from the field's effects to rows, kriging between the knots."""
        if new or self.range is None:
            return super().loadings(columns, new=new)
        points = _points(self.spec, _coordinates(self.spec, columns))
        return self.knots.krige(points, self.range, self.smoothness, N_NEW)
