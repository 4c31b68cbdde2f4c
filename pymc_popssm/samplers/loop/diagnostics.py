"""Rank-normalised split R-hat and bulk effective sample size, for many entries at once.

These are the definitions of Vehtari, Gelman, Simpson, Carpenter and Bürkner (2021), as in ArviZ.
"""

import numpy as np
from numpy.typing import NDArray
from scipy import fft, special

from pymc_popssm.samplers.shared.posterior import Vector

#: Entries are taken a few at a time, with about this many draws among them, to stay in the cache.
_CHUNK = 200_000


def rhat_and_ess(draws: NDArray) -> tuple[Vector, Vector]:
    """By entry, of draws by chain, draw and entry. An entry that is constant has NaN."""
    n_chains, n_draws, n_entries = draws.shape
    half, width = n_draws // 2, max(_CHUNK // (n_chains * n_draws), 1)
    rhat, ess = np.empty((2, n_entries))
    for start in range(0, n_entries, width):
        some = slice(start, start + width)
        halves = np.concatenate([draws[:, :half, some], draws[:, -half:, some]], dtype=float)
        halves = np.ascontiguousarray(halves.transpose(2, 0, 1))
        bulk, medians = _rank_normalised(halves)
        tails, _ = _rank_normalised(abs(halves - medians[:, None, None]))
        with np.errstate(divide="ignore", invalid="ignore"):
            rhat[some], ess[some] = np.fmax(_rhat(bulk), _rhat(tails)), _ess(bulk)
    return rhat, ess


def errors_of_means(draws: NDArray) -> Vector:
    """The Monte Carlo standard errors, of draws as `rhat_and_ess` takes them."""
    half, sds = draws.shape[1] // 2, draws.std(axis=(0, 1))
    if half < 4:  # too few for a pair of lags after the first
        return np.full(len(sds), np.nan)
    halves = np.concatenate([draws[:, :half], draws[:, -half:]], dtype=float)
    with np.errstate(divide="ignore", invalid="ignore"):
        errors = sds / np.sqrt(_ess(halves.transpose(2, 0, 1)))
    return np.where(np.ptp(draws, axis=(0, 1)) > 0, errors, 0.0)


def _rank_normalised(draws: Vector) -> tuple[Vector, Vector]:
    """The normal quantiles of the draws' ranks, by entry, chain and draw; and the medians."""
    flat = draws.reshape(len(draws), -1)
    order, n = np.argsort(flat), flat.shape[1]
    order += n * np.arange(len(flat))[:, None]
    ordered = flat.ravel()[order]
    # A run of ties shares the mean of its ranks, which is a multiple of a half.
    is_first = np.ones(flat.shape, bool)
    is_first[:, 1:] = ordered[:, 1:] != ordered[:, :-1]
    firsts = np.flatnonzero(is_first)
    lengths = np.diff(firsts, append=flat.size)
    quantiles = special.ndtri((np.arange(2 * n - 1) / 2 + 5 / 8) / (n + 1 / 4))
    normals = np.empty(flat.size)
    normals[order.ravel()] = np.repeat(quantiles[2 * (firsts % n) + lengths - 1], lengths)
    return normals.reshape(draws.shape), (ordered[:, (n - 1) // 2] + ordered[:, n // 2]) / 2


def _rhat(draws: Vector) -> Vector:
    n = draws.shape[2]
    within, between = draws.var(axis=2, ddof=1).mean(axis=1), draws.mean(axis=2).var(axis=1, ddof=1)
    return np.sqrt((n - 1) / n + between / within)


def _ess(draws: Vector) -> Vector:
    _, n_chains, n = draws.shape
    means, length = draws.mean(axis=2), fft.next_fast_len(2 * n, real=True)
    spectra = fft.rfft(draws - means[..., None], length)
    covariances = fft.irfft((spectra.real**2 + spectra.imag**2).mean(axis=1), length)[:, :n] / n
    within = covariances[:, :1] * n / (n - 1)
    pooled = covariances[:, :1] + means.var(axis=1, ddof=1, keepdims=True)
    correlations = 1 - (within - covariances) / pooled
    correlations[:, 0] = 1

    # Geyer's initial monotone sequence: the sums of pairs of lags, until one is not positive.
    even, odd = correlations[:, 0 : n - 2 : 2], correlations[:, 1 : n - 1 : 2]
    pairs = np.minimum.accumulate(even + odd, axis=1)[:, :-1]
    next_even = even[np.arange(len(even)), (pairs > 0).sum(axis=1)]
    times = 2 * np.maximum(pairs, 0).sum(axis=1) + np.maximum(next_even, 0) - 1
    return n_chains * n / np.maximum(times, 1 / np.log10(n_chains * n))
