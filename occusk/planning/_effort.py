"""Choose the numbers of sites and visits that best estimate a constant occupancy."""

import bisect
import math
from dataclasses import dataclass, field
from typing import Any

from occusk._arguments import check_choice, check_flag, positive_number, proportion, whole_number
from occusk._numerics.single.exact import mean_and_covariance
from occusk._runtime import warn
from occusk.exact import asymptotic_variance, is_plausible
from occusk.exceptions import IdentifiabilityWarning


@dataclass(frozen=True)
class Effort:
    """The result of `plan_effort`.

    Attributes
    ----------
    n_sites, n_visits : int
        The sites, and the visits to each.
    rmse : float
        The root mean squared error of the estimate of occupancy.
    cost : float
        The cost of the survey.
    method : {"exact", "asymptotic"}
        How `rmse` was found.
    table : DataFrame
        These values for each number of visits, and whether that survey is in the plausible region.
    """

    n_sites: int
    n_visits: int
    rmse: float
    cost: float
    method: str
    table: Any = field(repr=False, compare=False)


def plan_effort(
    psi: float,
    p: float,
    *,
    rmse: float | None = None,
    budget: float | None = None,
    site_cost: float = 0.0,
    visit_cost: float = 1.0,
    max_visits: int = 20,
    method: str = "auto",
    removal: bool = False,
) -> Effort:
    """Return the cheapest sites and visits that reach a precision, or the most precise on a budget.

    Only surveys in the plausible region (`occusk.exact.plausible_bound`) are proposed while there
    is one: outside it the estimate is mostly 0 or 1, and a small error is an accident of `psi`.

    Parameters
    ----------
    psi, p : float
        The occupancy and detection probabilities that you expect.
    rmse : float, optional
        The root mean squared error wanted for occupancy; in a large survey, its standard error.
    budget : float, optional
        The most that the survey may cost. Give this or `rmse`.
    site_cost, visit_cost : float
        A survey costs `n_sites * (site_cost + n_visits * visit_cost)`.
    max_visits : int
        The most visits to a site.
    method : {"auto", "asymptotic"}
        `"auto"` takes the exact error unless the survey is large: 200 sites expected with a second
        detection, 2,000 with a first, or over 100,000 sites. Then it takes the asymptotic variance.
    removal : bool
        Whether the visits to a site stop at the first detection. `n_visits` is then the most, and
        the cost is the expected one. The error is asymptotic (MacKenzie and Royle 2005), and so is
        too small for a small survey.

    Returns
    -------
    Effort

    Examples
    --------
    >>> effort = plan_effort(psi=0.4, p=0.3, budget=300)
    >>> effort.n_sites, effort.n_visits, round(effort.rmse, 3)
    (50, 6, 0.083)
    """
    import pandas as pd

    psi, p = proportion("psi", psi, zero=False, one=False), proportion("p", p, zero=False)
    site_cost = positive_number("site_cost", site_cost, zero=True)
    visit_cost = positive_number("visit_cost", visit_cost)
    check_choice("method", method, ("auto", "asymptotic"))
    check_flag("removal", removal)
    if (rmse is None) == (budget is None):
        raise ValueError("Give either rmse, the precision wanted, or budget, but not both.")

    rows = []
    for n_visits in range(2, whole_number("max_visits", max_visits, 2) + 1):
        survey = _SurveyPrecision(psi, p, n_visits, method, removal)
        price = site_cost + survey.mean_visits * visit_cost
        if budget is None:
            n_sites = survey.fewest_sites(proportion("rmse", rmse, zero=False, one=False))
        else:
            n_sites = int(positive_number("budget", budget) / price + 1e-9)
        if n_sites:
            how = "exact" if survey.is_small(n_sites) else "asymptotic"
            error, plausible = survey.rmse(n_sites), survey.is_plausible(n_sites)
            rows.append((n_sites, n_visits, error, n_sites * price, how, plausible))
    if not rows:
        raise ValueError(
            f"A budget of {budget:g} does not pay for two visits to one site, which cost "
            f"{site_cost + 2 * visit_cost:g}."
        )
    table = pd.DataFrame(
        rows, columns=["n_sites", "n_visits", "rmse", "cost", "method", "plausible"]
    )
    if not table["plausible"].any():
        warn(
            f"No survey on a budget of {budget:g} can estimate an occupancy of {psi:g} at a "
            f"detection probability of {p:g}: too many would detect almost nothing. Raise the "
            "budget, or use a method that detects more.",
            IdentifiabilityWarning,
        )
    goals = ["cost", "rmse"] if budget is None else ["rmse", "cost"]
    best = table.sort_values(["plausible", *goals], ascending=[False, True, True]).index[0]
    n_sites, n_visits, error, cost, how, _ = rows[best]
    return Effort(n_sites, n_visits, error, cost, how, table.set_index("n_visits"))


@dataclass(frozen=True)
class _SurveyPrecision:
    """The precision of a survey as a function of its number of sites."""

    psi: float
    p: float
    n_visits: int
    method: str
    removal: bool

    @property
    def mean_visits(self) -> float:
        if not self.removal:
            return self.n_visits
        if_occupied = (1 - (1 - self.p) ** self.n_visits) / self.p
        return self.psi * if_occupied + (1 - self.psi) * self.n_visits

    def variance(self, n_sites: int) -> float:
        """Return the asymptotic variance of the estimate of occupancy."""
        psi, p, k = self.psi, self.p, self.n_visits
        if not self.removal:
            return asymptotic_variance(psi, p, n_sites, k)
        ever = 1 - (1 - p) ** k
        from_detection = ever * (1 - ever) / (ever**2 - (k * p) ** 2 * (1 - p) ** (k - 1))
        return psi * (1 - psi + from_detection) / n_sites

    def is_small(self, n_sites: int) -> bool:
        """Say whether to compute the exact error rather than the asymptotic one."""
        missed = (1 - self.p) ** self.n_visits
        once = self.n_visits * self.p * (1 - self.p) ** (self.n_visits - 1)
        occupied = n_sites * self.psi
        few = occupied * (1 - missed - once) < 200 and occupied * (1 - missed) < 2_000
        return self.method == "auto" and few and n_sites <= 100_000 and not self.removal

    def is_plausible(self, n_sites: int) -> bool:
        return is_plausible(self.psi, self.p, n_sites, self.n_visits)

    def rmse(self, n_sites: int) -> float:
        if not self.is_small(n_sites):
            return math.sqrt(self.variance(n_sites))
        mean, covariance = mean_and_covariance(self.psi, self.p, n_sites, self.n_visits)
        return math.sqrt(covariance[0, 0] + (mean[0] - self.psi) ** 2)

    def fewest_sites(self, rmse: float) -> int:
        def enough(n_sites: int) -> bool:
            return n_sites > 0 and self.is_plausible(n_sites) and self.rmse(n_sites) <= rmse

        # The asymptotic answer is near, so bracket outwards from it.
        guess = math.ceil(self.variance(1) / rmse**2)
        step = 1 + guess // 50
        if enough(guess):
            high = guess
            while enough(low := max(high - step, 0)):
                high, step = low, 2 * step
        else:
            low = guess
            while not enough(high := low + step):
                low, step = high, 2 * step
        return low + 1 + bisect.bisect_left(range(low + 1, high), True, key=enough)
