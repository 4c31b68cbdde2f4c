import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import stats

import pymc_popssm as ps
from pymc_popssm.compile.graphs import Evaluator
from tests.helpers import draw, herd, logp_at, sample, years


def test_the_path_has_the_exact_density_and_gradient():
    model, _ = herd(counts=[20, 18, 23])
    first, survivors, recruits = 19, np.array([12, 15]), np.array([7, 4])
    draws = model["herd_path_counts"].owner.op.dynamics.transition.draws
    later = [survivors if d.family.__name__ == "Binomial" else recruits for d in draws]
    path = np.concatenate([[first], *later])
    point = {"survival_logodds__": np.array(0.0), "herd_path_counts": path}
    expected = (
        stats.poisson.logpmf(first, 20)
        + stats.binom.logpmf(survivors, [19, 19], 0.5).sum()
        + stats.poisson.logpmf(recruits, 6).sum()
    )
    assert logp_at(model, model["herd_path_counts"], point) == pytest.approx(expected)
    assert model.compile_dlogp()(point) == pytest.approx((4 + 27) * 0.5 - (2 + 11) * 0.5)
    path[path == 12] = 20
    assert logp_at(model, model["herd_path_counts"], point) == -np.inf


def test_forward_draws_have_the_closed_form_moments():
    _, population = herd(survival=lambda: 0.5)
    paths = draw(population["adult"], 4000)
    # Thinning and adding keep a Poisson count Poisson.
    means = 12 + 8 * 0.5 ** np.arange(5)
    assert (abs(paths.mean(0) - means) < 4 * np.sqrt(means / 4000)).all()
    assert (abs(paths.var(0) / means - 1) < 4 * np.sqrt(2.1 / 4000)).all()


@pytest.mark.long
def test_the_rest_of_pymc_works():
    model, _ = herd(counts=[20, np.nan, 23, 19, 21])
    assert [rv.name for rv in model.free_RVs] == ["survival", "herd_path_counts"]
    assert np.isfinite(model.compile_logp()(model.initial_point()))
    idata = sample(model, 50, 50)
    with model:
        prior = pm.sample_prior_predictive(20, random_seed=1)
        predicted = pm.sample_posterior_predictive(idata, random_seed=1, progressbar=False)
        pm.compute_log_likelihood(idata, progressbar=False)
    adults = idata.posterior["herd_adult"]
    assert adults.dims == prior.prior["herd_adult"].dims == ("chain", "draw", "year")
    assert np.isnan(idata.observed_data["count"].sel(year=2001))
    residuals = (predicted.posterior_predictive["count"] - adults) / np.sqrt(adults)
    assert 0.8 < residuals.std() < 1.2
    expected = np.nan_to_num(stats.poisson.logpmf([20, np.nan, 23, 19, 21], adults))
    np.testing.assert_allclose(idata.log_likelihood["count"], expected)
    assert "herd_adult -> count" in pm.model_to_graphviz(model).source

    doomed = pm.do(model, {"survival": 0.0})
    assert sample(doomed).posterior["herd_adult"][0, :, 1].mean() == pytest.approx(6, abs=1)


def test_stages_are_counts_just_when_they_stay_whole():
    with pm.Model(coords=years(3)):

        def transition(n, catch):
            return {
                "rounded": pt.round(n["rounded"] * pm.Uniform.dist(0.9, 1.1)) - catch,
                "becomes_real": n["becomes_real"] * pm.LogNormal.dist(0, 0.1),
                "follows_it": n["becomes_real"] + 1,
            }

        initial = {"rounded": pt.round(pm.Normal.dist(100, 5)), "becomes_real": 9, "follows_it": 1}
        population = ps.Population(
            "a", initial, transition, inputs={"catch": [1.0, 2.0]}, time="year"
        )
    dtypes = [population[stage].dtype for stage in population.stages]
    assert dtypes == ["int64", "float64", "float64"]


def test_dims_by_stage_and_independent_draws_across_them():
    with pm.Model(coords=years(3) | {"region": list("abc")}) as model:
        population = ps.Population(
            "a",
            {"n": pm.Poisson.dist(1000), "total": 0, "grid": pm.Poisson.dist(2, shape=(2, 4))},
            lambda n: {"total": n["n"].sum(), "grid": n["grid"], "n": n["n"]},
            time="year",
            dims={"n": "region"},
        )
    assert model.named_vars_to_dims["a_n"] == ("year", "region")
    n, total, grid = draw([population[stage] for stage in population.stages], 1)
    assert len(set(n[0])) == 3
    assert list(total) == [0, n[0].sum(), n[0].sum()]
    assert grid.shape == (3, 2, 4)


def test_row_t_of_an_input_takes_year_t_to_the_next():
    added = pd.Series([100, 1, 10], index=[2002, 2000, 2001])
    with pm.Model(coords=years(4)):
        population = ps.Population(
            "a",
            {"n": 0},
            lambda n, added: {"n": n["n"] + added},
            inputs={"added": added},
            time="year",
        )
    assert list(Evaluator()(population["n"])) == [0, 1, 11, 111]


@pytest.mark.long
def test_a_population_without_draws_is_sampled_by_nuts():
    with pm.Model(coords=years(4)) as model:
        growth = pm.Normal("growth", 1, 1)
        population = ps.Population("a", {"x": 1.0}, lambda n: {"x": growth * n["x"]}, time="year")
        population.observe("y", lambda n: pm.Normal.dist(n["x"], 0.1), observed=[1, 2, 4, 8])
    assert sample(model).posterior["growth"].mean() == pytest.approx(2, abs=0.01)


@pytest.mark.long
def test_every_draw_works_in_one_chain_with_year_effects_in_a_nested_model():
    with pm.Model(coords=years(4) | {"interval": range(3)}) as model, pm.Model("site"):
        effect = pm.Normal("effect", 0, 0.1, dims="interval")

        def transition(n, effect):
            food = (
                pm.Gamma.dist(50, 50) * pm.LogNormal.dist(effect, 0.1) * pm.Uniform.dist(0.9, 1.1)
            )
            fates = pm.Multinomial.dist(n["adult"], [0.5, 0.2, 0.3])
            young = pm.NegativeBinomial.dist(mu=food * fates[0], alpha=30)
            young += pm.Categorical.dist([0.5, 0.5]) + pm.DiscreteUniform.dist(0, 10)
            strays = pt.floor(abs(pm.Normal.dist(20, 2))) + pm.Poisson.dist(3)
            return {
                "adult": fates[:2].sum() + pm.Binomial.dist(young, pm.Beta.dist(20, 20)) + strays
            }

        population = ps.Population(
            "a",
            {"adult": 400},
            transition,
            inputs={"effect": effect},
            time="year",
            interval="interval",
        )
        population.observe("y", lambda n: pm.Normal.dist(n["adult"], 1e4), observed=[400] * 4)
    prior = draw(population["adult"], 2000)[:, -1]
    posterior = sample(model, 2000).posterior["site::a_adult"].values[0, :, -1]
    assert stats.ks_2samp(prior, posterior[::2]).pvalue > 1e-3
