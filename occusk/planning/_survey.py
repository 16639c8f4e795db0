"""Build a sampling plan from a map of probabilities and a design, and compare plans."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from occusk._arguments import check_choice, positive_number, proportion, whole_number
from occusk._runtime import warn
from occusk._typing import FloatArray, IntArray
from occusk.exceptions import DataWarning
from occusk.planning._allocation import Allocator, Limits
from occusk.planning._clusters import SystematicClusters, read_cells
from occusk.planning._designs import (
    Poisson,
    RaoHartleyCochran,
    SamplingDesign,
    Simple,
    WithReplacement,
)
from occusk.planning._map import OccupancyMap, as_numbers
from occusk.planning._plan import Plan, Stratum
from occusk.planning._strata import split

_UNSTRATIFIED: dict[str, type[SamplingDesign]] = {
    "simple": Simple,
    "with-replacement": WithReplacement,
    "rhc": RaoHartleyCochran,
    "poisson": Poisson,
}
DESIGNS = (*_UNSTRATIFIED, "stratified", "top-stratum", "cluster")
#: A site this unlikely is as good as never drawn in proportion to its probability.
_PRACTICALLY_ZERO = 1e-12


def plan_survey(
    probability: ArrayLike,
    n: int,
    design: str = "top-stratum",
    *,
    estimator: str = "expansion",
    strata: int | ArrayLike | None = None,
    within: str | None = None,
    allocation: str | ArrayLike | None = None,
    top_share: float | None = None,
    top_cut: float | None = None,
    cost: ArrayLike | None = None,
    max_variance: float | None = None,
    min_detections: float | None = None,
    max_cost: float | None = None,
    floor: float | None = None,
    coordinates: ArrayLike | None = None,
) -> Plan:
    """Plan which sites to visit, so as to find the species and estimate how many sites it occupies.

    The designs are those of Leecaster (1999). A poor map costs precision and detections, but does
    not bias the total. The total assumes that the species is found wherever a visited site has it.

    Parameters
    ----------
    probability : array-like of shape (n_sites,)
        Any model's probabilities of presence. Sites with NaN are left out, with a warning.
    n : int
        The sites to visit, at least 2.
    design : {"top-stratum", "stratified", "simple", "cluster",
              "rhc", "poisson", "with-replacement"}
        `"top-stratum"` takes the likeliest sites for certain and stratifies the rest. `"cluster"`
        is a systematic sample of 3 × 3 blocks of a grid, about `n` cells in all. The last three
        draw in proportion to probability; `"rhc"` is the method of Rao, Hartley and Cochran.
    estimator : {"expansion", "ratio"}
        The plain, unbiased estimator; or, for simple, cluster and Poisson sampling, the ratio
        estimator.
    strata : int or array-like, optional
        The number of strata, cut as by `cut_points`, or the cuts themselves. By default 3, or as
        many as `n` allows. A top stratum comes on top of these, and empty strata are dropped.
    within : {"simple", "rhc"}, optional
        How each stratum is sampled; by default `"simple"`.
    allocation : str or array-like, optional
        `"proportional"` to the strata's sizes; `"auxiliary"`, to their summed probabilities; the
        least variance (`"neyman"`, the default); the most `"detection"`; the least `"cost"`; the
        compromises `"variance-detection"`, `"variance-cost"` and `"variance-detection-cost"`; or
        the sample size of each stratum, from the least likely up.
    top_share, top_cut : float, optional
        The top stratum is this share of `n` (by default 0.5), or the sites of at least this
        probability.
    cost : float or array-like, optional
        The cost of visiting a site (by default 1): one number, one for each stratum from the least
        likely up, or one for each site, which is averaged within strata.
    max_variance, min_detections, max_cost : float, optional
        Limits that the allocation must meet, in expectation under the probabilities.
    floor : float, optional
        Where sites are drawn or weighted by probability, treat lower probabilities as this one. If
        it is not given and some are 0, it is 1% of the mean probability, with a warning.
    coordinates : array-like of shape (n_sites, 2), optional
        For `"cluster"`, each cell's east and north.

    Returns
    -------
    Plan

    Examples
    --------
    >>> probability = np.linspace(0, 1, 1000) ** 6
    >>> plan = plan_survey(probability, n=100)
    >>> plan.allocation.tolist()
    [21, 16, 13, 50]
    >>> int(plan.draw(random_state=0).sites.size)
    100
    """
    check_choice("design", design, DESIGNS)
    check_choice("estimator", estimator, ("expansion", "ratio"))
    limits = {"max_variance": max_variance, "min_detections": min_detections, "max_cost": max_cost}
    if design != "top-stratum":
        _refuse_unused(design, '"top-stratum"', top_share=top_share, top_cut=top_cut)
    if design != "cluster":
        _refuse_unused(design, '"cluster"', coordinates=coordinates)
    if design in (*_UNSTRATIFIED, "cluster"):
        options = {"strata": strata, "within": within, "allocation": allocation, "cost": cost}
        _refuse_unused(design, '"stratified" or "top-stratum"', **options, **limits)
        method = design
    else:
        method = "simple" if within is None else within
        check_choice("within", method, ("simple", "rhc"))
    ratio = estimator == "ratio"
    if ratio and method not in ("simple", "poisson", "cluster"):
        raise ValueError(
            f'estimator="ratio" goes with simple, cluster or Poisson sampling; {method!r} has its '
            "own estimator. Leave estimator out."
        )

    sites = OccupancyMap.read(probability)
    n = whole_number("n", n, 2)
    if n > sites.mapped.size and design != "with-replacement":
        raise ValueError(f"n is {n:,}, but the map has only {sites.mapped.size:,} sites. Lower n.")
    size = _measure_of_size(
        sites, floor, matters=design != "cluster" and (ratio or method != "simple")
    )
    if design == "cluster":
        clusters = SystematicClusters(size[sites.mapped], ratio, read_cells(coordinates, sites), n)
        return Plan(design, sites, [Stratum(sites.mapped, clusters, clusters.expected_size, 1.0)])
    if design in _UNSTRATIFIED:
        whole = _UNSTRATIFIED[design](size[sites.mapped], ratio)
        return Plan(design, sites, [Stratum(sites.mapped, whole, n, 1.0)])

    rest, top = sites.mapped, sites.mapped[:0]
    if design == "top-stratum":
        rest, top = _take_top(sites, n, top_share, top_cut)
    if strata is None:
        strata = min(3, max((n - top.size) // 2, 1))
    members = split(sites.probability, rest, strata) if rest.size else []
    members += [top] if top.size else []
    kind = Simple if method == "simple" else RaoHartleyCochran
    designs = [kind(size[positions], ratio) for positions in members]
    costs = _cost_by_stratum(cost, sites, members)
    probabilities = [sites.probability[positions] for positions in members]
    checked = {k: positive_number(k, v, zero=True) for k, v in limits.items() if v is not None}
    sizes = Allocator(designs, probabilities, costs, n, census_last=top.size > 0).allocate(
        "neyman" if allocation is None else allocation, Limits(**checked)
    )
    return Plan(design, sites, list(map(Stratum, members, designs, sizes.tolist(), costs.tolist())))


def _refuse_unused(design: str, needed: str, **options: object) -> None:
    given = [name for name, value in options.items() if value is not None]
    if given:
        raise ValueError(
            f"design={design!r} has no use for {', '.join(given)}. Leave that out, or use "
            f"design={needed}."
        )


def _measure_of_size(sites: OccupancyMap, floor: float | None, matters: bool) -> FloatArray:
    """Return the probabilities, raised to `floor`, as the sites' measure of size.

    Without a `floor`, zeros get a default one and a warning, but only if size `matters` to the
    design.
    """
    if floor is not None:
        floor = max(proportion("floor", floor, zero=False), _PRACTICALLY_ZERO)
        return np.maximum(sites.probability, floor)
    n_zeros = np.count_nonzero(sites.probability < _PRACTICALLY_ZERO) if matters else 0
    if n_zeros == 0:
        return sites.probability
    floor = max(0.01 * float(np.nanmean(sites.probability)), _PRACTICALLY_ZERO)
    warn(
        f"{n_zeros:,} sites have a probability of 0, or next to it. A site that is never drawn or "
        f"carries no weight biases the total, so probabilities below {floor:.3g} were treated as "
        "that. Set floor to choose the value, or remove the sites that cannot be occupied.",
        DataWarning,
    )
    return np.maximum(sites.probability, floor)


def _take_top(
    sites: OccupancyMap, n: int, share: float | None, cut: float | None
) -> tuple[IntArray, IntArray]:
    """Return the positions below the top stratum, and those in it."""
    values = sites.probability[sites.mapped]
    if share is not None and cut is not None:
        raise ValueError("top_share and top_cut both define the top stratum. Give one of them.")
    if cut is not None:
        count = int(np.count_nonzero(values >= proportion("top_cut", cut)))
    elif share is not None:
        count = int(proportion("top_share", share) * n + 1e-9)
    else:
        count = min(n // 2, n - 2)
    if count + min(2, values.size - count) > n:
        remedy = "Lower top_share" if cut is None else "Raise top_cut"
        raise ValueError(
            f"The top stratum would hold {count:,} sites and n is {n:,}, but the rest of the map "
            f"needs at least two for a total and its variance. {remedy}, or raise n."
        )
    on_top = np.zeros(values.size, dtype=bool)
    if count:
        # Ties go to the first sites, so that a plan is the same on every machine.
        threshold = np.partition(values, -count)[-count]
        on_top = values > threshold
        on_top[np.flatnonzero(values == threshold)[: count - np.count_nonzero(on_top)]] = True
    return sites.mapped[~on_top], sites.mapped[on_top]


def _cost_by_stratum(
    cost: ArrayLike | None, sites: OccupancyMap, members: list[IntArray]
) -> FloatArray:
    if cost is None or np.ndim(cost) == 0:
        return np.full(len(members), 1.0 if cost is None else positive_number("cost", cost))
    values = as_numbers("cost", cost)
    by_site = values.size >= sites.mapped.size
    if by_site:
        values = sites.values_at("cost", cost, sites.mapped)
    elif values.size != len(members):
        raise ValueError(
            f"cost has {values.size} values. Give one for each of the {len(members)} strata, from "
            "the least likely up and counting any top stratum, or one for each site."
        )
    if not np.all((values > 0) & np.isfinite(values)):
        raise ValueError("Every cost must be a finite number above 0.")
    if by_site:
        return np.array([values[np.searchsorted(sites.mapped, m)].mean() for m in members])
    return values


def compare_plans(
    plans: Mapping[str, Plan] | Iterable[Plan], truth: ArrayLike | None = None
) -> Any:
    """Set plans side by side. `occusk.plot.plot_plans` draws the result.

    Parameters
    ----------
    plans : mapping of names to plans, or plans
        Without names, each is called by its design.
    truth : array-like of shape (n_sites,), optional
        Known presences. By default each plan is judged under its own map.

    Returns
    -------
    DataFrame
        One row a plan: `n`, `cost`, the expected `detections`, and the total's `variance` and `se`.

    Examples
    --------
    >>> probability = np.linspace(0, 1, 1000) ** 6
    >>> plans = [plan_survey(probability, 100, design) for design in ("simple", "top-stratum")]
    >>> compare_plans(plans)["detections"].round().to_dict()
    {'simple': 14.0, 'top-stratum': 54.0}
    """
    import pandas as pd

    listed: list[Any] = [plans]
    if isinstance(plans, Iterable):
        listed = list(plans.values() if isinstance(plans, Mapping) else plans)
    if not listed or not all(isinstance(plan, Plan) for plan in listed):
        raise ValueError("plans must be a list or a dict of the results of plan_survey.")
    if isinstance(plans, Mapping):
        names = list(plans)
    else:
        designs = [plan.design for plan in listed]
        names = [
            f"{name} {designs[: position + 1].count(name)}" if designs.count(name) > 1 else name
            for position, name in enumerate(designs)
        ]
    table = pd.DataFrame(
        [(p.n, p.cost, p.expected_detections(truth), p.variance(truth)) for p in listed],
        index=pd.Index(names, name="plan"),
        columns=["n", "cost", "detections", "variance"],
    )
    return table.assign(se=np.sqrt(table["variance"]))
