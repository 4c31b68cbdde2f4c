"""Year effects that are correlated or autoregressive, against Gaussian algebra."""

import numpy as np
import pymc as pm
import pytest
from scipy import stats

import pymc_popssm as ps
from pymc_popssm.compile.program import Program
from pymc_popssm.samplers.hmc.covariances import find_covariances
from pymc_popssm.samplers.hmc.evaluator import TargetEvaluator
from pymc_popssm.samplers.hmc.target import Target
from pymc_popssm.samplers.hmc.tuning import curvature_metric
from pymc_popssm.samplers.shared.posterior import compiled
from tests.helpers import assert_matches, sample, years

GRID = (np.arange(100) + 0.5) / 100


@pytest.mark.parametrize(
    ("sds", "ends"),
    [(pm.Uniform.dist(0.2, 3, shape=4), (0.2, 3)), (pm.HalfNormal.dist(shape=4), (0, np.inf))],
)
def test_a_covariances_coordinates_cover_its_prior_and_have_the_right_jacobian(sds, ends):
    with pm.Model() as model:
        pm.LKJCholeskyCov("root", n=4, eta=2, sd_dist=sds)
    [covariance] = find_covariances(model, model.value_vars, model.initial_point())
    forward = Program([covariance.position], covariance.at_position(), [(10,)])
    backward = Program([covariance.value], [covariance.at_value()], [(10,)])
    for position in np.random.default_rng(1).normal(0, 1.5, (5, 10)):
        value, log_jacobian = forward(position)
        np.testing.assert_allclose(backward(value)[0], position, atol=1e-9)
        steps = 1e-6 * np.eye(10)
        slopes = [(forward(position + h)[0] - forward(position - h)[0]) / 2e-6 for h in steps]
        assert log_jacobian == pytest.approx(np.linalg.slogdet(slopes)[1], abs=1e-5)
    for far, end in zip((-40, 40), ends, strict=True):
        assert np.exp(forward(np.full(10, far))[0][0]) == pytest.approx(min(end, np.exp(40)))


def guided_walk(data, steps, n_guided=1):
    """A walk from near zero, whose steps are year effects, seen with an error of 0.05."""
    with pm.Model(coords=years(len(data) + 1)) as model:
        a = ps.Population(
            "a",
            {"x": pm.Normal.dist(0, 0.1, shape=data.shape[1:])},
            lambda n, step: {"x": n["x"] + step},
            inputs={"step": steps()},
            time="year",
        )
        a.observe("y", lambda n: pm.Normal.dist(n["x"], 0.05), [np.nan * data[0], *data])
        step = ps.CountHMC()
    [path] = step._evaluator.target._paths
    assert len(path.effects) == n_guided
    idata = sample(model, 12_000, 500, step=step)
    assert idata.sample_stats["diverging"].mean() < 0.005
    return idata.posterior


def weights_of(data, covariances):
    """Given the covariances of the steps, end to end."""
    sums = np.kron(np.tri(len(data)), np.eye(data[0].size))
    covariances = sums @ covariances @ sums.T + 0.05**2 * np.eye(data.size)
    covariances += 0.1**2 * np.kron(np.ones((len(data),) * 2), np.eye(data[0].size))
    fit = np.linalg.solve(covariances, data.reshape(-1, 1))[..., 0] @ data.ravel()
    return np.exp(-0.5 * (fit + np.linalg.slogdet(covariances)[1]))


@pytest.mark.long
def test_correlated_year_effects_are_guided():
    data = np.array([[0.3, 0.2], [0.9, 0.5], [0.4, 0.4], [0.6, 0.3], [0.1, -0.1], [0.5, 0.1]])

    def steps():
        root = pm.LKJCholeskyCov("root", n=2, eta=2, sd_dist=pm.Uniform.dist(shape=2))[0]
        return pm.MvNormal("step", np.zeros(2), chol=root, shape=data.shape)

    posterior, grid = guided_walk(data, steps), (np.arange(40) + 0.5) / 40
    first, second, r = (v.ravel() for v in np.meshgrid(grid, grid, 2 * grid - 1))
    blocks = np.array([[first**2, first * second * r], [first * second * r, second**2]]).T
    weights = weights_of(data, np.kron(np.eye(len(data)), blocks)) * stats.beta(2, 2, -1, 2).pdf(r)
    assert_matches(posterior["root_stds"][..., 1], second, weights / weights.sum())
    assert_matches(posterior["root_corr"][..., 0, 1], r, weights / weights.sum())


@pytest.mark.long
@pytest.mark.parametrize("scale", [1.0, 0.05])
def test_centred_autoregressive_year_effects_suit_an_sd_near_zero_or_not(scale):
    data = scale * np.array([0.3, 0.7, 0.8, 0.6, 0.2, 0.1, 0.4, 0.9])

    def steps():
        rho, sd = pm.Uniform("rho", -1, 1), pm.Uniform("sd", 0, 1 if scale == 1 else 0.2)
        return pm.AR("step", [rho], sd, init_dist=pm.Normal.dist(0, sd), shape=len(data))

    posterior = guided_walk(data, steps, n_guided=0)
    rho, sd = (v.ravel() for v in np.meshgrid(2 * GRID - 1, GRID * (1 if scale == 1 else 0.2)))
    lags = np.subtract.outer(*[np.arange(len(data))] * 2)
    roots = sd[:, None, None] * np.tril(rho[:, None, None] ** abs(lags))
    weights = weights_of(data, roots @ roots.mT)
    assert_matches(posterior["rho"], rho, weights / weights.sum())
    assert_matches(posterior["sd"], sd, weights / weights.sum())


@pytest.mark.parametrize("kind", ["walk", "autoregression"])
def test_a_series_is_a_standard_normal_in_its_own_coordinates(kind):
    with pm.Model() as model:
        sd, first = pm.HalfNormal("sd"), pm.Normal.dist(1, 3)
        if kind == "walk":
            pm.GaussianRandomWalk("x", [0.5, -1], sd, init_dist=first, shape=(2, 6))
        else:
            pm.AR(
                "x",
                [[0.3, 0.5, -0.2], [1, 0.1, 0.4]],
                sd,
                constant=True,
                init_dist=first,
                shape=(2, 6),
            )
    point, rng = model.initial_point(), np.random.default_rng(1)
    evaluator = TargetEvaluator(Target(model, model.value_vars, point), point)
    position = rng.normal(size=13)
    np.testing.assert_allclose(evaluator.smooth(position)[1][1:], -position[1:])
    evaluator.centring = rng.random((2, 12))
    np.testing.assert_allclose(evaluator.position(evaluator.values(position), rng), position)


def test_a_flat_tail_that_warm_up_never_saw_is_bent_in():
    """The first logit's log-likelihood levels off 3.7 below its peak; the second's, 112."""
    with pm.Model() as model:
        rates = pm.math.invlogit(pm.Normal("x", 0, 10, shape=2))
        pm.Normal("seen", rates, [0.11, 0.02], observed=[0.7, 0.7])
    point, rng = model.initial_point(), np.random.default_rng(1)
    evaluator = TargetEvaluator(compiled(Target, model, model.value_vars, point), point)
    draws = rng.normal(0.85, [0.4, 0.1], (200, 2))
    skews = curvature_metric(evaluator, draws[:3], rng, draws).warp.table[:, 2]
    assert skews[0] >= 0.9
    assert abs(skews[1]) < 0.5


def test_so_is_the_tail_of_an_sd_that_may_be_zero():
    """At zero, the first sd's log-likelihood is 4 below its peak; the second's, 200."""
    with pm.Model() as model:
        pm.Normal("seen", pm.HalfNormal("sd", 5, shape=2), [0.35, 0.05], observed=[1, 1])
    point, rng = model.initial_point(), np.random.default_rng(1)
    evaluator = TargetEvaluator(compiled(Target, model, model.value_vars, point), point)
    draws = rng.normal(0, [0.3, 0.05], (200, 2))
    warp = curvature_metric(evaluator, draws[:3], rng, draws).warp
    slopes = np.diff(
        warp.bend(warp.straighten(np.array([[0, 0], [-6, -6]]))[:, None] + [[0], [1e-3]]), axis=1
    )
    at_peak, in_tail = slopes[:, 0]
    assert in_tail[0] > 3 * at_peak[0]
    assert in_tail[1] < 1.5 * at_peak[1]
