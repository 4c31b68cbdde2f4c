"""Choose a particle filter and its size from the spread of its estimates."""

import dataclasses
import math
from collections.abc import Sequence

import numpy as np

from pymc_popssm.kernels.blocks import LANES
from pymc_popssm.population.conditional import Point, Vector
from pymc_popssm.smc.marginal import Estimator
from pymc_popssm.smc.runner import METHODS

# In particle-years: what a proposal costs apart from its filter. In particles: what a Gaussian
# approximation costs.
_OVERHEAD, _APPROXIMATION_COST = 3000, 150


def noise(estimator: Estimator, state: Vector, rng: np.random.Generator, n_runs: int = 24) -> float:
    """The variance of the log-likelihood estimate. A run in which all particles die counts high."""
    estimates = np.array([estimator.estimate(state, rng)[0] for _ in range(n_runs)])
    alive = estimates[np.isfinite(estimates)]
    return (alive.var(ddof=1) if len(alive) > 1 else 0.0) + 8 * (1 - len(alive) / n_runs)


def height(estimator: Estimator, state: Vector, rng: np.random.Generator) -> float:
    """Roughly the log-posterior of a state's parameters."""
    cheap = estimator.cheap(state)
    return (
        cheap + max(estimator.estimate(state, rng)[0] for _ in range(5))
        if cheap > -math.inf
        else cheap
    )


def resize(estimator: Estimator, variance: float, most: int) -> float:
    """Set the number of particles that gives most mixing for the work, and predict the variance.

    Mixing is taken to slow as exp(1.7 variance). Where the filter is the whole cost, that puts the
    variance at 0.6, a little below the one that Doucet et al. (2015) find best for a random walk.
    """
    settings = estimator.settings
    n_years = sum(len(runner.table) for runner in estimator.runners) or 100
    fixed = _OVERHEAD / n_years + _APPROXIMATION_COST * (settings.method != METHODS[0])
    need = 1.7 * settings.n_particles * variance
    best = (need + math.sqrt(need**2 + 4 * need * fixed)) / 2
    best = min(max(best, settings.n_particles / 2), 4 * settings.n_particles)
    size = min(LANES * math.ceil(best / LANES), most)
    estimator.settings = dataclasses.replace(settings, n_particles=size)
    return variance * settings.n_particles / size


def choose_filter(
    estimator: Estimator,
    state: Vector,
    rng: np.random.Generator,
    methods: Sequence[str],
    most: int | None,
) -> float:
    """Set the method with the least work for a given variance, and, unless ``most`` is None, the
    number of particles. Returns the variance to expect at that number."""
    base, trials = estimator.settings, []
    for method in methods if len(methods) > 1 else ():
        estimator.settings = dataclasses.replace(base, method=method, n_particles=2 * LANES)
        needed = max(2 * LANES * noise(estimator, state, rng), LANES)
        trials.append((needed + _APPROXIMATION_COST * (method != METHODS[0]), method))
    estimator.settings = dataclasses.replace(base, method=min(trials)[1] if trials else methods[0])
    variance = noise(estimator, state, rng) if most else 0.0
    while most and variance > 2 and estimator.settings.n_particles < most:
        resize(estimator, variance, most)
        variance = noise(estimator, state, rng)
    return resize(estimator, variance, most) if most else variance


def find_paths(
    estimator: Estimator, candidates: Sequence[Vector], point: Point, rng: np.random.Generator
) -> Vector:
    """A state of positive density at the first of these parameters that allows one."""
    settings = estimator.settings
    sizes = [settings.n_particles, *(n for n in (1024, 16384) if n > settings.n_particles)]
    try:
        for n_particles in sizes:
            estimator.settings = dataclasses.replace(settings, n_particles=n_particles)
            possible = [state for state in candidates if estimator.cheap(state) > -math.inf]
            for state in (possible * 20)[: max(3, 20 * 1024 // n_particles)]:
                log_likelihood, drawn = estimator.estimate(state, rng)
                if log_likelihood > -math.inf:
                    if estimator.rest(drawn) > -math.inf:
                        return drawn
                    names = ", ".join(map(repr, estimator.marginal.rest_names))
                    estimator.failure = f"Every path drawn has zero probability under {names}."
        estimator.estimate(candidates[0], rng)  # so that the error describes the first choice
    finally:
        estimator.settings = settings
    raise ValueError(estimator.explain(candidates[0], point))
