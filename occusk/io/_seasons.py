"""Arrange several seasons side by side, stack them as rows, or select one."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd

from occusk._arguments import check_flag
from occusk._encoding.seasons import SEASON, Seasons, season_sizes
from occusk._encoding.stems import stem_columns
from occusk._typing import FloatArray, IntArray
from occusk.io._keys import combined
from occusk.io._limits import check_cells
from occusk.io._names import listed, match, numbered, visit_names
from occusk.io._season_signs import RowSeasons, Shown, seasonal_sets
from occusk.io._survey import Reading, Survey, history_frame
from occusk.io._table import Coded
from occusk.io._values import first_values, site_index

#: A survey whose visits run season after season, and those seasons if its file shows them.
Found = tuple[Survey, Shown | None]


@dataclass(frozen=True)
class SeasonChoice:
    """The arguments about seasons that every reader takes."""

    seasons: Any = None
    season: Any = None
    stack: bool = False

    def __post_init__(self) -> None:
        check_flag("stack_seasons", self.stack)
        if (self.season is not None) + self.stack + (self.seasons is False) > 1:
            raise ValueError("Pass only one of season=, stack_seasons=True and seasons=False.")

    @property
    def wanted(self) -> bool:
        """Whether the user asked for the data to be split into seasons."""
        asked = self.seasons is not None and self.seasons is not False
        return asked or self.season is not None or self.stack

    @property
    def given(self) -> Any:
        """The number of seasons, the visits in each, or their columns; if any of these is given."""
        return None if isinstance(self.seasons, bool) else self.seasons

    @property
    def is_sizes(self) -> bool:
        return self.given is not None and np.asarray(self.given).dtype.kind not in "UO"

    def report(self, sign: str, labels: Sequence[Any], taken: str, reading: Reading) -> None:
        """Warn of seasons that were not asked for."""
        if self.seasons is None:
            reading.doubt(
                f"There seem to be several seasons ({listed(labels)}), going by {sign}, but they "
                f"were {taken}. Pass seasons=True to model the changes between them, "
                f"season={labels[0]!r} for one, or stack_seasons=True to count each as a site of "
                "its own. If they are one season, pass seasons=False."
            )

    def of_rows(self, found: RowSeasons | None, taken: str, reading: Reading) -> RowSeasons | None:
        """Return the seasons by which to split the rows, if they are to be split."""
        if found and not self.wanted:
            self.report(found.sign, found.labels, taken, reading)
        if not found or not self.wanted:
            return None
        if found.is_guess:
            reading.doubt(
                f"The seasons were taken from {found.sign}, in the order {listed(found.labels)}. "
                "If that is wrong, number them in a column, and name it with seasons=."
            )
        return found


class Units:
    """The rows of a table by site and season. Without seasons, a unit is a site."""

    def __init__(self, sites: Coded, seasons: RowSeasons | None) -> None:
        self.sites, self.seasons = sites, seasons
        self.codes, self.ids = sites
        if seasons is not None:
            self.codes = combined(sites.codes, seasons.codes)
            first = np.unique(self.codes, return_index=True)[1]
            self.site, self.season = sites.codes[first], seasons.codes[first]
            pairs = zip(sites.cells[self.site], self.season, strict=True)
            self.ids = np.array([f"{a} in {seasons.labels[b]}" for a, b in pairs], dtype=object)

    def by_site(self, survey: Survey, name: str | None) -> Found:
        """Turn a survey with a row for each unit into one with its seasons side by side."""
        if self.seasons is None:
            return survey, None
        labels, index = self.seasons.labels, site_index(self.sites.cells, name)
        histories, species = _histories(survey.y)
        made = np.asarray(~np.isnan(histories).all(axis=1))
        by_season = [np.flatnonzero(self.season == k) for k in range(len(labels))]
        # A season keeps the visits that were made in it, and at least one.
        kept = [np.flatnonzero(made[units].any(axis=0)).tolist() or [0] for units in by_season]
        n_visits = sum(map(len, kept))
        width = histories.shape[1] + len(survey.visit_covariates)
        check_cells(len(index) * width, n_visits, "Sites × visits", "Choose fewer seasons.")
        rows = np.full((len(labels), len(index)), -1, dtype=np.intp)
        rows[self.season, self.site] = np.arange(len(self.site))
        blocks = [
            np.where(own[:, None, None] < 0, np.nan, histories[..., visits][own])
            for own, visits in zip(rows, kept, strict=True)
        ]

        X, columns, stems, of_seasons = survey.X, dict[str, Any](), {}, {}
        by_visit = {name for group in survey.visit_covariates.values() for name in group}
        for column in [each for each in X.columns if each not in by_visit]:
            first, differs = first_values(X[column].values, self.site, len(index))
            if differs.any():
                of_seasons[column] = season_names(column, labels, X.columns)
                spread = [_take(X[column], own) for own in rows]
                columns.update(zip(of_seasons[column], spread, strict=True))
            else:
                columns[column] = first
        for stem, group in survey.visit_covariates.items():
            stems[stem] = visit_names(stem, n_visits, columns)
            pairs = zip(rows, kept, strict=True)
            spread = [_take(X[group[visit]], own) for own, visits in pairs for visit in visits]
            columns.update(zip(stems[stem], spread, strict=True))
        y = history_frame(np.concatenate(blocks, axis=2), index, species)
        shown = Shown(Seasons(tuple(labels), tuple(map(len, kept))), self.seasons.sign)
        return Survey(pd.DataFrame(columns, index), y, stems, [], of_seasons), shown


def _take(column: pd.Series, rows: IntArray) -> Any:
    return pd.api.extensions.take(column.values, rows, allow_fill=True)


def _histories(y: pd.DataFrame) -> tuple[FloatArray, list[str] | None]:
    """Undo `history_frame`."""
    species = list(y.columns.unique(0)) if y.columns.nlevels > 1 else None
    return y.to_numpy().reshape(len(y), len(species or [""]), -1), species


def season_names(stem: str, labels: Sequence[Any], taken: Any) -> list[str]:
    names = [f"{stem}_{label}" for label in labels]
    numeric = all(isinstance(label, Integral) for label in labels)
    return (
        names if numeric and not set(names) & set(taken) else visit_names(stem, len(labels), taken)
    )


def with_seasons(
    survey: Survey, shown: Shown | None, choice: SeasonChoice, reading: Reading
) -> Survey:
    """Give a survey the form that was asked for."""
    if not choice.wanted:
        if shown:
            choice.report(shown.sign, shown.seasons.labels, "read as one", reading)
        return survey
    histories, species = _histories(survey.y)
    if shown is None and not choice.is_sizes:
        raise ValueError(
            "Nothing shows which visits are in which season. Give seasons= their number, the "
            "visits in each, or in a table with a row for each season or visit, their column."
        )
    seasons = _resolve_seasons(shown, choice, histories.shape[2], reading)
    survey = _find_covariates(survey, seasons, reading)
    if choice.season is not None:
        return _rows_of(survey, seasons, [_position(choice.season, seasons.labels)])
    if choice.stack:
        return _rows_of(survey, seasons, range(len(seasons.sizes)), stacked=True)
    pairs = [(s, k + 1) for s, size in zip(*seasons[:2], strict=True) for k in range(size)]
    keys = pairs if species is None else [(name, *pair) for name in species for pair in pairs]
    names = ["species"] * (species is not None) + [SEASON, "visit"]
    return replace(
        survey, y=survey.y.set_axis(pd.MultiIndex.from_tuples(keys, names=names), axis=1)
    )


def _resolve_seasons(
    shown: Shown | None, choice: SeasonChoice, n_visits: int, reading: Reading
) -> Seasons:
    """Choose between the seasons that the file shows and those given, which take precedence."""
    given = choice.given if choice.is_sizes else None
    own = shown and (len(shown.seasons.sizes), list(shown.seasons.sizes))
    if shown and (given is None or np.asarray(given).tolist() in (own or ())):
        seasons, sign = shown.seasons, f", from {shown.sign}"
    else:
        sizes, sign = season_sizes(given, n_visits), ""
        seasons = Seasons(tuple(range(1, len(sizes) + 1)), tuple(sizes))
        if shown:
            reading.doubt(
                f"seasons={given!r} was followed, but going by {shown.sign} the seasons have "
                f"{listed(shown.seasons.sizes, 20)} visits. For those, pass seasons=True."
            )
    reading.note(f"Seasons{sign}: {listed(seasons.labels)}, of {listed(seasons.sizes)} visits.")
    return seasons


def _position(wanted: Any, labels: Sequence[Any]) -> int:
    names = [str(label) for label in labels]
    if (name := match(wanted, names)) is None:
        raise ValueError(f"season={wanted!r} is not among the seasons: {listed(names, 30)}.")
    return names.index(name)


def _find_covariates(survey: Survey, seasons: Seasons, reading: Reading) -> Survey:
    """Recognise the columns that are numbered by season, or by season and visit."""
    stems, of_seasons = dict(survey.visit_covariates), dict(survey.season_covariates)
    taken = {name for group in (*stems.values(), *of_seasons.values()) for name in group}
    rest, renamed, n = (
        [c for c in survey.X.columns if c not in taken],
        dict[str, str](),
        len(seasons.sizes),
    )
    numberings = [list(range(1, n + 1))]
    if all(isinstance(label, Integral) for label in seasons.labels):
        numberings += [list(seasons.labels), [label % 100 for label in seasons.labels]]

    def keep(into: dict[str, list[str]], stem: str, group: list[str]) -> None:
        into[stem] = group
        taken.update(group)
        if stem_columns(stem, group) != group:
            into[stem] = visit_names(stem, len(group), set(survey.X.columns) - set(group))
            renamed.update(zip(group, into[stem], strict=True))
            reading.note(f"{listed(group, 4)} are now {listed(into[stem], 4)}.")

    for stem, pairs in seasonal_sets(rest).items():
        of_visit = [season for season, _ in pairs.values()]
        if stem and any(of_visit == np.repeat(k, seasons.sizes).tolist() for k in numberings):
            keep(stems, stem, list(pairs))
    for stem, group in numbered(name for name in rest if name not in taken).items():
        for numbers in [each[:size] for size in (n, n - 1) for each in numberings]:
            if stem not in ("", "col", "cov") and len(numbers) > 1 and set(numbers) == set(group):
                keep(of_seasons, stem, [group[number] for number in numbers])
                break
    return Survey(survey.X.rename(columns=renamed), survey.y, stems, [], of_seasons)


def _rows_of(
    survey: Survey, seasons: Seasons, chosen: Sequence[int], *, stacked: bool = False
) -> Survey:
    """Return one season; or if `stacked`, a row for each season in which a site was visited."""
    X, (histories, species) = survey.X, _histories(survey.y)
    varying = [*survey.visit_covariates.values(), *survey.season_covariates.values()]
    fixed = X.drop(columns=[name for group in varying for name in group])
    width, frames, blocks = max(seasons.sizes[k] for k in chosen), [], []
    taken = [*fixed.columns, *survey.season_covariates]
    stems = {stem: visit_names(stem, width, taken) for stem in survey.visit_covariates}
    for k in chosen:
        visits = np.flatnonzero(seasons.of_visit == k)
        own = {s: X[group[k]] for s, group in survey.season_covariates.items() if k < len(group)}
        for stem, group in survey.visit_covariates.items():
            own |= {name: X[group[visit]] for name, visit in zip(stems[stem], visits, strict=False)}
        frames.append(pd.concat([fixed, pd.DataFrame(own, X.index)], axis=1))
        padding = (0, 0), (0, 0), (0, width - len(visits))
        blocks.append(np.pad(histories[..., visits], padding, constant_values=np.nan))
    if not stacked:
        return Survey(frames[0], history_frame(blocks[0], X.index, species), stems)
    if clash := {"site", SEASON} & set(taken):
        raise ValueError(f"stack_seasons=True adds the column {clash.pop()!r}. Rename the file's.")
    histories = np.concatenate(blocks)
    season, site = np.divmod(np.arange(len(histories)), len(X))
    rows = np.lexsort((season, site))
    rows = rows[~np.isnan(histories[rows]).all(axis=(1, 2))]
    table = pd.concat(frames).iloc[rows].reset_index(drop=True)
    keys = {
        "site": X.index[site[rows]],
        SEASON: pd.Categorical.from_codes(season[rows], seasons.labels),
    }
    table = pd.concat([pd.DataFrame(keys), table], axis=1)
    return Survey(table, history_frame(histories[rows], table.index, species), stems)
