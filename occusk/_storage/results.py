"""The records of what a fit found: estimates, draws, effects, fields and learners."""

from typing import Any

import numpy as np

from occusk._encoding.fingerprint import Fingerprint
from occusk._encoding.neighbors import Cells
from occusk._estimation.boosting import Ensemble
from occusk._estimation.learner import Learner
from occusk._fit.base import RandomTables, Reported
from occusk._fit.community import CommunityFit, CommunityPointFit, FactorDraws, OwnEffects
from occusk._fit.draws import NOT_SAVED, DrawsFit
from occusk._fit.mixed import MixedDrawsFit, MixedFit, PenalizedMixedFit
from occusk._fit.point import Penalization, PointFit
from occusk._fit.ratio import RatioFit
from occusk._fit.spatial import SpatialFit
from occusk._numerics.mcmc.diagnostics import Diagnostics
from occusk._numerics.mcmc.normal_mixture import NormalMixture
from occusk._numerics.single.ever_detected import PatternModel
from occusk._numerics.single.two_stage import VisitPatterns
from occusk._numerics.spatial.draws import FieldDraws
from occusk._numerics.spatial.graph import Graph
from occusk._storage.codec import Kind, Reader, Writer, record
from occusk.models._autologistic import AutologisticFit
from occusk.models._base.classifier import ClassifierFit
from occusk.models._boosted import BoostedFit
from occusk.models._naive import NaiveFit

_ANY = (
    "survey=encoder coefficients covariance_root log_likelihood converged n_sites n_visits "
    "fingerprint weighted at_boundary has_detection criteria coordinates random_tables=random "
    "column_covariances reported reading "
)
_POINT = _ANY + "is_maximum_likelihood penalized penalty=penalization smooths "
_MIXED = (
    _POINT + "random_effects roots moved_roots shared_root dense_root sparse_root fields widened"
)
_DRAWS = _ANY + "draws names kept thin diagnostics divergent n_unseen "
_COMMUNITY = (
    _DRAWS
    + "random_effects roots species_draws species_diagnostics own_effects=own factors unseen "
    "unseen_counts "
)
_SPATIAL = _DRAWS + "cells=places field correlogram thresholds elsewhere jitter "


def _result(name: str, cls: type, entries: str) -> Kind:
    """Return the kind of a fit, which leaves out the survey and all that refers to it."""
    left: dict[str, Any] = {"training": None, "arguments": None, "groups": "known", "others": None}
    if issubclass(cls, DrawsFit):
        left |= {"problem": NOT_SAVED, "site_names": NOT_SAVED, "joint": None}
    else:
        left |= {"refit": None, "redraw": None, "folds": None}
    plain = record(name, cls, entries, **left)

    def describe(fit: Any, writer: Writer) -> dict[str, Any]:
        found = plain.describe(fit, writer)
        if isinstance(fit, SpatialFit):
            writer.revealed["the coordinates of the sites"] = None
        if "kept" in found and np.array_equal(fit.kept, _thinned(fit)):
            found["kept"] = None
        return found

    def build(reader: Reader, **given: Any) -> Any:
        fit = plain.build(reader, **given)
        if isinstance(fit, DrawsFit) and fit.kept is None:
            fit.kept = _thinned(fit)
        if not isinstance(fit, ClassifierFit | BoostedFit) and fit.coefficients.shape != (
            len(fit.encoder.terms),
        ):
            raise ValueError("The coefficients do not match the terms.")
        return fit

    return plain._replace(describe=describe, build=build)


def _thinned(fit: DrawsFit) -> Any:
    size = len(fit.coefficients)
    return np.ascontiguousarray(fit.draws[:, :: fit.thin, :size]).reshape(-1, size)


KINDS = [
    _result("estimate", PointFit, _POINT),
    _result("ratio estimate", RatioFit, _POINT + "effort"),
    _result("mixed estimate", MixedFit, _MIXED),
    _result("penalized mixed estimate", PenalizedMixedFit, _MIXED),
    _result("boosted estimate", BoostedFit, _POINT + "ensembles"),
    _result("classifier estimate", ClassifierFit, _POINT + "learners"),
    _result("naive estimate", NaiveFit, _POINT + "learners patterns"),
    _result("community estimate", CommunityPointFit, _COMMUNITY + "wider_errors smooths"),
    _result("posterior", DrawsFit, _DRAWS),
    _result("mixed posterior", MixedDrawsFit, _DRAWS + "random_effects roots"),
    _result("community posterior", CommunityFit, _COMMUNITY),
    _result("spatial posterior", SpatialFit, _SPATIAL),
    _result("autologistic posterior", AutologisticFit, _SPATIAL + "patterns maps cell_visits"),
    record("fingerprint", Fingerprint, "totals shape checksums"),
    record("coefficients", Reported, "terms values root"),
    record("random tables", RandomTables, "components effects"),
    record("penalty", Penalization, "kind alpha scores"),
    record("diagnostics", Diagnostics, "r_hat ess_bulk ess_tail mcse"),
    record("normal mixture", NormalMixture, "shares means roots=factors"),
    record("species effects", OwnEffects, "columns draws"),
    record("latent factors", FactorDraws, "term=place columns values loadings sites"),
    record("cells", Cells, "graph rule points=tree unit tolerance most reach norm"),
    record("graph", Graph, "adjacency"),
    record("field draws", FieldDraws, "values basis"),
    record("detection patterns", PatternModel, "rate n_planned"),
    record("visit patterns", VisitPatterns, "patterns shares"),
    record("ensemble", Ensemble, "intercept trees=booster"),
    record(
        "learner", Learner, "design unfitted=blank seed scale fitted", caught=(), last_training=None
    ),
]
