"""The `Survey` that every reader returns, and the `Reading` that holds options and notes."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, fields
from typing import Any

import numpy as np
import pandas as pd

from occusk._arguments import check_choice, check_flag
from occusk._display import Description
from occusk._runtime import warn
from occusk._typing import FloatArray
from occusk.exceptions import DataWarning
from occusk.io._names import visit_names


@dataclass(frozen=True, eq=False, repr=False)
class Survey:
    """Covariates and detection histories, one row a site. It unpacks as ``X, y``.

    Attributes
    ----------
    X : pandas.DataFrame
        The covariates, indexed by site id, or from 0 where the sites have none.
    y : pandas.DataFrame
        With the same index: 1 (or a count) detected, 0 not detected, NaN visit not made. There
        is a column for each visit or, with several species, for each ``(species, visit)``.
        Seasons add a level ``season`` before ``visit``.
    visit_covariates : dict of str to list of str
        The stem of each visit covariate, and its columns of `X` in the order of the visits.
    notes : list of str
        Sentences that say which columns were taken for what.
    season_covariates : dict of str to list of str
        The stem of each season covariate, and its columns in the order of the seasons.
    floor : float or None
        If `y` holds a classifier's scores, the one that stands for nothing reported.

    Examples
    --------
    >>> import pandas as pd
    >>> from occusk.io import read_survey
    >>> table = pd.DataFrame({"site": ["A", "B"], "y1": [0, 1], "y2": [1, 1], "elev": [310, 550]})
    >>> survey = read_survey(table)
    >>> survey
    <Survey: 2 sites, 4 visits made, 3 detections>
    >>> X, y = survey
    >>> list(X.columns), list(y.index)
    (['elev'], ['A', 'B'])
    """

    X: pd.DataFrame
    y: pd.DataFrame
    visit_covariates: dict[str, list[str]] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    season_covariates: dict[str, list[str]] = field(default_factory=dict)
    floor: float | None = None

    def __iter__(self) -> Iterator[pd.DataFrame]:
        return iter((self.X, self.y))

    def describe(self) -> Description:
        """Return the data in words and tables, which a notebook shows as HTML."""
        levels = [name for name in ("species", "source", "season") if name in self.y.columns.names]
        parts = self.y.T.groupby(level=levels, sort=False) if levels else [(("all",), self.y.T)]
        found = [
            [
                " and ".join(levels).capitalize() or "Detections",
                "sites",
                "visits",
                "detections",
                "naive psi",
            ]
        ]
        for key, part in parts:
            sites, seen = part.notna().any(), part > (self.floor or 0)
            counts = (f"{int(np.sum(each.to_numpy())):,}" for each in (sites, part.notna(), seen))
            found.append(
                [
                    " ".join(map(str, np.ravel(key))),
                    *counts,
                    f"{seen.any().sum() / max(sites.sum(), 1):.3f}",
                ]
            )
        stems = self.season_covariates | self.visit_covariates
        taken = {name for columns in stems.values() for name in columns}
        covariates = [["Covariates", "by", "missing", "lowest", "median", "highest"]]
        for name, columns in ({str(n): [n] for n in self.X if n not in taken} | stems).items():
            values = pd.concat([self.X[column] for column in columns])
            by = "visit" if name in self.visit_covariates else "season" if name in stems else "site"
            if pd.api.types.is_numeric_dtype(values):
                shown = [
                    f"{v:.4g}" if abs(v) < 1e4 else f"{v:.0f}"
                    for v in values.astype(float).quantile([0, 0.5, 1])
                ]
            else:
                name, shown = f"{name} ({values.nunique():,} levels)", []
            covariates.append([name, by, f"{values.isna().sum():,}", *shown])
        headline = repr(self).removeprefix("<Survey: ").removesuffix(">") + "."
        return Description.of([headline, found, *[covariates] * (len(covariates) > 1), *self.notes])

    def __repr__(self) -> str:
        made, levels, counts = self.y.notna(), self.y.columns.names, ""
        found = "scores above the floor" if self.floor is not None else "detections"
        found = "positive records" if "source" in levels else found
        if "species" in levels:
            counts = f"{len(self.y.columns.unique(0)):,} species, "
            made = made.T.groupby(level=levels[1:]).any()
        if "season" in levels:
            counts += f"{len(self.y.columns.unique('season')):,} seasons, "
        return (
            f"<Survey: {len(self.y):,} sites, {counts}{made.to_numpy().sum():,} visits made, "
            f"{(self.y.to_numpy() > (self.floor or 0)).sum():,} {found}>"
        )


@dataclass
class Reading:
    """The user's options for parsing files, and the notes collected while reading them."""

    separator: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    dayfirst: bool | None = None
    date_origin: Any = None
    na_values: Any = None
    present_values: Any = None
    text_columns: Any = None
    repeats: str | None = None
    measurements: bool = False
    notes: list[str] = field(default_factory=list, init=False)
    #: The coordinate system of the first geometry read.
    crs: str | None = field(default=None, init=False)

    #: The sheet of the detections, if it has a row for each site.
    rows: Any = field(default=None, init=False)

    def __post_init__(self) -> None:
        check_flag("measurements", self.measurements)
        check_choice("repeats", self.repeats, (None, "sum", "max"))
        if self.decimal not in (None, ".", ","):
            raise ValueError(f"decimal must be '.' or ',', not {self.decimal!r}.")
        if self.dayfirst not in (None, True, False):
            raise ValueError(f"dayfirst must be True or False, not {self.dayfirst!r}.")
        if self.separator is not None and (len(self.separator) != 1 or self.separator in '"\r\n'):
            raise ValueError(f"separator must be one character such as ';': {self.separator!r}.")

    @classmethod
    def of(cls, spelling: dict[str, Any]) -> "Reading":
        """Return a reading from keyword arguments, none of which may be unknown."""
        known = [option.name for option in fields(cls) if option.init]
        if unknown := [name for name in spelling if name not in known]:
            raise TypeError(f"Unexpected keyword argument {unknown[0]!r}.")
        return cls(**spelling)

    def note(self, sentence: str) -> None:
        if sentence not in self.notes:
            self.notes.append(sentence)

    def doubt(self, sentence: str) -> None:
        """Warn that the data may have been interpreted differently from what the user meant."""
        warn(sentence, DataWarning)


def history_frame(
    histories: FloatArray, index: pd.Index, species: Sequence[str] | None = None
) -> pd.DataFrame:
    """Return `y` from an array of sites × species × visits."""
    n_sites, _, n_visits = histories.shape
    if species is None:
        return pd.DataFrame(histories[:, 0], index, visit_names("y", n_visits), copy=False)
    columns = pd.MultiIndex.from_product(
        [species, range(1, n_visits + 1)], names=["species", "visit"]
    )
    return pd.DataFrame(histories.reshape(n_sites, -1), index, columns)
