import numpy as np
import pytest
from scipy import ndimage
from scipy.special import logit
from sklearn.linear_model import LogisticRegression

from occusk.datasets import make_autologistic_survey, make_patches, make_spatial_survey


def test_the_field_has_the_stated_spread_and_range():
    X, y, truth = make_spatial_survey(
        (150, 120), field_sd=1.5, field_range=3, surveyed=0.25, return_truth=True, random_state=0
    )
    field = truth.field.reshape(150, 120)
    assert field.std() == pytest.approx(1.5)
    assert np.mean(field[3:] * field[:-3]) / 1.5**2 == pytest.approx(np.exp(-1), abs=0.05)
    np.testing.assert_allclose(logit(truth.psi), X.elev + truth.field, atol=1e-9)
    assert np.isfinite(y[:, 0]).mean() == 0.25
    assert not (y[~truth.occupied] == 1).any()


def test_autologistic_states_follow_their_conditional_probabilities():
    X, _, truth = make_autologistic_survey(
        (120, 100), n_sweeps=50, return_truth=True, random_state=0
    )
    states = truth.occupied.reshape(120, 100).astype(int)
    counts = (ndimage.convolve(states, np.ones((3, 3)), mode="constant") - states).ravel()
    found = LogisticRegression(C=1e6).fit(np.column_stack([X.elev, counts]), truth.occupied)
    np.testing.assert_allclose([*found.intercept_, *found.coef_[0]], [-2, 1, 0.5], rtol=0.1)


def test_the_covariate_marks_patches_and_empty_decoys_alike():
    X, y, truth = make_patches(noise=0, return_truth=True, random_state=0)
    np.testing.assert_array_equal(X.habitat, truth.occupied | truth.decoy)
    assert ndimage.label(truth.decoy.reshape(40, 40))[1] == 2
    sampled = np.isfinite(y[:, 0])
    np.testing.assert_array_equal(y[sampled, 0], truth.occupied[sampled])
