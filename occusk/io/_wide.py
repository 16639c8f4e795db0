"""Read wide tables: one row per site, and a column per visit or one for the whole history."""

import re
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from occusk._typing import FloatArray
from occusk.io import _dates, _names
from occusk.io._layout import FileLayout, holds_histories, kind_of, sites_repeat
from occusk.io._limits import check_cells
from occusk.io._names import choose_species, listed, match, numbered, usual
from occusk.io._season_signs import in_dates_of_visits, in_headings, in_rows, seasonal_sets
from occusk.io._seasons import Found, SeasonChoice, Units
from occusk.io._sites import (
    covariate_frame,
    find_site,
    index_name,
    other_columns,
    unique_index,
    visit_groups,
)
from occusk.io._survey import Reading, Survey, history_frame
from occusk.io._table import Coded, FileTable, is_missing
from occusk.io._values import Covariates, coded_ids, detections_in, read_detections, read_ids

_REPEATED = (
    "If each row is a site of its own, pass site=False or name the column of ids with site=. If "
    "each row is one visit, name its one column of detections with detections=."
)


def split_histories(table: FileTable, name: str, n_visits: int | None, reading: Reading) -> Coded:
    """Return a column of histories with one cell for each visit."""
    codes, distinct = table.coded(name)
    known = ~is_missing(distinct, reading)
    packed = [cell.strip("'\"").replace(" ", "") for cell in distinct[known]]
    if all(re.fullmatch(r"[^,;|]([,;|][^,;|])+", cell) for cell in packed):
        packed = [cell[::2] for cell in packed]
    if n_visits is not None:
        packed = [cell.rjust(n_visits, "0") if cell.isdigit() else cell for cell in packed]
    lengths = np.array(list(map(len, packed)), dtype=np.intp)
    width = n_visits or int(lengths.max(initial=1))
    if (odd := lengths != width).any():
        first = int(odd.argmax())
        row = int((codes == np.flatnonzero(known)[first]).argmax())
        raise ValueError(
            f"The history {packed[first][:60]!r} on {table.where(row)} "
            f"has {lengths[first]} visits, not {width}. Write '.' for a visit not made. If a "
            f"spreadsheet dropped leading zeros, and nothing else, n_visits={width} restores them."
        )
    check_cells(len(table), width, "Sites × visits", "Split the file.")
    # Code 0 is a history that is missing altogether.
    points = np.frombuffer("".join(packed).encode("utf-32-le", "replace"), np.uint32)
    found, symbols = Coded.of(points)
    by_history = np.zeros((len(distinct), width), dtype=np.min_scalar_type(-len(symbols) - 2))
    by_history[known] = found.reshape(-1, width)
    by_history[known] += 1
    return Coded(by_history[codes], np.array(["", *map(chr, symbols)], dtype=object))


def _read_histories(
    table: FileTable, names: list[str], site: str | None, n_visits: int | None, reading: Reading
) -> FloatArray:
    packed = len(names) == 1 and (bool(n_visits) or holds_histories(table, names[0], reading))
    cells = split_histories(table, names[0], n_visits, reading) if packed else None
    if not packed and n_visits not in (None, len(names)):
        raise ValueError(f"n_visits={n_visits}, but the detections are in {listed(names)}.")

    def where(row: int, visit: int) -> str:
        label = f"site {table.text(site)[row]!r}, " if site else ""
        column = names[0 if packed else visit]
        return f"{label}visit {visit + 1} (column {column!r}, {table.where(row)})"

    if cells is None:
        return detections_in(table, names, where, reading)
    return read_detections(cells, where, reading)


def _unstack_species(
    table: FileTable, site: str, column: str, species: Any, histories: FloatArray, skip: list[str]
) -> tuple[FileTable, FloatArray, list[str] | None]:
    """Turn a row for each site and species into a row for each site."""
    sites, ids = pd.factorize(read_ids(table, site))
    codes, found = pd.factorize(read_ids(table, column, "species_column"), sort=True)
    chosen, several = choose_species(species, list(found))
    if (again := pd.Index(sites * len(found) + codes).duplicated()).any():
        row = int(again.argmax())
        raise ValueError(
            f"Site {ids[sites[row]]!r} has a second row for {found[codes[row]]!r} on "
            f"{table.where(row)}. Merge the two, or name the column of ids with site=."
        )
    first = np.unique(sites, return_index=True)[1]
    for name in other_columns(table, [*skip, column]):
        if (differs := table.text(name) != table.text(name)[first][sites]).any():
            row = int(differs.argmax())
            raise ValueError(
                f"{name!r} differs between the rows of site {ids[sites[row]]!r}, as on "
                f"{table.where(row)}. Give it one value for each site, or delete the column."
            )
    n_visits = histories.shape[2]
    check_cells(len(ids) * len(chosen), n_visits, "Sites × species × visits", "Pass species=.")
    made = pd.DataFrame(~np.isnan(histories[:, 0])).groupby(sites).any().to_numpy()
    result = np.repeat(np.where(made, 0.0, np.nan)[:, None], len(chosen), axis=1)
    position = pd.Index(chosen).get_indexer(found)[codes]
    result[sites[position >= 0], position[position >= 0]] = histories[position >= 0, 0]
    return table.take(first), result, chosen if several else None


def _check_histories(
    table: FileTable, names: list[str], rest: list[str], histories: FloatArray, reading: Reading
) -> None:
    """Warn of histories without zeros, unused frequencies, and visits read as covariates."""
    if not (histories == 0).any() and 0 < np.isnan(histories).mean() < 1:
        reading.doubt(
            f"No detection in {table.source} is 0, and blanks were read as visits not made. "
            "Where the species was looked for and not found, write 0."
        )
    packed = len(names) < histories.shape[2]
    for name in usual(rest, ("freq", "frequency", "nsites", *("count", "n") * packed)):
        if (table.text(name) != "1").any():
            reading.doubt(
                f"Each row was read as one site. If {name!r} counts the sites with that history, "
                f"fit with sample_weight=X[{name!r}], or write one row for each site."
            )
    for stem in list(filter(None, numbered(names)))[:20]:
        pattern = re.compile(rf"{re.escape(stem)}[ _.]?\d+\D{{1,2}}")
        odd = list(filter(pattern.fullmatch, rest))
        if odd and kind_of(table, odd, reading) == "binary":
            reading.doubt(
                f"{listed(odd)} looks like a visit, but was read as a covariate. If it is one, "
                "list every visit in detections=[...]."
            )


def _by_number(names: list[str], seasons: bool, reading: Reading) -> list[str]:
    """Put one numbered set of detections in order, which is how visit covariates pair with it."""
    ordered = list(next(iter(numbered(names).values()), {}).values())
    if seasons and len(by_season := next(iter(seasonal_sets(names).values()), {})) == len(names):
        ordered = list(by_season)
    if len(ordered) < len(names) or ordered == names:
        return names
    reading.note(f"The visits were put in the order of their numbers: {listed(ordered)}.")
    return ordered


def wide_survey(
    table: FileTable,
    layout: FileLayout,
    choice: SeasonChoice,
    reading: Reading,
    *,
    site: Any = None,
    species: Any = None,
    species_column: str | None = None,
    n_visits: int | None = None,
    visit_covariates: Any = None,
) -> Found:
    """Read a table with one row a site, or one for each site and species or season."""
    used, units, id_name = [*layout.columns, *layout.left_out], None, None
    if sites_repeat(table, site):
        ids = table.require(site, _names.SITE, "site", "the site ids")
        if choice.wanted or "" not in table.coded(ids).cells:
            sites, id_name = coded_ids(table, ids), index_name(table, ids)
            found = in_rows(table, sites.codes, None, choice.given, choice.wanted, reading)
            if choice.wanted and (found := choice.of_rows(found, "", reading)):
                units, site = Units(sites, found), ids
                table = table.with_columns({ids: Coded(units.codes, units.ids)}, found.columns)
            elif found and find_site(table, site, used) != ids:
                choice.of_rows(found, "read as different sites", reading)
    if species_column and (species is not None or sites_repeat(table, site)):
        site = table.require(site, _names.SITE, "site", "the site ids")
    else:
        site, species_column = find_site(table, site, used), None
    if site in used:
        raise ValueError(f"{site!r} cannot be both site= and one of detections=.")
    in_order = {
        key: _by_number(group, choice.wanted, reading) for key, group in layout.species.items()
    }
    layout = replace(layout, species=in_order)
    blocks = [_read_histories(table, g, site, n_visits, reading) for g in layout.species.values()]
    if len({block.shape[1] for block in blocks}) > 1:
        sizes = [f"{n} {block.shape[1]}" for n, block in zip(layout.species, blocks, strict=True)]
        raise ValueError(
            f"The species differ in their number of visits: {listed(sizes, 20)}. List the prefix "
            "of each real species in detections=[...]."
        )
    histories = np.stack(blocks, axis=1) if len(blocks) > 1 else blocks[0][:, None]
    chosen = list(layout.species) if layout.several else None
    reading.note(f"Site ids: {site}." if site else "There are no site ids: each row is a site.")
    names = next(iter(layout.species.values()))
    n_visits = histories.shape[2]
    whole = ", a whole history in each cell" * (len(names) < n_visits)
    reading.note(f"Detections: {listed(layout.columns)}{whole}.")
    if species_column and site:
        table, histories, chosen = _unstack_species(
            table, site, species_column, species, histories, used
        )
        reading.note(f"Species: {species_column}. One with no row at a site was not detected.")
    elif chosen:
        reading.note(f"Species: {listed(chosen, 40)}.")
    if layout.left_out:
        reading.note(f"Left out the columns of other species: {listed(layout.left_out, 4)}.")
    index = unique_index(table, site, _REPEATED)
    y = history_frame(histories, index, chosen)
    if chosen is None and len(names) == n_visits and table.has_header:
        y.columns = names

    shown, visits = in_headings(table, names), list(range(1, n_visits + 1))
    for group in numbered(names).values():
        if len(group) == n_visits:
            number_of = {name: number for number, name in group.items()}
            visits = [number_of[name] for name in names]
    dated = all(_dates.looks_like_dates(np.array([name], dtype=object)) for name in names)
    if not dated and not shown and visits[-1] - visits[0] >= n_visits and visits[0] <= 1:
        reading.note(f"The visits are numbered with gaps: {listed(visits, 20)}.")
    rest = other_columns(table, [site, species_column, *used])
    _check_histories(table, names, rest, histories, reading)
    covariates = Covariates(table, reading)
    groups = visit_groups(rest, visits, visit_covariates)
    X, stems = covariate_frame(covariates, rest, index, groups)
    if dated and match("date", [*stems, *X.columns]) is None:
        clock = _dates.parse_dates(np.array(names, dtype=object), covariates.day_comes_first).clock
        stems["date"] = _names.visit_names("date", n_visits, X.columns)
        days = np.tile(_dates.as_days(clock, "date", reading), (len(X), 1))
        X = pd.concat([X, pd.DataFrame(days, index, stems["date"])], axis=1)
        shown = shown or in_dates_of_visits(clock[None], "the header")
    for stem in covariates.clocks.keys() & stems.keys():
        shown = shown or in_dates_of_visits(covariates.clocks[stem], repr(stem))
    return units.by_site(Survey(X, y, stems), id_name) if units else (Survey(X, y, stems), shown)
