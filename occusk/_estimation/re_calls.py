"""What `OccupancyGAM` reports of a term re(g) beyond what it reports of (1 | g).

The two spellings give the same model and fit. But re(g), the "call", also lists each group's effect
among the coefficients, and has a row in the table of smooths. A root of a covariance matrix is any
R for which R Rᵀ is that matrix.
"""

import numpy as np
import pandas as pd

from occusk._display import Summary
from occusk._fit.base import Reported
from occusk._fit.mixed import MixedFit, PlacedTerm, placed_terms
from occusk._typing import FloatArray, IntArray

#: The covariance of the coefficients is dense, so the effects of more groups are not listed.
_MOST_LISTED = 1000


def _calls(fit: MixedFit) -> list[PlacedTerm]:
    placed = placed_terms(fit.encoder)
    return [p for p in placed if p.term.spec.is_call and len(p.term.levels) <= _MOST_LISTED]


def _root_given_parameters(fit: MixedFit, places: IntArray) -> FloatArray:
    """Return rows of the root of the covariance that the effects have if the sds are known."""
    rows = len(fit.coefficients) + places
    return np.hstack([fit.dense_root[rows], fit.sparse_root[rows].toarray()])


def with_effects_of_calls(fit: MixedFit, plain: Reported) -> Reported:
    """Add each group's effect after the coefficients of its process."""
    if not (calls := _calls(fit)) or plain.root is None:
        return plain
    labels, encoder = list(plain.terms), fit.encoder
    for process, term, *_ in calls:
        names = (encoder.term(process, f"re({term.name})[{level}]") for level in term.levels)
        labels += [(encoder.structure.name(process), name) for name in names]
    places = np.concatenate([each.known.ravel() for each in calls])
    own = np.hstack(
        [fit.shared_root[len(plain.values) + places], _root_given_parameters(fit, places)]
    )
    root = np.vstack([np.pad(plain.root, [(0, 0), (0, own.shape[1] - plain.root.shape[1])]), own])
    processes = list(encoder.structure.members)
    order = np.argsort([processes.index(process) for process, _ in labels], kind="stable")
    terms = pd.MultiIndex.from_tuples([labels[k] for k in order], names=plain.terms.names)
    return Reported(terms, np.append(plain.values, fit.random_effects[places])[order], root[order])


def with_rows_of_calls(fit: MixedFit) -> pd.DataFrame:
    """Return the table of smooths, with the degrees of freedom and the sd of each re(g) added."""
    assert fit.smooths is not None
    assert fit.random is not None
    rows = {}
    for process, term, known, _ in _calls(fit):
        sd = np.max(fit.random.components["estimate"][process, term.name, "Intercept"])
        sd = max(sd, 1e-12)
        # An effect counts by the share of its prior variance that the data remove.
        left = (_root_given_parameters(fit, known.ravel()) ** 2).sum() / sd**2
        edf = max(len(known) - left, 0.0)
        rows[process, f"re({term.name})"] = {
            "edf": edf,
            "max_edf": len(known),
            "lam": sd**-2,
            "sd": sd,
        }
    if not rows:
        return fit.smooths
    rows = fit.smooths.to_dict("index") | rows
    keys = sorted(rows, key=lambda key: fit.encoder.processes.index(key[0]))
    index = pd.MultiIndex.from_tuples(keys, names=fit.smooths.index.names)
    return Summary([rows[key] for key in keys], index, fit.smooths.columns)
