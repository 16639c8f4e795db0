"""Any classifiers as the two processes, fitted by expectation-maximisation."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import islice
from typing import Any, Self

import numpy as np
from sklearn.exceptions import ConvergenceWarning

from occusk._arguments import check_count, positive_number
from occusk._estimation.diagnosis import warn_if_not_estimable
from occusk._estimation.holdout import site_identities
from occusk._estimation.learner import Learner
from occusk._numerics.core.problem import Problem
from occusk._numerics.optimize.penalties import Penalty
from occusk._numerics.optimize.scaling import Scaled
from occusk._numerics.optimize.search import search
from occusk._numerics.single import likelihood
from occusk._runtime import as_generator, progress, warn
from occusk._typing import BoolArray, FloatArray, IntArray, Seed, TableLike
from occusk.families._base import Family
from occusk.models._base.classifier import ClassifierFit, ClassifierOccupancy, predictors_of

Learners = dict[str, Learner]
#: The least gain in the mean log-likelihood per site that counts as an improvement.
_LEAST_GAIN = 1e-4
#: The precision of the normal prior on each standardised coefficient of the starting fit.
_START_PRECISION = 0.5


class EMOccupancy(ClassifierOccupancy):
    """An occupancy model whose two processes are any scikit-learn classifiers.

    EM alternates between the probability that each site is occupied, given its history, and
    refitting the classifiers with those probabilities as weights.

    Parameters
    ----------
    occupancy, detection : str, list or None
        As for `OccupancyMLE`. A classifier sees the columns of its formula, without the intercept.
    visit_covariates : dict or None
    missing : {"drop", "raise"}
    weights : {"frequency", "sampling"}
        As for `OccupancyMLE`. It matters to a classifier's penalty, and to the bootstrap.
    standardize : bool
        Whether a classifier sees centred and scaled columns. `params_` is in the original units.
    occupancy_estimator, detection_estimator : classifier or None
        Anything with `predict_proba` whose `fit` takes `sample_weight`, pygam's `LogisticGAM`, or a
        pipeline that ends in one. None is an unpenalised logistic regression.
    early_stopping : bool or "auto"
        Whether to choose the number of steps on held-out sites, and then take that many on all the
        sites. "auto" does so unless both classifiers are a `LogisticRegression`.
    validation_fraction : float
        The share of the sites to hold out.
    n_iter_no_change : int
        Stop after this many steps that do not improve the log-likelihood: that of the held-out
        sites, or without early stopping that of the training sites, which is not consulted for
        logistic regressions.
    max_iter : int
    tol : float
        Stop when no site's probability of presence moves by more than this.
    random_state : int, generator or None
        Chooses the held-out sites, and seeds a classifier that has no seed of its own.
    verbose : bool or None
        Whether to show a progress bar. None shows one on a terminal if the run is long.
    family : SingleSeason or None
        Any other is refused.

    Attributes
    ----------
    occupancy_estimator_, detection_estimator_ : classifier
        A process without covariates has a `DummyClassifier`, which holds one probability.
    features_ : dict
        For each process, the names of the columns that its classifier sees.
    validation_scores_ : ndarray
        The mean log-likelihood of the held-out sites after each step; empty if none were held out.
    params_ : Series
        Only if both classifiers are a `LogisticRegression`. There are no standard errors: use
        `occusk.inference.bootstrap`.
    log_likelihood_ : float
    converged_ : bool
    n_iter_ : int

    Examples
    --------
    >>> from sklearn.ensemble import GradientBoostingClassifier
    >>> from occusk.datasets import make_survey
    >>> X, y, truth = make_survey(500, return_truth=True, random_state=0)
    >>> trees = GradientBoostingClassifier(n_estimators=30, max_depth=2)
    >>> model = EMOccupancy("elev + forest", "wind", occupancy_estimator=trees, random_state=0)
    >>> bool(abs(model.fit(X, y).predict(X) - truth.psi).mean() < 0.1)
    True
    """

    def __init__(
        self,
        occupancy: Any = None,
        detection: Any = None,
        *,
        family: Family | None = None,
        visit_covariates: Any = None,
        missing: str = "drop",
        weights: str = "frequency",
        standardize: bool = False,
        occupancy_estimator: Any = None,
        detection_estimator: Any = None,
        early_stopping: bool | str = "auto",
        validation_fraction: float = 0.2,
        n_iter_no_change: int = 3,
        max_iter: int = 1000,
        tol: float = 1e-6,
        random_state: Seed = None,
        verbose: bool | None = None,
    ) -> None:
        self.occupancy = occupancy
        self.detection = detection
        self.family = family
        self.visit_covariates = visit_covariates
        self.missing = missing
        self.weights = weights
        self.standardize = standardize
        self.occupancy_estimator = occupancy_estimator
        self.detection_estimator = detection_estimator
        self.early_stopping = early_stopping
        self.validation_fraction = validation_fraction
        self.n_iter_no_change = n_iter_no_change
        self.max_iter = max_iter
        self.tol = tol
        self.random_state = random_state
        self.verbose = verbose

    def fit(self, X: TableLike, y: Any, sample_weight: Any = None) -> Self:
        """Fit the model. The arguments are those of `OccupancyMLE.fit`."""
        self._check_arguments()
        classifiers = {"occupancy": self.occupancy_estimator, "detection": self.detection_estimator}
        encoded, scale = self._encode_for(classifiers, X, y, sample_weight)
        problem, rng = encoded.problem, as_generator(self.random_state)
        learners = {}
        for process in encoded.encoder.processes:
            name, seed = f"{process}_estimator", int(rng.integers(2**31))
            learners[process] = Learner.of(name, classifiers[process], scale, process, seed)
            learners[process].warn_of_row_validation()
        self._refuse_aliased(encoded, learners)

        sites, scores = site_identities(problem), np.empty(0)
        if not _are_linear(learners) if self.early_stopping == "auto" else self.early_stopping:
            held = _hold_out(problem, sites, self.validation_fraction, rng)
            learn, check = (problem.take(np.flatnonzero(side)) for side in (~held, held))
            trial = {process: replace(learner) for process, learner in learners.items()}
            scores, converged = self._iterate(trial, learn, sites[~held], check)
            n_iter = int(scores.argmax()) + 1
            with progress(n_iter, "EM on all sites", self.verbose) as bar:
                for _ in islice(_steps(learners, problem, sites), n_iter):
                    bar.update()
        else:
            path, converged = self._iterate(learners, problem, sites, None)
            n_iter = len(path)

        self.validation_scores_ = scores
        self.occupancy_estimator_, self.detection_estimator_ = (
            learner.estimator for learner in learners.values()
        )
        self._store_learners(ClassifierFit, encoded, scale, learners, n_iter, converged=converged)
        if not warn_if_not_estimable(encoded) and not converged and not self._fit.at_boundary:
            warn(
                f"EM was still moving after {self.max_iter} steps, as it is when the data hardly "
                "tell occupancy from detection. Raise max_iter, or give the classifiers a penalty.",
                ConvergenceWarning,
            )
        return self

    def _check_arguments(self) -> None:
        check_count("max_iter", self.max_iter)
        check_count("n_iter_no_change", self.n_iter_no_change)
        positive_number("tol", self.tol, zero=True)
        positive_number("validation_fraction", self.validation_fraction, zero=True)
        if not 0 < self.validation_fraction < 1:
            raise ValueError(
                f"validation_fraction must lie between 0 and 1, not {self.validation_fraction!r}."
            )
        if self.early_stopping not in (True, False, "auto"):
            raise ValueError(
                f"early_stopping must be True, False or 'auto', not {self.early_stopping!r}."
            )

    def _iterate(
        self,
        learners: Learners,
        problem: Problem,
        sites: IntArray,
        held_out: Problem | None,
    ) -> tuple[FloatArray, bool]:
        """Run EM, and return each step's score and whether it stopped before `max_iter` ran out."""
        # Trees never converge, so they stop when the score stalls. Regressions without held-out
        # sites run until `tol` is met, because a penalised step can lower the likelihood.
        ignore_stalls = held_out is None and _are_linear(learners)
        scores: list[float] = []
        best = 0
        with progress(self.max_iter, "EM", self.verbose) as bar:
            for score, moved in islice(_steps(learners, problem, sites), self.max_iter):
                scores.append(score if held_out is None else _expect(learners, held_out)[0])
                bar.update()
                if scores[-1] > scores[best] + _LEAST_GAIN:
                    best = len(scores) - 1
                stalled = len(scores) - 1 - best >= self.n_iter_no_change
                if moved <= self.tol or (stalled and not ignore_stalls):
                    bar.total = len(scores)
                    return np.array(scores), True
        return np.array(scores), False


def _are_linear(learners: Learners) -> bool:
    return all(learner.is_linear for learner in learners.values())


def _expect(learners: Learners, problem: Problem) -> tuple[float, FloatArray]:
    """Return the mean log-likelihood, and each site's probability of presence."""
    found = likelihood.site_gradient(
        problem.histories, problem.links[0], *predictors_of(learners, problem)
    )
    return float(np.average(found.log_likelihood, weights=problem.weights)), found.presence


def _start(problem: Problem) -> FloatArray:
    """Return starting probabilities of presence, from a weakly penalised linear model.

    A flexible classifier learns whatever presence it is first given, so EM moves little from its
    start. From "undetected is empty" it would never move at all.
    """
    designs = []
    for design in (problem.occupancy, problem.detection):
        varied = design[:, np.fmax.reduce(design) > np.fmin.reduce(design)]
        standard = np.nan_to_num((varied - np.nanmean(varied, axis=0)) / np.nanstd(varied, axis=0))
        designs.append(np.asfortranarray(np.column_stack([np.ones(len(design)), standard])))
    linear = problem.with_designs(designs)
    ridge = Penalty(_START_PRECISION * np.eye(linear.n_coefficients)[None])
    coefficients = search(Scaled.of(linear, keep_axes=True), "auto", ridge).coefficients[0]
    return likelihood.presence(linear.histories, linear.links[0], *linear.predictors(coefficients))


def _steps(learners: Learners, problem: Problem, sites: IntArray) -> Iterator[tuple[float, float]]:
    """Take EM steps without end, yielding the score and the largest change in presence."""
    histories, visits, weights = problem.histories, problem.visits, problem.weights
    # A site without a detection comes twice, as occupied and as empty. The two share its weight,
    # so that a classifier's penalty is as strong as it would be were occupancy known.
    undetected = np.flatnonzero(~histories.detected)
    rows = np.concatenate([np.arange(len(weights)), undetected])
    design, occupied = problem.occupancy[rows], np.arange(len(rows)) < len(weights)
    presence = _start(problem)
    while True:
        present = weights * np.minimum(presence, 1.0)
        shares = np.concatenate([present, (weights - present)[undetected]])
        learners["occupancy"].fit(design, occupied, shares, sites[rows])
        learners["detection"].fit(
            problem.detection, histories.detections, visits.spread(present), visits.spread(sites)
        )
        before, (score, presence) = presence, _expect(learners, problem)
        yield score, float(np.abs(presence - before).max())


def _hold_out(
    problem: Problem, sites: IntArray, fraction: float, rng: np.random.Generator
) -> BoolArray:
    """Choose a `fraction` of the sites to hold out, stratified by whether they had a detection."""
    held = np.zeros(len(sites), dtype=bool)
    for kind in (problem.histories.detected, ~problem.histories.detected):
        distinct = rng.permutation(np.unique(sites[kind]))
        held |= np.isin(sites, distinct[: min(round(fraction * len(distinct)), len(distinct) - 1)])
    if not held.any():
        raise ValueError(
            f"{len(sites)} samples (sites) are too few to hold out {fraction:.0%} of them. Raise "
            "validation_fraction, or pass early_stopping=False."
        )
    return held
