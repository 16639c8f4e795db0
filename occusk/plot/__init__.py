"""Figures. Each function takes `ax=` and returns the axes that it drew on."""

from occusk.plot._calibration import plot_calibration
from occusk.plot._coefficients import plot_coefficients
from occusk.plot._community import plot_richness, plot_species
from occusk.plot._comparison import plot_comparison
from occusk.plot._cooccurrence import plot_cooccurrence
from occusk.plot._effect import plot_effect
from occusk.plot._field import plot_field
from occusk.plot._goodness import plot_goodness_of_fit, plot_posterior_check
from occusk.plot._histories import plot_histories
from occusk.plot._map import plot_map
from occusk.plot._ordination import plot_ordination
from occusk.plot._penalty import plot_penalty_path
from occusk.plot._planning import plot_plans
from occusk.plot._posterior import plot_density, plot_trace
from occusk.plot._random import plot_random_effects
from occusk.plot._ranks import plot_critical_difference
from occusk.plot._residuals import plot_residuals
from occusk.plot._scores import plot_scores
from occusk.plot._trend import plot_indicator, plot_trend

__all__ = [
    "plot_calibration",
    "plot_coefficients",
    "plot_comparison",
    "plot_cooccurrence",
    "plot_critical_difference",
    "plot_density",
    "plot_effect",
    "plot_field",
    "plot_goodness_of_fit",
    "plot_histories",
    "plot_indicator",
    "plot_map",
    "plot_ordination",
    "plot_penalty_path",
    "plot_plans",
    "plot_posterior_check",
    "plot_random_effects",
    "plot_residuals",
    "plot_richness",
    "plot_scores",
    "plot_species",
    "plot_trace",
    "plot_trend",
]
