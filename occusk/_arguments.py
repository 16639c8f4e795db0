"""Checks of the plain arguments of estimators and tools."""

import math
from collections.abc import Collection, Iterable
from difflib import get_close_matches
from numbers import Integral, Real
from typing import Any

import numpy as np


def listing(items: Iterable[Any], most: int = 8) -> str:
    """Join items for a message, cutting a long list short."""
    words = [str(item) for item in items]
    more = f" and {len(words) - most} more" if len(words) > most else ""
    return ", ".join(words[:most]) + more


def _as_float(value: Any) -> float:
    if getattr(value, "ndim", None) == 0:
        value = value.item()
    return float(value) if isinstance(value, Real) and not isinstance(value, bool) else math.nan


def whole_number(name: str, value: Any, minimum: int) -> int:
    """Return `value` as an int, or say why it is not a count."""
    number = _as_float(value)
    if not (number.is_integer() and number >= minimum):
        raise ValueError(f"{name} must be a whole number of at least {minimum}, not {value!r}.")
    return int(number)


def proportion(name: str, value: Any, *, zero: bool = True, one: bool = True) -> float:
    """Return `value` as a float in the unit interval; `zero` and `one` allow its ends."""
    number = _as_float(value)
    if not (0 < number < 1 or (zero and number == 0) or (one and number == 1)):
        low, high = "at least" if zero else "above", "at most" if one else "below"
        raise ValueError(f"{name} must be a number {low} 0 and {high} 1, not {value!r}.")
    return number


def positive_number(name: str, value: Any, *, zero: bool = False) -> float:
    """Return `value` as a finite float above 0, or equal to it if `zero`."""
    number = _as_float(value)
    if not (0 < number < math.inf or (zero and number == 0)):
        low = "of at least" if zero else "above"
        raise ValueError(f"{name} must be a finite number {low} 0, not {value!r}.")
    return number


def check_choice(name: str, value: Any, choices: Collection[Any]) -> None:
    if not (value is None or isinstance(value, str)) or value not in choices:
        raise ValueError(f"{name} must be one of {listing(map(repr, choices), 20)}, not {value!r}.")


def check_keys(name: str, given: Iterable[Any], known: Collection[Any]) -> None:
    """Refuse any key of an argument that nothing would use."""
    if unknown := [key for key in given if key not in known]:
        near = get_close_matches(str(unknown[0]), [*map(str, known)], 1)
        raise ValueError(
            f"{name} names {listing(map(repr, unknown))}, which cannot be used here. "
            + (f"The choices are {listing(map(repr, known), 20)}." if known else "Leave it out.")
            + (f" Did you mean {near[0]!r}?" if near else "")
        )


def check_count(name: str, value: Any, least: int = 1, *, auto: bool = False) -> None:
    """Check that a count has an integer type and is at least `least`. `auto` allows "auto"."""
    if auto and isinstance(value, str) and value == "auto":
        return
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        either = "'auto' or " if auto else ""
        raise ValueError(f"{name} must be {either}a whole number from {least} up, not {value!r}.")


def check_flag(name: str, value: Any) -> None:
    if not isinstance(value, bool | np.bool_):
        raise ValueError(f"{name} must be True or False, not {value!r}.")


def check_level(level: Any) -> None:
    if not 0 < _as_float(level) < 1:
        raise ValueError(f"level must lie between 0 and 1, such as 0.95, not {level!r}.")
