"""Gradient-boosted trees for every process."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Literal, Self, cast

import numpy as np
from joblib import effective_n_jobs
from sklearn.exceptions import ConvergenceWarning

from occusk._arguments import (
    check_count,
    check_flag,
    check_keys,
    listing,
    proportion,
    whole_number,
)
from occusk._encoding.encoder import Encoded, Encoder
from occusk._encoding.features import FeatureTable, as_table
from occusk._encoding.histories import read_groups
from occusk._estimation.boosting import (
    BoostingRun,
    Ensemble,
    TreeSettings,
    choose_rounds,
    first_intercepts,
)
from occusk._estimation.diagnosis import warn_if_not_estimable
from occusk._estimation.holdout import held_out_folds, site_identities
from occusk._estimation.trees import lightgbm_parameters
from occusk._fit import Traits
from occusk._fit.learned import LearnedFit, lightgbm_contributions
from occusk._numerics.core.problem import Problem
from occusk._runtime import as_generator, counting, import_extra, progress, warn
from occusk._typing import FloatArray, IntArray, Seed, TableLike
from occusk.exceptions import BoundaryWarning
from occusk.families._base import Family
from occusk.models._base.estimator import OccupancyEstimator

#: The arguments that may be a dict by process, each with its default.
_BY_PROCESS: dict[str, Any] = {
    "n_estimators": 1000,
    "learning_rate": "auto",
    "max_leaf_nodes": "auto",
    "max_depth": None,
    "min_samples_leaf": "auto",
    "l2_regularization": 1.0,
    "max_features": 1.0,
}
#: With fewer sites than this, each is held out in turn, because one fold alone would be too noisy.
_FEW_SITES = 1000
#: A fit is at the boundary if this share of a process's values are extreme.
_BOUNDARY_SHARE = 0.25
#: Rows with frequency weights are split into copies until there are about this many.
_MOST_COPIES = 100_000


def _copies(encoded: Encoded) -> IntArray:
    """Return the row of each site, so that a row that stands for several sites is repeated.

    Leaves and held-out folds count rows, and would otherwise treat all such sites as one.
    """
    weights = encoded.problem.weights
    most = 1 if encoded.encoder.sampling else max(1, _MOST_COPIES // len(weights))
    return np.arange(len(weights)).repeat(np.clip(weights, 1, most).astype(np.intp))


def _by_process(encoder: Encoder, given: Mapping[str, Any], what: str) -> dict[str, Any]:
    """Read a dict by process, in which "occupancy" and "detection" mean what those arguments do."""
    names = {"occupancy": encoder.processes[0], "detection": encoder.structure.detection}
    return encoder.structure.by_process({names.get(k, k): v for k, v in given.items()}, what)


@dataclass(eq=False, kw_only=True)
class BoostedFit(LearnedFit):
    ensembles: dict[str, Ensemble]

    def predictor(self, design: FloatArray, process: str) -> FloatArray:
        return self.ensembles[process].predictor(design)

    def contributions(self, design: FloatArray, process: str) -> FloatArray:
        ensemble, found = self.ensembles[process], np.zeros(design.shape)
        if ensemble.booster is not None and len(design):
            found = lightgbm_contributions(ensemble.booster, design[:, 1:])
        found[:, 0] += ensemble.intercept
        return found


class BoostedOccupancy(OccupancyEstimator):
    """An occupancy model in which each process is a sum of regression trees.

    The trees are fitted by gradient boosting of the likelihood (Hutchinson, Liu and Dietterich
    2011), on LightGBM, which comes with the extra `boost`. Factors need no preparation, and a
    covariate that has missing values in the fit may have them in a prediction. There are no
    standard errors. Each argument from `n_estimators` to `monotonic_cst` may be a dict by process,
    in which a process that is left out keeps the default.

    Parameters
    ----------
    occupancy, detection : str, list or None
        The covariates of each process, and any `offset(…)`. The trees find the interactions.
    family, visit_covariates, weights, link
        As for `OccupancyMLE`. The family must be of one species.
    missing : {"drop", "raise"}
        What to do with a site or a visit that lacks an offset. Any other value may be missing.
    n_estimators : int
        The most trees, or without early stopping their number.
    learning_rate : float or "auto"
        "auto" is 0.1 up to 1,000 sites, and rises to 0.3 at about 80,000.
    max_leaf_nodes : int or "auto"
        "auto" gives from 3 to 31 leaves, by the number of rows that inform the process.
    max_depth : int or None
    min_samples_leaf : int or "auto"
        The fewest rows in a leaf: sites, visits or changes of season. "auto" gives from 5 to 20.
    l2_regularization : float
        The ridge penalty on the value of each leaf.
    max_features : float
        The share of the features that each split may choose from.
    monotonic_cst : dict or None
        From a covariate to 1 if the process must rise with it, or to -1 if it must fall.
    early_stopping : bool
        Whether to choose each process's number of trees on held-out sites, and then fit again to
        all the sites. In a survey of under 1,000 sites, every site is held out once.
    validation_fraction : float
        The share of the sites, or of the `groups` of `fit`, that is held out at a time.
    n_iter_no_change : int or "auto"
        A process stops when so many rounds have not improved the held-out log-likelihood. "auto"
        is 2 over the smallest learning rate, and at least 8.
    n_jobs : int or None
        LightGBM's threads. None is one.
    random_state : int, generator or None
    verbose : bool or None
        Whether to show a progress bar. None shows one on a terminal if the fit is slow.

    Attributes
    ----------
    n_estimators_ : dict
        The number of trees of each process.
    boosters_ : dict
        Each process's `lightgbm.Booster`, or None if it has no tree. Its raw score differs from
        the linear predictor by a constant and any offset.
    validation_scores_ : ndarray
        The held-out log-likelihood per site before each round of early stopping.
    feature_importances_ : ndarray
        For each column of X, its share of the gain in log-likelihood from the splits on X. Splits
        on built-in variables, such as `season`, are left out.
    log_likelihood_, n_sites_, n_visits_, n_iter_
        As for `OccupancyMLE`.
    converged_ : bool
        Always true, since boosting is meant to stop short of a maximum.

    Examples
    --------
    >>> from occusk import BoostedOccupancy
    >>> from occusk.datasets import make_survey
    >>> X, y, truth = make_survey(2000, return_truth=True, random_state=0)
    >>> model = BoostedOccupancy("elev + forest", "wind").fit(X, y)
    >>> bool(abs(model.predict(X) - truth.psi).mean() < 0.06)
    True
    """

    _traits = Traits(takes_families=True, groups_copies=True)

    def __init__(
        self,
        occupancy: Any = None,
        detection: Any = None,
        *,
        family: Family | None = None,
        visit_covariates: Any = None,
        missing: str = "drop",
        weights: str = "frequency",
        link: str | dict[str, str] = "logit",
        n_estimators: Any = _BY_PROCESS["n_estimators"],
        learning_rate: Any = _BY_PROCESS["learning_rate"],
        max_leaf_nodes: Any = _BY_PROCESS["max_leaf_nodes"],
        max_depth: Any = _BY_PROCESS["max_depth"],
        min_samples_leaf: Any = _BY_PROCESS["min_samples_leaf"],
        l2_regularization: Any = _BY_PROCESS["l2_regularization"],
        max_features: Any = _BY_PROCESS["max_features"],
        monotonic_cst: Any = None,
        early_stopping: bool = True,
        validation_fraction: float = 0.2,
        n_iter_no_change: int | Literal["auto"] = "auto",
        n_jobs: int | None = None,
        random_state: Seed = 0,
        verbose: bool | None = None,
    ) -> None:
        self.occupancy = occupancy
        self.detection = detection
        self.family = family
        self.visit_covariates = visit_covariates
        self.missing = missing
        self.weights = weights
        self.link = link
        self.n_estimators = n_estimators
        self.learning_rate = learning_rate
        self.max_leaf_nodes = max_leaf_nodes
        self.max_depth = max_depth
        self.min_samples_leaf = min_samples_leaf
        self.l2_regularization = l2_regularization
        self.max_features = max_features
        self.monotonic_cst = monotonic_cst
        self.early_stopping = early_stopping
        self.validation_fraction = validation_fraction
        self.n_iter_no_change = n_iter_no_change
        self.n_jobs = n_jobs
        self.random_state = random_state
        self.verbose = verbose

    def fit(self, X: TableLike, y: Any, sample_weight: Any = None, groups: Any = None) -> Self:
        """Fit the model. Sites with the same label in `groups` are held out together."""
        import_extra("lightgbm", "boost")
        check_flag("early_stopping", self.early_stopping)
        check_count("n_iter_no_change", self.n_iter_no_change, auto=True)
        proportion("validation_fraction", self.validation_fraction, zero=False, one=False)
        if groups is not None and not self.early_stopping:
            raise ValueError("groups serve only early stopping. Leave them out, or turn it on.")
        encoded = self._encode(X, y, sample_weight, revise=as_table)
        processes = encoded.encoder.processes
        if encoded.encoder.structure.species is not None:
            raise ValueError("BoostedOccupancy is for one species. Fit a model to each.")
        rng, copies = as_generator(self.random_state), _copies(encoded)
        problem = encoded.problem
        if len(copies) > problem.n_sites:
            problem = problem.with_weights(problem.weights / np.bincount(copies)).take(copies)
        settings = self._settings(encoded.encoder, problem, int(rng.integers(2**31)))
        intercepts = first_intercepts(problem)
        n_rounds = most = np.array([own.n_rounds for own in settings])

        self.validation_scores_ = np.empty(0)
        if self.early_stopping:
            labels = read_groups(groups, len(encoded.y), X=X, y=y)
            units = site_identities(problem) if labels is None else labels[encoded.sites][copies]
            n_rounds = self._choose_rounds(problem, settings, intercepts, units, rng)
        kept = [own._replace(n_rounds=int(n)) for own, n in zip(settings, n_rounds, strict=True)]
        run = BoostingRun(problem, kept, intercepts)
        with progress(int(n_rounds.max()), "Boosting on all sites", self.verbose) as bar:
            for done in range(n_rounds.max()):
                run.step(n_rounds > done)
                bar.update()

        ensembles = dict(zip(processes, run.ensembles(), strict=True))
        self.boosters_ = {process: each.booster for process, each in ensembles.items()}
        self.n_estimators_ = {p: b.num_trees() if b else 0 for p, b in self.boosters_.items()}
        unfinished = (n_rounds == most) & (most > 0) & self.early_stopping
        fields: dict[str, Any] = {"coefficients": np.empty(0), "covariance_root": None}
        fields |= {"log_likelihood": run.learn.derivatives()[0], "converged": True}
        self._store(encoded, BoostedFit.of(encoded, ensembles=ensembles, **fields), n_rounds.max())
        if not warn_if_not_estimable(encoded):
            self._warn_of_fit(encoded, run.learn.predictors, np.array(processes)[unfinished])
        return self

    def _choose_rounds(
        self,
        problem: Problem,
        settings: list[TreeSettings],
        intercepts: FloatArray,
        units: IntArray,
        rng: np.random.Generator,
    ) -> IntArray:
        most = np.array([own.n_rounds for own in settings])
        if not most.any():
            return most
        folds = held_out_folds(problem, units, self.validation_fraction, rng)
        folds = folds if problem.n_sites < _FEW_SITES else folds[:1]
        runs = [BoostingRun(problem, settings, intercepts, held) for held in folds]
        slowest = min(own.parameters["learning_rate"] for own in settings)
        patience = self.n_iter_no_change
        patience = max(8, round(2 / slowest)) if patience == "auto" else patience
        with counting("Boosting with held-out sites", self.verbose) as tick:
            best, scores = choose_rounds(runs, most, patience, tick)
        self.validation_scores_ = scores / sum(problem.weights[held].sum() for held in folds)
        return best

    def _settings(self, encoder: Encoder, problem: Problem, seed: int) -> list[TreeSettings]:
        """Check the arguments of the trees, and translate them for LightGBM, process by process."""
        structure, found = encoder.structure, []
        given = {name: getattr(self, name) for name in _BY_PROCESS}
        given = {
            n: _by_process(encoder, v, n)
            if isinstance(v, Mapping)
            else dict.fromkeys(structure.processes, v)
            for n, v in given.items()
        }
        directions = self._directions(encoder)
        # Only visits to occupied sites inform detection, and most of those sites have a detection.
        informative = np.count_nonzero(problem.histories.detected) / problem.n_sites
        for k, (process, design) in enumerate(encoder.designs.items()):
            own = {name: given[name].get(process, usual) for name, usual in _BY_PROCESS.items()}
            n_rows = len(problem.designs[k]) * (1.0 if k < problem.n_hidden else informative)
            parameters = lightgbm_parameters(own, problem.n_sites, n_rows)
            parameters |= {"num_threads": effective_n_jobs(self.n_jobs or 1), "seed": seed ^ k}
            features = design.names[1:]
            if own_directions := directions.get(process):
                parameters["monotone_constraints"] = [own_directions.get(n, 0) for n in features]
            categorical = [place for place, name in enumerate(features) if name in design.levels]
            n_rounds = whole_number("n_estimators", own["n_estimators"], 0) if features else 0
            found.append(TreeSettings(parameters, categorical, n_rounds))
        return found

    def _directions(self, encoder: Encoder) -> dict[str, Mapping[str, int]]:
        """Return the monotonic constraints of each process, by covariate."""
        given, designs = self.monotonic_cst or {}, encoder.designs
        if not isinstance(given, Mapping):
            raise ValueError(f"monotonic_cst must be a dict such as {{'elev': 1}}, not {given!r}.")
        numeric = {p: [n for n in d.names[1:] if n not in d.levels] for p, d in designs.items()}
        if given and all(isinstance(value, Mapping) for value in given.values()):
            found = _by_process(encoder, given, "monotonic_cst")
        else:
            check_keys(
                "monotonic_cst", given, {n: None for names in numeric.values() for n in names}
            )
            found = {p: {n: given[n] for n in names if n in given} for p, names in numeric.items()}
        for process, own in found.items():
            check_keys(f"monotonic_cst of {process}", own, numeric[process])
            for name, value in own.items():
                if value not in (-1, 0, 1):
                    raise ValueError(
                        f"monotonic_cst of {name!r} must be 1, 0 or -1, not {value!r}."
                    )
                # A constraint on one feature would not hold if another feature used its covariate.
                if sum(name in used for used, _ in designs[process].term_columns) > 1:
                    raise ValueError(
                        f"{name!r} is monotonic, so no other {process} term may use it."
                    )
        return found

    def _warn_of_fit(self, encoded: Encoded, predictors: list[FloatArray], unfinished: Any) -> None:
        pairs = zip(encoded.encoder.links.items(), predictors, strict=True)
        extreme = [p for (p, link), at in pairs if link.is_extreme(at).mean() > _BOUNDARY_SHARE]
        if extreme and not self.early_stopping:
            warn(
                f"The fit is at the boundary: many fitted values of {listing(extreme)} are "
                "extreme. Use fewer trees, or early stopping.",
                BoundaryWarning,
            )
        if len(unfinished):
            warn(
                f"The held-out log-likelihood was still rising with the last tree of "
                f"{listing(unfinished)}. Raise n_estimators or learning_rate.",
                ConvergenceWarning,
            )

    @property
    def feature_importances_(self) -> FloatArray:
        """For each column of X, its share of the gain from the splits on X.

        The columns of a visit covariate share its gain equally.
        """
        fit = cast(BoostedFit, self._fitted)
        layout, total = fit.encoder.layout, dict.fromkeys(fit.encoder.layout.names, 0.0)
        for process, design in fit.encoder.designs.items():
            if (booster := fit.ensembles[process].booster) is None:
                continue
            gains = np.append(0.0, booster.feature_importance("gain"))
            stems = {} if layout.structure.level(process) == "site" else layout.visit_columns
            for variables, places in cast(FeatureTable, design).term_columns:
                columns = [c for name in variables for c in stems.get(name, [name]) if c in total]
                for column in columns:
                    total[column] += gains[places].sum() / len(columns)
        values = np.array(list(total.values()))
        return np.asarray(values / (values.sum() or 1.0))
