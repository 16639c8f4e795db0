"""Read the survey of `occusk fit` in the form that its model needs."""

import inspect
from pathlib import Path
from typing import Any

from occusk._cli._files import read_any
from occusk._cli._messages import tell
from occusk._cli._options import CAMERAS, READING, SPELLING, values_of
from occusk._runtime import held_warnings, warn
from occusk.io import Survey, combine, from_classifier, from_occurrences
from occusk.io._survey import Reading


def read(
    file: str, options: dict[str, Any], seed: int | None, several: bool, seasonal: bool
) -> Survey:
    """Read the survey, and check that its species and seasons suit the model.

    `several` means that the model takes several species, and `seasonal` several seasons or units.
    """
    if sources := options["source"]:
        is_folder = any(Path(path).is_dir() for *_, path in sources)
        if is_folder or any(options[key] for key in ("classifier", "occurrences", "deployments")):
            raise ValueError("Each --source must be a table of visits. Join other files in Python.")
        own = options | {"source": ()}
        return combine(
            {
                name: read(path, own | {"observation": kind}, seed, several, seasonal)
                for name, kind, path in sources
            }
        )
    reading = values_of(READING + SPELLING, options)
    reading["covariates"] = list(reading["covariates"]) or None
    if not options["occurrences"] and (options["grid"] or options["first_month"]):
        raise ValueError("--grid and --first-month need --occurrences.")
    one_season = reading["season"] is not None or reading["stack_seasons"]
    if seasonal and (one_season or reading["seasons"] is False):
        raise ValueError(f"--family {options['family']} needs the seasons side by side.")
    if seasonal and reading["seasons"] is None:
        reading["seasons"] = True
    if not (seasonal or one_season or reading["seasons"] in (None, False)):
        raise ValueError(
            "--seasons needs --family dynamic or multi-season, --season or --stack-seasons."
        )
    if several and (reading["species"] or Path(file).suffix.lower() not in (".inp", ".pao")):
        chosen = [part.strip() for part in (reading["species"] or "all").split(",")]
        reading["species"] = "all" if chosen == ["all"] else chosen
    observation = (options["observation"] or "").lower()
    if options["family"] in ("false-positive", "multi-state") or observation == "misclassified":
        # Their y holds codes, which must not be added up.
        reading["repeats"] = reading["repeats"] or "max"
    counts = observation not in ("", "detections", "misclassified")
    with held_warnings(foreign=False) as caught:
        if options["classifier"] or options["recordings"] or options["threshold"] is not None:
            survey = _read_classifier(file, reading, options, observation)
        elif observation in ("scores", "time-to-detection"):
            survey = read_any(
                file, reading | {"measurements": True}, values_of(CAMERAS, options), seed or 0
            )
        elif options["occurrences"]:
            survey = _read_occurrences(file, reading, options, seed or 0)
        else:
            survey = read_any(file, reading, values_of(CAMERAS, options), seed or 0, counts=counts)
    # Drop the reader's advice to use a column as weights if --sample-weight already names it.
    taken = f"sample_weight=X[{options['sample_weight']!r}]".lower()
    for category, text in caught:
        if taken not in text.lower():
            warn(text, category)
    by_species = "species" in survey.y.columns.names
    if several and (not by_species or len(survey.y.columns.unique(0)) == 1):
        raise ValueError(
            "Only one species was read. For one species use --model bayesian, or leave out "
            "--family."
        )
    if not several and by_species:
        first = survey.y.columns[0][0]
        raise ValueError(
            f"This model takes one species at a time, as in species={first!r}. To fit them all, "
            "use --model community or --family cooccurrence."
        )
    for note in survey.notes:
        tell(note)
    return survey


def _read_classifier(
    file: str, reading: dict[str, Any], options: dict[str, Any], observation: str
) -> Survey:
    if (observation == "scores") == (options["threshold"] is not None):
        raise ValueError(
            "A classifier's results need either --observation scores or a --threshold."
        )
    given = reading | values_of(CAMERAS, options)
    given |= {name: options[name] for name in ("recordings", "threshold", "verified", "floor")}
    given = {name: value for name, value in given.items() if value is not None}
    takes = {*inspect.signature(from_classifier).parameters, *inspect.signature(Reading).parameters}
    if unused := given.keys() - takes:
        raise ValueError(f"{min(unused)}= does not apply to a classifier's results. Leave it out.")
    if given.get("occasion_days") == 0:
        given["occasion_days"] = None
    return from_classifier(file, **given)


def _read_occurrences(
    file: str, reading: dict[str, Any], options: dict[str, Any], seed: int
) -> Survey:
    if reading.pop("seasons") is not True:
        raise ValueError("--occurrences needs --family multi-season or dynamic, and no --seasons.")
    given = reading | values_of(CAMERAS, options)
    given |= {name: options[name] for name in ("grid", "first_month")}
    given |= {"date": given.pop("visit"), "coordinates": options["grid"] and options["coordinates"]}
    given = {name: value for name, value in given.items() if value is not None}
    given.pop("stack_seasons")
    takes = {
        *inspect.signature(from_occurrences).parameters,
        *inspect.signature(Reading).parameters,
    }
    if unused := given.keys() - takes:
        raise ValueError(f"{min(unused)}= does not apply to opportunistic records. Leave it out.")
    return from_occurrences(file, **given, random_state=seed)
