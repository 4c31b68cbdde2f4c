"""CountHMC against enumeration, on populations so small that the smooth stand-in is poor."""

import itertools

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import stats

import pymc_popssm as ps
from tests.helpers import assert_matches, enumerate_posterior, sample, years
from tests.small_populations import (
    PRIOR,
    K,
    check,
    likelihoods,
    one_stage,
    one_stage_oracle,
    survive_and_recruit,
    with_potential,
)


def fit(model, draws=14_000, step=None, **options):
    step = step or ps.CountHMC(model=model, **options)
    return sample(model, draws, tune=500, step=step).posterior


@pytest.mark.parametrize(
    ("data", "observation", "density"),
    [
        ([9, 4, np.nan, 1, 0], pm.Poisson.dist, lambda y: stats.poisson.pmf(y, K)),
        pytest.param(
            [9.2, 7.6, 10.1],
            lambda n: pm.Normal.dist(n, 0.5),
            lambda y: stats.norm.pdf(y, K, 0.5),
            marks=pytest.mark.slow,
        ),
        ([7, 9, 3], lambda n: pm.Binomial.dist(n, 0.85), lambda y: stats.binom.pmf(y, K, 0.85)),
    ],
    ids=["near extinction", "precise survey", "hard lower bound"],
)
def test_one_stage(data, observation, density):
    model, _ = one_stage(data, observation)
    posterior = fit(model, draws=20_000)
    check(posterior, one_stage_oracle(likelihoods(data, density)), {"a_n": K})


def test_beside_a_stock_step_on_a_shared_parameter_and_with_a_potential():
    model, expected = with_potential([9, 6, 8])
    with model:
        steps = [ps.CountHMC(updates_per_draw=3), pm.Metropolis([model["p"]])]
    check(fit(model, step=steps), expected, {"a_n": K})


@pytest.mark.slow
def test_a_gamma_mixture_of_poissons_and_a_negative_binomial_give_the_same_posterior():
    data = [8, 11, 6]
    weights = likelihoods(data, lambda y: stats.poisson.pmf(y, K))
    expected = one_stage_oracle(weights, stats.nbinom.pmf(K, 1.5, 0.4))
    for recruits in (
        lambda n: pm.NegativeBinomial.dist(n=1.5, p=0.4),
        lambda n: pm.Poisson.dist(pm.Gamma.dist(1.5, 0.4 / 0.6)),
    ):
        check(fit(one_stage(data, pm.Poisson.dist, recruits)[0]), expected, {"a_n": K})


@pytest.mark.parametrize("per_origin", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_movement_between_three_regions(per_origin):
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
    posterior = fit(model, draws=40_000 if per_origin else 14_000)
    assert_matches(posterior["p"], nodes, node_weights)
    for t, r in itertools.product((1, 2), range(3)):
        assert_matches(posterior["a_n"][:, :, t, r], states[:, r], smoothed[t])


@pytest.mark.parametrize("automatic", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_regimes(automatic):
    data, switching, births = [8, 12, 7], np.array([[0.8, 0.2], [0.4, 0.6]]), np.array([1.0, 5.0])
    with pm.Model(coords=years(3)) as model:
        p = pm.Beta("p", 3, 2)

        def transition(n):
            regime = pm.Categorical.dist(pt.as_tensor(switching)[n["regime"]])
            young = pm.Poisson.dist(pt.as_tensor(births)[regime])
            return {"n": pm.Binomial.dist(n["n"], p) + young, "regime": regime}

        initial = {"n": pm.Poisson.dist(9), "regime": pm.DiscreteUniform.dist(0, 1)}
        population = ps.Population("a", initial, transition, time="year")
        population.observe("y", lambda n: pm.Poisson.dist(n["n"]), observed=data)

    def system(p):
        given = [survive_and_recruit(p, stats.poisson.pmf(K, b)) for b in births]
        matrix = np.block([[switching[r, s] * given[s] for s in (0, 1)] for r in (0, 1)])
        weights = likelihoods(data, lambda y: stats.poisson.pmf(y, K))
        return np.tile(stats.poisson.pmf(K, 9) / 2, 2), matrix, np.tile(weights, 2)

    stages = {"a_n": np.tile(K, 2), "a_regime": np.repeat([0, 1], len(K))}
    if automatic:
        posterior = sample(model, 12_000, 500, nuts={"updates_per_draw": 3}).posterior
    else:
        posterior = fit(model, updates_per_draw=8)
    check(posterior, enumerate_posterior(PRIOR, system), stages)


def test_a_real_path_matches_the_gaussian_posterior():
    data = np.array([1.0, np.nan, 2.5, 1.8, 3.1])
    with pm.Model(coords=years(5)) as model:
        drift = pm.Normal("drift")
        walk = ps.Population(
            "a",
            {"x": pm.Normal.dist()},
            lambda n: {"x": pm.Normal.dist(n["x"] + drift, 0.5)},
            time="year",
        )
        walk.observe("y", lambda n: pm.Normal.dist(n["x"], 0.3), observed=data)

    t = np.arange(5)
    prior = np.block([[1, t], [t[:, None], 1 + np.outer(t, t) + 0.25 * np.minimum.outer(t, t)]])
    seen = 1 + np.flatnonzero(~np.isnan(data))
    gain = prior[:, seen] @ np.linalg.inv(prior[np.ix_(seen, seen)] + 0.09 * np.eye(4))
    means, sds = gain @ data[seen - 1], np.sqrt(np.diag(prior - gain @ prior[seen]))
    idata = sample(model, 8000, tune=500)
    draws = [idata.posterior["drift"], *np.moveaxis(idata.posterior["a_x"].values, -1, 0)]
    for values, mean, sd in zip(draws, means, sds, strict=True):
        assert_matches(values, np.array([mean - sd, mean + sd]), np.array([0.5, 0.5]))
    np.testing.assert_allclose(idata.sample_stats["correction_rate"], 1)
