"""Populations of about ten animals, and their posteriors by enumeration."""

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
