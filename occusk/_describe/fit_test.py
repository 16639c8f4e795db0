"""Put the result of a goodness-of-fit test into words."""

import math
from dataclasses import dataclass
from typing import Any

from occusk import inference
from occusk._arguments import listing


def finite(value: Any) -> Any:
    return value if value is not None and math.isfinite(value) else None


@dataclass(frozen=True)
class FitTest:
    """The outcome of a test of fit: `text` is for people, and `record` is for JSON."""

    text: str
    record: dict[str, Any]
    #: The result of `goodness_of_fit` or `posterior_check`, to plot.
    result: Any = None
    #: The finding, in a sentence.
    finding: str = "The fit was not tested."
    failed: bool = False


def _finding(p_value: float, n_surveys: int, detail: str = "", *, by_record: bool = False) -> str:
    if 1 / (n_surveys + 1) > 0.05:
        return f"{n_surveys} simulated surveys are too few to show a bad fit. Use at least 99."
    if p_value > 0.05:
        return (
            f"There is no sign of a bad fit (p = {p_value:.2g}), "
            "though a small survey can hide one."
        )
    return (
        f"The model fits poorly (p = {p_value:.2g}{detail}), so its intervals may be too narrow. "
        "Often detection varies among sites or visits in a way that the formula lacks."
    ) + " Or the records do not have the distribution of the observation model." * by_record


def verdict(test: inference.GoodnessOfFit) -> FitTest:
    c_hat = f", c-hat {test.c_hat:.2f}" if test.c_hat_reliable else ""
    fits, by_record = test.p_value > 0.05, test.table.index.name == "record"
    conclusion = _finding(test.p_value, len(test.samples), c_hat, by_record=by_record)
    if fits and not (test.c_hat_reliable or by_record):
        conclusion = "These histories leave the test little or nothing to judge by."
    text = (
        f"Fit test ({'frequencies of the records' if by_record else 'MacKenzie-Bailey'}, "
        f"{len(test.samples)} simulated surveys): chi-square {test.statistic:.6g}, "
        f"p = {test.p_value:.2g}{c_hat}. {conclusion}"
    )
    record: dict[str, Any] = {
        "test": "record-frequencies" if by_record else "mackenzie-bailey",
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


def posterior_verdict(check: inference.PosteriorCheck, *, by_record: bool) -> FitTest:
    p_value, n = check.p_value, len(check.observed)
    conclusion = _finding(p_value, n, by_record=by_record)
    counted = (
        "how often each record occurs"
        if by_record
        else "how many sites had 0, 1, 2, ... detections"
    )
    if p_value > 0.95:
        conclusion = "The data are more regular than the model expects."
    text = (
        f"Posterior predictive check of {counted} ({n} simulated surveys): "
        f"p = {p_value:.2g}. {conclusion}"
    )
    if check.by_species is not None and len(
        poor := check.by_species.index[check.by_species <= 0.05]
    ):
        text += f" Species that fit poorly: {listing(poor)}."
    record = {"test": "posterior-predictive", "p_value": p_value, "n_resamples": n}
    return FitTest(text, record, check, conclusion, p_value <= 0.05)
