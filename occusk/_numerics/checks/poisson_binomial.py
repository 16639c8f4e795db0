"""The Poisson binomial distribution: the number of detections in visits of unequal probability."""

import numpy as np

from occusk._typing import FloatArray

#: Up to this many visits every probability keeps its digits. Past it, halves are joined by the
#: Fourier transform, which takes nearly linear time and is good to about 1e-16.
_MOST_BY_RECURSION = 512


def count_probabilities(p: FloatArray) -> FloatArray:
    """Turn (n_visits, ...) of probabilities into (n_visits + 1, ...), one for each count."""
    if len(p) > _MOST_BY_RECURSION:
        from scipy.signal import fftconvolve

        halves = map(count_probabilities, np.array_split(p, 2))
        return np.asarray(np.maximum(fftconvolve(*halves, axes=0), 0.0))
    chances = np.zeros((len(p) + 1, *p.shape[1:]))
    chances[0] = 1
    for visit, chance in enumerate(p, start=1):
        gained = chances[:visit] * chance
        chances[:visit] *= 1 - chance
        chances[1 : visit + 1] += gained
    return chances
