"""Tables and remarks that describe a fit of one species in one season.

The descriptions of other kinds of fit subclass `Results`.
"""

from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd

from occusk import inference
from occusk._describe.fit_test import FitTest, finite, posterior_verdict, verdict
from occusk._encoding.histories import like_histories
from occusk._fit import DrawsFit, Estimator, Fit, PointFit, fit_of
from occusk._fit.point import Penalization
from occusk._numerics.core.links import LOGIT
from occusk._typing import BoolArray, FloatArray

COLUMNS = ["estimate", "se", "lower", "upper"]
#: A table's rows by their label, each with as many of `COLUMNS` as it has.
Rows = dict[str, Any]
#: The fit test simulates about this many visits in all, unless told otherwise.
_VISITS_TO_SIMULATE = 10_000_000
#: The most bootstrap predictions (resamples × sites) to hold in memory at once.
_MOST_REPLICATED = 20_000_000


def records(table: pd.DataFrame) -> list[dict[str, Any]]:
    """Return the rows of a summary for JSON, each with its labels."""
    return [
        labels | {name: finite(value) for name, value in row.items()}
        for labels, (_, row) in zip(
            table.index.to_frame().to_dict("records"), table[COLUMNS].iterrows(), strict=True
        )
    ]


def _predict(model: Estimator, X: pd.DataFrame, process: str) -> FloatArray:
    return fit_of(model).predict(X, process).ravel()


@dataclass(frozen=True, eq=False)
class Results:
    """A fitted model and its data, from which the reported tables and remarks are computed."""

    model: Estimator
    X: pd.DataFrame
    y: Any
    level: float = 0.95
    seed: int = 0
    #: With this many resamples, errors and intervals come from the bootstrap.
    n_bootstrap: int | None = None
    sample_weight: Any = None

    @property
    def percent(self) -> str:
        return f"{100 * self.level:g}%"

    @property
    def fit(self) -> Fit:
        return fit_of(self.model)

    @property
    def penalty(self) -> Penalization | None:
        return self.fit.penalization if isinstance(self.fit, PointFit) else None

    @cached_property
    def used(self) -> BoolArray:
        """(n_sites, n_visits): the visits in the fit."""
        return np.asarray(self.fit.encode(self.X, self.y).visits)

    @cached_property
    def summary(self) -> pd.DataFrame:
        if not len(self.fit.coefficients):
            return pd.DataFrame(columns=COLUMNS)
        return self.bootstrap(None) if self.n_bootstrap else self.model.summary(self.level)

    @property
    def diagnosed(self) -> pd.DataFrame:
        """The summary of every quantity that the chains drew."""
        return self.summary

    def bootstrap(self, statistic: Any) -> pd.DataFrame:
        """Return percentile intervals. Every call sees the same resamples."""
        options: Any = {"n_resamples": self.n_bootstrap, "random_state": self.seed}
        options |= {"sample_weight": self.sample_weight, "parametric": self.fit.encoder.has_groups}
        result = inference.bootstrap(self.model, self.X, self.y, statistic=statistic, **options)
        return result.interval(level=self.level)

    def intervals(self, X: pd.DataFrame, process: str = "occupancy") -> pd.DataFrame:
        """Return the table of `predict_interval`, from the bootstrap if that was asked for."""
        table = self.model.predict_interval(X, process, self.level)
        if not self.n_bootstrap or not len(X):
            return table
        size = max(1, _MOST_REPLICATED // self.n_bootstrap)
        runs = [X.iloc[first : first + size] for first in range(0, len(X), size)]
        parts = [self.bootstrap(partial(_predict, X=run, process=process)) for run in runs]
        return pd.concat(parts).set_axis(table.index)

    def predictions(self, X: pd.DataFrame) -> pd.DataFrame:
        """Return the columns that `--predict` writes."""
        table = self.intervals(X)
        if (process := self.processes[0]) != "occupancy":
            table = pd.concat([table, self.intervals(X, process).add_prefix(f"{process}_")], axis=1)
        return table

    @property
    def histories(self) -> Any:
        """(n_sites, n_visits): the code of each visit, or else whether it had a detection."""
        structure = self.fit.encoder.structure
        if not structure.records.is_measurement:
            return self.y
        return self.labelled(self.fit.encode(self.X, self.y).detections, self.y)

    def labelled(self, values: FloatArray, like: Any) -> Any:
        """Label (n_sites, n_visits) like histories of one species and one source."""
        if (sources := self.fit.encoder.structure.sources) is None:
            return like_histories(values, like)
        return pd.DataFrame(values, like.index, sources.as_one.columns)

    @property
    def detections(self) -> BoolArray:
        return np.asarray(self.histories, dtype=float) > 0

    @property
    def tells_detections(self) -> bool:
        """Whether the records tell a detection from a miss. A score above its floor does not."""
        chain = self.fit.encoder.structure.chain
        return chain.tells_detections and not chain.has_scores

    def headline(self) -> str:
        fit = self.fit
        text = (
            f"{fit.n_sites} sites, {fit.n_visits} visits. Log-likelihood {fit.log_likelihood:.5f}"
        )
        if fit.criteria:
            text += f", AIC {fit.criteria['aic']:.2f}"
        if self.penalty:
            text += f", {self.penalty.kind} penalty with alpha {self.penalty.alpha:.4g}"
        if "r_hat" in self.summary:
            text += f", R-hat at most {self.summary['r_hat'].max():.3f}"
            text += f", at least {self.summary['ess_bulk'].min():.0f} effective draws"
        return text + "."

    def coefficients(self) -> dict[str, Rows]:
        """Return tables of the coefficients, without smooth terms, and of variance components."""
        encoder = self.fit.encoder
        hidden = {
            (encoder.structure.name(process), encoder.term(process, name))
            for process, design in encoder.designs.items()
            for basis in design.bases
            for name in basis.names
        }
        shown = self.summary[COLUMNS].iterrows()
        hidden.update(
            set(self.summary.index) - set((self.fit.reported or encoder).terms)
            if self.fit.random
            else ()
        )
        coefficients = {" ".join(key): row.tolist() for key, row in shown if key not in hidden}
        scale = " and ".join(dict.fromkeys(link.name for link in encoder.links.values()))
        tables = {f"Coefficients ({scale} scale)": coefficients}
        if self.fit.random:
            tables[
                f"Spread between {'places' if self.fit.coordinates else 'groups'} (95% limits)"
            ] = {
                f"{process} {term} {'of' if group.endswith(')') else 'by'} {group}": [
                    row.estimate,
                    np.nan,
                    row.lower,
                    row.upper,
                ]
                for (process, group, term), row in self.fit.random.components.iterrows()
            }
        return tables if coefficients else {}

    def tables(self) -> dict[str, Rows]:
        encoder = self.fit.encoder
        rows, others = self._probabilities("occupancy") | self._naive(), Rows()
        by_source = encoder.structure.sources is not None
        for name in encoder.processes if by_source else self.processes:
            unbounded = not encoder.structure.fixed_links.get(name, LOGIT).is_probability
            (others if unbounded else rows).update(
                self._probabilities(name) if name != "occupancy" else {}
            )
        title = "Odds ratios" if encoder.structure.sets else "Expected numbers"
        if encoder.structure.chain.density:
            title = "Other processes, on their natural scale"
        shown_too = {title: others} if others else {}
        return self.coefficients() | {"Probabilities": rows} | shown_too

    @property
    def processes(self) -> tuple[str, ...]:
        """The names of the processes that the model estimated."""
        return tuple(self.fit.encoder.structure.members)[: None if self.fit.has_detection else -1]

    def _naive(self) -> Rows:
        if not self.tells_detections:
            return {}
        detected = self.detections & self.used
        share = detected[self.used.any(axis=1)].any(axis=1).mean()
        return {"naive occupancy (sites with a detection)": [share]}

    def _probabilities(self, process: str) -> Rows:
        """Return the one value of a constant probability, or its lowest, middle and highest."""
        structure = self.fit.encoder.structure
        first = (
            process
            if process in structure.processes
            else structure.members.get(process, structure.processes)[0]
        )
        symbol = "psi" if process == "occupancy" else structure.symbols[first].partition("[")[0]
        label, unit = process + f" ({symbol})" * (symbol != process), structure.level(first)
        unit = "site and season" if unit == "step" and structure.n_seasons > 1 else unit
        if unit == "site" and structure.n_seasons > 1:
            label = f"first season's {label}"
        # A last axis of species, pairs or states gives each its own rows.
        values, last = self.fit.predict(self.X, process), structure.sets.get(process)
        if last is None and values.ndim == 3:
            last = f"in {structure.factor.name} " + structure.factor.astype(str)  # type: ignore[union-attr]
        labels, rows = [label] if last is None else [f"{label} {each}" for each in last], Rows()
        values = values.reshape(len(values), -1, len(labels))
        for k, own in enumerate(labels):
            rows |= self._range_rows(process, own, unit, values[..., k], k)
        return rows

    def _range_rows(self, process: str, label: str, unit: str, values: FloatArray, k: int) -> Rows:
        """Return rows for the lowest, median and highest of `values`, or one if all are equal.

        `k` is the position of the species, pair or state that `values` belongs to.
        """
        used = self.used if unit == "visit" else self.used.any(axis=1, keepdims=True)
        used, unit = np.broadcast_to(used, values.shape), unit.replace("step", "unit")
        values = values[used]
        order = np.argsort(values, kind="stable")[: np.count_nonzero(~np.isnan(values))]
        places = {"lowest": order[0], "median": order[len(order) // 2], "highest": order[-1]}
        places = {f"{label}, {name} {unit}": place for name, place in places.items()}
        if values[order[-1]] - values[order[0]] < 1e-12:
            places = {label: order[0]}
        cells = np.argwhere(used)[list(places.values())]
        table = self.intervals(self.X.iloc[cells[:, 0]], process).to_numpy()
        table = table.reshape(len(cells), used.shape[1], -1, len(COLUMNS))
        rows = table[np.arange(len(cells)), cells[:, 1], k]
        return dict(zip(places, rows.tolist(), strict=True))

    def remarks(self) -> list[str]:
        """Return sentences on smooth terms, on absent errors, and on the sites occupied."""
        remarks, smooths = [], self.fit.smooths if isinstance(self.fit, PointFit) else None
        for (process, term), row in () if smooths is None else smooths.iterrows():
            spread = f", standard deviation {row['sd']:.3g}" if row["sd"] > 0 else ""
            remarks.append(
                f"The {process} term {term} has {row['edf']:.1f} effective degrees of freedom of "
                f"{row['max_edf']:.0f}{spread}."
            )
        if self.n_bootstrap:
            remarks.append(
                f"The tables have percentile intervals from {self.n_bootstrap} bootstrap resamples "
                "of the sites."
            )
        elif self.summary.empty or self.summary["se"].isna().any():
            remarks.append(
                "A dash marks an error that this fit lacks: use occusk.inference.bootstrap."
            )
        if n_left := np.count_nonzero(~self.used.any(axis=1)):
            others = f" That leaves out {n_left} sites without a usable visit" + (
                ", which occupied_sites counts too." if len(self.fit.coefficients) else "."
            )
        return [*remarks, self._occupied() + (others if n_left else "")]

    def _occupied(self) -> str:
        surveyed = self.used.any(axis=1)
        detected = self.detections[surveyed].any(axis=1)
        seen = f"Detected at {detected.sum()} of {surveyed.sum()} surveyed sites."
        if not self.tells_detections:
            seen = f"There are {surveyed.sum()} surveyed sites."
        if not self.fit.has_detection or not detected.any():
            return seen
        X, y = self.X[surveyed], self.y[surveyed]
        if self.summary.empty or self.model.standard_errors_.isna().any():
            return f"{seen} Estimated to occupy {self.model.predict_presence(X, y).sum():.1f}."
        options: Any = {"level": self.level, "random_state": self.seed, "sample_weight": 1}
        count = inference.occupied_sites(self.model, X, y, **options)
        return (
            f"{seen} Estimated to occupy {count.estimate:.1f} ({self.percent} interval "
            f"{count.lower:.0f} to {count.upper:.0f})."
        )

    def record(self) -> dict[str, Any]:
        """Return what `--json` prints. A number that is not finite is null."""
        fit = self.fit
        optional = {name: fit.criteria[name] for name in ("aic", "aicc", "bic") if fit.criteria}
        optional |= {"alpha": self.penalty.alpha} if self.penalty else {}
        return {
            "log_likelihood": finite(float(fit.log_likelihood)),
            "n_sites": fit.n_sites,
            "n_visits": fit.n_visits,
            "converged": bool(fit.converged),
            **{name: finite(float(value)) for name, value in optional.items()},
            "params": records(self.summary),
        } | (
            {"variance_components": records(fit.random.components.assign(se=np.nan))}
            if fit.random
            else {}
        )

    def test_fit(self, asked: int | None, usual: int) -> FitTest:
        """Run the test of fit that suits the model, or report why it cannot be run.

        `asked` is the user's number of simulations, if any, and `usual` is the model's default.
        """
        affordable = max(100, _VISITS_TO_SIMULATE // int(self.used.sum()))
        if self.fit.encoder.has_groups and not isinstance(self.fit, DrawsFit):
            usual = min(usual, 50)  # Refits with random terms are slow.
        n = min(usual, affordable) if asked is None else asked
        if not self.fit.has_detection:
            return FitTest("The fit was not tested: this model ignores detection.", {})
        if n == 0:
            return FitTest("The fit was not tested.", {})
        data = self.model, self.X, self.y
        try:
            if isinstance(self.fit, DrawsFit):
                check = inference.posterior_check(*data, n_draws=n, random_state=self.seed)
                return posterior_verdict(
                    check, by_record=self.fit.encoder.structure.chain.density is not None
                )
            return verdict(inference.goodness_of_fit(*data, n_resamples=n, random_state=self.seed))
        except ValueError as error:
            return FitTest(f"The fit could not be tested. {error}", {})
