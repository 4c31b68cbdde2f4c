"""Filters of counts that have no error, against the forward algorithm."""

import itertools

import numpy as np
import pymc as pm
import pytest
from scipy import special, stats

import pymc_popssm as ps
from tests.helpers import assert_matches, sample, smc, years

TOTALS, YOUNG = np.array([310, 322, 301, 330, 345]), np.arange(200)


@pytest.fixture(scope="module")
def census():
    with pm.Model(coords=years(len(TOTALS))) as model:
        p = pm.Beta("p", 30, 10)
        birds = ps.Population(
            "a",
            {"young": pm.Poisson.dist(80), "adult": pm.Poisson.dist(240)},
            lambda n: {
                "young": pm.Poisson.dist(n["adult"] / 3),
                "adult": pm.Binomial.dist(n["young"] + n["adult"], p),
            },
            time="year",
        )
        birds.observe("total", lambda n: n["young"] + n["adult"], TOTALS)
    return model


def forward(p):
    """The likelihood, and the last year's distribution of young."""
    weights = stats.poisson.pmf(YOUNG, 80) * stats.poisson.pmf(TOTALS[0] - YOUNG, 240)
    for before, after in itertools.pairwise(TOTALS):
        born = stats.poisson.pmf(YOUNG, (before - YOUNG[:, None]) / 3)
        weights = weights @ born * stats.binom.pmf(after - YOUNG, before, p)
    return weights.sum(), weights / weights.sum()


@pytest.fixture(scope="module")
def posterior():
    nodes = np.linspace(0.6, 0.9, 151)
    likelihoods, young = map(np.array, zip(*map(forward, nodes), strict=True))
    weights = likelihoods * stats.beta.pdf(nodes, 30, 10) * 0.002
    return np.log(weights.sum()), nodes, weights / weights.sum(), weights @ young / weights.sum()


@pytest.mark.long
@pytest.mark.parametrize("method", ["bootstrap", "auxiliary"])
def test_a_few_particles_give_an_unbiased_likelihood_and_paths_that_meet_the_counts(census, method):
    few, rng = ps.ParticleFilter("a", 8, method=method, model=census), np.random.default_rng(1)
    logs = np.array([few.log_likelihood({"p": 0.76}, rng) for _ in range(2000)])
    ratios = np.exp(logs) / forward(0.76)[0]
    assert ratios.std() < 0.3
    assert abs(ratios.mean() - 1) < 4 * stats.sem(ratios)
    paths = few.run({"p": 0.76}, 1, n_paths=5).paths
    assert (paths["a_young"] + paths["a_adult"] == TOTALS).all()


@pytest.mark.long
def test_the_evidence(census, posterior):
    runs = smc(census, 300, chains=3).sample_stats["log_marginal_likelihood"].values
    assert special.logsumexp(runs) - np.log(3) == pytest.approx(posterior[0], abs=0.1)


@pytest.mark.long
@pytest.mark.parametrize("kind", ["CountHMC", "PMMH", "ParticleGibbs"])
def test_each_sampler_has_the_exact_posterior(census, posterior, kind):
    _, nodes, weights, young = posterior
    with census:
        steps = [ps.CountHMC(updates_per_draw=2)]
        if kind == "PMMH":
            steps = [ps.PMMH(n_particles=4, updates_per_draw=4)]
        elif kind == "ParticleGibbs":
            steps = [ps.ParticleGibbs(n_particles=4), ps.ContinuousTMetropolis()]
        step = ps.in_turn(steps, 4) if len(steps) > 1 else steps[0]
    draws = sample(census, 12_000, 300, step=step).posterior
    assert (draws["a_young"] + draws["a_adult"] == TOTALS).all()
    assert_matches(draws["p"], nodes, weights)
    assert_matches(draws["a_young"][..., -1], YOUNG, young)
