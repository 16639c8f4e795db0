"""Rank-normalised R-hat and effective sample sizes, as defined by Vehtari et al. (2021).

Draws are (n_chains, n_draws, ...), and every result has the shape of the trailing axes.
"""

from dataclasses import dataclass

import numpy as np
from scipy import fft
from scipy.special import ndtri

from occusk._typing import FloatArray

_BLOCK = 2**18


@dataclass(frozen=True)
class Diagnostics:
    """R-hat, and the bulk and tail effective sample sizes, of each quantity.

    NaN marks a quantity that is constant or not finite, or chains of fewer than four draws.
    """

    r_hat: FloatArray
    ess_bulk: FloatArray
    ess_tail: FloatArray
    #: The Monte Carlo standard error of the mean.
    mcse: FloatArray


def diagnose(draws: FloatArray) -> Diagnostics:
    """Return the diagnostics of every quantity. One chain is judged by its two halves."""
    n_chains, n_draws, *shape = draws.shape
    series = np.moveaxis(draws.reshape(n_chains, n_draws, -1), 2, 0)
    table = np.full((4, len(series)), np.nan)
    if n_draws >= 4:
        low, high = series.min(axis=(1, 2)), series.max(axis=(1, 2))
        usable = np.flatnonzero(np.isfinite(low) & np.isfinite(high) & (high > low))
        width = max(1, _BLOCK // (n_chains * n_draws))
        with np.errstate(divide="ignore", invalid="ignore"):
            for start in range(0, len(usable), width):
                block = usable[start : start + width]
                table[:, block] = _diagnose(np.ascontiguousarray(series[block], dtype=float))
    return Diagnostics(*(row.reshape(shape) for row in table))


def _diagnose(series: FloatArray) -> list[FloatArray]:
    """Return the fields of `Diagnostics`. Here and below, `series` is (quantity, chain, draw)."""
    half = series.shape[2] // 2
    split = np.concatenate([series[..., :half], series[..., -half:]], axis=1)
    scores = _normal_scores(split)
    folded = _normal_scores(np.abs(split - np.median(split, axis=(1, 2), keepdims=True)))
    low, high = np.quantile(series, [0.05, 0.95], axis=(1, 2), keepdims=True)
    return [
        np.fmax(_r_hat(scores), _r_hat(folded)),
        _effective_size(scores),
        np.minimum(_effective_size(1.0 * (split <= low)), _effective_size(1.0 * (split <= high))),
        series.std(axis=(1, 2), ddof=1) / np.sqrt(_effective_size(split)),
    ]


def _normal_scores(series: FloatArray) -> FloatArray:
    """Replace values by the normal quantiles of their ranks; ties share their mean rank."""
    flat = series.reshape(len(series), -1)
    n = flat.shape[1]
    order = np.argsort(flat, axis=1)
    rises = np.diff(np.take_along_axis(flat, order, axis=1), axis=1) > 0
    first, last = np.zeros(flat.shape, dtype=np.intp), np.full(flat.shape, n - 1)
    first[:, 1:] = np.maximum.accumulate(rises * np.arange(1, n), axis=1)
    ends = np.where(rises, np.arange(n - 1), n - 1)
    last[:, :-1] = np.minimum.accumulate(ends[:, ::-1], axis=1)[:, ::-1]
    by_half_rank = ndtri((np.arange(2 * n - 1) / 2 + 5 / 8) / (n + 1 / 4))
    scores = np.empty_like(flat)
    np.put_along_axis(scores, order, by_half_rank[first + last], axis=1)
    return scores.reshape(series.shape)


def _r_hat(series: FloatArray) -> FloatArray:
    n = series.shape[2]
    within = series.var(axis=2, ddof=1).mean(axis=1)
    between = series.mean(axis=2).var(axis=1, ddof=1)
    return np.asarray(np.sqrt((n - 1) / n + between / within))


def _effective_size(series: FloatArray) -> FloatArray:
    """Return the effective sample size of each quantity, from its autocorrelations."""
    n_series, n_chains, n = series.shape
    means = series.mean(axis=2, keepdims=True)
    length = fft.next_fast_len(2 * n, real=True)
    spectrum = fft.rfft(series - means, length)
    power = (spectrum.real**2 + spectrum.imag**2).mean(axis=1)
    autocovariance = fft.irfft(power, length)[:, :n] / n
    variance = autocovariance[:, :1] + means.var(axis=1, ddof=1)
    correlation = 1 - (autocovariance[:, :1] * n / (n - 1) - autocovariance) / variance
    correlation[:, 0] = 1

    # Geyer's initial monotone sequence: sum the autocorrelations in pairs while the pairs are
    # positive, and force the pairs not to increase.
    n_pairs = max(0, (n - 3) // 2) + 1
    even = correlation[:, : 2 * n_pairs : 2]
    pairs = even + correlation[:, 1 : 2 * n_pairs : 2]
    counted = np.logical_and.accumulate(pairs > 0, axis=1)
    counted[:, -1] = False
    stop = np.arange(n_series), counted.sum(axis=1)
    remainder = np.where(pairs[stop] >= 0, even[stop], np.maximum(even[stop], 0))
    time = 2 * (np.minimum.accumulate(pairs, axis=1) * counted).sum(axis=1) - 1 + remainder
    total = n_chains * n
    time = np.maximum(time, 1 / np.log10(total))
    return np.asarray(np.where(variance[:, 0] > 0, total / time, total))
