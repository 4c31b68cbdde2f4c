"""Oracles and small models that several test files use."""

import arviz as az
import numpy as np
import pymc as pm
import pytensor

import pymc_popssm as ps
from pymc_popssm.compile.graphs import Evaluator

QUIET = {"progressbar": False, "quiet": True, "compute_convergence_checks": False}


def years(n):
    return {"year": np.arange(2000, 2000 + n)}


def sample(model, draws=200, tune=200, **options):
    options = {"chains": 1, "cores": 1, "random_seed": 1} | QUIET | options
    return pm.sample(draws, tune=tune, model=model, **options)


def run_chain(step, model, n, tune=100):
    """A step's draws of the value variables, without `pm.sample`."""
    point, points = model.initial_point(), []
    step.set_rng(np.random.default_rng(1))
    for i in range(tune + n):
        if i == tune:
            step.stop_tuning()
        points.append(point := step.step(point)[0])
    return {name: np.array([[each[name] for each in points[tune:]]]) for name in point}


def smc(model, draws=1000, **options):
    options = {"cores": 1, "random_seed": 1, "progressbar": False} | options
    return ps.sample_smc(draws, model=model, **options)


def draw(variables, n, seed=1):
    return pm.draw(variables, n, random_seed=seed, mode="FAST_COMPILE")


def logp_at(model, rv, point):
    """One variable's pointwise log-density, without PyTensor's compiler."""
    [term] = model.logp([rv], sum=False, jacobian=False)
    return Evaluator({v: np.asarray(point[v.name]) for v in model.value_vars})(term)


def pointwise(model, point, value=None):
    """The terms of the variable "y", at its data or at another value."""
    rv = model["y"]
    term = pm.logp(rv, model.rvs_to_values[rv] if value is None else value, warn_rvs=False)
    return Evaluator({v: np.asarray(point[v.name]) for v in model.free_RVs})(term)


def total_logp(model, point):
    """The log-density and its gradient, rewritten as PyMC's NUTS has them."""
    total, variables = pm.pytensorf.rewrite_pregrad(model.logp()), model.value_vars
    evaluate = Evaluator({v: point[v.name] for v in variables})
    slopes = [evaluate(pytensor.grad(total, v)) for v in model.continuous_value_vars]
    return float(evaluate(total)), np.concatenate([[], *slopes], axis=None)


def assert_gradient(model, point):
    [(name, x)] = point.items()
    steps = 1e-6 * np.eye(x.size).reshape(-1, *x.shape)
    up, down = ([total_logp(model, {name: x + s * h})[0] for h in steps] for s in (1, -1))
    np.testing.assert_allclose(
        total_logp(model, point)[1], np.subtract(up, down) / 2e-6, 1e-5, 1e-7
    )


def herd(counts=(20, 18, 23, 19, 21), survival=None):
    """One stage: survivors and Poisson recruits, counted with Poisson error."""
    with pm.Model(coords=years(len(counts))) as model:
        rate = pm.Beta("survival", 4, 2) if survival is None else survival()
        population = ps.Population(
            "herd",
            {"adult": pm.Poisson.dist(20)},
            lambda n: {"adult": pm.Binomial.dist(n["adult"], rate) + pm.Poisson.dist(6)},
            time="year",
        )
        population.observe("count", lambda n: pm.Poisson.dist(n["adult"]), observed=counts)
    return model, population


def smooth_exactly(initial, transition, likelihoods):
    """The forward-backward algorithm: the likelihood, and each year's posterior over states.

    There may be a transition matrix for each year after the first.
    """
    matrices = np.broadcast_to(transition, (len(likelihoods) - 1, len(initial), len(initial)))
    forward = [initial * likelihoods[0]]
    for matrix, likelihood in zip(matrices, likelihoods[1:], strict=True):
        forward.append(forward[-1] @ matrix * likelihood)
    backward = [np.ones_like(initial)]
    for matrix, likelihood in zip(matrices[::-1], likelihoods[:0:-1], strict=True):
        backward.insert(0, matrix @ (likelihood * backward[0]))
    total = forward[-1].sum()
    return total, np.array(forward) * np.array(backward) / (total or 1)


def enumerate_posterior(prior_density, system, n_nodes=60):
    """Integrate a parameter on (0, 1) by quadrature; ``system(p)`` feeds `smooth_exactly`.

    Returns the parameter's nodes and weights, and each year's posterior over states.
    """
    nodes, weights = np.polynomial.legendre.leggauss(n_nodes)
    nodes = (nodes + 1) / 2
    totals, states = zip(*(smooth_exactly(*system(p)) for p in nodes), strict=True)
    weights = weights * prior_density(nodes) * np.array(totals)
    weights /= weights.sum()
    return nodes, weights, np.tensordot(weights, states, axes=1)


def assert_matches(draws, values, weights, min_ess=6400):
    """The mean and variance agree within four Monte Carlo errors.

    At the default ESS, four errors of the mean are 0.05 posterior sd.
    """
    draws = np.asarray(draws, dtype=float)
    mean = weights @ values
    variance = weights @ (values - mean) ** 2
    assert float(az.ess(draws, method="mean")) > min_ess
    for series, expected in ((draws, mean), ((draws - mean) ** 2, variance)):
        error = series.std() / np.sqrt(float(az.ess(series, method="mean")))
        assert abs(series.mean() - expected) < 4 * error


def assert_agrees(draws, mean, sd, sd_tolerance=0.2):
    """Agreement with a published or independently computed mean and sd."""
    draws = np.asarray(draws)
    assert abs(draws.mean() - mean) <= 0.15 * sd + 3 * np.ravel(az.mcse(draws))[0]
    assert abs(draws.std() / sd - 1) <= sd_tolerance
    assert float(az.rhat(draws)) <= 1.01
