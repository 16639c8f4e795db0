"""A fitted model as tables that an ecologist can read."""

from typing import Any

import numpy as np
import pandas as pd

from occusk._typing import TableLike
from occusk.inference import occupied_sites

_COLUMNS = ["estimate", "se", "lower", "upper"]


def _number(value: float) -> str:
    if np.isnan(value):
        return "-"
    return f"{value:.3f}" if value == 0 or 0.01 <= abs(value) < 1e4 else f"{value:.3g}"


def _table(title: str, rows: dict[str, Any]) -> str:
    width = max(len(title), *(len(label) + 2 for label in rows))
    heads = ["estimate", "se", "lower 95%", "upper 95%"]
    lines = [title.ljust(width) + "".join(f"{head:>11}" for head in heads)]
    for label, values in rows.items():
        cells = "".join(f"{_number(value):>11}" for value in values)
        lines.append(f"  {label}".ljust(width) + cells)
    return "\n".join(lines)


def _probabilities(label: str, unit: str, table: pd.DataFrame) -> dict[str, Any]:
    """Return the one value of a constant probability, or else its lowest, middle and highest."""
    ordered = table.dropna(subset="estimate").sort_values("estimate")[_COLUMNS].to_numpy()
    if ordered[-1, 0] - ordered[0, 0] < 1e-12:
        return {label: ordered[0]}
    places = {"lowest": 0, "median": len(ordered) // 2, "highest": -1}
    return {f"{label}, {name} {unit}": ordered[place] for name, place in places.items()}


def describe(model: Any, X: TableLike, y: Any) -> str:
    """Return the fit in brief, its coefficients, and what they mean as probabilities."""
    histories = np.asarray(y, dtype=float)
    made = ~np.isnan(histories)
    surveyed = made.any(axis=1)
    head = f"{model.n_sites_} sites, {model.n_visits_} visits. "
    head += f"Log-likelihood {model.log_likelihood_:.5f}"
    if hasattr(model, "aic_"):
        head += f", AIC {model.aic_:.2f}"

    summary = model.summary()[_COLUMNS]
    coefficients = {f"{process} {term}": row for (process, term), row in summary.iterrows()}
    rows = _probabilities("occupancy (psi)", "site", model.predict_interval(X)[surveyed])
    rows["naive occupancy (sites with a detection)"] = [
        (histories[surveyed] > 0).any(axis=1).mean()
    ]
    by_visit = model.predict_interval(X, "detection")[made.ravel()]
    rows |= _probabilities("detection (p)", "visit", by_visit)

    count = occupied_sites(model, X[surveyed], y[surveyed])
    ending = (
        f"Detected at {count.detected:.0f} of {count.n_sites:.0f} surveyed sites. Estimated to "
        f"occupy {count.estimate:.1f} (95% interval {count.lower:.0f} to {count.upper:.0f})."
    )
    tables = [
        _table(f"Coefficients ({getattr(model, 'link', 'logit')} scale)", coefficients),
        _table("Probabilities", rows),
    ]
    return "\n\n".join([head + ".", *tables, ending])
