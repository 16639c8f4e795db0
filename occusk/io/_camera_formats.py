"""The published formats of camera-trap data: Camtrap DP and the exports of Wildlife Insights."""

import json
import re
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from occusk._typing import BoolArray, FloatArray
from occusk.io._files import Cells
from occusk.io._names import as_list, fold, listed, match
from occusk.io._packages import Package, one_after_another
from occusk.io._survey import Reading
from occusk.io._table import FileTable, is_missing
from occusk.io._taxa import under_their_species

_RANKS = ("class", "order", "family", "genus")
#: What Wildlife Insights puts in the columns of the taxon until an image is identified.
_NO_RESULT = "nocvresult"
_MIDNIGHT = re.compile(r"[ T](0?0:00(:00)?|12:00(:00)? ?AM)$", re.I)


class CameraTables(NamedTuple):
    records: FileTable
    cameras: FileTable
    #: Which records have not been classified.
    unclassified: BoolArray
    #: A machine's confidence in each record that it classified, and otherwise NaN.
    confidence: FloatArray
    #: The columns that the format prescribes for the species and the time.
    species_column: str | None = None
    time: str | None = None


def _has(table: FileTable, *names: str) -> bool:
    return all(match(name, table.columns) for name in names)


def _text(table: FileTable, name: str, reading: Reading) -> Cells:
    """Return a column with "" for no value, or all "" if there is no such column."""
    if (found := match(name, table.columns)) is None:
        return np.full(len(table), "", dtype=object)
    codes, cells = table.coded(found)
    return np.asarray(np.where(is_missing(cells, reading), "", cells)[codes])


def _folded(cells: Cells) -> Cells:
    codes, distinct = pd.factorize(cells)
    return np.asarray(np.array([*map(fold, distinct)], dtype=object)[codes])


def _numbers(cells: Cells) -> FloatArray:
    text = pd.Series(cells).str.replace(",", ".")
    return np.asarray(pd.to_numeric(text, errors="coerce"), dtype=float)


def camera_format(records: FileTable) -> str | None:
    """Name the format of a table of records, from its columns."""
    if _has(records, "deploymentID", "observationType", "scientificName"):
        return "Camtrap DP"
    timed = _has(records, "timestamp") or _has(records, "start_time")
    if timed and _has(records, "deployment_id", "genus", "species"):
        return "Wildlife Insights"
    return None


def holds_cameras(package: Package) -> bool:
    return "datapackage.json" in package.names or bool(package.tables_named("deployments"))


def package_tables(source: Any, reading: Reading) -> tuple[FileTable, FileTable]:
    """Return the records and the deployments of a folder or zip file."""
    if (package := Package.at(source)) is not None:
        paths = _resources(package)
        # In a project of sequences, the images do not carry the identifications.
        kinds = ("observations", "sequences", "images", "deployments")
        *records, cameras = (paths.get(kind) or package.tables_named(kind) for kind in kinds)
        found = [
            names
            for names in records
            if names and b"\n" in package.read(names[0]).replace(b"\r", b"\n").strip()
        ]
        if found and cameras:
            table = package.table(found[0], reading)
            if len(found) > 1 and camera_format(table) == "Wildlife Insights":
                table = _with_images(table, package.table(found[1], reading), reading)
            return table, package.table(cameras, reading)
    raise ValueError(
        "Pass deployments=, the table of when each camera ran. Or give the folder or zip file of a "
        "Camtrap DP package or a Wildlife Insights export, which holds deployments.csv beside "
        "observations.csv, sequences.csv or images.csv."
    )


def _with_images(sequences: FileTable, images: FileTable, reading: Reading) -> FileTable:
    """Add the images of the deployments that have no sequences, as in a project of images."""
    ours, theirs = (_text(each, "deployment_id", reading) for each in (sequences, images))
    rows = np.flatnonzero(~pd.Index(theirs).isin(ours))
    if not len(rows) or camera_format(images) is None:
        return sequences
    time = {sequences.find("start_time", "time"): images.text(images.find("timestamp", "time"))}
    return one_after_another([sequences, images.with_columns(time).take(rows)])


def _resources(package: Package) -> dict[str, list[str]]:
    """Return the files of each resource that a data package declares."""
    if "datapackage.json" not in package.names:
        return {}
    try:
        resources = json.loads(package.read("datapackage.json")).get("resources", [])
        return {each["name"]: [*map(str, as_list(each.get("path")))] for each in resources}
    except (ValueError, KeyError, TypeError, AttributeError) as error:
        raise ValueError(f"Cannot read datapackage.json of {package.source}: {error}") from error


def by_specification(
    records: FileTable, cameras: FileTable, species: Any, reading: Reading
) -> CameraTables:
    """Apply the rules of the format that the records are in, if they are in one."""
    if (name := camera_format(records)) is None:
        return CameraTables(
            records, cameras, np.zeros(len(records), bool), np.full(len(records), np.nan)
        )
    reading.note(f"The records are in the format of {name}.")
    if name == "Camtrap DP":
        column = records.find("scientificName", "species_column")
        names = under_their_species(_text(records, column, reading), species, reading)
        return _camtrap_dp(records.with_columns({column: names}), cameras, reading)
    return _wildlife_insights(records, cameras, species, reading)


def _is_unclassified(records: FileTable, reading: Reading) -> BoolArray:
    return np.asarray(_folded(_text(records, "observationType", reading)) == "unclassified")


def _camtrap_dp(records: FileTable, cameras: FileTable, reading: Reading) -> CameraTables:
    """Apply the rules of Camtrap DP, preferring event-level to media-level observations.

    Observations of events are mutually exclusive, whereas those of media may contradict each other.
    """
    level = _folded(_text(records, "observationLevel", reading))
    deployments = pd.Series(_text(records, "deploymentID", reading))
    events = _text(records, "eventID", reading)
    settled = (level == "event") & ~_is_unclassified(records, reading)
    keys = deployments + "\n" + events
    # Media that name no event are taken to be covered if their deployment has any.
    covered = np.where(
        events == "", deployments.isin(deployments[settled]), keys.isin(keys[settled])
    )
    if (repeated := (level == "media") & covered).any():
        reading.note(f"Used the observations of events, and not the {repeated.sum():,} of media.")
        records = records.take(np.flatnonzero(~repeated))
    if (faulty := _folded(_text(cameras, "timestampIssues", reading)) == "true").any():
        reading.doubt(
            f"The deployments {listed(_text(cameras, 'deploymentID', reading)[faulty])} are marked "
            "as having wrong times, so their records may fall in the wrong occasions. Correct "
            "the times, or remove those deployments and their records."
        )
    unclassified = _is_unclassified(records, reading)
    unclassified &= _text(records, "cameraSetupType", reading) == ""
    by_machine = _folded(_text(records, "classificationMethod", reading)) == "machine"
    confidence = _numbers(_text(records, "classificationProbability", reading))
    return CameraTables(records, cameras, unclassified, np.where(by_machine, confidence, np.nan))


def _taxa(records: FileTable, reading: Reading) -> Cells:
    """Return the binomial of each record; or its lowest rank, as in "Sciurus sp."; or else ""."""

    def rank(name: str) -> Cells:
        cells = _text(records, name, reading)
        return np.where(np.isin(_folded(cells), (_NO_RESULT, "blank", "unknown")), "", cells)

    found = np.full(len(records), "", dtype=object)
    for cells in map(rank, _RANKS):
        found = np.where(cells == "", found, cells + " sp.")
    pairs = pd.MultiIndex.from_arrays([rank("genus"), rank("species")])
    codes, distinct = pairs.factorize()
    binomials = np.array(
        [s if not s or s.startswith(f"{g} ") else f"{g} {s}".strip() for g, s in distinct], object
    )[codes]
    return np.where(binomials == "", found, binomials)


def _under_asked_names(taxa: Cells, records: FileTable, species: Any, reading: Reading) -> Cells:
    """Rename the taxa that `species` asks for by a common name or by an epithet."""
    known, renamed = [*filter(None, pd.unique(taxa))], taxa.copy()
    for wanted in as_list(species):
        for name in ("common_name", "species") if not match(wanted, known) else ():
            cells = _text(records, name, reading)
            rows = _folded(cells) == fold(wanted)
            if len(meant := pd.unique(taxa[rows])) > 1:
                raise ValueError(f"species={wanted!r} could be {listed(meant)}. Name one of those.")
            if len(meant):
                renamed[rows | ((taxa == meant[0]) & (taxa != "") & (cells == ""))] = cells[rows][0]
                break
    return renamed


def _wildlife_insights(
    records: FileTable, cameras: FileTable, species: Any, reading: Reading
) -> CameraTables:
    taxa = _under_asked_names(_taxa(records, reading), records, species, reading)
    taxa = under_their_species(taxa, species, reading)
    unclassified = _folded(_text(records, "common_name", reading)) == _NO_RESULT
    by_machine = _folded(_text(records, "identified_by", reading)) == "computervision"
    confidence = np.where(by_machine, _numbers(_text(records, "cv_confidence", reading)), np.nan)
    confidence /= 100 if (confidence > 1).any() else 1
    # The export writes the last day as 00:00. Drop the time, so that the whole day counts.
    end = match("end_date", cameras.columns)
    if end and all(map(_MIDNIGHT.search, ends := cameras.text(end))):
        days = np.array([_MIDNIGHT.sub("", cell) for cell in ends], dtype=object)
        cameras = cameras.with_columns({end: days})
    states = _text(cameras, "camera_functioning", reading)
    if (failed := ~np.isin(_folded(states), ("", "camerafunctioning"))).any():
        reading.doubt(
            f"{failed.sum():,} deployments are marked {listed(pd.unique(states[failed]), 3)}, the "
            f"first on {cameras.where(int(failed.argmax()))}. They count as working until their "
            "end. If they stopped earlier, correct that date."
        )
    column = records.find("species", "species_column")
    # Here `location` is the address of an image.
    records = records.with_columns({column: taxa}, [match("location", records.columns) or ""])
    time = match("start_time", records.columns) or match("timestamp", records.columns)
    return CameraTables(records, cameras, unclassified, confidence, column, time)
