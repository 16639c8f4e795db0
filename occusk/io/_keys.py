"""Build site ids from several columns, and detect ids or records that are repeated."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from occusk._typing import IntArray
from occusk.io import _names
from occusk.io._names import as_list, listed, match, usual
from occusk.io._survey import Reading
from occusk.io._table import Coded, FileTable, is_missing
from occusk.io._values import coded_ids

JOINT = "/"


def joined(parts: Sequence[Coded]) -> Coded:
    """Join several id columns into one, with ids such as North/1."""
    codes = combined(*(part.codes for part in parts))
    first = np.unique(codes, return_index=True)[1]
    texts = zip(*(part.cells[part.codes[first]] for part in parts), strict=True)
    # Doubling the separator within a part keeps (a/b, c) apart from (a, b/c).
    ids = [JOINT.join(text.replace(JOINT, 2 * JOINT) for text in each) for each in texts]
    return Coded(codes, np.array(ids, dtype=object))


def combined(*keys: IntArray) -> IntArray:
    """Give each distinct combination of `keys` an integer code, in order of first appearance."""
    codes = np.zeros(len(keys[0]), dtype=np.intp)
    for key in keys:
        codes = pd.factorize(codes * (int(key.max()) + 1) + key)[0]
    return codes


def one_site_column(table: FileTable, site: Any) -> tuple[FileTable, Any]:
    """Return the table and its site column, joining the ids if `site` names several columns."""
    if isinstance(site, str) and match(site, table.columns) is None:
        for joint in ",", JOINT:
            parts = [part.strip() for part in site.split(joint)]
            if all(match(part, table.columns) for part in parts):
                site = parts
                break
    if not isinstance(site, list | tuple):
        return table, site
    names = [table.find(name, "site") for name in site]
    if len(names) < 2:
        return table, names[0] if names else None
    column = {JOINT.join(names): joined([coded_ids(table, name) for name in names])}
    # Drop only the part that is named like a site id. Others, such as a valley, stay as covariates.
    return table.with_columns(column, usual(names, _names.SITE)[:1]), JOINT.join(names)


def varies_within(table: FileTable, name: str, groups: IntArray, reading: Reading) -> bool:
    """Say whether a column has two values, neither missing, in some group of rows."""
    codes, cells = table.coded(name)
    known = ~is_missing(cells, reading)[codes]
    last = np.zeros(int(groups.max()) + 1, dtype=codes.dtype)
    last[groups[known]] = codes[known]
    return bool((last[groups] != codes)[known].any())


def separating(table: FileTable, keys: IntArray, skip: Sequence[Any]) -> list[str]:
    """Return the columns of labels that tell apart all the rows that share their keys."""
    found = []
    for name in list(table.columns)[:200]:
        if name not in skip and len(set(table.sample(name, slice(300)))) <= max(len(table), 4) / 2:
            codes = combined(keys, table.coded(name).codes)
            found += [name] * (int(codes.max()) + 1 == len(table))
    likely = usual(found, (*_names.SEASON, *_names.REGION))
    return [*likely, *(name for name in found if name not in likely)]


def remedy(column: str, site: str) -> str:
    """Return advice for a message about a column that distinguishes rows with the same id."""
    if usual([column], _names.SEASON):
        return (
            f"They differ in {column!r}. For several seasons pass seasons=True, or choose one with "
            "season=."
        )
    if usual([column], ("observer", "observerid", "surveyor", "recorder", "method")):
        return f"They differ in {column!r}. To make each a visit, number them apart."
    parts = [column, *site.split(JOINT)]
    return f"They differ in {column!r}. If ids start again in each, pass site={parts}."


def refuse_reused_ids(
    table: FileTable, site: str, sites: Coded, allowed: Any, reading: Reading
) -> None:
    """Raise an error if one site id occurs in several regions, such as valleys or routes."""
    for name in usual(table.columns, _names.REGION):
        if name in site.split(JOINT) or any(match(each, [name]) for each in as_list(allowed)):
            continue
        codes, cells = table.coded(name)
        folded = Coded.of(np.array([_names.fold(cell) for cell in cells], dtype=object))
        few = len(folded.cells) <= len(sites.cells)
        spelled = table.with_columns({name: folded.take(codes)})
        if few and varies_within(spelled, name, sites.codes, reading):
            raise ValueError(
                f"Some rows of {table.source} with one {site!r} seem to be of different places. "
                f"{remedy(name, site)} If it does change at a site, list it in visit_covariates=."
            )


def way_to_combine(counts: Any, outcomes: Sequence[str], reading: Reading) -> Any:
    """Return the ufunc that merges records of one visit: add for counts, maximum for codes."""
    if reading.repeats:
        return np.add if reading.repeats == "sum" else np.maximum
    named = any(re.search("count|abund|number|total|^n$", _names.fold(n)) for n in outcomes)
    return np.add if named or (counts > 2).any() else np.maximum


def check_merged(
    table: FileTable,
    site: str,
    keys: IntArray,
    found: Any,
    used: Sequence[Any],
    insist: bool,
    combine: Any,
    reading: Reading,
) -> None:
    """Report rows with the same site, visit and species, which are about to be merged.

    `found` is each row's detection. If another column suggests that the rows belong to different
    sites or seasons, this is an error, or with `insist` a warning.
    """
    sizes = np.bincount(keys)
    if sizes.max() < 2:
        return
    seen, missed = (np.bincount(keys, each) > 0 for each in (found > 0, found == 0))
    names, apart = list(table.columns), separating(table, keys, used)
    # A column left of the site ids, or one named like a season, probably helps to identify a row.
    before = names[: names.index(site)] if site in names and JOINT not in site else []
    seasons = [n for n in usual(names, _names.SEASON) if varies_within(table, n, keys, reading)]
    conflict = (seen & missed)[keys]
    wider = [*seasons, *(name for name in apart if name in before and conflict.any())]
    row = int((conflict if conflict.any() else sizes[keys] > 1).argmax())
    lines = listed(table.lines[keys == keys[row]], 4)
    start = f"Lines {lines} of {table.source} are of the same site, visit and species"
    if wider and not insist:
        raise ValueError(f"{start}. {remedy(wider[0], site)}")
    how = "were added up" if combine is np.add else "gave their maximum"
    several = (np.bincount(keys, found > 0) > 1)[keys]
    if wider or conflict.any():
        advice = remedy((wider or apart)[0], site) if wider or apart else "Check those rows."
        reading.doubt(f"{start} but disagree, and {how}. {advice}")
    elif (
        combine
        and not reading.repeats
        and several.any()
        and (combine is np.add or (found > 1).any())
    ):
        lines = listed(table.lines[keys == keys[several.argmax()]], 4)
        reading.doubt(
            f"Lines {lines} of {table.source} are of the same site, visit and species. Such rows "
            f"{how}. Pass repeats='sum' if they are counts, or repeats='max' if they are codes."
        )
    else:
        reading.note(f"{start}. Such rows {how}.")
