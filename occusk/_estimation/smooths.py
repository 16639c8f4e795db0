"""Collect the penalties of a model's smooth terms, and build the table that summarises them."""

from collections.abc import Iterator
from typing import cast

import numpy as np
import pandas as pd
from scipy.special import chdtrc

from occusk._display import Summary
from occusk._encoding.encoder import Encoded, Encoder
from occusk._encoding.smooths import PenalizedGroups, PenalizedTerm, Varying
from occusk._numerics.optimize.smoothing import Roughness
from occusk._typing import FloatArray


def penalized_terms(encoder: Encoder) -> Iterator[tuple[str, PenalizedTerm, slice]]:
    """Yield (process, term, slice of coefficients) for each smooth or penalised re(g)."""
    for process, design in encoder.designs.items():
        start = encoder.positions(process).stop - sum(len(term.names) for term in design.bases)
        for term in (p for b in design.bases for p in (b.parts if isinstance(b, Varying) else [b])):
            place = slice(start, start := start + len(term.names))
            yield process, cast(PenalizedTerm, term), place


def roughness_of(encoder: Encoder) -> Roughness:
    """Gather the penalties of all the terms, in their order."""
    terms = list(penalized_terms(encoder))
    fixed = np.array([weight for _, term, _ in terms for weight in term.fixed], dtype=float)
    shapes, row = np.zeros((len(fixed), len(encoder.terms))), 0
    for _, term, place in terms:
        shapes[row : row + len(term.fixed), place] = term.shapes
        row += len(term.fixed)
    return Roughness(shapes, fixed)


def smooth_table(
    encoded: Encoded,
    coefficients: FloatArray,
    root: FloatArray,
    edf: FloatArray,
    smoothing: FloatArray,
) -> pd.DataFrame:
    """Return each penalised term's effective degrees of freedom, smoothing weights and test."""
    weights, rows, encoder = iter(smoothing.tolist()), [], encoded.encoder
    for process, term, place in penalized_terms(encoder):
        lam, freedom = [next(weights) for _ in term.fixed], edf[place].sum()
        random = isinstance(term, PenalizedGroups)
        sd, second = lam[0] ** -0.5 if random and lam[0] else np.nan, lam[1] if lam[1:] else np.nan
        first, test = encoder.positions(process).start, (np.nan, np.nan)
        if not random:
            design = encoded.problem.designs[encoder.processes.index(process)]
            basis = design[:, place.start - first : place.stop - first]
            test = _test(basis, coefficients[place], root[place], edf[place])
        rows.append([process, term.label, freedom, len(term.names), lam[0], second, sd, *test])
    columns = ["process", "term", "edf", "max_edf", "lam", "lam_2", "sd", "chi_square", "p_value"]
    return Summary(rows, columns=columns).set_index(["process", "term"])


def _test(
    basis: FloatArray, coefficients: FloatArray, root: FloatArray, edf: FloatArray
) -> tuple[float, float]:
    """Test that a curve is flat: by Wald's test in its leading directions, after Wood (2013)."""
    values, axes = np.linalg.eigh(basis.T @ basis)
    to_curve = (axes * np.sqrt(np.maximum(values, 0))).T
    directions, spreads, _ = np.linalg.svd(to_curve @ root, full_matrices=False)
    rank = int(np.clip(np.ceil((2 * edf - edf**2).sum() - 0.05), 1, len(spreads)))
    z = (to_curve @ coefficients) @ directions[:, :rank] / np.maximum(spreads[:rank], 1e-300)
    return float(z @ z), float(chdtrc(rank, z @ z))
