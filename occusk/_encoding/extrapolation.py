"""Find new sites whose covariates lie well outside their training range, and warn of them.

A target is what is being predicted, such as "occupancy" or "detection".
"""

from collections.abc import Iterable, Mapping

import numpy as np

from occusk._arguments import listing
from occusk._encoding.encoder import Encoder
from occusk._encoding.ranges import Ranges, outer_limits
from occusk._runtime import held_warnings, warn
from occusk._typing import BoolArray, TableLike
from occusk.exceptions import DataWarning


def outside(encoder: Encoder, X: TableLike, target: str) -> dict[str, BoolArray]:
    """Return, for each covariate that a target uses, a mask of the sites well outside its range."""
    layout, found = encoder.layout, dict[str, BoolArray]()
    table = layout.table(X, encoder.owner)
    for process in encoder.structure.processes_for(target):
        ranges = encoder.ranges.get(process, {})
        others = set(layout.formulas[process].variables) - set(ranges)
        for name, values in layout.variables(process, table, layout.n_visits, others).items():
            (low, high), values = outer_limits(*ranges[name]), np.asarray(values, dtype=float)
            beyond = (values < low) | (values > high)
            if len(beyond) > len(table):
                beyond = np.asarray(beyond.reshape(len(table), -1).any(axis=1))
            found[name] = found[name] | beyond if name in found else beyond
    return found


def warn_of_extrapolation(
    n_outside: int, n_places: int, names: Iterable[str], ranges: Mapping[str, Ranges]
) -> None:
    spans = {name: span for each in ranges.values() for name, span in each.items()}
    if n_outside:
        shown = listing("{} ({:.4g} to {:.4g})".format(name, *spans[name]) for name in names)
        warn(
            f"{n_outside:,} of {n_places:,} places ({100 * n_outside / n_places:.3g}%) lie well "
            f"outside the fitted range of {shown}, so their predictions are extrapolated. Check "
            "the units, and for codes such as -9999. occusk.inspection.extrapolation flags each "
            "place.",
            DataWarning,
        )


def check_ranges(encoder: Encoder, X: TableLike, target: str) -> None:
    """Warn if predicting this target at X would extrapolate."""
    with held_warnings(foreign=False):  # The prediction has already given any such warnings.
        with_any = {
            name: sites for name, sites in outside(encoder, X, target).items() if sites.any()
        }
    if with_any:
        flags = np.any([*with_any.values()], axis=0)
        warn_of_extrapolation(int(np.count_nonzero(flags)), flags.size, with_any, encoder.ranges)
