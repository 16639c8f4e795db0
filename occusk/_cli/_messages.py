"""The library's messages as a user of the command line needs them."""

import re

import click

from occusk._cli._models import MODELS
from occusk._cli._options import ESTIMATOR, READING, SPELLING

_WARNINGS = "occusk.warnings"
_ARGUMENTS = "|".join(str(option.name) for option in (*READING, *SPELLING, *ESTIMATOR))
_VALUE = r"""True|False|-?\d+(?:\.\d+)?|'[^']*'|"[^"]*"|\[[^\]]*\]"""
_ARGUMENT = re.compile(rf"(?<![\w'-])({_ARGUMENTS})=({_VALUE})?")
_NAMES = {model.class_name: name for name, model in MODELS.items()}
_CLASS = re.compile(rf"\b({'|'.join(_NAMES)})\b(?:\(([^()]*)\))?")


def printable(text: str) -> str:
    """Spell out control characters, with which a name from a file could drive the terminal."""
    return re.sub(r"[\x00-\x08\x0b-\x1f\x7f-\x9f]", lambda found: ascii(found[0])[1:-1], text)


def _as_option(found: re.Match[str]) -> str:
    name, value = found[1].replace("_", "-"), found[2] or ""
    if name == "dayfirst":
        both = "--dayfirst or --monthfirst"
        return {"True": "--dayfirst", "False": "--monthfirst"}.get(value, both)
    if value.startswith("["):
        value = re.sub(r"""['"]|(?<=,) """, "", value[1:-1])
    value = {"True": "", "False": "false"}.get(value, value)
    if re.fullmatch(r"'[\w-]+'", value):
        value = value[1:-1]
    return f"--{name} {value}".strip()


def in_options(message: object) -> str:
    """Rewrite the arguments and classes that a message names as options: site= as --site."""
    text = _CLASS.sub(
        lambda found: f"--model {_NAMES[found[1]]} {found[2] or ''}".strip(), str(message)
    )
    text = re.sub(r", or pass species='all'", ", or use --model community", text)
    text = re.sub(r"(?<= )n_(draws|warmup|chains|starts|basis)(?=[ .,])", r"--n-\1", text)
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
