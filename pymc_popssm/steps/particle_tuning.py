"""Choose a particle filter and its size from the spread of its estimates."""

import dataclasses
import math
from collections.abc import Sequence

import numpy as np

from pymc_popssm.kernels.blocks import LANES
from pymc_popssm.population.conditional import Point, Vector
from pymc_popssm.smc.marginal import Estimator
from pymc_popssm.smc.runner import METHODS, Settings

# A Gaussian approximation costs about as much as this many particles.
_APPROXIMATION_COST = 100


def noise(estimator: Estimator, state: Vector, rng: np.random.Generator, n_runs: int = 24) -> float:
    """The variance of the log-likelihood estimate. A run in which all particles die counts high."""
    estimates = np.array([estimator.estimate(state, rng)[0] for _ in range(n_runs)])
    alive = estimates[np.isfinite(estimates)]
    return (alive.var(ddof=1) if len(alive) > 1 else 0.0) + 8 * (1 - len(alive) / n_runs)


def resized(settings: Settings, variance: float, most: int) -> Settings:
    """The size at which the variance would be about one (Doucet et al. 2015), in whole blocks."""
    wanted = settings.n_particles * min(max(variance, 0.25), 4.0)
    return dataclasses.replace(settings, n_particles=min(LANES * math.ceil(wanted / LANES), most))


def choose_filter(
    estimator: Estimator,
    state: Vector,
    rng: np.random.Generator,
    methods: Sequence[str],
    most: int | None,
) -> float:
    """Set the method with the least work for a given variance, and, unless ``most`` is None, the
    number of particles. Returns the variance that was last measured."""
    base, trials = estimator.settings, []
    for method in methods if len(methods) > 1 else ():
        estimator.settings = dataclasses.replace(base, method=method, n_particles=2 * LANES)
        needed = max(2 * LANES * noise(estimator, state, rng), LANES)
        trials.append((needed + _APPROXIMATION_COST * (method != METHODS[0]), method))
    estimator.settings = dataclasses.replace(base, method=min(trials)[1] if trials else methods[0])
    variance = noise(estimator, state, rng) if most else 0.0
    while most and estimator.settings != (larger := resized(estimator.settings, variance, most)):
        grows, estimator.settings = variance > 2, larger
        if not grows:
            break
        variance = noise(estimator, state, rng)
    return variance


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
