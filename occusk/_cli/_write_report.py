"""The HTML report of the command line, made from Python."""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from occusk._arguments import check_count, check_level
from occusk._cli._models import choice_of
from occusk._cli._report import render
from occusk._describe import as_frames, doubts, results_of
from occusk._encoding.geometry import AXES, crs_of
from occusk._fit import Model, final_step, fit_of, require_weights
from occusk._fit.access import refuse_changed_arguments
from occusk._runtime import held_warnings
from occusk._typing import TableLike
from occusk.io._write import open_whole


def write_report(
    model: Model,
    X: TableLike,
    y: Any,
    path: str | os.PathLike[str],
    *,
    title: str = "the survey",
    level: float = 0.95,
    n_resamples: int | None = None,
    coordinates: Sequence[str] | None = None,
    sample_weight: Any = None,
    random_state: int = 0,
) -> Path:
    """Write one HTML page with a fit's estimates, checks, figures and methods, and return its path.

    It is the page of `occusk fit --report`, except that it cannot list the warnings of `fit`.

    Parameters
    ----------
    model : fitted estimator, pipeline or search
    X, y, sample_weight
        The survey that it was fitted to.
    path : path
    title : str
        The name of the survey, for the heading.
    level : float
    n_resamples : int or None
        Simulations in the test of fit. 0 skips it, and None chooses by the cost of a fit.
    coordinates : pair of str or None
        The columns by which to map the sites. By default those of a spatial term or a geometry.
    random_state : int
    """
    check_level(level)
    if n_resamples is not None:
        check_count("n_resamples", n_resamples, 0)
    refuse_changed_arguments(model)
    require_weights(model, sample_weight)
    model, X = final_step(model, X)
    fit, has_geometry = fit_of(model), bool(crs_of(X))
    with held_warnings(foreign=False):  # Fitting already gave these warnings.
        X, y = as_frames(fit, X, y)
        given = type(fit.fingerprint).of(fit.encode(X, y, sample_weight))
    if not fit.encoder.sampling and given.totals != fit.fingerprint.totals:
        raise ValueError("The report needs the X, y and weights that the model was fitted to.")
    places = coordinates or fit.coordinates or (AXES if has_geometry else ())
    with held_warnings() as caught:
        caught += doubts(fit).items()
        results = results_of(model, X, y, level, random_state, None, sample_weight)
        test = results.test_fit(n_resamples, choice_of(model).n_resamples)
        page = render(
            results,
            test,
            title,
            [],
            X,
            places,
            lambda: {text: kind for kind, text in caught},
            saw_fit=False,
        )
    with open_whole(path) as stream:
        stream.write(page)
    return Path(path)
