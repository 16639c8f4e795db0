"""A faulty observation model, or a record that it cannot give, is refused by name."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import occusk
from occusk import OccupancyMLE
from occusk.comparison import rank_models
from occusk.datasets import make_count_survey
from occusk.exceptions import DataWarning
from occusk.families import RoyleNichols, SingleSeason
from occusk.observations import Counts, Detections, Misclassified, check_observation
from tests.observations.models import Binomial, Loudness, Waiting

X, Y = make_count_survey(60, random_state=0)


def changed(kind, **members):
    return type("Changed", (kind,), members)()


def fit(observation, y=Y):
    return OccupancyMLE(family=SingleSeason(observation=observation)).fit(None, y)


@pytest.mark.parametrize(
    "observation",
    [Detections(), Misclassified(), Counts(), Counts("negative-binomial"), Binomial(), Loudness()],
    ids=repr,
)
def test_a_sound_model_passes(observation):
    assert check_observation(observation, states=[0, 1, 4]) is None


def test_a_model_with_an_atom_and_a_density_passes():
    assert check_observation(Waiting()) is None


FAULTS = {
    "the state is ignored": (
        changed(
            Counts,
            log_probability=lambda s, y, state, detection: stats.poisson.logpmf(y, detection),
        ),
        "state=0.*y = 0 in a share 1 ",
    ),
    "zero times log zero": (
        changed(
            Counts, log_probability=lambda s, y, state, detection: y * np.log(state * detection)
        ),
        "nan",
    ),
    "the sampler has another mean": (
        changed(
            Counts, sample=lambda s, state, rng, detection: rng.poisson(1.6 * state * detection)
        ),
        "in a share",
    ),
    "a variance for an sd": (
        changed(
            Loudness,
            sample=lambda s, state, rng, detection, spread: rng.normal(
                state * detection, 1.5 * spread
            ),
        ),
        "density of log_probability|would not recover spread",
    ),
    "the normalising constant is left out": (
        changed(
            Loudness,
            log_probability=lambda s, y, state, detection, spread: (
                -(((y - state * detection) / spread) ** 2) / 2 - np.log(spread)
            ),
        ),
        r"is 2\.\d+ times",
    ),
    "one draw for all visits": (
        changed(Counts, sample=lambda s, state, rng, detection: rng.poisson(1.0)),
        "one finite number for each state",
    ),
    "a wrong derivative": (
        changed(
            Counts, derivatives=lambda s, y, state, detection: ({"detection": y - detection}, {})
        ),
        "derivative in detection",
    ),
    "a wrong distribution function": (
        changed(
            Counts, cdf=lambda s, y, state, detection: stats.poisson.cdf(y - 1, state * detection)
        ),
        "cdf gives",
    ),
    "the arguments are swapped": (
        changed(Counts, log_probability=lambda s, state, y, detection: 0.0),
        r"\(self, y, state, detection\)",
    ),
    "a process is not an argument": (changed(Binomial, links={"p": "logit"}), r"y, state, p\)"),
    "an unknown link": (changed(Binomial, links={"detection": "sqrt"}), "link of detection"),
    "a class for an instance": (Counts, "Add brackets"),
}


@pytest.mark.parametrize("fault", FAULTS)
def test_a_fault_is_found_by_the_check_and_by_a_fit(fault):
    observation, message = FAULTS[fault]
    for call in check_observation, fit:
        with pytest.raises(ValueError, match=message):
            call(observation)


def test_a_subclass_does_not_inherit_the_derivatives_of_another_distribution():
    doubled = changed(
        Counts,
        log_probability=lambda s, y, state, detection: stats.poisson.logpmf(
            y, 2 * state * detection
        ),
        sample=lambda s, state, rng, detection: rng.poisson(2 * state * detection),
    )
    gap = fit(Counts()).params_ - fit(doubled).params_
    np.testing.assert_allclose(gap, [0, np.log(2)], atol=1e-6)


@pytest.mark.parametrize(
    ("observation", "cell", "message"),
    [
        (Counts(), 2.5, "offset"),
        (Counts(), -999, "whole numbers"),
        (Counts(), "X", "whole numbers"),
        (Binomial(), 3, "any state of 0 or 1"),
        (Loudness(), "loud", "'loud'"),
        (Loudness(), np.inf, "inf"),
    ],
)
@pytest.mark.filterwarnings("ignore::occusk.exceptions.OccuskWarning")
def test_one_validator_serves_a_fit_and_new_data(observation, cell, message):
    good = pd.DataFrame(Y.clip(max=1))
    bad = good.astype(object)
    bad.iloc[7, 1] = cell
    model = fit(observation, good)
    for call in model.fit, model.score, model.predict_presence:
        with pytest.raises(ValueError, match=f"site 7, visit 2.*{message}|{message}.*site 7"):
            call(None, bad)


def test_a_count_above_max_abundance_is_refused():
    with pytest.raises(ValueError, match="max_abundance=3"):
        OccupancyMLE(family=RoyleNichols(3, observation=Binomial())).fit(None, Y)


def test_counts_written_as_text_are_numbers():
    y = (3 * Y).astype(int)
    assert fit(Counts(), y.astype(str)).log_likelihood_ == fit(Counts(), y).log_likelihood_


@pytest.mark.parametrize(
    "name", [n for n in occusk.__all__ if not getattr(occusk, n)._traits.takes_families]
)
def test_the_methods_for_plain_detections_say_so(name):
    model = getattr(occusk, name)(family=SingleSeason(observation=Counts()))
    y = np.dstack([Y > 0] * 2) if name == "CommunityOccupancy" else Y
    with pytest.raises(ValueError, match=r"plain detections\. For Counts use OccupancyMLE"):
        model.fit(X.assign(x=range(60), y=0), y)


def test_likelihoods_of_counts_and_of_detections_are_not_compared():
    with pytest.warns(DataWarning, match=r"observation=Counts\(\)"):
        detections = fit(None)
    with pytest.raises(ValueError, match="different data"):
        rank_models([fit(Counts()), detections])
    with pytest.raises(ValueError, match="different data"):
        rank_models([fit(Counts()), fit(Counts(), 2 * Y)])


def test_a_fit_keeps_its_own_copy_of_the_model_and_of_y():
    observation, y = Counts("negative-binomial"), Y.copy()
    model = fit(observation, y)
    before, observation.distribution, y[:] = model.score(None, Y), "poisson", 0
    assert model.score(None, Y) == before
    assert "Detected at 0 " not in str(model.describe())
