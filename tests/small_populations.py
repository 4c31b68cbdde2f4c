"""Populations of about ten animals, and their posteriors by enumeration."""

import itertools

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy import stats

import pymc_popssm as ps
from tests.helpers import assert_matches, enumerate_posterior, years

K = np.arange(45)
PRIOR = stats.beta(3, 2).pdf


def survive_and_recruit(p, recruits):
    """The transition matrix of Binomial(n, p) + recruits, a matrix of probabilities by n."""
    survivors = stats.binom.pmf(K, K[:, None], p)
    recruits = np.broadcast_to(recruits, survivors.shape)
    return np.array([np.convolve(a, b)[: len(K)] for a, b in zip(survivors, recruits, strict=True)])


def likelihoods(data, density):
    return np.array([np.ones(len(K)) if np.isnan(y) else density(y) for y in data])


def check(posterior, expected, stages, **options):
    nodes, weights, states = expected
    assert_matches(posterior["p"], nodes, weights, **options)
    for name, values in stages.items():
        assert posterior[name].dtype == np.int64
        for t, state_weights in enumerate(states):
            assert_matches(posterior[name][:, :, t], values, state_weights, **options)


def one_stage(data, observation, recruits=lambda n: pm.Poisson.dist(0.2 * n + 1)):
    with pm.Model(coords=years(len(data))) as model:
        p = pm.Beta("p", 3, 2)
        population = ps.Population(
            "a",
            {"n": pm.DiscreteUniform.dist(0, 14)},
            lambda n: {"n": pm.Binomial.dist(n["n"], p) + recruits(n["n"])},
            time="year",
        )
        population.observe("y", lambda n: observation(n["n"]), observed=data)
    return model, population


def one_stage_oracle(weights, recruits=None):
    recruits = stats.poisson.pmf(K, 0.2 * K[:, None] + 1) if recruits is None else recruits
    return enumerate_posterior(
        PRIOR, lambda p: ((K <= 14) / 15, survive_and_recruit(p, recruits), weights)
    )


def poisson_weights(data):
    return likelihoods(data, lambda y: stats.poisson.pmf(y, K))


def with_potential(data):
    """A model with a term that no filter sees, and its posterior."""
    model, population = one_stage(data, pm.Poisson.dist)
    with model:
        pm.Potential("cap", pt.switch(population["n"][-1] % 3 > 0, 0.0, -1.5))
    weights = poisson_weights(data)
    weights[-1] *= np.where(K % 3 > 0, 1, np.exp(-1.5))
    return model, one_stage_oracle(weights)


def moving_population(per_origin):
    """Three regions, and a check of a posterior."""
    data = np.array([[np.nan] * 3, [2, 4, 0], [1, np.nan, 3]])
    moves = np.array([[0.5, 0.4, 0.1], [0.0, 0.7, 0.3], [0.2, 0.0, 0.8]])
    with pm.Model(coords=years(3) | {"region": list("abc")}) as model:
        p = pm.Beta("p", 3, 2)
        cycle = [ps.Survival({"n": p}), ps.Movement("n", moves, per_origin=per_origin)]
        population = ps.Population(
            "a", {"n": np.array([5, 2, 1])}, ps.LifeCycle(["n"], cycle), time="year", dims="region"
        )
        population.observe("y", lambda n: pm.Poisson.dist(n["n"] + 0.2), observed=data)

    states = np.array([s for s in itertools.product(range(9), repeat=3) if sum(s) <= 8])
    index = {tuple(s): i for i, s in enumerate(states)}
    moved = np.zeros((len(states), len(states)))
    for i, state in enumerate(states):
        pooled = [state @ moves / max(state.sum(), 1)] * 3
        spread = {(0, 0, 0): 1.0}
        for origin in np.repeat(range(3), state):  # place the animals one at a time
            chances, previous, spread = (moves if per_origin else pooled)[origin], spread, {}
            for (placed, chance), r in itertools.product(previous.items(), range(3)):
                key = tuple(np.add(placed, np.eye(3, dtype=int)[r]))
                spread[key] = spread.get(key, 0) + chance * chances[r]
        moved[i, [index[key] for key in spread]] = list(spread.values())
    weights = np.nanprod(stats.poisson.pmf(data[:, None], states + 0.2), axis=-1)

    def system(p):
        survival = stats.binom.pmf(states, states[:, None], p).prod(axis=-1)
        return (states == [5, 2, 1]).all(axis=1) * 1.0, survival @ moved, weights

    nodes, node_weights, smoothed = enumerate_posterior(PRIOR, system, n_nodes=24)

    def check_posterior(posterior):
        assert_matches(posterior["p"], nodes, node_weights)
        for t, r in itertools.product((1, 2), range(3)):
            assert_matches(posterior["a_n"][:, :, t, r], states[:, r], smoothed[t])

    return model, check_posterior


def switching_births(p, switching, births):
    """The transition of a count whose births depend on a persistent regime."""

    def transition(n):
        regime = pm.Categorical.dist(pt.as_tensor(switching)[n["regime"]])
        young = pm.Poisson.dist(pt.as_tensor(births)[regime])
        return {"n": pm.Binomial.dist(n["n"], p) + young, "regime": regime}

    return transition


def switching_matrix(p, switching, births):
    """The same as a matrix, by regime and then by count."""
    given = [survive_and_recruit(p, stats.poisson.pmf(K, b)) for b in births]
    return np.block([[switching[r, s] * given[s] for s in (0, 1)] for r in (0, 1)])


def regime_population():
    """Two regimes of births, and a check of a posterior."""
    data, switching, births = [8, 12, 7], np.array([[0.8, 0.2], [0.4, 0.6]]), np.array([1.0, 5.0])
    with pm.Model(coords=years(3)) as model:
        transition = switching_births(pm.Beta("p", 3, 2), switching, births)
        initial = {"n": pm.Poisson.dist(9), "regime": pm.DiscreteUniform.dist(0, 1)}
        population = ps.Population("a", initial, transition, time="year")
        population.observe("y", lambda n: pm.Poisson.dist(n["n"]), observed=data)

    def system(p):
        matrix = switching_matrix(p, switching, births)
        weights = likelihoods(data, lambda y: stats.poisson.pmf(y, K))
        return np.tile(stats.poisson.pmf(K, 9) / 2, 2), matrix, np.tile(weights, 2)

    stages = {"a_n": np.tile(K, 2), "a_regime": np.repeat([0, 1], len(K))}
    expected = enumerate_posterior(PRIOR, system)
    return model, lambda posterior, **options: check(posterior, expected, stages, **options)
