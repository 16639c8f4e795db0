"""Shorten scientific names that include an author or a subspecies."""

import re
from typing import Any

import numpy as np
import pandas as pd

from occusk.io._files import Cells
from occusk.io._names import as_list, fold, listed
from occusk.io._survey import Reading

#: A binomial and whatever follows it, unless that makes a hybrid.
_LONGER = re.compile(r"([A-Z][a-z]+ [a-z][a-z-]+) (?!x |×)([^/×]+)")


def under_their_species(names: Cells, species: Any, reading: Reading) -> Cells:
    """Shorten each name to its binomial, where that is asked for or is itself among the names.

    A longer name that is asked for stays as it is.
    """
    codes, distinct = pd.factorize(names)
    asked, lower_ranks = set(map(fold, as_list(species))), []
    wanted = asked if asked - {"all"} else set(map(fold, distinct))
    found = distinct.copy()
    for k, name in enumerate(distinct):
        if (
            (parts := _LONGER.fullmatch(name))
            and fold(parts[1]) in wanted
            and fold(name) not in asked
        ):
            found[k] = parts[1]
            lower_ranks += [name] * parts[2][0].islower()
    if lower_ranks:
        reading.doubt(
            f"Records of {listed(lower_ranks, 3)} were counted with their species. To keep a "
            "subspecies or a domestic form apart, list both names in species=."
        )
    return np.asarray(found[codes])
