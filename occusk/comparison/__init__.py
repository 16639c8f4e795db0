"""Ranking, searching and averaging models."""

from occusk.comparison._across import rank_estimators
from occusk.comparison._average import ModelAverage, average_models
from occusk.comparison._estimators import compare_estimators
from occusk.comparison._probabilities import model_probabilities
from occusk.comparison._rank import rank_models
from occusk.comparison._subsets import all_subsets

__all__ = [
    "ModelAverage",
    "all_subsets",
    "average_models",
    "compare_estimators",
    "model_probabilities",
    "rank_estimators",
    "rank_models",
]
