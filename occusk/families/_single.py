"""One season."""

from typing import Any

from occusk._encoding.seasons import one_season
from occusk._encoding.structure import Structure
from occusk._numerics.latent.pieces import NEVER, SURE, HiddenChain, events
from occusk._typing import FloatArray
from occusk.families._base import Family

_psi, _p = events(2)
_CHAIN = HiddenChain(
    states=("empty", "occupied"),
    initial=[~_psi, _psi],
    emission=[[SURE, NEVER], [~_p, _p]],
    starts=[(0.5, 0.5), (0.9, 0.2)],
)


class SingleSeason(Family):
    """A site is occupied or empty throughout the survey (MacKenzie et al. 2002).

    It is what `family=None` means. Its processes are occupancy and detection.

    Examples
    --------
    >>> from occusk import OccupancyMLE
    >>> from occusk.datasets import load_frogs
    >>> X, y = load_frogs()
    >>> print(f"{OccupancyMLE(family=SingleSeason()).fit(X, y).predict(X)[0]:.3f}")
    0.557
    """

    def _structure(self, y: Any, cells: FloatArray) -> Structure:
        symbols = {"occupancy": "psi", "detection": "p"}
        return Structure(symbols, _CHAIN, one_season(y, cells.shape[1]), has_fast_path=True)
