"""The growling grass frog survey."""

import pandas as pd

_HISTORIES = """
0000 0000 0000 0000 0000 0000 0000 1111 0011 1111 0100 0100 1111 1111
1111 0000 0000 1111 0000 1111 1111 0000 0111 0111 0001 1111 0000
"""


def load_frogs() -> tuple[pd.DataFrame, pd.DataFrame]:
    """Return a survey of the growling grass frog, *Litoria raniformis*: 27 sites, 4 visits.

    The data were collected by Heard, Robertson and Scroggie (2006, Wildlife Research 33: 557–564)
    and are printed in table 2.2 of Karavarsamis (2014).

    Returns
    -------
    X : DataFrame
        A row for each site, and no columns: there are no covariates.
    y : DataFrame of shape (27, 4)

    Examples
    --------
    >>> X, y = load_frogs()
    >>> int(y.any(axis=1).sum()), int(y.sum().sum())
    (15, 47)
    """
    histories = [[float(visit) for visit in history] for history in _HISTORIES.split()]
    sites = pd.RangeIndex(1, len(histories) + 1, name="site")
    y = pd.DataFrame(histories, index=sites, columns=["y1", "y2", "y3", "y4"])
    return pd.DataFrame(index=sites), y
