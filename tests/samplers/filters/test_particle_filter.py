import tracemalloc

import numpy as np
import pymc as pm
import pytest
from scipy import stats

import pymc_popssm as ps
from pymc_popssm.kernels.resampling import SCHEMES
from pymc_popssm.samplers.filters.runner import METHODS
from tests.helpers import herd, smooth_exactly, years
from tests.small_populations import K, one_stage, poisson_weights, survive_and_recruit

DATA, P = [9, 12, np.nan, 5, 7], {"p": 0.6}
SYSTEM = (K <= 14) / 15, survive_and_recruit(0.6, stats.poisson.pmf(K, 0.2 * K[:, None] + 1))
WEIGHTS = poisson_weights(DATA)


@pytest.fixture(scope="module")
def population():
    return one_stage(DATA, pm.Poisson.dist)[1]


def assert_unbiased(particle_filter, parameters, exact, n_runs=3000):
    rng = np.random.default_rng(1)
    ratios = np.exp(
        [particle_filter.log_likelihood(parameters, rng) - exact for _ in range(n_runs)]
    )
    assert stats.sem(ratios) < 0.03
    assert abs(ratios.mean() - 1) < 4 * stats.sem(ratios)
    return ratios.var()


@pytest.mark.long
@pytest.mark.parametrize("threshold", [0.6, 1.0])
@pytest.mark.parametrize("resampling", SCHEMES)
@pytest.mark.parametrize("method", METHODS)
def test_the_estimate_is_unbiased_for_the_forward_algorithm(
    population, method, resampling, threshold
):
    options = {"method": method, "resampling": resampling, "ess_threshold": threshold}
    exact = np.log(smooth_exactly(*SYSTEM, WEIGHTS)[0])
    assert_unbiased(ps.ParticleFilter(population, 12, **options), P, exact)


@pytest.mark.long
def test_the_estimate_is_unbiased_for_the_kalman_filter_and_guides_reduce_its_variance():
    data = np.array([[0.8, 0.1], [np.nan, 1.0], [np.nan, np.nan], [2.0, 0.4], [1.1, 1.5]])
    step, noise = np.array([[0.8, 0.3], [-0.2, 0.6]]), np.array([[0.5, 0.2], [0.2, 0.4]])
    with pm.Model(coords=years(5)):
        walk = ps.Population(
            "a",
            {"x": pm.Normal.dist(shape=2)},
            lambda n: {"x": pm.Normal.dist(step @ n["x"], 0.7)},
            time="year",
        )
        walk.observe("y", lambda n: pm.MvNormal.dist(n["x"], noise), observed=data)

    mean, cov, exact = np.zeros(2), np.eye(2), 0.0
    for row in data:
        if (seen := ~np.isnan(row)).any():
            spread = (cov + noise)[np.ix_(seen, seen)]
            exact += stats.multivariate_normal(mean[seen], spread).logpdf(row[seen])
            gain = cov[:, seen] @ np.linalg.inv(spread)
            mean, cov = mean + gain @ (row - mean)[seen], cov - gain @ cov[seen]
        mean, cov = step @ mean, step @ cov @ step.T + 0.49 * np.eye(2)
    filters = [ps.ParticleFilter(walk, 70, method=method) for method in METHODS]
    bootstrap, guided, auxiliary = (assert_unbiased(f, {}, exact) for f in filters)
    assert auxiliary < guided < bootstrap
    assert filters[-1]._runner.approximate() == pytest.approx(exact, abs=1e-5)


@pytest.mark.long
def test_a_run_reports_each_year_and_draws_smoothed_paths(population):
    result = ps.ParticleFilter(population, 200_000, method="bootstrap").run(P, 1, n_paths=1500)
    totals, states = zip(
        *(smooth_exactly(*SYSTEM, WEIGHTS[: t + 1]) for t in range(5)), strict=True
    )
    filtered = np.array([each[-1] for each in states])
    error = 4 / np.sqrt(result.by_year["ess"].min().item() / 5)  # five years of resampling noise
    np.testing.assert_allclose(result.by_year["log_increment"].cumsum(), np.log(totals), atol=error)
    assert result.by_year["log_increment"].sum() == pytest.approx(result.log_likelihood)
    sd = np.sqrt(filtered @ K**2 - (filtered @ K) ** 2)
    assert (abs(result.mean["a_n"] - filtered @ K) < error * sd).all()
    assert (abs(result.sd["a_n"] / sd - 1) < error).all()
    paths = result.paths["a_n"]
    assert (paths.dims, paths.dtype) == (("draw", "year"), np.int64)
    assert (abs(paths.mean("draw") - states[-1] @ K) < 4 * stats.sem(paths)).all()


@pytest.mark.parametrize("method", METHODS)
def test_conditional_smc_keeps_its_reference(population, method):
    path = ps.ParticleFilter(population).run(P, 1, n_paths=1).paths.isel(draw=0)
    alone = ps.ParticleFilter(population, 1, method=method).run(P, 2, n_paths=1, reference=path)
    assert alone.paths.isel(draw=0).equals(path)


def test_every_kind_of_draw_is_filtered_and_can_be_kept():
    with pm.Model(coords=years(3) | {"region": list("abc")}):

        def transition(n):
            food = pm.Gamma.dist(0.8, 0.8) * pm.Beta.dist(2, 1) * pm.LogNormal.dist(0, 0.1)
            moved = pm.Multinomial.dist(n["n"].sum(), [0.5, 0.2, 0.3])
            young = pm.NegativeBinomial.dist(mu=food * pm.Uniform.dist(1, 3), alpha=3, shape=3)
            return {"n": moved + young * pm.Categorical.dist([0.3, 0.7])}

        population = ps.Population("a", {"n": [4, 2, 0]}, transition, time="year", dims="region")
    result = ps.ParticleFilter(population, 50_000, method="bootstrap").run({}, 1, n_paths=1)
    young = 0.7 * 2 * 2 / 3 * np.exp(0.005)
    expected = (6 + 3 * young) * np.array([0.5, 0.2, 0.3]) + young
    assert (
        abs(result.mean["a_n"][-1] - expected) < 4 * result.sd["a_n"][-1] / np.sqrt(50_000)
    ).all()
    kept = ps.ParticleFilter(population, 1).run(
        {}, 2, n_paths=1, reference=result.paths.isel(draw=0)
    )
    assert kept.paths["a_n"].equals(result.paths["a_n"])
    np.testing.assert_allclose(kept.paths["a_path_reals"], result.paths["a_path_reals"])


def test_a_likelihood_alone_holds_no_history():
    particle_filter = ps.ParticleFilter(herd([20] * 400)[1], 5000, method="bootstrap")
    ps.ParticleFilter(herd([20] * 400)[1], 1, method="bootstrap").log_likelihood(
        {"survival": 0.7}
    )  # compiles
    tracemalloc.start()
    particle_filter.log_likelihood({"survival": 0.7}, 1)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 400 * 5000  # not even one byte for each particle and year


def test_when_every_particle_dies_the_likelihood_is_zero():
    _, population = one_stage([3, 200, 4], lambda n: pm.Binomial.dist(n, 0.5))
    result = ps.ParticleFilter(population).run(P, 1, n_paths=2)
    assert result.log_likelihood == result.by_year["log_increment"][1] == -np.inf
    assert np.isnan(result.mean["a_n"]).values.tolist() == [False, True, True]


def test_a_term_that_the_filter_cannot_see_is_named():
    model, population = one_stage(DATA, pm.Poisson.dist)
    with model:
        pm.Normal("total", population["n"].sum(), 5, observed=40)
    with pytest.raises(ValueError, match="'total' uses the path"):
        ps.ParticleFilter(population)


@pytest.mark.parametrize(
    ("options", "parameters", "message"),
    [
        ({"n_particles": 0}, P, "n_particles"),
        ({"n_particles": 10**9, "method": "bootstrap"}, P, "Use fewer particles"),
        ({"method": "best"}, P, "`method` must be one of"),
        ({"ess_threshold": 50}, P, "ess_threshold"),
        ({}, {}, "needs a value for 'p'"),
        ({}, {"p": [0.5, 0.5]}, "'p' numbers of shape"),
        ({}, {"p": 1.5}, r"year 2000 to 2001: a probability must lie in \[0, 1\]"),
    ],
)
def test_bad_input_is_named(population, options, parameters, message):
    with pytest.raises(ValueError, match=message):
        ps.ParticleFilter(population, **options).log_likelihood(parameters, 1)
