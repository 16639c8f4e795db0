"""Reword the library's messages for the command line, and print them."""

import re
import shlex

import click

from occusk._cli._models import FAMILIES, MODELS
from occusk._cli._options import CAMERAS, CLASSIFIER, ESTIMATOR, OCCURRENCES, READING, SPELLING
from occusk._cli._plan import plan

_WARNINGS = "occusk.warnings"
_OPTIONS = [
    str(option.name) for option in (*READING, *CAMERAS, *SPELLING, *ESTIMATOR, *plan.params)
]
_OPTIONS += ["occupancy", "detection", "sample_weight", "family"]
_OPTIONS += [str(option.name) for option in OCCURRENCES + CLASSIFIER]
_OPTIONS += ["floor", "noise"]
_OPTIONS += ["min_detected", "n_splits", "n_repeats", "spatial"]
_VALUE = r"""True|False|-?\d+(?:\.\d+)?|'[^']*'|"[^"]*"|\[[^\]]*\]"""
#: Matches an argument's name: before "=", with an underscore in it, or after a verb such as "Set".
_ARGUMENT = re.compile(
    rf"(?<![\w'`-])({'|'.join(_OPTIONS)})=({_VALUE})?"
    rf"|(?<![\w'`-])({'|'.join(name for name in _OPTIONS if '_' in name)})(?![\w'`])"
    r"|\b([Rr]aise|Lower|[Ww]iden|Narrow|Set|Change|larger|the argument) "
    rf"({'|'.join(_OPTIONS)})\b"
)
#: Advice that only Python can follow, and what to say in its place.
_ADVICE = {
    r", or pass species='all'": ", or use --model community",
    r", or pass None to use them all": "",
    r"For one group, pass None": "For one group, leave out --groups",
    r"pass X=None, or occupancy='1' and detection='1'": "leave out --occupancy and --detection",
    r"Pass detection='1', or perfect_detection=False": "Leave out --detection or perfect_detection",
    r"; occusk\.planning\.plan_effort says how many": "",
    r", or give the classifiers a penalty": ", or use --model penalized",
    r"Give it a penalty, larger leaves or fewer terms": "Use fewer terms, or --model penalized",
    r"Use interval\('bca'\), or the intervals of": "Use the intervals of",
    r"(?<=sample_weight=)X\[('[^']*')\]": r"\1",
    r"ist the (columns|right ones) in visit_covariates": "eave only one column for each visit",
    r", or list (a|the) covariate's columns in the same order in visit_covariates": "",
    r", or list the columns in visit_covariates": "",
    r"(?<=[Pp]ass )seasons=True": "--family dynamic",
    r"or seasons=True if": "or --family dynamic if",
    r"use occusk\.inference\.bootstrap\.": "add --bootstrap 1000.",
    r" occusk\.inspection\.extrapolation flags each place\.": "",
    r" Otherwise pass removal=False\.": "",
    r"Choose one, as y\[(.+?)\], or give family= a model of several from occusk\.families": (
        r"Pass --season \1, --stack-seasons or --family dynamic"
    ),
    r"give the family observation=Counts\(\)": "pass --observation counts",
    r"Use Counts\(\) without distribution=": "Leave out --distribution",
    r"needs distribution='negative-binomial'": "needs --distribution negative-binomial",
    r"Give the family observation=Sources.*": "Give each with --source.",
    r"use occusk\.io\.from_classifier": "pass --classifier",
    r"read them with occusk\.io\.from_classifier": "pass --classifier",
    r" \(see occusk\.inference\.clips_to_verify\)": "",
    r"Look at occusk\.plot\.plot_scores, verify": "Verify",
    r"See occusk\.inference\.compare_sources, and fit": "Fit",
    r"(?<=\(1 \| site\)') to Scores": "",
    r"needs distribution='weibull'": "needs --distribution weibull",
    r"If it holds logits, pass logits=True\.": "Convert logits to confidences.",
    r"pass measurements=True": "pass --observation time-to-detection or scores",
    r"Pass counts=True": "Pass --observation counts",
    r"Use from_camera_records with": "Pass",
    r" To leave such cells blank, .*": " Make those cells nodata in the raster.",
    r", or use MultiSeason": ", or use --family multi-season",
    r" To mark rows as the same sites, .*": " To mark them as the same, give both files ids.",
    r"^built_in names": "--estimator names",
    r"See `error_folds`": "See the report",
    r"add columns of NaN": "add empty columns",
    r"rows whose y is all NaN": "rows without detections or misses",
}
_NAMES = {model.class_name: name for name, model in MODELS.items()}
_CLASS = re.compile(rf"\b({'|'.join(_NAMES)})\b(?:\(([^()]*)\))?")


def _as_option(found: re.Match[str]) -> str:
    if found[4]:
        return f"{found[4]} --{found[5].replace('_', '-')}"
    name, value = (found[1] or found[3]).replace("_", "-"), found[2] or ""
    if name == "dayfirst":
        both = "--dayfirst or --monthfirst"
        return {"True": "--dayfirst", "False": "--monthfirst"}.get(value, both)
    if value.startswith("["):
        value = re.sub(r"""['"]|(?<=,) """, "", value[1:-1])
        value = value if value == "..." else shlex.quote(value)
    value = {"True": "", "False": "false"}.get(value, value)
    if re.fullmatch(r"""(['"])[\w-]+\1""", value):
        value = value[1:-1]
    return f"--{name} {value}".strip()


def in_options(message: object) -> str:
    """Rewrite the arguments and classes that a message names as options: site= as --site."""
    from occusk._display import printable

    text = str(message)
    for pattern, instead in _ADVICE.items():
        text = re.sub(pattern, instead, text)
    text = _CLASS.sub(lambda found: f"--model {_NAMES[found[1]]} {found[2] or ''}".strip(), text)
    for name, title in FAMILIES.items():
        text = re.sub(rf"(?<=For ){title}\b", f"--family {name}", text)
    return printable(_ARGUMENT.sub(_as_option, text))


def tell(message: object) -> None:
    """Write a line to standard error."""
    click.echo(in_options(message), err=True)


def warnings_shown() -> dict[str, type[Warning]]:
    """Return the text and the category of each warning of this command so far."""
    shown: dict[str, type[Warning]] = click.get_current_context().meta.setdefault(_WARNINGS, {})
    return shown


def show_warning(message: Warning | str, category: type[Warning], *_: object, **__: object) -> None:
    """Stand in for `warnings.showwarning`, and show each text once."""
    if (text := in_options(message)) not in warnings_shown():
        warnings_shown()[text] = category
        click.echo(f"Warning: {text}", err=True)
