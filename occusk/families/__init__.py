"""Models of how the data arose, for an estimator's `family=`."""

from occusk.families._community import Community
from occusk.families._cooccurrence import Cooccurrence
from occusk.families._dynamic import Dynamic
from occusk.families._false_positive import FalsePositive
from occusk.families._multi_scale import MultiScale
from occusk.families._multi_season import MultiSeason
from occusk.families._multi_state import MultiState
from occusk.families._royle_nichols import RoyleNichols
from occusk.families._single import SingleSeason

__all__ = [
    "Community",
    "Cooccurrence",
    "Dynamic",
    "FalsePositive",
    "MultiScale",
    "MultiSeason",
    "MultiState",
    "RoyleNichols",
    "SingleSeason",
]
