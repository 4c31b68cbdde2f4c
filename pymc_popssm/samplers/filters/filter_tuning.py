"""Choose a particle filter and its size from the spread of its estimates."""

import dataclasses
import math
from collections.abc import Sequence

import numpy as np

from pymc_popssm.kernels.blocks import FEW_LANES, LANES
from pymc_popssm.samplers.filters.marginal import LikelihoodEstimator
from pymc_popssm.samplers.filters.runner import METHODS
from pymc_popssm.samplers.shared.base import NoStart
from pymc_popssm.samplers.shared.posterior import Point, Vector
from pymc_popssm.samplers.shared.work import MILLISECOND, Budget

# In particle-years: what a proposal costs apart from its filter. In particles: what a Gaussian
# approximation costs, and each particle's share of the Kalman filters that propose regimes.
_OVERHEAD, _APPROXIMATION_COST, _REGIME_COST = 3000, 120, 5
_PARTICLE_COSTS = dict(zip(METHODS, (1.0, 1.6, 1.8), strict=True))

#: The harm of noise to a chain that keeps its estimate. Where the filter is the whole cost, this
#: puts the variance at 0.6, a little below what Doucet et al. (2015) find best for a random walk.
STICKY = 1.7
#: The harm to a chain whose estimate is renewed every few proposals, so that it cannot stick.
RENEWED = 0.35
#: The least work of one particle's draw; the work of weighing and resampling it each year; and that
#: of the Python around a run.
_DRAW_COST, _WEIGHING_COST, _RUN_COST = 5, 20, 0.15 * MILLISECOND
#: Runs for an estimate of a variance, which is then good to about 30%.
_N_RUNS = 24


def least_cost(n_draws: int, n_years: int, data_per_year: float) -> float:
    """The work of a filter over a path of this many draws, if all goes well. Its weights collapse
    exponentially with the number of data that are weighed at once (Snyder et al. 2008)."""
    n_particles = max(LANES, n_years * 1.2 ** min(data_per_year, 200))
    return _RUN_COST + n_particles * _DRAW_COST * n_draws


def approximation_cost(estimator: LikelihoodEstimator) -> float:
    """The work of one Gaussian approximation, whose matrices span the stages and the draws."""
    total = _RUN_COST
    for runner in estimator.runners:
        size = runner.blocks.n_states + max(runner.blocks.n_normals)
        slopes = (1 + size / FEW_LANES) * runner.blocks.smooth[1].cost
        total += len(runner.blocks.dynamics.years) * (slopes + 0.6 * size**3)
    return total


def cost(estimator: LikelihoodEstimator) -> float:
    """The work of one estimate, with the present settings."""
    settings, each = estimator.settings, 0.0
    for runner in estimator.runners:
        year = runner.blocks.advance[1].cost / LANES + _WEIGHING_COST
        each += len(runner.blocks.dynamics.years) * year
    weight = _PARTICLE_COSTS[settings.method] + _REGIME_COST * len(estimator.regimes)
    n_particles = weight * settings.n_particles + _APPROXIMATION_COST * (
        settings.method != METHODS[0]
    )
    return _RUN_COST + each * n_particles


def noise(
    estimator: LikelihoodEstimator,
    states: Vector,
    rng: np.random.Generator,
    typical: bool = False,
    n_runs: int = _N_RUNS,
) -> float:
    """The variance of the log-likelihood estimate at a state; or over several, its mean or else
    its ``typical`` value. A run in which all particles die counts high."""
    variances, states = [], np.atleast_2d(states)
    n_runs = max(n_runs // len(states), 4)
    for state in states:
        estimates = np.array([estimator.estimate(state, rng)[0] for _ in range(n_runs)])
        alive = estimates[np.isfinite(estimates)]
        spread = alive.var(ddof=1) if len(alive) > 1 else 0.0
        variances.append(spread + 8 * (1 - len(alive) / n_runs))
    return float(np.median(variances) if typical else np.mean(variances))


def height(estimator: LikelihoodEstimator, state: Vector, rng: np.random.Generator) -> float:
    """Roughly the log-posterior of a state's parameters."""
    cheap = estimator.cheap(state)
    return (
        cheap + max(estimator.estimate(state, rng)[0] for _ in range(5))
        if cheap > -math.inf
        else cheap
    )


def _best_size(estimator: LikelihoodEstimator, variance: float, harm: float) -> tuple[float, float]:
    """The number of particles that gives most mixing for the work, and the log of that work.

    Mixing is taken to slow as exp(harm x variance).
    """
    settings = estimator.settings
    n_years = sum(len(runner.table) for runner in estimator.runners) or 100
    each = _PARTICLE_COSTS[settings.method] + _REGIME_COST * len(estimator.regimes)
    fixed = (_OVERHEAD / n_years + _APPROXIMATION_COST * (settings.method != METHODS[0])) / each
    need = harm * settings.n_particles * variance
    best = max((need + math.sqrt(need**2 + 4 * need * fixed)) / 2, LANES)
    return best, math.log(each * (best + fixed)) + need / best


def resize(
    estimator: LikelihoodEstimator, variance: float, most: int, harm: float = STICKY
) -> float:
    """Move towards the best number of particles, and predict the variance there."""
    settings, (best, _) = estimator.settings, _best_size(estimator, variance, harm)
    best = min(max(best, settings.n_particles / 2), 4 * settings.n_particles)
    size = min(LANES * math.ceil(best / LANES), most)
    estimator.settings = dataclasses.replace(settings, n_particles=size)
    return variance * settings.n_particles / size


def choose_filter(
    estimator: LikelihoodEstimator,
    states: Vector,
    rng: np.random.Generator,
    methods: Sequence[str],
    most: int | None,
    harm: float = STICKY,
    budget: Budget | None = None,
) -> float:
    """Set the most efficient method and, unless ``most`` is None, the number of particles.

    Returns the variance to expect at that number. Once the budget is spent, that is extrapolated.
    """
    base, trials = estimator.settings, []
    budget = budget or Budget(math.inf)
    if len(methods) * _N_RUNS * cost(estimator) > budget.left:
        methods = methods[:1]  # warm-up compares them

    def noise_now() -> float:
        n_runs = int(min(budget.left / cost(estimator), _N_RUNS))
        budget.spend(n_runs * cost(estimator))
        # A chain that cannot stick loses little at the few states where the filter is poor.
        return noise(estimator, states, rng, harm == RENEWED, n_runs)

    for method in methods if len(methods) > 1 else ():
        estimator.settings = dataclasses.replace(base, method=method, n_particles=2 * LANES)
        trials.append((_best_size(estimator, noise_now(), harm)[1], method))
    method = min(trials)[1] if trials else methods[0]
    size = 2 * LANES if most and method != base.method else base.n_particles
    estimator.settings = dataclasses.replace(base, method=method, n_particles=size)
    variance = noise_now() if most else 0.0
    while most and harm * variance > 3.4 and estimator.settings.n_particles < most:
        variance = resize(estimator, variance, most, harm)
        if _N_RUNS * cost(estimator) <= budget.left:
            variance = noise_now()
    return resize(estimator, variance, most, harm) if most else variance


def find_paths(
    estimator: LikelihoodEstimator,
    candidates: Sequence[Vector],
    point: Point,
    rng: np.random.Generator,
    budget: Budget | None = None,
) -> Vector:
    """A state of positive density at the first of these parameters that allows one.

    Each gets a few runs of a small filter, and then of larger ones while the budget lasts.
    """
    settings, budget = estimator.settings, budget or Budget()
    sizes = [settings.n_particles, *(n for n in (1024, 16384) if n > settings.n_particles)]
    try:
        for n_particles in sizes:
            estimator.settings = dataclasses.replace(settings, n_particles=n_particles)
            possible = [state for state in candidates if estimator.cheap(state) > -math.inf]
            for state in (possible * 20)[: max(3, 20 * 1024 // n_particles)]:
                if n_particles > sizes[0] and cost(estimator) > budget.left:
                    break
                budget.spend(cost(estimator))
                log_likelihood, drawn = estimator.estimate(state, rng)
                if log_likelihood > -math.inf:
                    if estimator.rest(drawn) > -math.inf:
                        return drawn
                    names = ", ".join(map(repr, estimator.marginal.rest_names))
                    estimator.failure = f"Every path drawn has zero probability under {names}."
        estimator.estimate(candidates[0], rng)  # so that the error describes the first choice
    finally:
        estimator.settings = settings
    raise NoStart(estimator.explain(candidates[0], point))
