import numpy as np
from matplotlib.figure import Figure

from occusk.planning import compare_plans, plan_survey
from occusk.plot import plot_plans


def test_each_plan_is_a_named_point_of_detections_and_variance():
    plans = {name: plan_survey(np.linspace(0.01, 0.9, 60), 12, name) for name in ("simple", "rhc")}
    for given in (plans, compare_plans(plans)):
        ax = Figure().subplots()
        assert plot_plans(given, ax=ax) is ax
        assert {line.get_label(): tuple(line.get_xydata()[0]) for line in ax.lines} == {
            name: (plan.expected_detections(), plan.variance()) for name, plan in plans.items()
        }
