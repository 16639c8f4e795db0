import gc
import tracemalloc

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from occusk import OccupancyMLE, PenalizedOccupancy
from occusk._encoding.encoder import Encoder
from occusk.datasets import make_dynamic_survey, make_multi_season_survey
from occusk.families import Dynamic, MultiSeason
from occusk.inference import _shares, change, draws, indicator, trend, turnover
from occusk.plot import plot_indicator

X, Y = make_multi_season_survey(500, random_state=0)
OTHER = make_multi_season_survey(500, occupancy={"time": 0.2}, detection={}, random_state=1)[1]
MODELS = {
    "falling": OccupancyMLE("elev + time", "wind", family=MultiSeason(5)).fit(X, Y),
    "rising": OccupancyMLE("time", "1", family=MultiSeason(5)).fit(X, OTHER),
}


def test_change_and_indicator_are_those_of_the_draws():
    means = [
        draws(m, X, n_draws=4000, random_state=k).mean(axis=1)
        for k, m in enumerate(MODELS.values())
    ]
    ratios = means[0][:, 3] / means[0][:, 1]
    found = change(MODELS["falling"], X, 2, 4)
    for row, values in ("ratio", ratios), ("growth", np.sqrt(ratios)):
        expected = values.mean(), values.std(), *np.quantile(values, [0.025, 0.975])
        assert_allclose(found.loc[row], expected, atol=0.15 * values.std())
    index = 100 * np.sqrt(np.prod([each / each[:, :1] for each in means], axis=0))
    table = indicator(MODELS, X)
    assert_allclose(table["estimate"], index.mean(axis=0), rtol=2e-3)
    assert_allclose(table["se"], index.std(axis=0), rtol=0.05)
    assert_allclose(plot_indicator(MODELS, X).lines[1].get_ydata(), table["estimate"])
    plt.close("all")


@pytest.mark.filterwarnings("ignore:A variance is at its boundary")
@pytest.mark.parametrize("formula", ["elev + time", "elev + rw(season)"])
def test_parts_of_a_region_add_up_to_the_whole(formula, monkeypatch):
    model, weights = OccupancyMLE(formula, "wind", family=MultiSeason(5)).fit(X, Y), np.arange(500)
    whole = trend(model, X, sample_weight=weights, season=7)
    monkeypatch.setattr(_shares, "_ROWS_AT_ONCE", 900)
    assert_allclose(trend(model, X, sample_weight=weights, season=7), whole, rtol=1e-6)


def test_parts_of_an_array_keep_the_effects_of_their_sites(monkeypatch):
    sites, y = make_multi_season_survey(150, site_sd=1.5, random_state=0)
    sites = sites[["elev"]].to_numpy()
    model = OccupancyMLE("x0 + time + (1 | site)", "1", family=MultiSeason(5)).fit(sites, y)
    whole = trend(model, sites)
    monkeypatch.setattr(_shares, "_ROWS_AT_ONCE", 250)
    assert_allclose(trend(model, sites), whole, rtol=1e-6)


def test_the_memory_of_a_trend_does_not_grow_with_the_region(monkeypatch):
    model = OccupancyMLE("elev", "1", family=Dynamic(4, "season", "season"))
    model.fit(*make_dynamic_survey(300, 4, random_state=0))
    monkeypatch.setattr(_shares, "_ROWS_AT_ONCE", 4000)
    encode, peaks = Encoder.encode_sites, []

    def without_garbage(*arguments, **options):
        # formulaic leaves reference cycles, which Python would free at a time of its own choosing.
        gc.collect()
        return encode(*arguments, **options)

    monkeypatch.setattr(Encoder, "encode_sites", without_garbage)
    for n_cells in 2000, 10_000:
        region = pd.DataFrame({"elev": np.linspace(-2, 2, n_cells)})
        tracemalloc.start()
        trend(model, region)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] < 1.3 * peaks[0]


def test_what_has_no_answer_is_refused():
    model = MODELS["falling"]
    shorter = OccupancyMLE("time", "1", family=MultiSeason(4)).fit(X, OTHER[:, :12])
    penalized = PenalizedOccupancy("elev", "1", family=MultiSeason(5)).fit(X, Y)
    for call, message in [
        (lambda: change(model, X, 4, 2), "before end"),
        (lambda: change(model, X, 2010), "start must be one of"),
        (lambda: indicator(MODELS | {"short": shorter}, X), "Fit them all to the same"),
        (lambda: turnover(model, X), "no colonisation"),
        (lambda: trend(model, X, Y, season=7), "Leave out y"),
        (lambda: draws(penalized, X), "bootstrap"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()
