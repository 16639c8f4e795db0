import pytest

from occusk import exact
from occusk.exceptions import IdentifiabilityWarning
from occusk.planning import plan_effort


def test_a_budget_buys_the_survey_of_least_exact_error():
    errors = {v: exact.moments(0.4, 0.3, 200 // (3 + v), v).mse ** 0.5 for v in range(2, 21)}
    visits = min(errors, key=errors.get)
    effort = plan_effort(0.4, 0.3, budget=200, site_cost=3)
    assert (effort.n_visits, effort.n_sites) == (visits, 200 // (3 + visits))
    assert (effort.rmse, effort.method) == (pytest.approx(errors[visits]), "exact")


def test_no_cheaper_survey_reaches_the_precision():
    effort = plan_effort(0.5, 0.5, rmse=0.12, max_visits=6)
    assert exact.moments(0.5, 0.5, effort.n_sites, effort.n_visits).mse <= 0.12**2
    for visits in range(2, 7):
        for sites in range(1, int(effort.cost - 1) // visits + 1):
            assert exact.moments(0.5, 0.5, sites, visits).mse > 0.12**2


def test_large_surveys_use_the_asymptotic_variance_which_is_then_close():
    effort = plan_effort(0.4, 0.3, rmse=0.016)
    assert effort.method == "asymptotic"
    error = exact.moments(0.4, 0.3, effort.n_sites, effort.n_visits).mse ** 0.5
    assert error == pytest.approx(0.016, rel=0.005)


def test_a_hard_species_needs_more_visits_and_dear_sites_more_still():
    def visits(p, site_cost):
        return plan_effort(0.4, p, budget=1e6, site_cost=site_cost).n_visits

    assert visits(0.7, 0) < visits(0.3, 0) < visits(0.3, 20)


def test_a_hopeless_budget_warns():
    with pytest.warns(IdentifiabilityWarning, match="Raise the budget"):
        plan_effort(0.1, 0.1, budget=20)


@pytest.mark.parametrize(
    ("options", "message"),
    [({}, "either rmse"), ({"budget": 1}, "two visits to one site"), ({"rmse": 5}, "rmse must")],
)
def test_bad_requests_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        plan_effort(0.4, 0.3, **options)
