"""Site-occupancy models as scikit-learn estimators."""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from occusk._cli._write_report import write_report as write_report
    from occusk._likelihood import Likelihood as Likelihood
    from occusk._storage import load as load
    from occusk._storage import save as save
    from occusk.models._autologistic import AutologisticOccupancy as AutologisticOccupancy
    from occusk.models._bayesian import BayesianOccupancy as BayesianOccupancy
    from occusk.models._boosted import BoostedOccupancy as BoostedOccupancy
    from occusk.models._community import CommunityOccupancy as CommunityOccupancy
    from occusk.models._constant import ConstantOccupancy as ConstantOccupancy
    from occusk.models._em import EMOccupancy as EMOccupancy
    from occusk.models._gam import OccupancyGAM as OccupancyGAM
    from occusk.models._mle import OccupancyMLE as OccupancyMLE
    from occusk.models._naive import NaiveOccupancy as NaiveOccupancy
    from occusk.models._penalized import PenalizedOccupancy as PenalizedOccupancy
    from occusk.models._penalized_cv import PenalizedOccupancyCV as PenalizedOccupancyCV
    from occusk.models._spatial import SpatialOccupancy as SpatialOccupancy
    from occusk.models._two_stage import TwoStageOccupancy as TwoStageOccupancy
    from occusk.models._variational import VariationalOccupancy as VariationalOccupancy

__version__ = "0.1.0"

# Everything is imported on first use, so that the command line starts quickly.
_ESTIMATORS = {
    "OccupancyMLE": "_mle",
    "PenalizedOccupancy": "_penalized",
    "PenalizedOccupancyCV": "_penalized_cv",
    "TwoStageOccupancy": "_two_stage",
    "OccupancyGAM": "_gam",
    "ConstantOccupancy": "_constant",
    "VariationalOccupancy": "_variational",
    "BayesianOccupancy": "_bayesian",
    "SpatialOccupancy": "_spatial",
    "AutologisticOccupancy": "_autologistic",
    "CommunityOccupancy": "_community",
    "BoostedOccupancy": "_boosted",
    "EMOccupancy": "_em",
    "NaiveOccupancy": "_naive",
}
_OTHERS = {
    "Likelihood": "_likelihood",
    "save": "_storage",
    "load": "_storage",
    "write_report": "_cli._write_report",
}
_MODULES = (
    "benchmark",
    "comparison",
    "datasets",
    "exact",
    "exceptions",
    "families",
    "geo",
    "inference",
    "inspection",
    "io",
    "metrics",
    "model_selection",
    "observations",
    "planning",
    "plot",
    "preprocessing",
)

__all__ = list(_ESTIMATORS)


def __getattr__(name: str) -> Any:
    if name in _ESTIMATORS:
        return getattr(importlib.import_module(f"occusk.models.{_ESTIMATORS[name]}"), name)
    if name in _OTHERS:
        return getattr(importlib.import_module(f"occusk.{_OTHERS[name]}"), name)
    if name in _MODULES:
        return importlib.import_module(f"occusk.{name}")
    raise AttributeError(f"module 'occusk' has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted([*_ESTIMATORS, *_OTHERS, *_MODULES, "__version__"])
