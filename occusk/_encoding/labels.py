"""Match visits and seasons by their labels, between y, its covariates and new data.

A step is a season, or a unit within a site. A change is the transition from one season to the next.
A stem is the name of a covariate with several columns, as `date` is of date1, date2, …

Every such match goes through `align`. Sites are matched in `histories.check_same_sites`.
"""

import re
from collections.abc import Mapping, Sequence
from itertools import groupby
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from occusk._arguments import listing

#: The numbers in one label: (3,) for y3, and (2019, 2) for y2019_2.
Numbers = tuple[int, ...]
_DIGITS = re.compile(r"(\d+)(?:st|nd|rd|th)?")
_WHOLE_DATE = re.compile(r"\d\d?[-/. ](\d\d?|[a-z]{3,9})[-/. ]\d{4}|[a-z]{3,9} \d\d?,? \d{4}")


def across_century(numbers: Sequence[int]) -> list[int]:
    """Return two-digit years such as 98, 99, 00 as 98, 99, 100. Other numbers are unchanged."""
    distinct = sorted(set(numbers))
    if len(distinct) < 2 or distinct[0] < 0 or not 50 < distinct[-1] <= 99:
        return list(numbers)
    gaps = np.diff(distinct)
    if gaps.max() <= 50 or 100 + distinct[0] - distinct[-1] > 5:
        return list(numbers)
    return [n + 100 * bool(n <= distinct[int(gaps.argmax())]) for n in numbers]


def _dates_in(texts: list[str]) -> list[Numbers] | None:
    """Parse dates as (year, month, day). Read day or month first, whichever keeps them sorted."""
    readings: list[list[Numbers]] = [
        [(day.year, day.month, day.day) for day in days]
        for dayfirst in (True, False)
        if (days := pd.to_datetime(texts, format="mixed", dayfirst=dayfirst, errors="coerce"))
        .notna()
        .all()
    ]
    return next(iter([each for each in readings if each == sorted(each)] or readings), None)


def numbers_in(labels: Sequence[Any]) -> list[Numbers] | None:
    """Return the numbers of labels that differ only in their numbers, and otherwise None."""
    texts = [
        f"{float(label):.0f}"
        if isinstance(label, Real) and float(label).is_integer()
        else str(label)
        for label in labels
    ]
    texts = [text.casefold() for text in texts]
    if all(map(_WHOLE_DATE.fullmatch, texts)):
        return _dates_in(texts)
    words = {_DIGITS.sub("#", text) for text in texts}
    if len(words) != 1 or "#" not in (word := words.pop()):
        return None
    found = [tuple(map(int, _DIGITS.findall(text))) for text in texts]
    if len(found[0]) > 2 and not word.startswith("#"):  # The first numbers are part of the name.
        n_kept = 2 if re.search(r"#\D{1,8}#$", word) else 1
        found = (
            [each[-n_kept:] for each in found] if len({f[:-n_kept] for f in found}) == 1 else found
        )
    elif len(found[0]) == 2:
        swapped, (first, second) = [each[::-1] for each in found], np.transpose(found)
        is_day_first = word in ("#/#", "#.#", "#-#") and first.max() <= 31 and second.max() <= 12
        if second.min() > 1900 > first.max() or (
            is_day_first and found != sorted(found) and swapped == sorted(swapped)
        ):
            found = swapped
    firsts = across_century([each[0] for each in found])
    return [(first, *each[1:]) for first, each in zip(firsts, found, strict=True)]


def _is_plain_numbering(numbers: Sequence[int]) -> bool:
    """Say whether the numbers just run 0, 1, 2, … or 1, 2, 3, …"""
    return numbers[0] in (0, 1) and list(numbers) == [*range(numbers[0], numbers[0] + len(numbers))]


def align(wanted: Sequence[int], available: Sequence[int]) -> list[int] | None:
    """Return the position of each wanted label among those available, or -1 where it is absent.

    Return None if the two sides are not labelled in one way, as when one has years and the other
    counts 1, 2, 3. They can then be matched only by position.
    """
    counts = _is_plain_numbering(sorted(wanted)), _is_plain_numbering(sorted(available))
    if all(counts) and min(wanted) != min(available):
        return None
    if not any(counts) and min(max(wanted), max(available)) < 200 < max(*wanted, *available):
        wanted, available = ([n % 100 for n in side] for side in (wanted, available))
    places = {label: place for place, label in enumerate(available)}
    found = [places.get(label, -1) for label in wanted]
    few_shared = 2 * sum(place >= 0 for place in found) <= len(found)
    if (all(counts) and len(wanted) != len(available)) or (any(counts) and few_shared):
        return None
    return found


class VisitLabels(NamedTuple):
    """The labels of the columns of y, and the numbers of visits and seasons that they show."""

    labels: tuple[Any, ...]
    #: The visit and the season number of each column. Each is None if the labels do not show it.
    visits: tuple[Numbers, ...] | None
    seasons: tuple[int, ...] | None

    @classmethod
    def of(cls, y: Any, *, stepped: bool) -> "VisitLabels | None":
        """Read the labels of y, if it has any. If `stepped`, y has several seasons or units."""
        if isinstance(y, Mapping):
            y = next((each for each in y.values() if isinstance(each, pd.DataFrame)), None)
        if not isinstance(y, pd.DataFrame) or y.columns.tolist() == [*range(y.shape[1])]:
            return None
        columns = y.columns
        if columns.nlevels > 1 and "source" in columns.names:  # Each has labels of its own.
            return None
        if columns.nlevels > 1 + stepped or (columns.nlevels > 1 and "species" in columns.names):
            names = list(columns.names)  # One level holds species, or a single season.
            columns = columns.droplevel(
                names.index("species") if "species" in names else 0
            ).unique()
        if columns.nlevels > 1 and stepped:
            seasons, visits = (numbers_in(columns.get_level_values(k)) for k in (0, -1))
            firsts = seasons and tuple(each[0] for each in seasons)
            return cls(tuple(columns), visits and tuple(visits), firsts)  # type: ignore[arg-type]
        if columns.nlevels > 1:
            columns = columns.unique(-1)
        if (numbers := numbers_in(columns.tolist())) is None:
            return cls(tuple(columns), None, None)
        if stepped and len(numbers[0]) == 2:
            return cls(tuple(columns), tuple(n[1:] for n in numbers), tuple(n[0] for n in numbers))
        return cls(tuple(columns), tuple(numbers), None)

    @property
    def distinct_seasons(self) -> list[int]:
        return list(dict.fromkeys(self.seasons or ()))

    @property
    def _has_steps(self) -> bool:
        return self.seasons is not None or isinstance(self.labels[0], tuple)

    def _by_step(self) -> list[list[Numbers]]:
        """Return the numbers of the visits in each season, or of all if seasons are not shown."""
        steps = self.seasons or [k[0] if isinstance(k, tuple) else 0 for k in self.labels]
        pairs = zip(steps, self.visits or (), strict=False)
        return [[visit for _, visit in run] for _, run in groupby(pairs, lambda pair: pair[0])]

    def check_order(self, *, stepped: bool, by_position: bool) -> None:
        """Refuse columns such as y1, y10, y2, wherever their order would change the answer.

        `by_position` says whether a formula takes the visits to be in the order of their numbers.
        """
        matters = by_position or (stepped and not self._has_steps)
        if matters and any(run != sorted(run) for run in self._by_step()):
            remedy = ", or list a covariate's columns in the same order in visit_covariates"
            raise ValueError(
                f"The columns of y ({listing(self.labels)}) are not in the order of their numbers, "
                "as seasons, the factor 'visit' and the columns of a visit covariate are taken to "
                f"be. Sort them{remedy * (not stepped)}."
            )
        seasons = [label for label, _ in groupby(self.seasons or ())]
        if seasons != sorted(seasons):
            raise ValueError(
                "The columns of y must run season after season, earliest first, but their "
                f"seasons run {listing(seasons)}. Sort them."
            )

    def check_spacing(self) -> None:
        """Refuse seasons with a gap, for a model whose changes all take the same time."""
        seasons = self.distinct_seasons
        if len(set(steps := np.diff(seasons).tolist())) > 1:
            absent = sorted({*range(seasons[0], seasons[-1], np.gcd.reduce(steps))} - {*seasons})
            raise ValueError(
                f"The seasons of y ({listing(seasons)}) are not evenly spaced, but each change is "
                f"modelled as one step. Add columns of NaN for {listing(absent)}; or, if the "
                "steps are alike, label the seasons 1, 2, 3 and so on."
            )

    def check_against(self, fitted: "VisitLabels", *, by_season: bool) -> None:
        """Refuse new histories whose labels show other visits or seasons than those of the fit."""
        if self.labels == fitted.labels:
            return
        if set(self.labels) == set(fitted.labels):
            raise ValueError(
                f"The columns of y ({listing(self.labels)}) are not in the order that they had in "
                f"the fit ({listing(fitted.labels)}). Put them in that order."
            )
        new, old = self.distinct_seasons, fitted.distinct_seasons
        if by_season and new and old and align(new, old) not in (None, [*range(len(new))]):
            raise ValueError(
                f"y has the seasons {listing(new)}, but the model's terms are those of "
                f"{listing(old)}. Pass histories of the same seasons."
            )

    def paired(self, stem: str, columns: list[str], n_steps: int, *, declared: bool) -> list[str]:
        """Return the columns of a covariate that belong to the visits or seasons of y, in order.

        Columns that the user `declared` are kept as given, unless their labels are y's own in
        another order.
        """
        numbers, n_visits = numbers_in(columns), len(self.labels)
        if set(columns) == set(self.labels) and columns != list(self.labels):
            raise ValueError(
                f"visit_covariates lists {listing(columns)} for {stem!r}, but the columns of y run "
                f"{listing(self.labels)}. Put them in one order."
            )
        if numbers is None or len(numbers[0]) > 2:
            return columns
        firsts, seasons = [each[0] for each in numbers], self.distinct_seasons
        if len(numbers[0]) == 2:
            if not seasons or self.visits is None or declared:
                return columns
            own = list(dict.fromkeys(firsts))
            kept, found = _pick(stem, "season", seasons, own) or range(len(own)), list[str]()
            if len(kept) != len(seasons):
                return columns
            for place, visits in zip(kept, self._by_step(), strict=True):
                run = [k for k, first in enumerate(firsts) if first == own[place]]
                order = _pick(stem, "visit", [v[0] for v in visits], [numbers[k][1] for k in run])
                found += [columns[run[k]] for k in order or range(len(run))]
            return found
        is_by_visit = len(columns) == n_visits > n_steps and _is_plain_numbering(sorted(firsts))
        if seasons and not is_by_visit:
            # No change starts from the last season, so a covariate of changes need not have it.
            last = (align(seasons, firsts) or [len(columns) - len(seasons)])[-1]
            kind, wanted = "season", seasons if last >= 0 else seasons[:-1]
        elif self.visits and not self._has_steps and len(self.visits[0]) == 1:
            if n_steps > 1 and len(columns) != n_visits:
                return columns
            kind, wanted = "visit", [each[0] for each in self.visits]
        else:
            return columns
        if not declared:
            return [columns[k] for k in _pick(stem, kind, wanted, firsts) or range(len(columns))]
        order = align(wanted, firsts)
        if order and sorted(order) == [*range(len(columns))] != order:
            raise ValueError(
                f"visit_covariates lists {listing(columns)} for {stem!r}, but the {kind}s of y run "
                f"{listing(wanted)}. List the columns in that order."
            )
        return columns


def _pick(stem: str, kind: str, wanted: list[int], available: list[int]) -> list[int] | None:
    """Call `align`, and name any visit or season of y for which a covariate has no column."""
    found = align(wanted, available)
    if absent := [label for label, k in zip(wanted, found or (), strict=False) if k < 0]:
        starts = " A change takes the value of the season that it starts from." * (kind == "season")
        raise ValueError(
            f"{stem!r} has no column for the {kind} {listing(absent)} of y: its columns are "
            f"numbered {listing(available)}.{starts} Add the column; or, to pair them in another "
            "way, list the columns in visit_covariates."
        )
    return found
