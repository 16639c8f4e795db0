"""Scores or detections by occasion, from the results of a classifier such as BirdNET."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import logit

from occusk._arguments import check_flag, positive_number
from occusk._typing import FloatArray, IntArray
from occusk.io import _dates, _names
from occusk.io._camera import deployment_seasons, site_columns
from occusk.io._classifier_files import Name, name_of, parts_of, result_files
from occusk.io._confidence import CONFIDENCE
from occusk.io._deployments import Periods
from occusk.io._keys import joined
from occusk.io._limits import check_cells
from occusk.io._names import choose_species, fold, listed, usual, visit_names
from occusk.io._recordings import FILE, SITE, TIME, Occasions, Recordings
from occusk.io._seasons import SeasonChoice, Units
from occusk.io._sites import finish, other_columns
from occusk.io._survey import Reading, Survey, history_frame
from occusk.io._table import FileTable, is_missing
from occusk.io._values import Covariates, read_detections, site_index

_SPECIES = ("scientificname", *_names.SPECIES, "label", "class")
#: The seconds from the start of a recording. In a combined Raven table, Begin Time runs on.
_OFFSET = ("fileoffsets", "starts", "offset", "begintimes", "start", "starttime")
#: Confidences are kept this far from 0 and 1. BirdNET rounds them to four decimals.
_HALF_DIGIT = 5e-5


def _numbers(table: FileTable, name: str, reading: Reading) -> FloatArray:
    values = np.asarray(Covariates(table, reading).read([name], name)[0])
    if values.dtype.kind not in "iuf" or not np.isfinite(values).all():
        raise ValueError(f"{name!r} of {table.source} must hold a number in every row.")
    return values.astype(float)


@dataclass
class _Highest:
    """Gathers the highest score of each species in each occasion, from one part after another."""

    recordings: Recordings
    occasions: Occasions
    columns: dict[str, Any]
    reading: Reading
    #: Each species, as its names in every column that has one, with its number.
    species: dict[tuple[str, ...], int] = field(default_factory=dict)
    found: list[dict[str, Any]] = field(default_factory=list)
    #: The lowest and highest score, and the name of their column.
    lowest: float = np.inf
    highest: float = -np.inf
    score: str = ""

    def _place(self, table: FileTable, name: Name | None) -> tuple[IntArray, FloatArray]:
        """Return the recording and the time of each row."""
        known, file = self.recordings, table.pick(None, FILE, "file")
        site = table.pick(None, (fold(known.site), *SITE), "site")
        if known.names is None or (name is None and file is None):
            site = table.require(
                site, SITE, "site", "the sites, since no file links it to the recordings"
            )
            time = table.require(
                self.columns["time"], (*TIME, "start"), "time", "the time of each row"
            )
            return known.at(table, site, time, self.reading)
        if name is not None:
            rows = np.full(len(table), known.named(name))
        else:
            folder = usual(table.columns, ["folder"]) + ([site] if site else [])
            codes, cells = joined([table.coded(each) for each in (*folder, str(file))])
            rows = np.array([known.named(name_of(cell)) for cell in cells])[codes]
        if self.columns["time"] is not None:
            raise ValueError("The results are linked to the recordings by file. Leave out time=.")
        seconds = np.full(len(table), np.nan)
        if offset := table.pick(None, _OFFSET, ""):
            codes, cells = table.coded(offset)
            numbers = pd.to_numeric([cell.replace(",", ".") for cell in cells], errors="coerce")
            seconds = np.asarray(numbers, dtype=float)[codes]
        if (unplaced := np.isnan(seconds) & (self.occasions.sizes[rows] > 1)).any():
            raise ValueError(
                f"The recording on {table.where(int(unplaced.argmax()))} outlasts an occasion, so "
                "the results need a column offset, with each clip's seconds from its start."
            )
        return rows, known.start[rows] + np.nan_to_num(seconds)

    def add(self, table: FileTable, name: Name | None) -> None:
        self.score = table.require(self.columns["score"], CONFIDENCE, "score", "the scores")
        wanted = self.columns["species_column"]
        first = table.require(wanted, _SPECIES, "species_column", "the species")
        labels = [
            table.coded(each) for each in dict.fromkeys([first, *usual(table.columns, _SPECIES)])
        ]
        # Old versions of BirdNET write a row "nocall" for a silent recording.
        if (
            silent := (is_missing(labels[0].cells, self.reading) | (labels[0].cells == "nocall"))[
                labels[0].codes
            ]
        ).any():
            return None if silent.all() else self.add(table.take(np.flatnonzero(~silent)), name)
        _, firsts, codes = np.unique(labels[0].codes, return_index=True, return_inverse=True)
        keys = [tuple(each.cells[each.codes[row]] for each in labels) for row in firsts]
        species = np.array([self.species.setdefault(key, len(self.species)) for key in keys])[codes]
        (rows, time), scores = self._place(table, name), _numbers(table, self.score, self.reading)
        self.lowest, self.highest = min(self.lowest, scores.min()), max(self.highest, scores.max())
        verdicts = np.full(len(table), np.nan)
        if self.columns["verified"] is not None:
            column = table.find(self.columns["verified"], "verified")
            verdicts = np.minimum(
                read_detections(table.coded(column), table.where, self.reading), 1
            )
        part = {"occasion": self.occasions.of(rows, time), "species": species, "score": scores}
        part |= {
            "verdict": verdicts,
            "recording": rows,
            "second": time - self.recordings.start[rows],
        }
        self.found.append(part)
        if sum(len(each["score"]) for each in self.found[1:]) > 500_000 or len(self.found) > 2000:
            self.found = [{key: own.to_numpy() for key, own in self.table().items()}]

    def table(self) -> pd.DataFrame:
        """Return the best clip of each species and occasion. It is true if any of them is."""
        whole = pd.DataFrame(
            {key: np.concatenate([each[key] for each in self.found]) for key in self.found[0]}
        )
        keys = whole["occasion"] * (1 + len(self.species)) + whole["species"]
        whole.loc[keys.isin(keys[whole["verdict"] == 1]), "verdict"] = 1.0
        best = whole.loc[whole["score"].groupby(keys).idxmax()]
        return best[best["occasion"] >= 0]

    def choose(self, wanted: Any) -> tuple[list[str], bool, IntArray]:
        """Return the species asked for, whether they are several, and each found one's place."""
        names = sorted({key[0] for key in self.species})
        if wanted is not None and not (isinstance(wanted, str) and wanted == "all"):
            names = list(dict.fromkeys(name for key in self.species for name in key))
        chosen, several = choose_species(wanted, names)
        # Tables of several formats may call one species by different names.
        spellings = [
            {name for key in self.species if each in key for name in key if name} for each in chosen
        ]
        places = [
            next((k for k, own in enumerate(spellings) if key[0] in own), -1)
            for key in self.species
        ]
        return chosen, several, np.array(places)


def _floor(found: _Highest, given: float | None, logits: bool, n_rows: int) -> float:
    """Check the scale of the scores, and return the least that the classifier reports."""
    if not logits and not 0 <= found.lowest <= found.highest <= 1:
        raise ValueError(
            f"{found.score!r} runs from {found.lowest:g} to {found.highest:g}, so it is no "
            "confidence from 0 to 1. If it holds logits, pass logits=True. Divide percentages by "
            "100."
        )
    if given is None:
        return found.lowest
    if not logits and not 0 <= given < 1:
        raise ValueError(f"min_confidence must be from 0 to 1, as the scores are, not {given!r}.")
    if n_rows > 100 and found.lowest - given > 0.02 * (found.highest - given):
        raise ValueError(
            f"min_confidence={given:g}, but no score is below {found.lowest:g}, so the classifier "
            "seems to have reported none. Leave it out, or pass the value that it was run with."
        )
    return given


def _warn_of_silent_sites(recordings: Recordings, heard: IntArray, reading: Reading) -> None:
    """Warn of sites without a result of any species, where every other site has many."""
    counts = np.bincount(recordings.sites.codes[heard], minlength=len(recordings.sites.cells))
    by_site = np.bincount(recordings.sites.codes)
    # At the rate of the quietest other sites, these would have had several results.
    rate = np.quantile((counts / by_site)[counts > 0], 0.1)
    if len(odd := recordings.sites.cells[(counts == 0) & (rate * by_site > 5)]):
        reading.doubt(
            f"{len(odd):,} sites have recordings but no result of any species ({listed(odd, 4)}), "
            "and were taken as silent. If they were not analysed, leave them out of recordings=."
        )


def _visit_covariates(
    occasions: Occasions, has_ends: bool, by_recording: bool, reading: Reading
) -> dict[str, Any]:
    table = occasions.table
    start = table["start"].to_numpy()
    found = {"date": _dates.as_days(start - start % _dates.DAY, "date", reading)}
    found |= {"hour": start % _dates.DAY / 3600} if by_recording else {"effort": table["effort"]}
    return found | ({"minutes": table["minutes"]} if has_ends else {})


def _clips(best: pd.DataFrame, recordings: Recordings) -> list[str]:
    """Say where to listen to each clip."""
    rows, seconds = best["recording"], best["second"]
    if recordings.names is None:
        return list(pd.to_datetime(recordings.start[rows] + seconds, unit="s").astype(str))
    return [
        f"{'/'.join(recordings.names[r])} at {s:g} s" for r, s in zip(rows, seconds, strict=True)
    ]


def from_classifier(
    results: Any,
    recordings: Any = None,
    *,
    species: str | Sequence[str] | None = None,
    occasion_days: float | None = 1,
    threshold: float | None = None,
    min_confidence: float | None = None,
    logits: bool = False,
    verified: str | None = None,
    first_occasion: Any = None,
    seasons: Any = None,
    season: Any = None,
    stack_seasons: bool = False,
    site: str | None = None,
    species_column: str | None = None,
    time: str | None = None,
    score: str | None = None,
    covariates: Any = None,
    **spelling: Any,
) -> Survey:
    """Read a classifier's results as the highest score of each occasion, or as detections.

    `y` holds logits, for `occusk.observations.Scores`. An occasion that was recorded, but for which
    the classifier reported nothing, holds the floor. One without a recording is no visit.

    Parameters
    ----------
    results : path, folder, list of them, or data frame
        BirdNET's CSV files or Raven tables. Or any table with a species and a score in each row,
        and either a file or a site and a time.
    recordings : path, folder, list or data frame, optional
        Everything that was analysed: a table with the columns `site`, `start`, and any `end` and
        `file`; a list of paths; or a folder of audio files. A missing site or start is taken from
        the file's name, as in `ridge_20240531_053000.wav` or `ridge/20240531_053000.wav`. It may be
        left out if `results` has a file for each recording.
    species : str or list of str, optional
        One species by any of its names, several, or `"all"`.
    occasion_days : float or None, default=1
        The length of an occasion. None makes each recording one.
    threshold : float, optional
        On the scale of the file. With it, `y` is 1 where a score is at least this, and otherwise 0.
    min_confidence : float, optional
        The least score that the classifier reports, on the scale of the file. By default it is the
        lowest in the results. Raise it to censor more.
    logits : bool, default=False
        Whether the scores are logits already, and not confidences from 0 to 1.
    verified : str, optional
        A column of the results with 1 or 0 where a person checked the clip. It becomes the visit
        covariate `verified`: 1 if any clip of the occasion is true, and 0 if the best is false.
    first_occasion, seasons, season, stack_seasons, covariates, **spelling
        As in `from_camera_records`.
    site : str, optional
        The column of sites; or "folder" or "prefix", the part of a file's name that is its site.
    species_column, time, score : str, optional
        Columns of the results, where they do not have the usual names.

    Returns
    -------
    Survey
        Its `floor` is the argument for `Scores`. The visit covariates are `date`; `effort`, the
        number of recordings, or else `hour`; `minutes`, if the ends are known; and for one species'
        scores `clip`, which says where the best one is.

    Examples
    --------
    >>> files = ["A_20240501_053000.wav", "A_20240502_053000.wav", "B_20240501_053000.wav"]
    >>> results = pd.DataFrame({"file": files[0], "confidence": [0.1, 0.9]})
    >>> survey = from_classifier(results.assign(species="wren"), files)
    >>> survey.y.round(1).to_numpy().tolist(), round(survey.floor, 1)
    ([[2.2, -2.2], [-2.2, nan]], -2.2)
    """
    reading, choice = Reading.of(spelling), SeasonChoice(seasons, season, stack_seasons)
    length = (
        None
        if occasion_days is None
        else _dates.DAY * positive_number("occasion_days", occasion_days)
    )
    check_flag("logits", logits)
    if first_occasion is not None and (choice.wanted or length is None):
        raise ValueError("first_occasion= is for one season of occasions that have a length.")
    first = (
        None if first_occasion is None else _dates.parse_argument(first_occasion, "first_occasion")
    )
    files = result_files(results, reading)
    analysed = [name for _, name in files if name is not None]
    if recordings is None and len(analysed) < len(files):
        raise ValueError(
            "These results do not show the recordings in which nothing was found, and silence must "
            "be told from no recording. Pass recordings=: a table, a list of files or their folder."
        )
    listing = (
        ["/".join(name) for name in dict.fromkeys(analysed)] if recordings is None else recordings
    )
    known = Recordings.of(listing, site, reading)
    made = np.ones(len(known.table), dtype=bool)
    if known.names and len(analysed) == len(files):
        made = np.isin(np.arange(len(made)), [*map(known.named, analysed)])
        if not made.all():
            reading.doubt(
                f"{np.count_nonzero(~made):,} recordings have no file of results, the first on "
                f"{known.table.where(int(made.argmin()))}, so they were taken as not analysed. If "
                "they were silent, pass the results as one table."
            )
    spans = Periods(
        np.arange(len(made)), known.start, known.start + 1 if known.end is None else known.end
    )
    found_seasons = deployment_seasons(
        known.table, known.sites.codes, spans, "start", length or _dates.DAY, choice, reading
    )
    units = Units(known.sites, found_seasons)
    occasions = Occasions(known, units.codes, made, length, first)
    if first is not None and (n_early := np.count_nonzero(known.start < first)):
        reading.doubt(
            f"{n_early:,} recordings start before the first occasion, and what precedes it was "
            "left out. To keep it, give an earlier day."
        )
    columns = {"species_column": species_column, "time": time, "score": score, "verified": verified}
    found, n_rows = _Highest(known, occasions, columns, reading), 0
    for source, name in files:
        for part in parts_of(source, reading):
            found.add(part, name)
            n_rows += len(part)
    if not found.found or not len(visits := occasions.table):
        raise ValueError("The results hold no score in any occasion.")
    (chosen, several, places), best = found.choose(species), found.table()
    if len(analysed) < len(files):
        _warn_of_silent_sites(known, best["recording"].to_numpy(), reading)
    floor = _floor(found, min_confidence, logits, n_rows)
    best = best.assign(species=places[best["species"]]).query("species >= 0").sort_values("score")
    best = best.drop_duplicates(["occasion", "species"], keep="last")

    index, n_visits = site_index(units.ids, known.site), int(visits["visit"].max()) + 1
    check_cells(len(index) * len(chosen), n_visits, "Sites × occasions", "Raise occasion_days=.")
    scores, verdicts = np.full((len(visits), len(chosen)), floor), np.full(len(visits), np.nan)
    scores[best["occasion"], best["species"]] = np.maximum(best["score"], floor)
    by_visit = _visit_covariates(occasions, known.end is not None, length is None, reading)
    if verified is not None:
        if several or threshold is not None:
            raise ValueError("verified= is for the scores of one species, without a threshold.")
        verdicts[best["occasion"]], by_visit["verified"] = best["verdict"], verdicts
    if threshold is None:
        if not logits:
            scores, floor = (
                logit(np.clip(each, _HALF_DIGIT, 1 - _HALF_DIGIT)) for each in (scores, floor)
            )
        reading.note(
            f"y holds the logit of each occasion's highest {found.score}. Its floor is {floor:.6g}."
        )
        if not several:
            by_visit["clip"] = pd.Series(
                _clips(best, known), best["occasion"], dtype=object
            ).reindex(visits.index)
    else:
        if threshold < floor - 0.02 * (found.highest - floor) or (threshold > 1 and not logits):
            raise ValueError(
                f"threshold must be within the scores that were reported, from {floor:g}."
            )
        scores = np.zeros(scores.shape)
        scores[best["occasion"], best["species"]] = best["score"] >= threshold
        reading.note(f"A detection is an occasion with a {found.score} of {threshold:g} or more.")
    reading.note(
        f"Read {n_rows:,} results of {made.sum():,} recordings, in {len(visits):,} occasions."
    )

    def spread(values: Any) -> Any:
        cells = np.full(
            (len(index), n_visits, *values.shape[1:]),
            np.nan,
            values.dtype if values.dtype == object else float,
        )
        cells[visits["unit"], visits["visit"]] = values
        return cells

    taken = [*known.used, *by_visit, *(found_seasons.columns if found_seasons else ())]
    X = site_columns(
        Covariates(known.table, reading), other_columns(known.table, taken), units.codes, index
    )
    stems = {stem: visit_names(stem, n_visits, X.columns) for stem in by_visit}
    frames = [
        pd.DataFrame(spread(np.asarray(by_visit[s])), index, names) for s, names in stems.items()
    ]
    y = history_frame(spread(scores).swapaxes(1, 2), index, chosen if several else None)
    survey = Survey(pd.concat([X, *frames], axis=1), y, stems)
    survey = finish(units.by_site(survey, known.site), covariates, choice, reading)
    return replace(survey, floor=float(floor)) if threshold is None else survey
