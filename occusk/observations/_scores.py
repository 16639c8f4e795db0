"""Visits that record the score of a classifier."""

from collections.abc import Mapping
from itertools import combinations_with_replacement
from numbers import Real
from typing import Any, ClassVar, NamedTuple

import numpy as np
from scipy.special import log_ndtr, ndtr, ndtri, xlog1py

from occusk._encoding.histories import Records
from occusk._encoding.structure import Diagnosis
from occusk._numerics.latent.density import LOG_ZERO, RecordTerms
from occusk._runtime import warn
from occusk._typing import FloatArray
from occusk.exceptions import DataWarning
from occusk.observations._base import Observation, ToldCovariate
from occusk.observations._detections import any_of, any_of_outcomes
from occusk.observations._score_checks import warn_of_misfit, warn_of_overlap

_SCORES = Records(
    np.isfinite,
    "Scores takes the logit of each confidence, the floor where the classifier reported nothing, "
    "and NaN for a clip not recorded.",
    is_measurement=True,
)
_LOG_ROOT_TWO_PI = 0.5 * np.log(2 * np.pi)
#: No logit is larger than this, since a confidence has at most sixteen digits.
_LARGEST_LOGIT = 40.0


class _ScoreClass(NamedTuple):
    """A score's log-density in one class, with derivatives in the mean and in the log of the sd."""

    log_density: FloatArray
    slopes: tuple[FloatArray, ...] = ()
    #: Minus the second derivatives: in the mean, across, and in the log of the sd.
    curvatures: tuple[FloatArray, ...] = ()

    @classmethod
    def of(cls, y: Any, censored: Any, mean: Any, log_sd: Any, derivatives: bool) -> "_ScoreClass":
        precision = np.exp(-np.clip(log_sd, -50.0, 50.0))
        z = np.asarray((y - mean) * precision)
        logs = np.asarray(-0.5 * z**2 - (log_sd + _LOG_ROOT_TWO_PI))
        # In z, the log-density has the slope −pull and the second derivative −bend.
        pull, bend, spread = z, 1.0, 1.0
        if np.any(censored):
            own = np.broadcast_to(censored, z.shape)
            logs[own] = log_ndtr(z[own])
            if derivatives:
                pull, bend, spread = z.copy(), np.ones(z.shape), 1.0 - own  # type: ignore[assignment]
                pull[own] = -np.exp(-0.5 * z[own] ** 2 - _LOG_ROOT_TWO_PI - logs[own])
                bend[own] = np.clip(pull[own] * (pull[own] - z[own]), 0.0, 1.0)  # type: ignore[index]
        if not derivatives:
            return cls(logs)
        across = bend * z + pull
        curvatures = bend * precision**2, across * precision, across * z
        return cls(logs, (pull * precision, pull * z - spread), curvatures)


class Scores(Observation):
    """A clip records a classifier's score, and needs no threshold (Rhinehart et al. 2022).

    `y` holds scores on the logit scale. They are normal: as *signal* if the clip holds the species,
    and as *noise* if not. Detection is the chance that a clip from an occupied site holds it. The
    further processes are `noise_mean`, `noise_sd`, `signal_mean` and `signal_sd`, with the sds
    under the log link. Unless a clip was verified to hold the species, the fit keeps the mean of
    the signal above that of the noise.

    Parameters
    ----------
    verified : str or None
        A visit covariate: 1 where a person found the species in the clip, 0 where they did not,
        and NaN elsewhere. The clips to check may be chosen by their scores.
    noise, signal : str or list
        The formulas of the two means. `noise="(1 | site)"` allows for places whose sounds resemble
        the species.
    floor : float or None
        A score at or below this is censored: it says only that the classifier reported nothing.

    Examples
    --------
    >>> from occusk import OccupancyMLE
    >>> from occusk.datasets import make_score_survey
    >>> from occusk.families import SingleSeason
    >>> X, y = make_score_survey(random_state=0)
    >>> family = SingleSeason(observation=Scores(verified="checked"))
    >>> model = OccupancyMLE("elev", "wind", family=family).fit(X, y)
    >>> print(f"{model.params_['noise_mean', 'Intercept']:.0f}")
    -3
    """

    _symbols: ClassVar[Mapping[str, str]] = {"detection": "p"}
    _order = "signal_mean", "noise_mean"
    _formulas: ClassVar[Mapping[str, str]] = {"noise_mean": "noise", "signal_mean": "signal"}

    def __init__(
        self,
        verified: str | None = None,
        noise: Any = "1",
        signal: Any = "1",
        floor: float | None = None,
    ) -> None:
        self.verified = verified
        self.noise = noise
        self.signal = signal
        self.floor = floor

    @property
    def links(self) -> Mapping[str, str]:
        if not isinstance(self.verified, str | None):
            raise ValueError("verified must be None, or the name of a visit covariate in X.")
        if self.floor is not None and not (
            isinstance(self.floor, Real) and np.isfinite(self.floor)
        ):
            raise ValueError(
                f"floor must be None or a number on the scale of y, not {self.floor!r}."
            )
        classes = {"noise_mean": "identity", "noise_sd": "log"}
        return {"detection": "logit"} | classes | {"signal_mean": "identity", "signal_sd": "log"}

    @property
    def _floor(self) -> float:
        return -np.inf if self.floor is None else float(self.floor)

    def log_probability(
        self,
        y: Any,
        state: Any,
        detection: Any,
        noise_mean: Any,
        noise_sd: Any,
        signal_mean: Any,
        signal_sd: Any,
        verified: Any = np.nan,
    ) -> Any:
        y, censored = np.maximum(y, self._floor), y <= self._floor
        noise, signal = (
            _ScoreClass.of(y, censored, mean, np.log(sd), False).log_density
            for mean, sd in ((noise_mean, noise_sd), (signal_mean, signal_sd))
        )
        with np.errstate(divide="ignore"):
            noise, signal = (
                noise + xlog1py(state, -detection),
                signal + np.log(any_of(state, detection)),
            )
        return np.logaddexp(
            np.where(verified == 1, -np.inf, noise), np.where(verified == 0, -np.inf, signal)
        )

    def sample(
        self,
        state: Any,
        rng: np.random.Generator,
        detection: Any,
        noise_mean: Any,
        noise_sd: Any,
        signal_mean: Any,
        signal_sd: Any,
        verified: Any = np.nan,
    ) -> Any:
        """Draw the scores of new clips, which nobody has verified."""
        holds = rng.random(np.shape(chance := any_of(state, detection))) < chance
        scores = rng.normal(
            np.where(holds, signal_mean, noise_mean), np.where(holds, signal_sd, noise_sd)
        )
        return np.maximum(scores, self._floor)

    def cdf(
        self,
        y: Any,
        state: Any,
        detection: Any,
        noise_mean: Any,
        noise_sd: Any,
        signal_mean: Any,
        signal_sd: Any,
        verified: Any = np.nan,
    ) -> Any:
        noise, signal = ndtr((y - noise_mean) / noise_sd), ndtr((y - signal_mean) / signal_sd)
        return np.where(y < self._floor, 0.0, noise + any_of(state, detection) * (signal - noise))

    def start(self, y: FloatArray) -> Mapping[str, Any]:
        shown, sd = y[y > self._floor], 1.0
        if len(shown) < 2 or np.ptp(shown) == 0:
            return {
                "noise_mean": max(self._floor, -2.0) - 1,
                "noise_sd": sd,
                "signal_mean": max(self._floor, 0.0) + 1,
                "signal_sd": sd,
            }
        if (hidden := 1 - len(shown) / len(y)) < 0.1:
            low, mean = np.quantile(y, [0.1, 0.4])
            sd = max(mean - low, 0.1 * y.std())
        else:
            mean = self._floor - sd * ndtri(min(hidden + 0.1 * (1 - hidden), 0.9999))
        signal = np.maximum(np.quantile(shown, [0.6, 0.85, 0.98]), mean + 0.5 * sd)
        return {
            "noise_mean": mean,
            "noise_sd": sd,
            "signal_mean": signal,
            "signal_sd": max(sd, shown.std() * 0.7),
        }

    def _exact_terms(
        self, y: Any, state: Any, links: Any, at: Any, derivatives: bool, verified: Any = np.nan
    ) -> RecordTerms:
        noise, signal = (
            _ScoreClass.of(y, y <= self._floor, at[k], at[k + 1], derivatives) for k in (1, 3)
        )
        holds, lacks = any_of_outcomes(state, links[0], at[0])
        if_noise = lacks.log_probability + np.where(verified == 1, LOG_ZERO, noise.log_density)
        if_signal = holds.log_probability + np.where(verified == 0, LOG_ZERO, signal.log_density)
        gap = if_signal - if_noise
        odds = np.exp(-np.abs(gap))
        logs = np.maximum(np.maximum(if_noise, if_signal) + np.log1p(odds), LOG_ZERO)
        if not derivatives:
            return RecordTerms(logs, [], {})
        # Average each class's derivatives by its share, and subtract the variance of the slopes.
        share = np.where(gap > 0, 1.0, odds) / (1 + odds)
        rest = 1 - share
        slopes = [
            share * holds.slope + rest * lacks.slope,
            *(rest * s for s in noise.slopes),
            *(share * s for s in signal.slopes),
        ]
        gaps = [holds.slope - lacks.slope, *(-s for s in noise.slopes), *signal.slopes]
        weighted = [-share * rest * each for each in gaps]
        curvatures = {
            (j, k): weighted[j] * gaps[k] for j, k in combinations_with_replacement(range(5), 2)
        }
        curvatures[0, 0] += share * holds.curvature + rest * lacks.curvature
        for k, weight, normal in (1, rest, noise), (3, share, signal):
            for pair, curvature in zip(
                ((k, k), (k, k + 1), (k + 1, k + 1)), normal.curvatures, strict=True
            ):
                curvatures[pair] += weight * curvature
        return RecordTerms(logs, slopes, curvatures)

    @property
    def _no_detection(self) -> float | None:
        return None if self.floor is None else self._floor

    @property
    def _covariates(self) -> Mapping[str, ToldCovariate]:
        return {} if self.verified is None else {"verified": ToldCovariate(self.verified, np.nan)}

    def _records(self, y: FloatArray | None = None) -> Records:
        return _SCORES

    def _prepared(self, y: FloatArray, *, training: bool, verified: Any = None) -> FloatArray:
        if verified is not None and (odd := ~np.isnan(verified) & ~np.isin(verified, (0, 1))).any():
            raise ValueError(
                f"{self.verified!r} holds {verified[odd][0]:g}. Use 1 or 0 for a verified clip, "
                "and NaN for the others."
            )
        if len(y) > 20 and y.min() >= 0 and y.max() <= 1 and np.ptp(y) > 0:
            raise ValueError(
                "y lies between 0 and 1, like confidences, but Scores takes their logits. Use "
                "scipy.special.logit, on the floor too, or read them with "
                "occusk.io.from_classifier."
            )
        if len(y) > 20:
            _check_scale(y, self._floor)
        if training and verified is not None:
            _check_verdicts(np.maximum(y, self._floor), verified, str(self.verified))
        return np.maximum(y, self._floor)

    def _warnings(self, *, counts_animals: bool) -> tuple[Diagnosis, ...]:
        return warn_of_overlap, warn_of_misfit


def _check_scale(y: FloatArray, floor: float) -> None:
    """Refuse scores that were censored in another way than the floor says, or are not logits."""
    values, counts = np.unique(y, return_counts=True)
    shown = values > floor
    # A code for "nothing reported", such as the floor or zero, is far commoner than any score.
    if shown.sum() > 1 and (most := counts[shown].max()) > max(
        10, 0.01 * len(y), 5 * np.sort(counts[shown])[-2]
    ):
        value = values[shown][counts[shown].argmax()]
        remedy = "If confidences were rounded to 1, use the unrounded scores, or a threshold."
        if value != values[-1]:
            remedy = "If it stands for a clip with nothing reported, give those clips the floor."
        if value == values[shown][0]:
            remedy = f"If it is the least that the classifier reports, pass floor={float(value)!r}."
        raise ValueError(
            f"y holds {most:,} scores of exactly {value:.6g}, which a normal distribution cannot "
            f"give. {remedy}"
        )
    if np.abs(values[shown]).max(initial=0.0) > _LARGEST_LOGIT:
        raise ValueError(
            f"y holds scores from {values[0]:g} to {values[-1]:g}, which are not logits. Convert "
            "percentages to logits, and make any code for a missing clip NaN."
        )
    if np.isfinite(floor) and shown.all() and (y < floor + 0.1 * np.ptp(y)).mean() > 0.1:
        warn(
            "Many scores lie just above the floor, and none at it. If the clips for which the "
            "classifier reported nothing are NaN or left out, the fit is biased. Give them the "
            "floor.",
            DataWarning,
        )
    if np.count_nonzero(values < floor) > 10 and 0 <= floor <= 1 and (y <= floor).mean() > 0.5:
        warn(
            f"floor={floor:g} is on the scale of y, and censors {(y <= floor).mean():.0%} of the "
            "scores. If it is a confidence, pass its logit.",
            DataWarning,
        )


def _check_verdicts(y: FloatArray, verified: FloatArray, name: str) -> None:
    true, false = y[verified == 1], y[verified == 0]
    if len(false) > 0.9 * len(y) - len(true) and len(false) > 50:
        warn(
            f"{name!r} says that nearly every clip was verified, and that {len(false):,} do not "
            "hold the species. A clip that nobody checked must be NaN, not 0.",
            DataWarning,
        )
    if min(len(true), len(false)) >= 3 and true.mean() < false.mean() - 0.25 * y.std():
        warn(
            f"The clips where {name!r} is 1 score lower than those where it is 0. Check that 1 "
            "means that the clip holds the species, and that its columns match those of y.",
            DataWarning,
        )
