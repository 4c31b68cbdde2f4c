"""The posterior of case.py without PyMC or this package, and with no approximation of the model.

A particle filter estimates the likelihood, and the parameters are importance sampled. The beds
empty faster than the model expects, so the filter favours particles that forecast the later counts
well. Each day divides out the favour of the day before, which keeps the estimate unbiased.
"""

import numba
import numpy as np
import pandas as pd
from scipy import special, stats

from benchmarks.case import folder_with

BOYS, STEPS = 763, 12
GET_UP = -np.expm1(-512 / 1540 / STEPS)


@numba.njit
def fit(count, mean):
    return count * np.log(mean + 1e-6) - mean  # Poisson, but for a constant


@numba.njit
def favour(well, ill, in_bed, contact, lie_down, rho, later):
    """The fit of a rough forecast without noise, flattened to allow for the noise."""
    total = 0.0
    for count in later:
        for _ in range(STEPS):
            caught = well * contact * ill / (1 + contact * ill / 2)
            in_bed += lie_down * ill - GET_UP * in_bed
            well, ill = well - caught, ill + caught - lie_down * ill
        total += fit(count, rho * in_bed)
    return 0.6 * total


@numba.njit
def log_likelihood(rng, counts, beta, mu_i, rho, particles):
    contact, lie_down = beta / BOYS / STEPS, -np.expm1(-mu_i / STEPS)
    states = np.zeros((particles, 3), np.int64)
    states[:, 0], states[:, 1] = BOYS - 1, 1
    favours, log_weights, total = np.zeros(particles), np.zeros(particles), 0.0
    for day, count in enumerate(counts):
        for i in range(particles):
            well, ill, in_bed = states[i]
            for _ in range(STEPS):
                caught = rng.binomial(well, -np.expm1(-contact * ill))
                down = rng.binomial(ill, lie_down)
                in_bed += down - rng.binomial(in_bed, GET_UP)
                well, ill = well - caught, ill + caught - down
            states[i] = well, ill, in_bed
            later = counts[day + 1 :] if day >= 3 else counts[:0]  # early forecasts are poor
            ahead = favour(float(well), float(ill), float(in_bed), contact, lie_down, rho, later)
            log_weights[i] = fit(count, rho * in_bed) + ahead - favours[i]
            favours[i] = ahead
        parents, gain = resample(rng, log_weights)
        states, favours, total = states[parents], favours[parents], total + gain
    return total


@numba.njit
def resample(rng, log_weights):
    """Systematically chosen parents, and the log of the mean weight."""
    top, n = log_weights.max(), len(log_weights)
    if top == -np.inf:
        return np.arange(n), top
    total = np.cumsum(np.exp(log_weights - top))
    points = (np.arange(n) + rng.random()) * total[-1] / n
    return np.minimum(np.searchsorted(total, points), n - 1), top + np.log(total[-1] / n)


def print_posterior(rng, log_density, centre, scale, rounds):
    """Print each mean, sd and error of the mean. The density need only be estimated without bias.

    Each round fits the next one's Student t proposal, and only the last is reported.
    """
    shape = np.diag(np.square(scale))
    for size in rounds:
        proposal = stats.multivariate_t(centre, shape, df=6, seed=rng)
        draws = proposal.rvs(size)
        weights = special.softmax([log_density(x) for x in draws] - proposal.logpdf(draws))
        ess = 1 / np.sum(weights**2)
        print(f"{size} draws are worth {ess:.0f}; the largest weight is {weights.max():.3f}")
        centre, trust = weights @ draws, ess / (ess + 10)
        shape = trust * np.cov(draws.T, aweights=weights, ddof=0) + (1 - trust) * shape
    for name, values in named(draws.T).items():
        mean = weights @ values
        sd = np.sqrt(weights @ (values - mean) ** 2)
        error = np.linalg.norm(weights * (values - mean))
        print(f'"{name}": ({mean:.4g}, {sd:.3g}),  # error {error:.2g}')


def named(x):
    return {"beta": np.exp(x[0]), "mu_i": np.exp(x[1]), "rho": special.expit(x[2])}


def main():
    counts = pd.read_csv(folder_with("bsflu.csv") / "bsflu.csv")["B"].to_numpy(float)
    rng = np.random.default_rng(1)

    def log_density(x):
        beta, mu_i, rho = named(x).values()
        prior = stats.norm.logpdf(x[:2], [1, 0], 0.7).sum()
        prior += 2 * np.log(rho) + special.log_expit(-x[2])  # Beta(2, 1) on the logit scale
        return prior + log_likelihood(rng, counts, beta, mu_i, rho, 600)

    print_posterior(rng, log_density, [1.2, 0.6, 2.5], [0.2, 0.3, 1.2], [200, 250, 2000])


if __name__ == "__main__":
    main()
