import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from scipy import stats

from occusk.comparison import rank_estimators
from occusk.comparison._across import _holm, standings
from occusk.exceptions import DataWarning
from occusk.plot import plot_critical_difference

SCORES = pd.DataFrame(
    np.random.default_rng(0).normal([0, 1.2, 0.9, -1], 1, (14, 4)), None, [*"abcd"]
)


def long(scores, name="log_likelihood"):
    table = scores.rename_axis("dataset").reset_index()
    return table.melt("dataset", var_name="estimator", value_name=name)


def test_ranks_wins_and_tests_match_a_direct_calculation():
    found = rank_estimators(long(SCORES).sample(frac=1, random_state=0))
    ranks = SCORES.rank(axis=1, ascending=False)
    assert found["mean_rank"].to_dict() == pytest.approx(ranks.mean().to_dict())
    assert found["wins"].to_dict() == (ranks == 1).sum().to_dict()
    best = found.index[0]
    raw = {
        (i, j): stats.wilcoxon(SCORES[i], SCORES[j]).pvalue for i in "abcd" for j in "abcd" if i < j
    }
    for other in found.index[1:]:
        own = raw[min(best, other), max(best, other)]
        holm = max((6 - k) * p for k, p in enumerate(sorted(raw.values())) if p <= own)
        assert found.loc[other, "p_value"] == pytest.approx(min(holm, 1))
    lower_is_better = rank_estimators(long(-SCORES, "brier"), "brier")
    pd.testing.assert_frame_equal(
        lower_is_better.assign(median_diff=0), found.assign(median_diff=0)
    )
    assert (lower_is_better["median_diff"] == -found["median_diff"]).all()


def test_holm_steps_down():
    assert _holm(np.array([0.04, 0.01, 0.03, 0.5])) == pytest.approx([0.09, 0.04, 0.09, 0.5])


def test_the_critical_difference_is_that_of_demsar():
    """His example has four classifiers on 14 data sets: 1.25 at 5%, and 1.12 at 10%."""
    found = standings(long(SCORES), "log_likelihood", None)
    assert [round(found.critical_difference(alpha), 2) for alpha in (0.05, 0.1)] == [1.25, 1.12]
    ranks = np.sort(found.ranks.mean())
    bars = plot_critical_difference(long(SCORES)).collections[0].get_segments()
    for i, j in zip(*np.triu_indices(4, 1), strict=True):
        joined = any(bar[0, 0] <= ranks[i] and ranks[j] <= bar[1, 0] for bar in bars)
        assert joined == (ranks[j] - ranks[i] < 1.2536)
    plt.close("all")


def test_failure_and_impossible_histories_rank_last():
    scores = pd.DataFrame({"fails": [9.0] * 8, "impossible": -np.inf, "plain": 0.0})
    table = long(scores).assign(n_failed=lambda t: 1 * (t["estimator"] == "fails"))
    found = rank_estimators(table)
    assert found["mean_rank"].to_dict() == {"plain": 1, "impossible": 2, "fails": 3}
    assert (found["p_value"].iloc[1:] < 0.05).all()


def test_copies_of_a_group_add_no_evidence():
    once = long(SCORES).assign(survey=lambda table: table["dataset"])
    copies = pd.concat([once.assign(dataset=once["dataset"] + 100 * k) for k in range(3)])
    expected, found = (rank_estimators(each, groups="survey") for each in (once, copies))
    pd.testing.assert_series_equal(found["p_value"], expected["p_value"])


def test_a_data_set_without_scores_is_left_out_with_a_warning():
    with pytest.warns(DataWarning, match="on 0"):
        found = rank_estimators(long(SCORES.mask(SCORES.index.to_series() == 0, axis=0)))
    pd.testing.assert_frame_equal(found, rank_estimators(long(SCORES[1:])))


@pytest.mark.parametrize(
    ("table", "message"),
    [(long(SCORES)[1:], "every data set"), (pd.concat([long(SCORES)] * 2), "more than once")],
)
def test_an_uneven_table_is_refused(table, message):
    with pytest.raises(ValueError, match=message):
        rank_estimators(table)


def test_scores_from_different_folds_are_ranked_by_their_paired_differences():
    table = pd.DataFrame(
        {"dataset": 1, "estimator": [*"abc"], "baseline": "a", "n_failed": [0, 1, 1]}
    )
    table = table.assign(log_likelihood=[-2.0, -1.0, -3.0], log_likelihood_diff=[0.0, 0.0, 0.5])
    assert rank_estimators(table)["median_diff"].to_dict() == {"a": 0, "c": 0.5, "b": 0}
