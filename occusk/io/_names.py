"""Conventional column names, and loose matching of the names that users give."""

import re
import unicodedata
from collections.abc import Iterable, Sequence
from difflib import get_close_matches
from typing import Any


def _words(text: str) -> tuple[str, ...]:
    return tuple(text.split())


def _with_id_endings(text: str) -> tuple[str, ...]:
    endings = ("", "id", "name", "code", "no", "nr", "number")
    return tuple(word + ending for word in text.split() for ending in endings)


# Each list is in order of preference, spelled as `fold` spells it.
CERTAIN_SITE = _with_id_endings("site sitio standort")
SITE = (
    *CERTAIN_SITE,
    *_with_id_endings("station plot point location cell quadrat transect pond unit parcelle"),
    "id",
)
VISIT = _with_id_endings("visit occasion survey replicate rep visite visita checklist")
DATE = _words("date visitdate surveydate datum fecha datetime timestamp")
SPECIES = _words("species scientificname speciesname speciescode commonname taxon espece especie")
HISTORY = _words("history ch detectionhistory encounterhistory capturehistory histories hist")
DETECTION = _words("y detected detection detections det present presence seen observed count")
DETECTION += ("observationcount", "occurrencestatus")
NO_SPECIES = _words("none nothing nospecies nodetection nodetections nobirds")
VISIT_STEMS = (*_words("visit v survey occasion occ rep replicate visite visita"), "")
SEASON = _words("year yr season period primary primaryperiod surveyyear jahr annee ano saison")
#: Areas within which sites are often numbered from 1.
REGION = _with_id_endings(
    "valley watershed catchment basin drainage river stream creek lake island park reserve route "
    "region district county province country studyarea"
)
#: Columns whose values are labels, even if they are written as numbers.
LABELS = (*SITE, *REGION, *_with_id_endings("block group stratum cluster observer compartment"))
#: Conditions of a visit that are often recorded as 0 and 1.
CONDITIONS = _words(
    "rain raining rainfall precip wind windy cloud cloudy sun sunny snow fog frost noise moon "
    "weather playback lure bait effort observer"
)
NAMED_DATE = re.compile(r"((?i:(?<![a-z])(date|datum|fecha))|Date)(?![a-z])")

# A unit or a remark in brackets may follow the number.
_NUMBER_LAST = re.compile(r"(.*?)[ _.#(\[-]{0,3}(\d{1,9})(?:[)\]]| ?[(\[][^()]{1,30}[)\]])?")
_NUMBER_FIRST = re.compile(r"(?:visit|v|survey|occasion)[ _.]?(\d{1,9})[ _.-]+(\D.*)", re.I)


def fold(name: Any) -> str:
    """Return a name without its case, accents, spaces and punctuation."""
    return "".join(filter(str.isalnum, unicodedata.normalize("NFKD", str(name)).casefold()))


def listed(names: Iterable[Any], most: int = 8) -> str:
    """Return names for a message, with the middle of a long list left out."""
    shown = [str(name)[:60] for name in names]
    if len(shown) > most:
        shown = [*shown[: most - 2], "…", f"{shown[-1]} ({len(shown):,} in all)"]
    return ", ".join(shown)


def as_list(value: Any) -> list[Any]:
    """Return a list for an argument that takes nothing, one thing or several."""
    if value is None:
        return []
    single = isinstance(value, str) or hasattr(value, "columns") or not isinstance(value, Iterable)
    return [value] if single else list(value)


def match(wanted: Any, names: Iterable[str]) -> str | None:
    """Return the name that is `wanted`, or else the only one that folds to the same."""
    names = list(names)
    if str(wanted) in names:
        return str(wanted)
    folded = fold(wanted)
    close = [name for name in names if fold(name) == folded]
    return close[0] if len(close) == 1 else None


def usual(names: Iterable[str], known: Sequence[str]) -> list[str]:
    """Return the `names` whose folded form is in `known`, in the order of `known`."""
    rank = {word: position for position, word in enumerate(known)}
    return sorted((name for name in names if fold(name) in rank), key=lambda n: rank[fold(n)])


def numbered(names: Iterable[str]) -> dict[str, dict[int, str]]:
    """Group names such as `date1`, `Date 2` and `visit3_date` by stem, in numeric order."""
    groups: dict[str, dict[int, str]] = {}
    spelling: dict[str, str] = {}
    for name in names:
        if first := _NUMBER_FIRST.fullmatch(name):
            number, stem = first.groups()
        elif last := _NUMBER_LAST.fullmatch(name):
            stem, number = last.groups()
        else:
            continue
        shared = spelling.setdefault(stem.casefold(), stem)
        # `n1` and `N1` side by side are two things, whereas `Date1` and `date2` are one.
        if stem in groups or int(number) in groups.get(shared, {}):
            shared = stem
        groups.setdefault(shared, {}).setdefault(int(number), name)
    return {stem: dict(sorted(group.items())) for stem, group in groups.items()}


def season_number(label: str) -> int | None:
    """Return the number in a heading such as 1997, 2022-23 or Year 2."""
    found = re.fullmatch(r"([^\W\d]*)[ _.]?(\d{1,4})(?:[-/–]\d{2,4})?", label)
    return int(found[2]) if found and fold(found[1]) in ("", "s", "y", *SEASON) else None


def visit_names(stem: str, n_visits: int, taken: Iterable[str] = ()) -> list[str]:
    """Return column names for a visit covariate, such as wind1, wind2, avoiding those `taken`."""
    taken = set(taken)
    for joint in ("_", ".") if stem[-1:].isdigit() else ("", "_", "."):
        names = [f"{stem}{joint}{visit}" for visit in range(1, n_visits + 1)]
        if taken.isdisjoint(names):
            return names
    raise ValueError(f"The columns of the visit covariate {stem!r} clash with others. Rename it.")


def choose_species(species: Any, found: Sequence[str]) -> tuple[list[str], bool]:
    """Return the species asked for, and whether `y` is to have a species level."""
    if not found:
        raise ValueError("No record names a species. Check species_column=.")
    if species is None:
        if len(found) > 1:
            raise ValueError(
                f"There are several species: {listed(found)}. Choose one, as in "
                f"species={found[0]!r}, or pass species='all'. If a column of species is only a "
                "covariate, pass species_column=False."
            )
        return list(found), False
    if isinstance(species, str) and species == "all":
        return list(found), True
    chosen = []
    for wanted in as_list(species):
        if (name := match(wanted, found)) is None:
            near = [f" Did you mean {n!r}?" for n in get_close_matches(str(wanted), found, 1)]
            raise ValueError(
                f"species={wanted!r} is not among those found: {listed(found, 20)}.{''.join(near)}"
            )
        chosen.append(name)
    if not chosen:
        raise ValueError("species= is empty. Name a species, or pass species='all'.")
    return list(dict.fromkeys(chosen)), not isinstance(species, str | int)
