"""Checks of the plain numbers that functions without a survey table take."""

import math
from numbers import Real
from typing import Any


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
