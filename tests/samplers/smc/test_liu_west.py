"""The Liu-West filter against enumeration and closed forms."""

import warnings

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import special, stats

import pymc_popssm as ps
from pymc_popssm import _compat
from pymc_popssm.samplers.smc.liu_west import exact as exact_start
from pymc_popssm.samplers.smc.liu_west.pooling import _family_error
from pymc_popssm.samplers.smc.liu_west.propagation import SequentialModel
from tests.helpers import enumerate_posterior, sample, smooth_exactly, years
from tests.small_populations import (
    PRIOR,
    K,
    one_stage,
    one_stage_oracle,
    poisson_weights,
    survive_and_recruit,
    with_potential,
)

DATA = [9, 12, np.nan, 5, 7]
RECRUITS = stats.poisson.pmf(K, 0.2 * K[:, None] + 1)


def liu_west(model, n_particles=80_000, **options):
    options = {"cores": 1, "random_seed": 1, "progressbar": False, "draws": 3000} | options
    return ps.sample_liu_west(n_particles, model=model, **options)


def assert_close(draws, values, weights, within=0.05):
    """The mean and the sd, in units of the sd."""
    mean = weights @ values
    sd = np.sqrt(weights @ (values - mean) ** 2)
    assert abs(np.mean(draws) - mean) < within * sd
    assert abs(np.std(draws) - sd) < within * sd


def evidence(weights, prior=PRIOR):
    nodes = np.linspace(0.005, 0.995, 100)
    totals = [
        smooth_exactly((K <= 14) / 15, survive_and_recruit(p, RECRUITS), weights)[0] for p in nodes
    ]
    return np.log(np.mean(prior(nodes) * totals))


@pytest.mark.long
@pytest.mark.parametrize(
    ("options", "approximation"),
    [
        ({}, "kernel smoothing"),
        ({"plain": True}, "kernel smoothing"),
        ({"resample_move": 2}, "none"),
    ],
)
def test_the_posterior_and_the_evidence_of_every_year(options, approximation):
    idata = liu_west(one_stage(DATA, pm.Poisson.dist)[0], **options)
    weights = poisson_weights(DATA)
    nodes, node_weights, states = one_stage_oracle(weights)
    assert idata.posterior.attrs["approximation"] == approximation
    assert idata.posterior["a_n"].dtype == np.int64
    assert np.isfinite(idata.sample_stats["lp"]).all()
    assert_close(idata.posterior["p"].values, nodes, node_weights)
    # Each draw's parameter belongs with its own path.
    last = [
        smooth_exactly((K <= 14) / 15, survive_and_recruit(p, RECRUITS), weights)[1][-1] @ K
        for p in nodes
    ]
    drawn = np.cov(
        idata.posterior["p"].values.ravel(), idata.posterior["a_n"][..., -1].values.ravel()
    )
    exact = node_weights @ ((nodes - node_weights @ nodes) * last)
    assert drawn[0, 1] == pytest.approx(exact, rel=0.2)
    for t, year in enumerate(idata.filtered["through"].values):
        assert_close(idata.posterior["a_n"].values[:, :, t], K, states[t])
        then, (_, node_weights, so_far) = (
            idata.filtered.sel(through=year),
            one_stage_oracle(weights[: t + 1]),
        )
        assert_close(then["p"].values, nodes, node_weights, 0.2)
        assert_close(then["a_n"].values, K, so_far[-1], 0.2)
        assert then["log_evidence"] == pytest.approx(evidence(weights[: t + 1]), abs=0.03)
    if approximation != "none":
        assert (np.diff(idata.filtered["n_ancestors"]) <= 0).all()
    assert 1e-4 < idata.monte_carlo_error["p"] < 0.005


@pytest.mark.long
def test_other_data_and_a_potential_are_weighed():
    model, _ = with_potential(DATA)
    with model:
        pm.Binomial("ringed", 20, model["p"], observed=15)
    weights = poisson_weights(DATA)
    weights[-1] *= np.where(K % 3 > 0, 1, np.exp(-1.5))

    def prior(p):
        return PRIOR(p) * stats.binom.pmf(15, 20, p)

    nodes, node_weights, states = enumerate_posterior(
        prior, lambda p: ((K <= 14) / 15, survive_and_recruit(p, RECRUITS), weights)
    )
    idata = liu_west(model)
    assert_close(idata.posterior["p"].values, nodes, node_weights)
    assert_close(idata.posterior["a_n"].values[:, :, -1], K, states[-1])
    assert idata.sample_stats.attrs["log_evidence"] == pytest.approx(
        evidence(weights, prior), abs=0.03
    )


SERIES = np.array([0.4, 1.9, np.nan, -0.8, 2.5, 0.1])


def yearly_effects(n_years):
    """Each year is its own effect plus a little noise, seen with an unknown precision."""
    with pm.Model(coords=years(n_years) | {"interval": range(n_years - 1)}) as model:
        effect, precision = (
            pm.Normal("effect", 0, 0.6, dims="interval"),
            pm.Gamma("precision", 3, 2),
        )
        walk = ps.Population(
            "a",
            {"x": pm.Normal.dist()},
            lambda n, effect: {"x": pm.Normal.dist(effect, 0.8)},
            inputs={"effect": effect},
            time="year",
            interval="interval",
        )
        walk.observe(
            "y", lambda n: pm.Normal.dist(n["x"], 1 / pt.sqrt(precision)), SERIES[:n_years]
        )
    return model


@pytest.mark.long
@pytest.mark.parametrize("continued", [False, True])
def test_a_precision_is_integrated_out_and_new_years_can_be_added(continued):
    start = liu_west(yearly_effects(4)) if continued else None
    idata = liu_west(yearly_effects(6), start=start)
    grid, seen = np.linspace(0.005, 9.995, 1000), SERIES[~np.isnan(SERIES)]
    spread = np.sqrt(1 + 1 / grid)
    logs = stats.gamma.logpdf(grid, 3, 0, 0.5) + stats.norm.logpdf(seen[:, None], 0, spread).sum(0)
    weights = special.softmax(logs)
    assert_close(idata.posterior["precision"].values, grid, weights)
    assert len(np.unique(idata.posterior["precision"])) == 12_000  # each was drawn back
    shrunk = weights @ spread**-2
    for t in (1, 4):
        assert idata.posterior["a_x"][:, :, t].mean() == pytest.approx(SERIES[t] * shrunk, abs=0.04)
    assert idata.posterior["effect"][:, :, 3].mean() == pytest.approx(0.36 * 2.5 * shrunk, abs=0.03)
    exact = special.logsumexp(logs) + np.log(0.01)
    assert idata.sample_stats.attrs["log_evidence"] == pytest.approx(exact, abs=0.03)


DOUBLING = np.array([1.3, 0.2, 1.1, 2.0, 0.7, -0.4, 0.9, 1.6, 0.3, 1.2])


def doubling(n_years, sd=1.0, noise=0.5, error=1.0, prior=0.0, cap=None, covariate=0.0):
    """Any change to `shift` grows twofold each year, unless the draws change with it."""
    with pm.Model(coords=years(n_years) | {"interval": range(n_years - 1)}) as model:
        shift, bias = pm.Normal("shift", prior, sd), pm.Normal("bias", 0, 0.5)
        weather = pm.Data("weather", np.full(n_years - 1, covariate), dims="interval")

        def transition(n, weather):
            return {"x": 2 * n["x"] + shift + pm.Normal.dist(weather - 1.5 * n["x"], noise)}

        first = {"x": shift + pm.Normal.dist()}
        options = {"inputs": {"weather": weather}, "time": "year", "interval": "interval"}
        walk = ps.Population("a", first, transition, **options)
        walk.observe("y", lambda n: pm.Normal.dist(n["x"] + bias, error), DOUBLING[:n_years])
        if cap:
            pm.Potential("cap", pt.switch(shift < cap, 0, -np.inf))
    return model


@pytest.mark.long
@pytest.mark.parametrize(
    "how", ["afresh", pytest.param("plain", marks=pytest.mark.slow), "continued"]
)
def test_stages_that_are_computed_from_a_parameter_are_those_that_the_data_weighed(how):
    start = sample(doubling(9), 1500, 200) if how == "continued" else None
    idata = liu_west(doubling(10), start=start, plain=how == "plain")
    t = np.arange(10)
    decay = np.tril(0.5 ** (t[:, None] - t))
    sources = np.column_stack([decay.sum(axis=1), decay * np.where(t, 0.5, 1)])
    prior = sources @ sources.T
    gain = prior @ np.linalg.inv(prior + 0.25 + np.eye(10))
    mean, sd = gain @ DOUBLING, np.sqrt(np.diag(prior - gain @ prior))
    stages = idata.posterior["a_x"].values.reshape(-1, 10)
    within = 4 / np.sqrt(min(idata.sample_stats.attrs["effective_ancestors"], 1000))
    assert within < 0.2
    np.testing.assert_allclose((stages.mean(axis=0) - mean) / sd, 0, atol=within)
    np.testing.assert_allclose(stages.std(axis=0), sd, rtol=within)
    ahead = ps.forecast(idata, 1, inputs={"weather": 0.0}, model=doubling(10), random_seed=1)
    expected = (0.5 * idata.posterior["a_x"][..., -1] + idata.posterior["shift"]).values
    found = ahead.predictions["a_x"].values
    assert found.std() == pytest.approx(np.hypot(expected.std(), 0.5), rel=0.05)


@pytest.mark.long
def test_counts_that_are_computed_from_a_parameter_stay_possible():
    data = [9, 12, 10, 11, 7, 8]
    with pm.Model(coords=years(6)) as model:
        p = pm.Beta("p", 4, 2)
        herd = ps.Population(
            "a",
            {"n": pm.DiscreteUniform.dist(0, 14)},
            lambda n: {"n": pt.floor(p * n["n"]).astype("int64") + pm.Poisson.dist(3)},
            time="year",
        )
        herd.observe("y", lambda n: pm.Binomial.dist(n["n"], 0.9), data)
    idata = liu_west(model)
    assert (idata.posterior["a_n"] >= np.array(data)).all()

    def system(p):
        moves = stats.poisson.pmf(K - np.floor(p * K[:, None]), 3)
        return (K <= 14) / 15, moves, stats.binom.pmf(np.array(data)[:, None], K, 0.9)

    states = enumerate_posterior(stats.beta(4, 2).pdf, system)[2]
    assert_close(idata.posterior["a_n"].values[..., -1], K, states[-1])


@pytest.mark.long
@pytest.mark.parametrize("sampler", ["pm.sample", "sample_liu_west"])
def test_a_start_of_another_model_is_refused(sampler):
    old = doubling(3, cap=9)
    start = sample(old, 100, 50) if sampler == "pm.sample" else liu_west(old, 8000, draws=100)
    for change in ({"prior": 0.1}, {"noise": 0.6}, {"error": 1.1}, {"cap": 10}):
        with pytest.raises(ValueError, match="cannot go on from `start`: it is of another model"):
            liu_west(doubling(4, **{"cap": 9} | change), start=start)
    with pytest.raises(ValueError, match="earlier values of 'weather'"):
        liu_west(doubling(4, cap=9, covariate=0.1), start=start)
    bare = _compat.groups(start)
    del bare["sample_stats"]
    with pytest.raises(ValueError, match="`trust=True`"):
        liu_west(doubling(4, cap=9), start=_compat.inference_data(bare))


@pytest.mark.long
def test_the_error_of_a_continued_run_includes_that_of_its_start():
    start = liu_west(yearly_effects(4), 8000, draws=100)
    idata = liu_west(yearly_effects(6), start=start)
    sampling_error = start.posterior["a_x"][..., 0].std() / np.sqrt(400)
    assert 0.4 < idata.monte_carlo_error["a_x"][0] / sampling_error < 2.5
    errors = [each.sample_stats.attrs["log_evidence_error"] for each in (start, idata)]
    assert errors[0] < errors[1]


def test_the_error_from_families_is_the_spread_of_the_mean():
    rng, family = np.random.default_rng(1), np.repeat(np.arange(12), np.arange(12) * 10 + 45)
    shared = rng.standard_normal((12, 3000))[family]
    draws = shared + rng.standard_normal(shared.shape)
    errors = _family_error(draws.reshape(2, 600, -1), family)
    assert np.sqrt(np.mean(errors**2)) == pytest.approx(shared.mean(axis=0).std(), rel=0.05)


def drifting(data, step, error, prior_sd):
    """A walk from a vague start with an unknown drift; the drift's posterior, and the evidence."""
    with pm.Model(coords=years(len(data))) as model:
        drift = pm.Normal("drift", 0, prior_sd)
        walk = ps.Population(
            "a",
            {"x": pm.Normal.dist(0, prior_sd)},
            lambda n: {"x": pm.Normal.dist(n["x"] + drift, step)},
            time="year",
        )
        walk.observe("y", lambda n: pm.Normal.dist(n["x"], error), data)
    t = np.arange(len(data))
    cov = prior_sd**2 * (1 + np.outer(t, t)) + step**2 * np.minimum.outer(t, t)
    cov += error**2 * np.eye(len(t))
    gain = prior_sd**2 * np.linalg.solve(cov, t)
    evidence = stats.multivariate_normal.logpdf(data, cov=cov)
    return model, gain @ data, prior_sd * np.sqrt(1 - gain @ t), evidence


@pytest.mark.long
@pytest.mark.parametrize(
    ("step", "error", "prior_sd"),
    [(1.0, 0.001, 2.0), (0.02, 1.0, 300.0)],
    ids=["a precise survey", "vague priors"],
)
def test_what_leaves_the_plain_filter_a_few_ancestors(step, error, prior_sd):
    data = np.array([0.3, 1.1, 0.9, 2.8, 3.1, 4.4, 4.2, 6.0])
    model, mean, sd, evidence = drifting(data, step, error, prior_sd)
    with pytest.warns(UserWarning, match="depleted"):
        liu_west(model, 40_000, plain=True)
    idata = liu_west(model, 40_000)
    draws, found = idata.posterior["drift"].values, idata.sample_stats.attrs
    assert found["effective_ancestors"] > 1000
    assert abs(draws.mean() - mean) < 4 * idata.monte_carlo_error["drift"] < 0.2 * sd
    assert draws.std() == pytest.approx(sd, rel=0.06)
    assert abs(found["log_evidence"] - evidence) < 4 * found["log_evidence_error"] < 0.5
    assert idata.filtered.sizes["through"] == len(data)


@pytest.mark.long
def test_a_fit_that_smoothing_depletes_is_made_again_by_exact_moves(caplog):
    data = np.array([0.3, 1.1, 0.9, 2.8, 18.0])
    start = liu_west(drifting(data[:-1], 0.02, 1.0, 3.0)[0], 8000, draws=100)
    model, mean, sd, evidence = drifting(data, 0.02, 1.0, 3.0)
    idata = liu_west(model, 8000, start=start)
    assert "Smoothing depleted the particles" in caplog.text
    draws, found = idata.posterior["drift"].values, idata.sample_stats.attrs
    assert abs(draws.mean() - mean) < 4 * idata.monte_carlo_error["drift"] < 0.3 * sd
    assert draws.std() == pytest.approx(sd, rel=0.06)
    assert abs(found["log_evidence"] - evidence) < 4 * found["log_evidence_error"] < 0.6


@pytest.mark.parametrize("why", ["whole numbers", "moves that stop working"])
def test_draws_from_a_few_ancestors_are_refused_where_moves_cannot_help(why, monkeypatch):
    with drifting(np.array([0.3, 1.1, 0.9, 2.8]), 0.02, 1.0, 3000.0)[0] as model:
        if why == "whole numbers":
            pm.Poisson("unused", 3)
        else:
            monkeypatch.setattr(exact_start, "_MOST_MOVES", 0)
    with pytest.raises(ValueError, match="depleted") as error:
        liu_west(model, 1000)
    assert error.value.result.sample_stats.attrs["effective_ancestors"] < 5


@pytest.mark.long
def test_counts_with_no_error_are_met():
    data = [9, 12, np.nan, 5, 7]
    weights = np.where(np.isnan(data)[:, None], 1.0, np.array(data)[:, None] == K)
    idata = liu_west(one_stage(data, lambda n: n)[0])
    nodes, node_weights, states = one_stage_oracle(weights)
    assert_close(idata.posterior["p"].values, nodes, node_weights)
    assert_close(idata.posterior["a_n"].values[:, :, 2], K, states[2])
    assert idata.sample_stats.attrs["log_evidence"] == pytest.approx(evidence(weights), abs=0.03)


@pytest.mark.long
def test_years_keep_their_order_whatever_their_labels():
    def fit(labels):
        with pm.Model(coords={"month": labels}) as model:
            p = pm.Beta("p", 8, 2)
            first = {"n": pm.Poisson.dist(90)}
            herd = ps.Population(
                "a", first, lambda n: {"n": pm.Binomial.dist(n["n"], p)}, time="month"
            )
            herd.observe("y", lambda n: pm.Poisson.dist(n["n"]), [88, 70, 61, 45])
        return liu_west(model, 8000).posterior["a_n"].values

    np.testing.assert_array_equal(fit([11, 12, 1, 2]), fit([1, 2, 3, 4]))
    with pytest.raises(ValueError, match="distinct labels"):
        fit([1, 2, 1, 2])


@pytest.mark.long
def test_workers_do_not_matter_and_faults_are_named():
    model = one_stage(DATA, pm.Poisson.dist)[0]
    one, other = (liu_west(model, 8000, cores=cores) for cores in (1, 2))
    assert one.posterior["a_n"].equals(other.posterior["a_n"])
    with pytest.raises(ValueError, match="The data 'y' are not those of `start`"):
        liu_west(one_stage([1, *DATA], pm.Poisson.dist)[0], start=one)
    with pytest.raises(ValueError, match="one or more new ones"):
        liu_west(model, start=one)
    with warnings.catch_warnings(action="error"), pytest.raises(UserWarning, match="depleted"):
        liu_west(one_stage([3, 2, 30, 2], pm.Poisson.dist)[0], 1000, plain=True)
    with pytest.raises(ValueError, match="Every particle died in year 2001 of 'a'"):
        liu_west(one_stage([5, 90], lambda n: pm.Binomial.dist(n, 0.5))[0], 1000)


def test_a_year_effect_is_a_prior_draw_until_the_first_year_that_reads_it():
    with pm.Model(coords=years(5)) as model:
        steps, bias = pm.Normal("steps", shape=4), pm.LogNormal("bias", shape=5)
        pm.Normal("other", pm.Normal("seen", shape=4), observed=np.zeros(4))
        walk = ps.Population(
            "a",
            {"x": pm.Normal.dist()},
            lambda n, drift: {"x": pm.Normal.dist(n["x"] + drift)},
            inputs={"drift": pm.Normal("sd") * steps.cumsum() + model["seen"]},
            time="year",
        )
        walk.observe(
            "y", lambda n, bias: pm.Normal.dist(n["x"] + bias), np.ones(5), inputs={"bias": bias}
        )
    sequential = SequentialModel(model, guided=False)
    found = sequential.marginal.unflatten(sequential.marginal.parameters, sequential.first_use)
    # The first year's row of the table repeats the second's inputs.
    np.testing.assert_equal(found["steps"], [0, 2, 3, 4])
    np.testing.assert_equal(found["bias_log__"], [0, 1, 2, 3, 4])
    assert not found["seen"].any()
