"""Plan the next survey: where to go, and how often."""

from occusk.planning._effort import Effort, plan_effort
from occusk.planning._plan import Plan, Sample, Total
from occusk.planning._power import Power, power
from occusk.planning._strata import cut_points
from occusk.planning._survey import compare_plans, plan_survey

__all__ = [
    "Effort",
    "Plan",
    "Power",
    "Sample",
    "Total",
    "compare_plans",
    "cut_points",
    "plan_effort",
    "plan_survey",
    "power",
]
