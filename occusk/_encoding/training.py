"""Check a survey, learn its `Encoder`, and encode it."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from occusk._arguments import check_choice
from occusk._encoding.design import BasisLearner, Columns, Design, complete
from occusk._encoding.encoder import Encoded, Encoder, paired_weights
from occusk._encoding.extras import Extras
from occusk._encoding.features import FeatureTable, with_gaps
from occusk._encoding.given import prepared, read_given
from occusk._encoding.layout import Layout
from occusk._encoding.ranges import learn_ranges
from occusk._encoding.structure import Structure
from occusk._encoding.table import Table
from occusk._encoding.terms import Formula
from occusk._encoding.usable import (
    describe_gaps,
    filled,
    made_visits,
    usable,
    used_rows,
)
from occusk._encoding.varying import with_mean_effects
from occusk._typing import FloatArray, SamplingWeights, TableLike


def encode_training(
    X: TableLike,
    y: Any,
    sample_weight: Any = None,
    *,
    family: Callable[[Any], tuple[FloatArray, Structure]],
    occupancy: Any = None,
    detection: Any = None,
    visit_covariates: Any = None,
    missing: str = "drop",
    link: Any = "logit",
    weights: str = "frequency",
    owner: str = "the model",
    reserved: Sequence[Any] = (),
    keep_unsurveyed: bool = False,
    learn_basis: BasisLearner | None = None,
    revise: Callable[[str, Formula, Columns], Formula] | None = None,
) -> Encoded:
    """Check a survey, learn its encoder and encode it.

    `family` reads y. `reserved` names columns, such as coordinates, that
    `occupancy=None` leaves out. With `keep_unsurveyed`, a site without a visit stays in the
    problem, as a spatial model needs. `revise` may change each process's formula, given its
    variables.
    """
    check_choice("missing", missing, ("drop", "raise"))
    check_choice("weights", weights, ("frequency", "sampling"))
    histories, structure = family(y)
    links = structure.links(link)
    table = Table.of(X, len(histories))
    by_row = paired_weights(table, histories, X=X, y=y, sample_weight=sample_weight)
    layout = Layout.learn(table, y, structure, occupancy, detection, visit_covariates, reserved)
    structure = layout.structure
    variables = {p: layout.variables(p, table, layout.n_visits) for p in structure.processes}
    if revise is not None:
        formulas = {p: revise(p, formula, variables[p]) for p, formula in layout.formulas.items()}
        layout = replace(layout, formulas=formulas)
    made = made_visits(histories)
    if not made.any():
        raise ValueError("y is all NaN: no visit was made, so there is nothing to fit.")
    given = read_given(layout, table, layout.n_visits)
    histories = prepared(structure, histories, given, table, training=True)
    sites, visits = usable(layout, made, by_row, variables, missing, keep_unsurveyed)
    if not visits.any():
        raise ValueError(
            "No visit is left to fit: each lacks a covariate that the model uses, or has no weight."
            + describe_gaps(layout, made, variables)
        )
    if layout.sites is not None and not np.isin(by_row, (0, 1)).all():
        raise ValueError(
            "A weighted site stands for several, and each would need its own effect of 'site'. "
            "Repeat the rows in place of whole weights. A trend can still be weighted."
        )
    if sampling := weights == "sampling" and sample_weight is not None:
        by_row = by_row / by_row[sites].mean()
    formulas = {p: with_mean_effects(f, variables[p], p) for p, f in layout.formulas.items()}
    for p in (p for p, formula in formulas.items() if formula.is_table):
        formulas[p] = with_gaps(formulas[p], variables[p], used_rows(structure, p, sites, visits))
    layout = replace(layout, formulas=formulas)
    designs, matrices, extras, ranges = {}, [], {}, {}
    has_extras = any(formula.offsets or formula.random for formula in layout.formulas.values())
    for process, formula in layout.formulas.items():
        rows = used_rows(structure, process, sites, visits)
        if not rows.any():
            raise ValueError(
                f"No visit is left for {process}. Leave its source out of y and Sources."
            )
        own = np.broadcast_to(1.0, int(np.count_nonzero(rows)))
        if sample_weight is not None:
            own = by_row.repeat(len(rows) // len(by_row))[rows]
        if structure.level(process) in ("step", "change"):
            own = own * complete(formula.required(variables[process]), len(rows))[rows]
            variables[process] = filled(layout, process, variables[process], rows)
        learn = (
            FeatureTable.of if formula.is_table else partial(Design.learn, learn_basis=learn_basis)
        )
        designs[process], matrix = learn(process, formula, variables[process], rows, own)
        matrices.append(matrix)
        ranges[process] = learn_ranges(formula, variables[process], rows)
        if not matrix.shape[1]:
            raise ValueError(f"The {process} formula has no coefficient. Give it an intercept.")
        if has_extras:
            extras[process] = Extras.learn(process, formula, variables[process], rows, own)
    encoder = Encoder(layout, designs, links, missing, owner, sampling, extras, ranges)
    added = encoder.build_extras(variables, sites, visits)
    encoded = encoder.assemble(table, histories, by_row, sites, visits, matrices, added, given)
    if sample_weight is None or sampling:
        return encoded
    planned = isinstance(sample_weight, SamplingWeights) and (by_row != 1).any()
    fractional = np.abs(by_row - by_row.round())[sites].max() > 1e-6
    return replace(encoded, odd_frequencies=bool(planned or fractional or by_row.max() < 0.5))
