"""Intervals and checks for fitted models."""

from occusk.inference._bootstrap import BootstrapResult, bootstrap
from occusk.inference._change import change, indicator
from occusk.inference._clips import clips_to_verify
from occusk.inference._contrast import contrast, pairwise_contrasts
from occusk.inference._correlation import residual_correlation
from occusk.inference._draws import draws
from occusk.inference._effort import cumulative_detection, visits_needed
from occusk.inference._goodness import GoodnessOfFit, goodness_of_fit
from occusk.inference._moran import MoransI, morans_i
from occusk.inference._occupied import occupied_sites
from occusk.inference._posterior_check import PosteriorCheck, posterior_check
from occusk.inference._profile import profile_interval
from occusk.inference._ratio_test import LikelihoodRatioTest, likelihood_ratio_test
from occusk.inference._residuals import residuals
from occusk.inference._sources import compare_sources
from occusk.inference._states import abundance, conditional_occupancy
from occusk.inference._trend import trend, turnover

__all__ = [
    "BootstrapResult",
    "GoodnessOfFit",
    "LikelihoodRatioTest",
    "MoransI",
    "PosteriorCheck",
    "abundance",
    "bootstrap",
    "change",
    "clips_to_verify",
    "compare_sources",
    "conditional_occupancy",
    "contrast",
    "cumulative_detection",
    "draws",
    "goodness_of_fit",
    "indicator",
    "likelihood_ratio_test",
    "morans_i",
    "occupied_sites",
    "pairwise_contrasts",
    "posterior_check",
    "profile_interval",
    "residual_correlation",
    "residuals",
    "trend",
    "turnover",
    "visits_needed",
]
