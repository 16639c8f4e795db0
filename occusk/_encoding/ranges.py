"""The range of each covariate in the training data, and a quick test of new values against it."""

from dataclasses import replace

import numpy as np

from occusk._encoding.design import Columns
from occusk._encoding.table import is_factor
from occusk._encoding.terms import Formula
from occusk._typing import BoolArray

Ranges = dict[str, tuple[float, float]]
#: A value is well outside a range when it is beyond it by this share of its width.
_MARGIN = 0.5


def learn_ranges(formula: Formula, columns: Columns, rows: BoolArray) -> Ranges:
    """Return the lowest and highest value of each numeric covariate of a formula.

    It leaves out offsets, numeric codes of levels, groups and coordinates.
    """
    bare = tuple(term.without_groups for term in formula.random)
    plain = replace(formula, offsets=(), random=bare) if formula.offsets or bare else formula
    names, every = plain.variables, rows.all()
    coded = {f.coded for f in formula.factors} | {
        v for f in formula.bases if f.text.startswith("re(") for v in f.variables
    }
    names = [name for name in names if name not in coded]
    used = {
        n: columns[n] if every else columns[n][rows] for n in names if not is_factor(columns[n])
    }
    return {name: (float(np.fmin.reduce(v)), float(np.fmax.reduce(v))) for name, v in used.items()}


def outer_limits(low: float, high: float) -> tuple[float, float]:
    """Return the values beyond which a covariate is well outside this range."""
    return low - _MARGIN * (high - low), high + _MARGIN * (high - low)


def any_outside(ranges: Ranges, columns: Columns) -> bool:
    """Say whether any value is well outside its range. This is quicker than counting them."""
    for name, span in ranges.items():
        (low, high), values = outer_limits(*span), np.asarray(columns[name], dtype=float)
        if np.fmin.reduce(values, initial=low) < low or np.fmax.reduce(values, initial=high) > high:
            return True
    return False
