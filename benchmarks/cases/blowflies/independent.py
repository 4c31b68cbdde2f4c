"""The posterior of case.py without PyMC or this package, and with no approximation of the model.

Metropolis updates, a step at a time, of the adults N, the survivors S and the gamma hazard h.
The recruits N - S are Poisson with a gamma mean, so negative binomial.
"""

from math import lgamma

import numba
import numpy as np
import pandas as pd

from benchmarks.case import folder_with

NAMES = "P", "delta", "N0", "sigma_p", "sigma_d", "sigma_y"
#: For the log of each: the mean of its normal prior, whose sd is one, and the size of its moves.
PRIOR, MOVE = np.array([1, -2, 6.5, 0, 0, -3]), np.array([0.18, 0.09, 0.05, 0.11, 0.11, 0.25])
DAYS, LAGS = 2, 8


@numba.njit
def negative_binomial(k, mean, size):
    ways = lgamma(k + size) - lgamma(size) - lgamma(k + 1)
    return ways + k * np.log(mean / (mean + size)) - size * np.log1p(mean / size)


@numba.njit
def recruited(k, parents, p):
    mean = DAYS * p[0] * parents * np.exp(-parents / p[2])
    return negative_binomial(k, mean, DAYS / p[3] ** 2) if k >= 0 else -np.inf


@numba.njit
def hazard(h, p):
    shape, rate = DAYS / p[4] ** 2, 1 / (p[1] * p[4] ** 2)
    return shape * np.log(rate) - lgamma(shape) + (shape - 1) * np.log(h) - rate * h


@numba.njit
def survived(k, n, h, p):
    """The joint log density of the hazard and of k survivors among n."""
    if h <= 0 or k > n:
        return -np.inf
    ways = lgamma(n + 1) - lgamma(k + 1) - lgamma(n - k + 1)
    return hazard(h, p) + ways - k * h + (n - k) * np.log(-np.expm1(-h))


@numba.njit
def around(t, y, N, S, h, p):
    """Every term that N[t] enters."""
    total = negative_binomial(y[t], N[t], p[5] ** -2) + recruited(N[t] - S[t], N[t - LAGS], p)
    total += survived(S[t], N[t - 1], h[t], p)
    if t + 1 < len(y):
        total += survived(S[t + 1], N[t], h[t + 1], p)
    if t + LAGS < len(y):
        total += recruited(N[t + LAGS] - S[t + LAGS], N[t], p)
    return total


@numba.njit
def given(j, y, N, S, h, p):
    """Every term that parameter j enters, as a density of its log."""
    total = -0.5 * (np.log(p[j]) - PRIOR[j]) ** 2
    for t in range(LAGS, len(y)):
        if j == 5:
            total += negative_binomial(y[t], N[t], p[5] ** -2)
        elif j == 1 or j == 4:
            total += hazard(h[t], p)
        else:
            total += recruited(N[t] - S[t], N[t - LAGS], p)
    return total


@numba.njit
def sweep(rng, y, N, S, h, p):
    for t in range(LAGS, len(y)):
        # A hazard and its survivors from their prior, and then the hazard alone.
        new = rng.gamma(DAYS / p[4] ** 2, p[1] * p[4] ** 2)
        k, parents = rng.binomial(N[t - 1], np.exp(-new)), N[t - LAGS]
        gain = recruited(N[t] - k, parents, p) - recruited(N[t] - S[t], parents, p)
        if gain > np.log(rng.random()):
            h[t], S[t] = new, k
        new = h[t] + rng.normal() / np.sqrt(N[t - 1])
        gain = survived(S[t], N[t - 1], new, p) - survived(S[t], N[t - 1], h[t], p)
        if gain > np.log(rng.random()):
            h[t] = new
        # More or fewer adults, as recruits or as survivors, with the hazards shifted to suit.
        change = round(2 * rng.normal() * np.sqrt(y[t] + (y[t] * p[5]) ** 2))
        n, k = N[t] + change, S[t] + change * (rng.random() < 0.5)
        if n > 0 and k >= 0:
            before, old = around(t, y, N, S, h, p), (N[t], S[t], h[t], h[t + 1])
            h[t] -= np.log((k + 1) / (S[t] + 1))
            h[t + 1] += np.log(n / N[t])  # h has a spare last element
            N[t], S[t] = n, k
            if not around(t, y, N, S, h, p) - before > np.log(rng.random()):
                N[t], S[t], h[t], h[t + 1] = old
    for j in range(len(p)):
        before, value = given(j, y, N, S, h, p), p[j]
        p[j] *= np.exp(MOVE[j] * rng.normal())
        if not given(j, y, N, S, h, p) - before > np.log(rng.random()):
            p[j] = value


def main(warm_up=1000, batches=25, length=1000):
    y = np.array(pd.read_csv(folder_with("blowflies.csv") / "blowflies.csv")["y"])
    N, S = y.copy(), np.minimum(0.7 * np.roll(y, 1), y).astype(y.dtype)
    h, p = np.append(np.log(np.roll(y, 1) / S), 0), np.exp(PRIOR)
    rng, draws = np.random.default_rng(1), []
    for _ in range(warm_up + batches * length):
        sweep(rng, y, N, S, h, p)
        draws.append(p.copy())
    for name, x in zip(NAMES, np.transpose(draws[warm_up:]), strict=True):
        error = x.reshape(batches, length).mean(axis=1).std(ddof=1) / np.sqrt(batches)
        print(f'"{name}": ({x.mean():.4g}, {x.std():.3g}),  # error {error:.2g}')


if __name__ == "__main__":
    main()
