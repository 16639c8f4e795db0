"""The options of the commands, named after the arguments that they set."""

from collections.abc import Callable
from typing import Any

import click

from occusk._cli._models import FAMILIES, MODELS, OBSERVATIONS


class Option(click.Option):
    """An option that `--help` lists under a heading."""

    def __init__(self, heading: str, *names: str, **settings: Any) -> None:
        super().__init__(names, **settings)
        self.heading = heading


class SectionedCommand(click.Command):
    """A command whose help groups its options, and lists any models."""

    def format_options(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        sections: dict[str, list[tuple[str, str]]] = {}
        for option in self.get_params(ctx):
            if isinstance(option, click.Option) and (record := option.get_help_record(ctx)):
                sections.setdefault(getattr(option, "heading", "Help"), []).append(record)
        if "Model" in sections:
            sections["Models"] = [(name, model.description) for name, model in MODELS.items()]
        for heading, records in sections.items():
            with formatter.section(heading):
                formatter.write_dl(records)


def _typed(text: str) -> Any:
    """Return a number where the text is one."""
    for kind in (int, float):
        try:
            return kind(text)
        except ValueError:
            pass
    return text


def _or_false(convert: Callable[[str], Any]) -> Callable[[str], Any]:
    return lambda text: False if text.lower() == "false" else convert(text)


def _list_of(convert: Callable[[str], Any]) -> Callable[[str], list[Any]]:
    return lambda text: [convert(part.strip()) for part in text.split(",")]


def _pair(text: str) -> Any:
    return text if text == "auto" else tuple(_list_of(float)(text))


def _seasons(text: str) -> Any:
    words = {"true": True, "false": False}
    return words.get(text.lower(), _list_of(_typed)(text) if "," in text else _typed(text))


def _pairs(text: str) -> Any:
    return {"all": "all", "none": []}.get(text, _list_of(str)(text))


def _separator(text: str) -> str:
    return {"tab": "\t", r"\t": "\t", "space": " "}.get(text.lower(), text)


def _group(heading: str, *rows: tuple[str, str, Any, str]) -> list[Option]:
    """Make options from (name, what stands for its value in the help, type, help)."""
    return [
        Option(heading, f"--{name}", metavar=value, type=kind, help=text)
        for name, value, kind, text in rows
    ]


_FILE = click.Path(exists=True, dir_okay=False)
_NEW_FILE = click.Path(dir_okay=False)

MODEL = [
    Option("Model", "--occupancy", default="1", metavar="FORMULA", help='As "elev + I(elev^2)".'),
    Option("Model", "--detection", default="1", metavar="FORMULA", help="date is date1, date2, …"),
    Option(
        "Model",
        "--model",
        "name",
        default="mle",
        metavar="NAME",
        type=click.Choice(list(MODELS), case_sensitive=False),
        help="One of the models below. Default: mle.",
    ),
    Option("Model", "--sample-weight", metavar="COLUMN", help="Site weights; see --weights."),
    Option("Model", "--seed", type=click.IntRange(min=0), metavar="N", help="Default: 0."),
]

FAMILY = Option(
    "Family",
    "--family",
    metavar="NAME",
    type=click.Choice(list(FAMILIES), case_sensitive=False),
    help=f"{', '.join(FAMILIES)}. Default: the first.",
)
OBSERVATION = Option(
    "Family",
    "--observation",
    metavar="NAME",
    help=f"What a visit records: {', '.join(OBSERVATIONS)}, or module:Class for your own.",
)
SOURCE = Option(
    "Family",
    "--source",
    nargs=3,
    multiple=True,
    metavar="NAME OBSERVATION FILE",
    help='One of several surveys, in place of FILE. --detection may be "point: wind; camera: 1".',
)
FAMILY_FORMULAS = _group(
    "Family",
    ("colonization", "FORMULA", str, "snow is snow1, snow2, …, by season; season is a factor."),
    ("extinction", "FORMULA", str, "Likewise. Each formula of a family is 1 by default."),
    ("false-positive", "FORMULA", str, "Of a detection at an empty site (false-positive)."),
    ("certainty", "FORMULA", str, "Of a true detection being certain, coded 2 (false-positive)."),
    ("state", "FORMULA", str, "Of state 2 at an occupied site (multi-state)."),
    ("classification", "FORMULA", str, "Of recognising state 2 (multi-state)."),
    ("availability", "FORMULA", str, "flow is flow1, flow2, …, by unit (multi-scale)."),
    ("interaction", "FORMULA", str, "Of each pair of species (cooccurrence)."),
    ("size", "FORMULA", str, "Of the size of negative binomial counts (counts)."),
    ("shape", "FORMULA", str, "Of the shape of Weibull times (time-to-detection)."),
    ("noise", "FORMULA", str, 'Of the mean score without the species, as "(1 | site)" (scores).'),
    ("signal", "FORMULA", str, "Of the mean score with the species (scores)."),
)
FAMILY_SETTINGS = _group(
    "Family",
    ("max-abundance", "N", _typed, "The most animals at a site (royle-nichols)."),
    ("distribution", "NAME", str, "negative-binomial (counts), or weibull (time-to-detection)."),
    ("duration", "X", _typed, "Of a visit, or the covariate that holds it (time-to-detection)."),
    ("verified", "NAME", str, "The 1 or 0 of each clip that was checked (scores)."),
    ("floor", "X", float, "The logit at or below which a score is censored (scores)."),
    ("units", "HOW", _seasons, "Their number, their column, or visits: 3,3,2 (multi-scale)."),
    ("pairs", "A:B,A:C", _pairs, "The species that interact, all or none (cooccurrence)."),
)

OUTPUT = [
    Option("Output", "--json", "as_json", is_flag=True, help="Print one JSON object."),
    Option("Output", "--fit-test", is_flag=True, help="Test the fit by simulation."),
    Option("Output", "--level", type=float, default=0.95, help="Of the intervals. Default: 0.95."),
    *_group(
        "Output",
        ("report", "OUT.html", _NEW_FILE, "Write a report, with the fit test and figures."),
        ("save", "OUT.occusk", _NEW_FILE, "Save the model, for occusk predict and occusk show."),
        ("trend", "OUT.csv", _NEW_FILE, "Write the yearly index and its change, over seasons."),
        ("n-resamples", "N", click.IntRange(min=0), "Simulations in the fit test; 0 skips it."),
        ("bootstrap", "N", click.IntRange(min=2), "Get intervals from this many resamples."),
        ("predict-sheet", "NAME", str, "The sheet of SITES, in a workbook."),
        ("output", "FILE", _NEW_FILE, "Where the predictions go: a .csv, or from rasters a .tif."),
    ),
    Option(
        "Output",
        "--predict",
        multiple=True,
        metavar="SITES",
        type=_FILE,
        help="Predict occupancy for the rows of this file, or the cells of rasters: one for each.",
    ),
]

READING = [
    *_group(
        "Reading",
        ("detections", "PREFIX", _or_false(str), "y for y1, y2, …; or the columns, as a,b,c."),
        ("site", "COLUMN", _or_false(str), "The site ids, or a,b; false if there are none."),
        ("visit", "COLUMN", _or_false(str), "In a long table, the visit numbers or dates."),
        ("species", "NAME", str, "The species, where the file has several; a,b,c for several."),
        ("species-column", "COLUMN", _or_false(str), "The species' names; false if none."),
        ("visit-covariates", "A,B", _list_of(str), "The covariates that vary by visit."),
        ("visits", "FILE", str, "Every visit made, where FILE lists only what was found."),
        ("seasons", "HOW", _seasons, "true, false, their number, their column, or visits: 3,5,5."),
        ("season", "LABEL", str, "Read only this season."),
        ("sheet", "NAME", str, "The sheet with the detections, or the object of an .rda file."),
        ("header", "LINE", _or_false(int), "The line of the column names; false if none."),
        ("names", "A,B", _list_of(str), "Names for the columns, or an .inp file's covariates."),
        ("present-values", "A,B", _list_of(str), "More values that mean a detection, as X."),
        ("repeats", "HOW", str, "sum or max, for records of one site, visit and species."),
        ("axes", "A,B", _list_of(str), "Those of an array from R, as site,visit,species."),
        ("n-visits", "N", int, "The length of a history in one cell."),
        ("n-groups", "N", int, "The frequency columns of an .inp file."),
        ("max-visits", "N", int, "In a long table, thin sites to this many visits."),
    ),
    Option("Reading", "--stack-seasons", is_flag=True, help="Make each season of a site a site."),
    Option(
        "Reading",
        "--covariates",
        multiple=True,
        metavar="FILE",
        help="A file or sheet to join by site id. May be repeated.",
    ),
]

CAMERAS = _group(
    "Camera traps",
    ("deployments", "FILE", _FILE, "When each camera ran, where FILE holds its records."),
    ("occasion-days", "X", float, "The length of an occasion. Default: 7."),
    ("min-effort", "X", float, "The fewest camera-days with which an occasion counts."),
    ("min-confidence", "X", float, "Leave out a machine's less confident identifications."),
    ("min-gap-minutes", "X", float, "With --observation counts: between two separate events."),
    ("unclassified", "RULE", str, "ignore or not-surveyed, for records that nobody classified."),
    ("utc-offset", "HOURS", float, "Of the local clock, if only some times have a zone."),
)

CLASSIFIER = [
    Option("Classifier", "--classifier", is_flag=True, help="FILE holds a classifier's results."),
    *_group(
        "Classifier",
        (
            "recordings",
            "FILE",
            click.Path(exists=True),
            "A table or folder of all that was analysed.",
        ),
        ("threshold", "X", float, "The least confidence of a detection; or --observation scores."),
    ),
]

OCCURRENCES = [
    Option("Occurrences", "--occurrences", is_flag=True, help="FILE holds opportunistic records."),
    *_group(
        "Occurrences",
        ("grid", "SIZE", float, "Make sites of square cells: metres, for longitude and latitude."),
        ("first-month", "N", int, "The month in which a season begins. Default: 1."),
    ),
]

#: These apply to the file of --predict too.
SPELLING = [
    *_group(
        "Reading",
        ("separator", "CHARACTER", _separator, "Between fields, as ';' or tab."),
        ("decimal", "MARK", str, "'.' or ','."),
        ("encoding", "NAME", str, "As cp1250."),
        ("date-origin", "DATE", str, "Count days from this date, and not from New Year."),
        ("text-columns", "A,B", _list_of(str), "Covariates that are labels, and not numbers."),
        ("na-values", "A,B", _list_of(_typed), "More values that mean missing, as -999."),
    ),
    Option("Reading", "--dayfirst/--monthfirst", default=None, help="How to read 01/02/2024."),
]

ESTIMATOR = [
    *_group(
        "Model options",
        ("link", "NAME", str, "logit, probit or cloglog."),
        ("missing", "RULE", str, "drop, or raise, where a covariate is missing."),
        ("weights", "KIND", str, "frequency or sampling: what --sample-weight holds."),
        ("n-starts", "N", _typed, "Starting points of the search."),
        ("integration", "NAME", str, "auto, laplace or quadrature, for random terms."),
        (
            "penalty",
            "NAME",
            str,
            "ridge, bayes, mpl, lasso or elasticnet (penalized, penalized-cv).",
        ),
        ("l1-ratio", "X", float, "The share of lasso in elasticnet. Default: 0.5."),
        ("alpha", "X", _typed, "The penalty's weight (penalized)."),
        ("alphas", "X,Y", _list_of(float), "The weights to try (penalized-cv)."),
        ("cv", "N", int, "The number of folds (penalized-cv)."),
        ("n-estimators", "N", int, "The most trees of each process (boosted)."),
        ("learning-rate", "X", float, "Default: 0.1 to 0.3, by the number of sites (boosted)."),
        ("max-leaf-nodes", "N", _typed, "The leaves of a tree (boosted)."),
        ("min-samples-leaf", "N", _typed, "The fewest rows in a leaf (boosted)."),
        ("first-stage", "NAME", str, "partial or conditional (two-stage)."),
        ("second-stage", "NAME", str, "direct, offset or ratio (two-stage)."),
        ("smoothing", "NAME", str, "reml or gcv (two-stage)."),
        ("bias-correction", "NAME", str, "unconditional or conditional (constant)."),
        ("method", "NAME", str, "laplace, tangent or mixture (variational)."),
        ("sampler", "NAME", str, "auto, nuts, polya-gamma, drum or albert-chib."),
        ("prior-mean", "X", float, "Of every coefficient."),
        ("prior-variance", "X", float, "Of every coefficient."),
        ("sd-prior", "X", float, "The scale of the prior of each sd between groups (bayesian)."),
        ("max-iter", "N", int, "The most steps (variational, em)."),
        ("tol", "X", float, "The change at which to stop (variational, em)."),
        ("n-draws", "N", int, "Draws kept in each chain."),
        ("n-warmup", "N", int, "Draws thrown away first."),
        ("n-chains", "N", int, "Markov chains."),
        ("n-jobs", "N", int, "Chains to run at once."),
        ("coordinates", "EAST,NORTH", _list_of(str), "For spatial models, and the report's map."),
        ("neighbors", "RULE", _typed, "queen, rook, a number of cells, or a radius such as 2.5."),
        ("field", "NAME", str, "rsr or icar (spatial)."),
        ("n-basis", "N", _typed, "Spatial patterns, or their share of the cells (spatial)."),
        ("tau-prior", "SHAPE,RATE", _pair, "Of the field's precision, or auto (spatial)."),
        ("target-acceptance", "X", float, "Raise it towards 1 against divergences (spatial)."),
        ("neighbor-prior", "SHAPE,RATE", _pair, "Of the neighbours' effect (autologistic)."),
        ("neighbor-sum", "NAME", str, "states or probabilities (autologistic)."),
        ("pseudolikelihood", "NAME", str, "sampled, interior or all (autologistic)."),
        ("n-sweeps", "N", int, "Passes over the map for each draw (autologistic)."),
        ("inclusion-prior", "A,B", _pair, "The beta prior of unseen species (community)."),
        ("groups", "FILE", _FILE, "A table of species and their guilds (community)."),
        ("n-unseen", "N", int, "The most species that may have gone undetected (community)."),
        ("spread", "NAME", str, "term or process (community)."),
        ("spread-prior", "NAME,X", _list_of(_typed), "half-cauchy or inverse-gamma (community)."),
    ),
    Option(
        "Model options",
        "--standardize",
        is_flag=True,
        default=None,
        help="Put the prior or penalty on centred and scaled columns.",
    ),
    Option(
        "Model options",
        "--perfect-detection",
        is_flag=True,
        default=None,
        help="A visited cell without a detection is empty (autologistic).",
    ),
]

CUSTOM = Option(
    "Loading",
    "--custom",
    multiple=True,
    metavar="MODULE:NAME",
    help="A class or function of your own that the model uses. May be repeated.",
)
PREDICT = [
    Option(
        "Output", "--output", required=True, type=_NEW_FILE, help="A .csv, or from rasters a .tif."
    ),
    Option("Output", "--level", type=float, default=0.95, help="Of the intervals. Default: 0.95."),
    Option(
        "Output",
        "--seed",
        type=click.IntRange(min=0),
        default=0,
        help="For a community's richness.",
    ),
    *_group(
        "Reading",
        ("sheet", "NAME", str, "The sheet of the sites, in a workbook."),
        ("site", "COLUMN", _or_false(str), "The site ids; false if there are none."),
        ("coordinates", "EAST,NORTH", _list_of(str), "The covariates that place a raster's cells."),
    ),
]

BENCHMARK = [
    Option(
        "Benchmark",
        "--estimator",
        multiple=True,
        metavar="NAME",
        help="module:object adds your own. Or run only some of mle, naive, ridge, bayes, mpl, "
        "lasso, two-stage, gam and boosted. May be repeated.",
    ),
    Option("Benchmark", "--survey", multiple=True, metavar="NAME", help="Only these surveys."),
    *_group(
        "Benchmark",
        ("occupancy", "FORMULA", str, "Needed with FILES."),
        ("detection", "FORMULA", str, "Needed with FILES."),
        ("coordinates", "EAST,NORTH", _list_of(str), "The columns of FILES for --spatial."),
        ("data-home", "FOLDER", str, "Of the downloads. Default: OCCUSK_DATA, or ~/occusk_data."),
    ),
    Option("Benchmark", "--spatial", is_flag=True, help="Make the folds from blocks of the map."),
    *(
        Option(heading, f"--{name}", metavar="N", default=default, show_default=True, help=text)
        for heading, name, default, text in [
            ("Benchmark", "min-detected", 10, "The fewest sites with a detection of a species."),
            ("Benchmark", "n-splits", 5, "The number of folds."),
            ("Benchmark", "n-repeats", 1, "How often the folds are drawn."),
            ("Benchmark", "seed", 0, "Of the folds and the estimators."),
            ("Running", "n-jobs", -1, "Fits at once; -1 is one for each core."),
        ]
    ),
    *_group(
        "Running",
        ("cluster", "ADDRESS", str, "A Dask scheduler, or local to start one."),
        ("cache", "FOLDER", str, "For finished folds. Default: beside the output."),
    ),
    Option("Running", "--quiet", is_flag=True, help="Show no progress."),
    Option("Output", "--output", default="benchmark.csv", type=_NEW_FILE, show_default=True),
    Option("Output", "--report", type=_NEW_FILE, help="Default: the output's name, with .html."),
]


def values_of(group: list[Option], options: dict[str, Any]) -> dict[str, Any]:
    """Return the values of one group of options."""
    return {option.name: options[option.name] for option in group if option.name}
