import matplotlib
import matplotlib.pyplot as plt
import numpy as np
import pytest

from occusk import BayesianOccupancy, OccupancyMLE
from occusk.datasets import make_survey
from occusk.plot import plot_density, plot_trace

matplotlib.use("Agg")
X, Y = make_survey(100, random_state=0)


@pytest.fixture(scope="module")
def model():
    yield BayesianOccupancy("elev", "wind", random_state=0).fit(X, Y)
    plt.close("all")


def test_a_trace_shows_each_chain_of_the_chosen_coefficient(model):
    ax = plot_trace(model, ("detection", "wind"))
    shown = np.concatenate([line.get_ydata() for line in ax.lines])
    np.testing.assert_array_equal(shown, model.draws_["detection", "wind"])
    assert len(ax.lines) == 4


def test_a_density_has_the_posteriors_mass_mean_and_interval(model):
    axes = plot_density(model, "Intercept", level=0.8)
    for ax, (_, row) in zip(axes, model.summary(0.8).iloc[[0, 2]].iterrows(), strict=True):
        grid, density = ax.lines[0].get_data()
        assert np.trapezoid(density, grid) == pytest.approx(1, abs=1e-3)
        assert np.trapezoid(grid * density, grid) == pytest.approx(row["estimate"], abs=2e-3)
        shaded = ax.collections[0].get_paths()[0].vertices[:, 0]
        assert [shaded.min(), shaded.max()] == pytest.approx([row["lower"], row["upper"]])
    assert plot_density(model, "Intercept", ax=axes)[1] is axes[1]


def test_what_cannot_be_plotted_is_named(model):
    with pytest.raises(ValueError, match="no 'elv'"):
        plot_trace(model, "elv")
    with pytest.raises(ValueError, match="1 axes for 4"):
        plot_trace(model, ax=plt.subplots()[1])
    with pytest.raises(ValueError, match="no posterior draws"):
        plot_density(OccupancyMLE("elev", "wind").fit(X, Y))
