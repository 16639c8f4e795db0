"""Set up the mixed model of a community, and turn draws of its vector into a fit's fields.

A species' vector holds its coefficients, on the solver's scale, and then its random effects. The
community's vector is described in `_numerics.community.model`. Its terms are those of the formulas,
then the departures of the species in each process, and then any smooths and loadings.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from occusk._arguments import listing
from occusk._encoding.community import shared_columns, trait_effects, trait_names
from occusk._encoding.encoder import Encoded
from occusk._estimation.marginal import with_copies
from occusk._estimation.random_terms import (
    component_names,
    prior_names,
    random_tables,
    refuse_confounded,
    scaled_model,
    wald,
)
from occusk._fit.base import RandomTables
from occusk._fit.community import OwnEffects
from occusk._fit.draws import describe
from occusk._fit.mixed import placed_terms
from occusk._numerics.community.model import CommunityModel, Factors
from occusk._numerics.core.problem import Problem
from occusk._numerics.latent.batch import alike_species
from occusk._numerics.mixed.terms import (
    BetweenSpecies,
    Mixed,
    NormalTerm,
    PenalizedCoefficients,
)
from occusk._numerics.optimize.additive import Additive
from occusk._numerics.optimize.penalties import Penalty
from occusk._numerics.optimize.scaling import Scaled, whiten
from occusk._numerics.optimize.search import Starts, search
from occusk._typing import BoolArray, FloatArray

#: The precision of the penalty under which each species is first fitted alone.
_START_PRECISION = 0.15


def _trait_columns(encoded: Encoded, back: FloatArray) -> tuple[list[Any], FloatArray, FloatArray]:
    """Return the names of the traits' coefficients, their design, and the matrix to report them.

    The design is (n_species × n_coefficients, n_traits), centred and orthonormal. The matrix takes
    the mean coefficients and those of this design to the coefficients as they were written.
    """
    encoder, size = encoded.encoder, len(back)
    structure, names, columns = encoder.structure, [], []
    for process, design in encoder.designs.items():
        for name, column, values in trait_effects(design, structure.traits):
            names.append((process, name))
            unit = np.eye(size)[encoder.positions(process).start + column]
            columns.append(np.outer(values, np.linalg.solve(back, unit)))
    if structure.traits is not None and not names:
        raise ValueError(
            f"No formula uses the traits ({listing(trait_names(structure))}). Name one, as in "
            "'elev * mass', or leave out traits=."
        )
    if not names:
        return [], np.empty((encoded.problem.n_datasets * size, 0)), back
    stacked = np.stack(columns, axis=-1)
    means = stacked.mean(axis=0)
    white = whiten((stacked - means).reshape(-1, len(names)) * np.sqrt(size))
    if white.aliased:
        raise ValueError(
            f"The traits' terms {listing(' '.join(names[j]) for j in white.aliased)} are constant "
            "or repeat other terms among these species. Remove them."
        )
    to_written = np.block(
        [
            [back, -back @ means @ white.to_original],
            [np.zeros((len(names), size)), white.to_original],
        ]
    )
    return names, white.design / np.sqrt(size), to_written


def _fit_alone(problem: Problem, penalized: BoolArray, n_starts: Starts) -> FloatArray:
    """Return each species' own coefficients under a weak penalty, or the mean if it has no data."""
    size = problem.n_coefficients
    precision = np.where(penalized, 0.2 * problem.weights.sum(), _START_PRECISION)
    penalty = Penalty(np.diag(precision)[None], None, problem.less_offsets(np.zeros((1, size))))
    alone = np.full((problem.n_datasets, size), np.nan)
    for species, batch in alike_species(problem):
        if batch.visits.edges[-1]:
            alone[species] = search(Scaled(batch, np.eye(size), {}), n_starts, penalty).coefficients
    return np.where(np.isnan(alone), np.nanmean(alone, axis=0), alone)


def _between_species(
    encoded: Encoded,
    process: str,
    varying: BoolArray,
    back: FloatArray,
    alone: FloatArray,
    *,
    centre: bool,
) -> tuple[BetweenSpecies, FloatArray, FloatArray]:
    """Return the term of one species' departures, their matrix to its coefficients, and a start."""
    k, problem = encoded.encoder.processes.index(process), encoded.problem
    own = problem.slices[k]
    design, weights = problem.designs[k][:, varying[own]], problem.by_row(problem.weights)[k]
    centres, to_written = np.zeros(design.shape[1]), np.eye(design.shape[1])
    if centre and encoded.encoder.designs[process].formula.intercept and varying[own.start]:
        centres[1:] = weights @ design[:, 1:] / weights.sum()
    to_written[0] -= centres
    units = (weights @ (design - centres) ** 2 / weights.sum()) ** -0.5
    matrix = np.linalg.inv(back)[:, own][:, varying[own]] @ to_written * units
    start = (alone - alone.mean(axis=0)) @ np.linalg.pinv(matrix).T
    sds = start.std(axis=0).clip(0.1, 5.0)
    return BetweenSpecies(np.arange(len(units))[None], units, False, to_written, sds), matrix, start


@dataclass(frozen=True, eq=False)
class CommunityLayout:
    """A community's mixed model, with what is needed to name and report its estimates."""

    encoded: Encoded
    model: CommunityModel
    additive: Additive
    #: The key of `sd_prior` for each term, and the norms of the smoothing weights.
    prior_names: list[str]
    norms: FloatArray
    #: The (process, term) of each coefficient that varies among the species.
    varying: list[tuple[str, str]]
    #: The reported coefficients, and the matrix to them from the leading entries of the vector.
    terms: pd.MultiIndex
    to_reported: FloatArray
    #: A value of the community's vector near the fit.
    start: FloatArray

    @classmethod
    def of(cls, encoded: Encoded, n_starts: Starts, *, centre: bool) -> "CommunityLayout":
        """With `centre`, a species' departures are independent at the mean of the covariates."""
        encoder, n = encoded.encoder, encoded.problem.n_datasets
        if encoder.sampling:
            raise ValueError("A community takes no sampling weights. Leave out weights=.")
        if n < 2:
            raise ValueError("A community needs two or more species. For one, leave out Community.")
        refuse_confounded(encoded)
        additive, single, norms = scaled_model(encoded)
        back, placed = additive.scaled.to_original, placed_terms(encoder)
        one = with_copies(Mixed(additive.scaled.problem.stacked, single))
        size, width = len(back), one.matrix.shape[1]
        trait_terms, of_traits, to_written = _trait_columns(encoded, back)

        identity, copies = sparse.eye_array(width, format="csc"), sparse.eye_array(n)
        everyone, to_species = np.ones((n, 1)), identity[:, :size]
        blocks = [
            sparse.kron(everyone, to_species),
            sparse.kron(copies, to_species) @ sparse.csr_array(of_traits),
        ]
        terms: list[NormalTerm] = []
        is_own, names, factors = [], [], None

        def add(term: NormalTerm, name: str, n_copies: int, block: Any) -> NormalTerm:
            terms.append(term.repeated(n_copies, sum(each.shape[1] for each in blocks)))
            is_own.append(n_copies == n)
            names.append(name)
            blocks.append(
                sparse.csr_array((n * width, terms[-1].indices.size)) if block is None else block
            )
            return terms[-1]

        for each, term in zip(placed, single, strict=False):
            scope, own = each.term.spec.scope, identity[:, term.indices.ravel()]
            if scope == "factors":
                factors = add(term, "factors", encoder.structure.n_factors, None), term
            elif scope == "shared":
                add(term, each.term.name, 1, sparse.kron(everyone, own))
            else:
                add(term, each.term.name, n, sparse.kron(copies, own))
        shared = np.concatenate([shared_columns(design) for design in encoder.designs.values()])
        varying = ~shared & ~additive.roughness.penalized
        if not varying.any():
            raise ValueError("Every term is shared, so the species cannot differ. Let one vary.")
        alone = _fit_alone(one.problem, additive.roughness.penalized, n_starts)
        starts = [(np.arange(size), alone.mean(axis=0))]
        for process in encoder.processes:
            if varying[encoder.positions(process)].any():
                term, matrix, first = _between_species(
                    encoded, process, varying, back, alone, centre=centre
                )
                block = sparse.kron(copies, to_species @ sparse.csr_array(matrix))
                starts.append((add(term, "species", n, block).indices, first))
        smooths = list(zip(single, prior_names(encoder), strict=True))[len(placed) :]
        for term, name in smooths:  # The community's curves are among its coefficients.
            terms.append(term)
            is_own.append(False)
            names.append(name)
        for term, name in smooths:
            if not shared[term.indices].any():
                add(term, name, n, sparse.kron(copies, identity[:, term.indices.ravel()]))
        found = None
        if factors:
            k = encoder.structure.n_factors
            standard = PenalizedCoefficients(np.arange(k)[:, None], np.empty((0, k)), np.ones(k))
            loadings = add(standard, "", n, None).indices.reshape(n, k)
            found = Factors(factors[0].indices.reshape(k, -1), loadings, factors[1].indices.ravel())
        mapping = sparse.csr_array(sparse.hstack(blocks))
        mapping.eliminate_zeros()
        errors = np.sqrt((alone.var(axis=0) * varying + 4 / one.problem.weights.sum()) / n)
        errors = np.append(
            errors,
            np.sqrt(errors**2 @ (of_traits**2).reshape(n, size, len(trait_terms)).mean(axis=0)),
        )
        model = CommunityModel(one.problem, terms, is_own, mapping, errors, found)
        start = np.zeros(model.size)
        for indices, values in starts:
            start[indices] = values

        labels = [*encoder.terms, *trait_terms]
        order = np.argsort(
            [[*encoder.structure.members].index(p) for p, _ in labels], kind="stable"
        )
        reported = pd.MultiIndex.from_tuples([labels[j] for j in order], names=encoder.terms.names)
        reported = reported if trait_terms else encoder.terms
        fields = names, norms, list(encoder.terms[varying]), reported, to_written[order], start
        return cls(encoded, model, additive, *fields)

    @property
    def back(self) -> FloatArray:
        """The matrix from a species' coefficients on the solver's scale to the written ones."""
        return self.additive.scaled.to_original

    @cached_property
    def component_names(self) -> list[tuple[str, str, str]]:
        between = [(process, "species", term) for process, term in self.varying]
        return component_names(self.encoded.encoder) + between

    def effect_fields(
        self, values: FloatArray, roots: list[FloatArray], rng: np.random.Generator
    ) -> dict[str, Any]:
        """Return the fit's fields that hold random effects, from (n_kept, size) draws.

        `roots` has each term's root of the covariance of a group's effects, by draw.
        """
        placed, n, half = placed_terms(self.encoded.encoder), len(values), len(values) // 2
        shared = np.zeros((n, sum(each.term.width for each in placed)), np.float32)
        columns, draws, kept_roots = [], [], []
        for each, term, root in zip(placed, self.model.terms, roots, strict=False):
            scope, n_copies = each.term.spec.scope, term.indices.size // each.known.size
            kept_roots.append(root * (scope != "factors"))
            if scope == "factors":
                continue
            new = rng.standard_normal((n, n_copies, *each.new.shape), np.float32)
            new[half : 2 * half] = -new[:half]
            new = (new @ root.mT[:, None].astype(np.float32)).reshape(n, n_copies, -1)
            found = np.dstack(
                [values[:, term.indices.reshape(n_copies, -1)].astype(np.float32), new]
            )
            own = np.append(each.known, each.new)
            if scope == "shared":
                shared[:, own] = found[:, 0]
            else:
                columns.append(own)
                draws.append(found)
        own_effects = OwnEffects(np.concatenate(columns), np.dstack(draws)) if draws else None
        return {"random_effects": shared, "roots": kept_roots, "own": own_effects}

    def tables(self, by_component: FloatArray, values: FloatArray, *, normal: bool) -> RandomTables:
        """Return the tables of components and effects. With `normal`, limits are of Wald's kind."""
        encoder, labels, rows = self.encoded.encoder, list[Any](), [np.empty((0, 4))]
        for each, term in zip(placed_terms(encoder), self.model.terms, strict=False):
            if (scope := each.term.spec.scope) == "factors":
                continue
            names, places = each.term.reported(np.arange(each.known.size).reshape(each.known.shape))
            species: Any = ["(all)"] if scope == "shared" else encoder.structure.species
            for name, indices in zip(
                species, term.indices.reshape(-1, *each.known.shape), strict=True
            ):
                written = (values[:, indices] @ each.term.to_written.T).reshape(len(values), -1)
                found = describe(written[:, places].astype(float), 0.95)
                rows.append(wald(*found.T[:2]) if normal else found)
                labels += [(each.process, each.term.name, *label, name) for label in names]
        return random_tables(self.component_names, by_component, labels, np.vstack(rows), "species")
