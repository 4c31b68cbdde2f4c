"""CountHMC against enumeration, on populations so small that the smooth stand-in is poor."""

import numpy as np
import pymc as pm
import pytest
from scipy import stats

import pymc_popssm as ps
from tests.helpers import assert_matches, sample, years
from tests.small_populations import (
    K,
    check,
    likelihoods,
    moving_population,
    one_stage,
    one_stage_oracle,
    regime_population,
    with_potential,
)


def fit(model, draws=14_000, step=None, **options):
    step = step or ps.CountHMC(model=model, **options)
    return sample(model, draws, tune=500, step=step).posterior


@pytest.mark.long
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
        (
            [9, 11, 4],
            lambda n: pm.Binomial.dist(n, 0.7) + n // 3,
            lambda y: stats.binom.pmf(y - K // 3, K, 0.7),
        ),
    ],
    ids=["near extinction", "precise survey", "hard lower bound", "a draw plus a count"],
)
def test_one_stage(data, observation, density):
    model, _ = one_stage(data, observation)
    posterior = fit(model, draws=20_000)
    check(posterior, one_stage_oracle(likelihoods(data, density)), {"a_n": K})


@pytest.mark.long
@pytest.mark.parametrize("n_tries", [2, pytest.param(5, marks=pytest.mark.long)])
def test_a_correction_among_several_points_of_the_trajectory(n_tries, monkeypatch):
    monkeypatch.setattr(
        ps.CountHMC, "_n_tries", lambda self, _: self._chain.make_room_for_tries() * n_tries
    )
    recipe = ps.CountHMC._recipe
    monkeypatch.setattr(ps.CountHMC, "_recipe", lambda self: recipe(self)._replace(walks=False))
    data = [5, 2, np.nan, 1, 0, 1]
    posterior = fit(one_stage(data, pm.Poisson.dist)[0], 16_000)
    expected = one_stage_oracle(likelihoods(data, lambda y: stats.poisson.pmf(y, K)))
    check(posterior, expected, {"a_n": K})


@pytest.mark.long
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
@pytest.mark.long
def test_movement_between_three_regions(per_origin):
    model, check_posterior = moving_population(per_origin)
    check_posterior(fit(model, draws=40_000 if per_origin else 14_000))


@pytest.mark.parametrize("automatic", [False, pytest.param(True, marks=pytest.mark.slow)])
@pytest.mark.long
def test_regimes(automatic):
    model, check_posterior = regime_population()
    if automatic:
        posterior = sample(model, 12_000, 500, nuts={"updates_per_draw": 3}).posterior
    else:
        posterior = fit(model, updates_per_draw=8)
    check_posterior(posterior)


@pytest.mark.long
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
