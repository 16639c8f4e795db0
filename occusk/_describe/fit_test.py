"""A test of fit, in words."""

import math
from dataclasses import dataclass
from typing import Any

from occusk import inference
from occusk._arguments import listing


def finite(value: Any) -> Any:
    return value if value is not None and math.isfinite(value) else None


@dataclass(frozen=True)
class FitTest:
    text: str
    record: dict[str, Any]
    #: The result of `goodness_of_fit` or `posterior_check`, to plot.
    result: Any = None
    #: The finding, in a sentence.
    finding: str = "The fit was not tested."
    failed: bool = False


def _finding(p_value: float, detail: str = "") -> str:
    if p_value > 0.05:
        return (
            f"There is no sign of a bad fit (p = {p_value:.2g}), "
            "though a small survey can hide one."
        )
    return (
        f"The model fits poorly (p = {p_value:.2g}{detail}), so its intervals may be too narrow. "
        "Often detection varies among sites or visits in a way that the formula lacks."
    )


def verdict(test: inference.GoodnessOfFit) -> FitTest:
    c_hat = f", c-hat {test.c_hat:.2f}" if test.c_hat_reliable else ""
    weak = "These histories leave the test little or nothing to judge by."
    fits = test.p_value > 0.05
    conclusion = weak if fits and not test.c_hat_reliable else _finding(test.p_value, c_hat)
    text = (
        f"Fit test (MacKenzie-Bailey, {len(test.samples)} simulated surveys): chi-square "
        f"{test.statistic:.6g}, p = {test.p_value:.2g}{c_hat}. {conclusion}"
    )
    record: dict[str, Any] = {
        "test": "mackenzie-bailey",
        "statistic": finite(test.statistic),
        "p_value": test.p_value,
        "c_hat": test.c_hat if test.c_hat_reliable else None,
        "n_resamples": len(test.samples) + test.n_failed,
        "n_failed": test.n_failed,
    }
    if test.removal:
        text += " The visits stop at the first detection, and the simulated surveys did too."
    if test.by_statistic is not None and len(test.by_statistic) > 1:
        each = ", ".join(f"{p:.2g} ({n.replace('_', '-')})" for n, p in test.by_statistic.items())
        text += f" That p-value combines {each}."
    if test.by_part is not None:
        p_values, kind = test.by_part["p_value"], test.by_part.index.name
        text += f" {kind.capitalize()} by {kind}, p = {', '.join(f'{p:.2g}' for p in p_values)}."
        record[f"by_{kind}"] = [{kind: key, "p_value": p} for key, p in p_values.items()]
    return FitTest(text, record, test, conclusion, not fits)


def posterior_verdict(check: inference.PosteriorCheck) -> FitTest:
    p_value, n, conclusion = check.p_value, len(check.observed), _finding(check.p_value)
    if p_value > 0.95:
        conclusion = "The data are more regular than the model expects."
    text = (
        f"Posterior predictive check of how many sites had 0, 1, 2, ... detections ({n} simulated "
        f"surveys): p = {p_value:.2g}. {conclusion}"
    )
    if check.by_species is not None and len(
        poor := check.by_species.index[check.by_species <= 0.05]
    ):
        text += f" Species that fit poorly: {listing(poor)}."
    record = {"test": "posterior-predictive", "p_value": p_value, "n_resamples": n}
    return FitTest(text, record, check, conclusion, p_value <= 0.05)
