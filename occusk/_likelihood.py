"""The occupancy likelihood as a loss for a model of the user's own."""

from collections.abc import Mapping
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from occusk._arguments import check_keys, listing
from occusk._encoding.training import encode_training
from occusk._typing import FloatArray
from occusk.families import SingleSeason
from occusk.families._base import Family, read_survey_as


class LikelihoodTerms(NamedTuple):
    """The result of calling a `Likelihood`. The two dicts have the shapes of the predictors."""

    #: (n_sites,): the log-likelihood of each site's history, which is 0 if it was never visited.
    log_likelihood: FloatArray
    #: The derivative of the total log-likelihood in each value of each predictor.
    gradients: dict[str, FloatArray]
    #: Minus the second derivative, were the hidden states known, averaged over them given y. It is
    #: never negative, and so can serve as the Hessian of a boosting step.
    curvatures: dict[str, FloatArray]


class Likelihood:
    """The log-likelihood of some histories, as a function of each process's linear predictor.

    It lets any model, such as XGBoost or a neural network, be trained as an occupancy model.

    Parameters
    ----------
    y : array or frame of shape (n_sites, n_visits)
        As for an estimator's `fit`.
    family : family or None
        The hidden states and the observation model. Its formulas must be left as "1", because the
        caller supplies the predictors.
    link : str or dict
        As for `OccupancyMLE`.

    Attributes
    ----------
    shapes : dict
        The shape of each process's predictor: (n_sites,) for sites, and a second axis for visits,
        units or changes of season.
    links : dict
        The name of each process's link.

    Examples
    --------
    >>> likelihood = Likelihood([[1, 0], [0, 0]])
    >>> found = likelihood({"occupancy": [0.0, 0.0], "detection": 0.0})
    >>> np.exp(found.log_likelihood).round(3).tolist()
    [0.125, 0.625]
    >>> found.gradients["occupancy"].round(1).tolist()
    [0.5, -0.3]
    """

    def __init__(self, y: Any, family: Family | None = None, *, link: Any = "logit") -> None:
        family = SingleSeason() if family is None else family
        read = partial(read_survey_as, family)
        formulas = read(y)[1].formulas
        if given := [name for name, text in formulas.items() if not np.array_equal(text, "1")]:
            raise ValueError(
                f"The family has a formula for {listing(given)}, but Likelihood takes every "
                "predictor from its caller. Leave the formula out."
            )
        options: dict[str, Any] = {"occupancy": "1", "detection": "1", "keep_unsurveyed": True}
        encoded = encode_training(None, y, family=read, link=link, **options)
        structure, (n_sites, n_visits) = encoded.encoder.structure, encoded.visits.shape
        if structure.sources is not None and (np.diff(structure.sources.places) < 0).any():
            raise ValueError("Sort the columns of y by season, and then in the order of Sources.")
        self._problem = encoded.problem
        self._rows = {process: encoded.rows(process) for process in structure.processes}
        self.links = {process: link.name for process, link in encoded.encoder.links.items()}
        self.shapes: dict[str, tuple[int, ...]] = {}
        for process in structure.processes:
            level = structure.level(process)
            width = n_visits if level == "visit" else structure.width(process)
            self.shapes[process] = (n_sites,) if level == "site" else (n_sites, width)

    def __call__(self, predictors: Mapping[str, Any]) -> LikelihoodTerms:
        """Return the log-likelihood of each site, and the gradients and curvatures.

        Parameters
        ----------
        predictors : dict
            The linear predictor of every process: an array of its shape, the same flattened row
            after row, a value for each site, or one number. Values at visits that were not made
            are ignored, and may be NaN.

        Returns
        -------
        LikelihoodTerms
            `log_likelihood`, `gradients` and `curvatures`.
        """
        if not isinstance(predictors, Mapping) or self.shapes.keys() - predictors.keys():
            raise ValueError(f"Pass a dict with a predictor for each of {listing(self.shapes)}.")
        check_keys("The dict of predictors", predictors, self.shapes)
        given = {process: np.asarray(predictors[process], dtype=float) for process in self.shapes}
        at = [self._at_rows(process, values) for process, values in given.items()]
        by_site, *parts = self._problem.row_derivatives(at)
        gradients, curvatures = (
            {p: self._like(p, rows, given[p]) for p, rows in zip(given, part, strict=True)}
            for part in parts
        )
        return LikelihoodTerms(by_site, gradients, curvatures)

    def _aligned_shape(self, process: str, values: FloatArray) -> tuple[int, ...]:
        """Return the shape in which the values broadcast to the whole of a process."""
        shape = self.shapes[process]
        if values.ndim == 0:
            return (1,) * len(shape)
        if values.shape in (shape, (np.prod(shape),), (np.prod(shape), 1)):
            return shape
        if values.shape in (shape[:1], (shape[0], 1)):
            return (shape[0], 1)
        raise ValueError(
            f"The predictor of {process} has shape {values.shape}, but it needs {shape}, the same "
            "flattened, a value for each site, or one number."
        )

    def _at_rows(self, process: str, values: FloatArray) -> FloatArray:
        whole = values.reshape(self._aligned_shape(process, values))
        found = np.broadcast_to(whole, self.shapes[process]).ravel()[self._rows[process]]
        if n_bad := np.count_nonzero(~np.isfinite(found)):
            raise ValueError(f"The predictor of {process} is not finite at {n_bad:,} places.")
        return found

    def _like(self, process: str, by_row: FloatArray, given: FloatArray) -> FloatArray:
        """Add up the values of a process's rows, to the shape of the predictor that was given."""
        whole = np.zeros(self.shapes[process])
        whole.ravel()[self._rows[process]] = by_row
        shared = [axis for axis, n in enumerate(self._aligned_shape(process, given)) if n == 1]
        return np.asarray(whole.sum(axis=tuple(shared)).reshape(given.shape))
