"""Real surveys, and simulators."""

from occusk.datasets._community import make_community
from occusk.datasets._dynamic import make_dynamic_survey
from occusk.datasets._families import (
    make_abundance_survey,
    make_cooccurrence_survey,
    make_count_survey,
    make_false_positive_survey,
    make_multi_scale_survey,
    make_multi_state_survey,
)
from occusk.datasets._fetch import fetch_survey, list_surveys
from occusk.datasets._files import example_file
from occusk.datasets._frogs import load_frogs
from occusk.datasets._grouped import make_grouped_survey
from occusk.datasets._hutchinson import make_hutchinson
from occusk.datasets._multi_season import make_multi_season_survey
from occusk.datasets._points import make_point_survey
from occusk.datasets._recorders import make_score_survey, make_source_survey, make_time_survey
from occusk.datasets._spatial import make_autologistic_survey, make_patches, make_spatial_survey
from occusk.datasets._survey import make_survey

__all__ = [
    "example_file",
    "fetch_survey",
    "list_surveys",
    "load_frogs",
    "make_abundance_survey",
    "make_autologistic_survey",
    "make_community",
    "make_cooccurrence_survey",
    "make_count_survey",
    "make_dynamic_survey",
    "make_false_positive_survey",
    "make_grouped_survey",
    "make_hutchinson",
    "make_multi_scale_survey",
    "make_multi_season_survey",
    "make_multi_state_survey",
    "make_patches",
    "make_point_survey",
    "make_score_survey",
    "make_source_survey",
    "make_spatial_survey",
    "make_survey",
    "make_time_survey",
]
