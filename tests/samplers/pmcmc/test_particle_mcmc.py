"""PMMH and particle Gibbs against enumeration. Few particles make any bias large."""

import logging
import re

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import stats

import pymc_popssm as ps
from pymc_popssm.samplers.hmc.parameter_nuts import ParameterNUTS
from tests.helpers import assert_matches, enumerate_posterior, herd, logp_at, sample, years
from tests.small_populations import (
    PRIOR,
    K,
    check,
    likelihoods,
    one_stage,
    one_stage_oracle,
    poisson_weights,
    survive_and_recruit,
    with_potential,
)

DATA = [9, np.nan, 4]
slow = pytest.mark.slow


def chain(model, make_steps, n_draws=14_000, repeats=4):
    """Drive steps in turn without `pm.sample`, whose cost for each draw would dominate."""
    with model:
        steps = make_steps()
    point, draws = model.initial_point(), []
    for seed, step in enumerate(steps):
        step.rng = np.random.default_rng(seed)
    for i in range(-400, n_draws * repeats):
        for step in steps:
            if i == 0:
                step.stop_tuning()
            point, _ = step.step(point)
        if i >= 0 and i % repeats == 0:
            draws.append(point)
    posterior = {"p": 1 / (1 + np.exp(-np.array([[d["p_logodds__"] for d in draws]])))}
    for name in ("a", "b"):
        if f"{name}_n" in model.named_vars:
            stages = model[f"{name}_n"].owner.inputs[0].owner.op.program
            posterior[f"{name}_n"] = np.array(
                [[stages(d[f"{name}_path_counts"])[0] for d in draws]], int
            )
    return posterior


@pytest.mark.parametrize(
    "options",
    [
        pytest.param({"method": "bootstrap", "delayed_acceptance": False}, marks=slow),
        {"method": "auxiliary", "kalman_screen": True},
    ],
)
@pytest.mark.long
def test_pmmh_with_a_potential_on_the_path(options):
    model, expected = with_potential(DATA)
    posterior = chain(
        model, lambda: [ps.PMMH(n_particles=12, updates_per_draw=6, **options)], repeats=1
    )
    check(posterior, expected, {"a_n": K})


@pytest.mark.parametrize(
    "options",
    [
        {"method": "bootstrap", "resampling": "systematic"},
        pytest.param({"method": "auxiliary", "resampling": "systematic"}, marks=slow),
        pytest.param({"method": "bootstrap", "resampling": "residual"}, marks=slow),
        pytest.param({"method": "guided", "resampling": "stratified"}, marks=slow),
    ],
)
@pytest.mark.long
def test_pmmh_beside_a_stock_step_on_a_shared_parameter(options):
    model, expected = with_potential(DATA)

    def steps():
        return [ps.PMMH(n_particles=4, updates_per_draw=2, **options), pm.Metropolis([model["p"]])]

    check(chain(model, steps, repeats=4), expected, {"a_n": K})


@slow
@pytest.mark.parametrize(
    ("potential", "options"),
    [
        (True, {}),
        (False, {"method": "auxiliary"}),
        (True, {"method": "auxiliary"}),
        (False, {"ancestor_sampling": False}),
    ],
)
def test_particle_gibbs(potential, options):
    model, expected = with_potential(DATA)
    if not potential:
        model, expected = (
            one_stage(DATA, pm.Poisson.dist)[0],
            one_stage_oracle(poisson_weights(DATA)),
        )

    def steps():
        return [ps.ParticleGibbs(n_particles=6, **options), ParameterNUTS([model["p"]])]

    posterior = chain(model, steps, repeats=5)
    check(posterior, expected, {"a_n": K})


@slow
@pytest.mark.parametrize("gibbs", [False, True])
def test_a_population_driven_by_another(gibbs):
    model, first = one_stage([9, 6], pm.Poisson.dist)
    with model:
        second = ps.Population(
            "b",
            {"n": 0},
            lambda n, food: {"n": pm.Binomial.dist(food, 0.7)},
            inputs={"food": first["n"][:-1]},
            time="year",
        )
        second.observe("z", lambda n: pm.Poisson.dist(n["n"]), observed=[np.nan, 2])
    weights = poisson_weights([9, 6])
    weights[0] *= stats.binom.pmf(K, K[:, None], 0.7) @ stats.poisson.pmf(2, K)

    def steps():
        if gibbs:
            return [ps.ParticleGibbs(n_particles=6), pm.Metropolis([model["p"]])]
        return [ps.PMMH(n_particles=16, updates_per_draw=8)]

    check(chain(model, steps, repeats=12 if gibbs else 1), one_stage_oracle(weights), {"a_n": K})


@pytest.mark.long
def test_particle_gibbs_pairs_with_nuts_when_a_stage_carries_over():
    with pm.Model(coords=years(3)) as model:
        p = pm.Beta("p", 3, 2)
        population = ps.Population(
            "a",
            {"n": pm.Poisson.dist(9)},
            lambda n: {"n": n["n"] - pm.Binomial.dist(n["n"], 1 - p)},
            time="year",
        )
        population.observe("y", lambda n: pm.Poisson.dist(n["n"]), observed=DATA)
        with pytest.raises(ValueError, match="follow from the year's draws alone"):
            ps.ParticleGibbs(ancestor_sampling=True)
        idata = sample(model, 3000, 300, step=ps.ParticleGibbs())
    assert "tree_depth" in idata.sample_stats

    def system(p):
        return stats.poisson.pmf(K, 9), survive_and_recruit(p, K == 0), poisson_weights(DATA)

    nodes, weights, _ = enumerate_posterior(PRIOR, system)
    assert_matches(idata.posterior["p"], nodes, weights, min_ess=300)


@pytest.mark.parametrize(
    "noise", [lambda n: pm.Gamma.dist(n, 1), lambda n: pm.Normal.dist(n, pt.sqrt(n))]
)
@pytest.mark.long
def test_particle_gibbs_is_exact_when_extinction_shrinks_a_real_draw_to_a_point(noise):
    with pm.Model(coords=years(2)) as model:
        initial = {"n": pm.Poisson.dist(1), "w": 0.5}
        ps.Population(
            "a", initial, lambda n: {"n": pm.Poisson.dist(n["n"]), "w": noise(n["n"])}, time="year"
        )
    idata = sample(model, 10_000, 10, step=ps.ParticleGibbs(model=model, n_particles=4))
    extinct = idata.posterior["a_n"][..., 0] == 0
    assert_matches(extinct, np.array([1, 0]), np.array([np.exp(-1), 1 - np.exp(-1)]), min_ess=4000)


@pytest.mark.long
def test_particle_gibbs_starts_when_populations_constrain_each_other():
    model, first = herd([20] * 30)
    with model:
        second = ps.Population(
            "b",
            {"n": 0},
            lambda n, food: {"n": pm.Binomial.dist(food, 0.9)},
            inputs={"food": first["adult"][1:]},
            time="year",
        )
        seen = [np.nan] * 29 + [21]  # more than the median path allows
        second.observe("z", lambda n: pm.Binomial.dist(n["n"], 0.8), observed=seen)
    point, _ = ps.ParticleGibbs(model=model, rng=1).step(model.initial_point())
    assert all(np.isfinite(logp_at(model, rv, point)).all() for rv in model.basic_RVs)


def test_delayed_acceptance_skips_filters_when_other_data_are_informative():
    model, _ = one_stage(DATA, pm.Poisson.dist)
    with model:
        pm.Binomial("ringed", 400, model["p"], observed=250)
    rates = [
        sample(model, step=ps.PMMH(model=model, delayed_acceptance=delayed)).sample_stats[
            "filter_rate"
        ]
        for delayed in (True, False)
    ]
    assert rates[0].mean() < 0.95
    assert (rates[1] == 1).all()


def test_dead_filters_are_rejected_and_counted():
    model, _ = one_stage([7, 9, 9], lambda n: pm.Binomial.dist(n, 0.95))
    idata = sample(model, step=ps.PMMH(model=model, n_particles=8, method="bootstrap"))
    assert idata.sample_stats["n_failed_filters"].sum() > 0
    assert (idata.posterior["a_n"] >= [7, 9, 9]).all()


@pytest.mark.parametrize("step", [ps.PMMH, ps.ParticleGibbs])
def test_a_sampler_that_cannot_start_names_the_year_and_the_datum(step):
    model, _ = one_stage([3, 900, 4], lambda n: pm.Binomial.dist(n, 0.5))
    with pytest.raises(ValueError, match=r"year 2001 .* 'y' is 900"):
        step(model=model)


def test_a_chain_that_has_stopped_moving_says_what_to_try():
    model, _ = herd([20, 45, 8, 50, 10, 60] * 4)
    step = ps.PMMH(model=model, n_particles=1, method="bootstrap", updates_per_draw=1)
    with pytest.warns(UserWarning, match="has not moved.*n_particles"):
        sample(model, 1000, 100, step=step)


@pytest.mark.long
@pytest.mark.parametrize("method", ["fork", "spawn"])
def test_a_seed_gives_the_same_draws_on_any_number_of_cores(method):
    model, _ = herd()
    steps = [ps.PMMH(model=model), ps.ParticleGibbs(model=model)]
    serial = sample(model, 20, 130, chains=2, step=steps).posterior
    parallel = sample(model, 20, 130, chains=2, step=steps, cores=2, mp_ctx=method).posterior
    np.testing.assert_array_equal(serial["herd_adult"], parallel["herd_adult"])


def small(year_effects, carried=False):
    """A real stage that is ``carried`` from year to year keeps the counts from being summed out."""

    def transition(n, rate):
        food = {"food": 0.9 * n["food"] + 0.1} if carried else {}
        born = pm.Poisson.dist(rate * n["n"] * food.get("food", 1))
        return {"n": pm.Binomial.dist(n["n"], 0.7) + born} | food

    with pm.Model(coords=years(45) | {"interval": range(44)}) as model:
        growth = pm.Normal("growth", 0, 0.1, dims="interval" if year_effects else None)
        population = ps.Population(
            "a",
            {"n": 3} | ({"food": 1.0} if carried else {}),
            transition,
            inputs={"rate": 0.3 * pt.exp(growth) * np.ones(44)},
            time="year",
        )
        sigma = pm.Uniform("sigma", 0.5, 3)
        population.observe("y", lambda n: pm.Normal.dist(n["n"], sigma), observed=[3, 1, 2] * 15)
    return model


@pytest.mark.long
@pytest.mark.parametrize(
    ("build", "choice"),
    [
        (lambda: herd((20, 18))[0], "Chose CountHMC, because in a pilot"),
        (lambda: small(True), "Chose CollapsedHMC, because the counts are small"),
        (lambda: small(False, carried=True), "Chose PMMH, because .* few parameters"),
        (lambda: small(True, carried=True), r"Chose CountHMC \+ PMMH \+ ParameterNUTS, because"),
        (
            lambda: herd(survival=lambda: pt.switch(pm.Normal("edge") < 0, 0.6, 0.7))[0],
            "Chose PMMH, because the counts jump with edge",
        ),
    ],
)
def test_plain_sampling_says_what_it_chose_and_why(build, choice, caplog):
    with caplog.at_level(logging.INFO, "pymc"):
        model = build()
        first, second = (sample(model, 10, 10, chains=2, cores=cores) for cores in (1, 2))
    lines = [record.message for record in caplog.records if record.name == "pymc.popssm"]
    assert len(lines) == 2
    assert re.match(choice, lines[0])
    assert first.posterior.equals(second.posterior)


@pytest.mark.long
def test_counts_too_small_for_gradients_get_a_warning_whose_advice_works():
    with pm.Model(coords=years(60)) as model:
        p = pm.Beta("p", 3, 2)
        population = ps.Population(
            "a",
            {"n": 1},
            lambda n: {"n": pm.Binomial.dist(n["n"], p) + pm.Poisson.dist(0.3)},
            time="year",
        )
        data = [1, 0, 0, 1, 0, 2] * 10
        population.observe("y", lambda n: pm.Binomial.dist(n["n"], 0.9), data)
    with pytest.warns(UserWarning, match="mix slowly.*'a'.*ParticleGibbs"):
        sample(model, 10, 150, step=ps.CountHMC(model=model))
    posterior = sample(model, 600, 200, step=ps.ParticleGibbs(model=model)).posterior
    weights = likelihoods(data, lambda y: stats.binom.pmf(y, K, 0.9))
    recruits = stats.poisson.pmf(K, 0.3)
    nodes, node_weights, _ = enumerate_posterior(
        PRIOR, lambda p: (1.0 * (K == 1), survive_and_recruit(p, recruits), weights)
    )
    assert_matches(posterior["p"], nodes, node_weights, min_ess=100)
