"""The map that looks ahead, against Gaussian algebra, the plain map and a particle filter."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import stats

import pymc_popssm as ps
from pymc_popssm.kernels import nuts
from pymc_popssm.samplers.hmc import reference, start
from pymc_popssm.samplers.hmc.evaluator import TargetEvaluator
from pymc_popssm.samplers.hmc.guides import Guides
from pymc_popssm.samplers.hmc.target import LookAheadTarget
from pymc_popssm.samplers.hmc.tuning import Geometry, Tuning, curvature_metric
from pymc_popssm.samplers.shared.work import Budget
from tests.helpers import assert_matches, sample, years
from tests.samplers.hmc.test_guided import assert_inverts_and_agrees_with_a_filter, every_family

NAN = np.nan
N_YEARS = 7
WALKS = np.random.default_rng(3).normal(0, 0.3, (N_YEARS, 1)).cumsum(axis=0) + np.array([0, 0.05])
WALKS[2], WALKS[4, 0] = NAN, NAN


def settled(model, parameters=None):
    point = model.initial_point()
    evaluator = TargetEvaluator(LookAheadTarget(model, model.value_vars, point), point)
    parameters = evaluator.parameters(point) if parameters is None else parameters
    position = start.jittered(evaluator, parameters, np.random.default_rng(0), by=0.0)
    return evaluator, reference.settle(evaluator, position, Budget())


def two_walks(noise=None):
    """Correlated steps, of which a share returns after a year; so half the state has no draw."""
    with pm.Model(coords=years(N_YEARS)) as model:
        sd, rho = pm.HalfNormal("sd", 0.5), pm.Uniform("rho", 0, 1)
        noise = noise or pm.HalfNormal("noise", 0.5)
        cov = sd**2 * (rho + (1 - rho) * np.eye(2))

        def transition(n):
            return {"x": pm.MvNormal.dist(n["x"] + 0.3 * n["last"], cov), "last": n["x"]}

        first = {"x": pm.Normal.dist(0, 2, shape=2), "last": np.zeros(2)}
        walks = ps.Population("a", first, transition, time="year")
        walks.observe("y", lambda n: pm.Normal.dist(n["x"], noise), WALKS)
    return model


def walks_likelihood(sd, rho, noise):
    responses = [0.0, 1.0]
    for _ in range(N_YEARS):
        responses.append(responses[-1] + 0.3 * responses[-2])
    lags = np.subtract.outer(range(N_YEARS), range(N_YEARS))
    weights = np.array(responses)[np.maximum(lags + 1, 0)]
    cov = np.kron(weights[:, 1:] @ weights[:, 1:].T, sd**2 * (rho + (1 - rho) * np.eye(2)))
    cov += np.kron(np.outer(weights[:, 0], weights[:, 0]), 4 * np.eye(2))
    seen = ~np.isnan(WALKS.ravel())
    cov, data = cov[np.ix_(seen, seen)] + noise**2 * np.eye(seen.sum()), WALKS.ravel()[seen]
    quadratic = data @ np.linalg.solve(cov, data)
    return -0.5 * (np.linalg.slogdet(2 * np.pi * cov)[1] + quadratic)


@pytest.mark.long
def test_a_linear_gaussian_path_is_integrated_out_exactly_from_any_reference():
    evaluator, position = settled(two_walks())
    rng = np.random.default_rng(1)
    for sd, rho, noise in (0.3, 0.5, 0.2), (1e-6, 0.5, 0.3), (2, 0.999999, 0.1), (0.4, 0.2, 1e-3):
        position[:3] = np.log([sd, rho / (1 - rho), noise])
        position[3:] = normals = rng.standard_normal(len(position) - 3)
        prior = stats.halfnorm.logpdf([sd, noise], scale=0.5).sum()
        prior += np.log(sd * noise * rho * (1 - rho))
        expected = walks_likelihood(sd, rho, noise) + prior - 0.5 * normals @ normals
        height, gradient = evaluator.smooth(position)
        assert height == pytest.approx(expected, abs=1e-4)
        assert evaluator.exact(position) == pytest.approx(expected, abs=1e-4)
        np.testing.assert_allclose(gradient[3:], -normals, atol=1e-4)


@pytest.mark.long
def test_a_default_fit_reaches_a_correlation_near_one():
    model = two_walks(noise=0.02)
    step = ps.CountHMC(model=model)
    assert step._evaluator.target.looks_ahead
    posterior = sample(model, 10_000, 500, step=step).posterior
    sds, rhos = np.linspace(0.02, 2.2, 110), 1 / (1 + np.exp(-np.linspace(-5, 16, 100)))
    logs = np.array([[walks_likelihood(sd, rho, 0.02) for rho in rhos] for sd in sds])
    weights = np.exp(logs - logs.max() - 2 * sds[:, None] ** 2) * rhos * (1 - rhos)
    weights /= weights.sum()
    assert weights[:, rhos > 0.99].sum() > 0.25
    assert_matches(posterior["sd"], sds, weights.sum(axis=1))
    assert_matches(np.log1p(-posterior["rho"]), np.log1p(-rhos), weights.sum(axis=0))


@pytest.mark.long
def test_the_map_of_every_family_inverts_and_agrees_with_a_particle_filter():
    model, rng, fixed = every_family(), np.random.default_rng(1), np.array([0.6, -1.2])
    evaluator, origin = settled(model, np.append(fixed, [0, 0]))
    positions = rng.standard_normal((40_000, len(origin)))
    positions[:, :2] = fixed
    reference.choose_curves(evaluator, lambda: positions[:8], Budget())
    assert_inverts_and_agrees_with_a_filter(model, evaluator, positions, rng)

    shifts = 1e-6 * np.eye(len(origin))
    slopes = evaluator.heights(positions[0] + shifts) - evaluator.heights(positions[0] - shifts)
    np.testing.assert_allclose(evaluator.smooth(positions[0])[1], slopes / 2e-6, 1e-3, atol=1e-3)


def harvested_stock():
    with pm.Model(coords=years(4)) as model:
        size = pm.LogNormal("size", 0, 1)

        def transition(n):
            return {"x": pm.LogNormal.dist(pt.log(n["x"] - 0.1 * size), 0.1)}

        stock = ps.Population(
            "a", {"x": pm.LogNormal.dist(pt.log(size), 0.1)}, transition, time="year"
        )
        stock.observe(
            "y", lambda n: pm.LogNormal.dist(pt.log(n["x"] / size), 0.2), [1, 0.9, 0.8, 0.7]
        )
    return model


@pytest.mark.long
def test_parameters_that_make_the_reference_impossible_are_not_ruled_out():
    evaluator, position = settled(harvested_stock())
    position[0] = np.log(12)  # a tenth of it is more than the reference holds
    evaluator.reference = np.where(
        np.arange(len(evaluator.reference)) < 8, 1.0, evaluator.reference
    )
    values = {"size_log__": position[0], "a_path_reals": 12 * np.array([1, 0.9, 0.8, 0.7])}
    position = evaluator.position(values, np.random.default_rng(1))
    height, gradient = evaluator.smooth(position)
    assert height == pytest.approx(evaluator.exact(position))
    assert np.isfinite([height, *gradient]).all()


@pytest.mark.parametrize(
    "transition",
    [
        lambda n: pt.maximum(pm.Binomial.dist(n, 0.9) - 5, 0),
        lambda n: n + pm.Bernoulli.dist(0.5),
    ],
    ids=["an exact count after a cull", "a draw with two levels"],
)
def test_it_is_not_used_where_a_line_could_hide_paths(transition):
    with pm.Model(coords=years(3)) as model:
        a = ps.Population("a", {"n": 30}, lambda n: {"n": transition(n["n"])}, time="year")
        a.observe("y", lambda n: n["n"], [30, NAN, 30])
    assert Guides(model, model.value_vars, model.initial_point()).cost_ahead == np.inf


def walk(step, survey, data, first=None):
    with pm.Model(coords=years(len(data))) as model:
        sd = pm.HalfNormal("sd")
        first = {"x": pm.Normal.dist() if first is None else first}
        a = ps.Population("a", first, lambda n: {"x": step(n["x"], sd)}, time="year")
        a.observe("y", lambda n: survey(n["x"]), data)
    return model


@pytest.mark.long
def test_a_survey_may_read_many_copies_of_one_draw():
    model = walk(
        lambda x, sd: pt.repeat(pm.Normal.dist(x[0], sd), 40),
        lambda x: pm.Normal.dist(x.mean(), 0.2),
        [0.1, 0.5, 0.2, 0.9],
        first=pt.repeat(pm.Normal.dist(), 40),
    )
    evaluator, position = settled(model)
    position[1:] = normals = np.random.default_rng(1).standard_normal(4)
    np.testing.assert_allclose(evaluator.smooth(position)[1][1:], -normals, atol=1e-6)


@pytest.mark.long
def test_a_first_map_with_no_data_leaves_bounded_draws_alone():
    model = walk(
        lambda x, sd: pm.Beta.dist(20 * x / sd, 20 * (1 - x) / sd),
        lambda x: pm.Normal.dist(x, 0.1),
        [0.5, 0.55, 0.4, 0.6],
        first=pm.Beta.dist(4, 4),
    )
    evaluator, position = settled(model)
    assert abs(evaluator.smooth(position)[1][1:]).max() < 1


def test_counts_in_cells_are_one_reading_for_each_site():
    with pm.Model(coords=years(3)) as model:
        cells = ps.removal_cells(pm.Beta("p", 2, 2), 3)
        first = {"n": pm.Poisson.dist(300, shape=2)}
        a = ps.Population("a", first, lambda n: {"n": pm.Poisson.dist(n["n"])}, time="year")
        a.observe(
            "y", lambda n: ps.CellCounts.dist(n["n"], cells), np.tile([150, 75, 37], (3, 2, 1))
        )
    assert Guides(model, model.value_vars, model.initial_point()).cost_ahead < np.inf


@pytest.mark.long
def test_chains_can_start_in_a_second_mode():
    with pm.Model(coords=years(12)) as model:
        mu = pm.Normal("mu", 0.3, 2)

        def transition(n):
            return {"x": pm.Normal.dist(mu + 0.5 * (n["x"] - mu), 0.2)}

        a = ps.Population("a", {"x": pm.Normal.dist(mu, 0.2)}, transition, time="year")
        a.observe("y", lambda n: pm.Normal.dist(n["x"] ** 2, 0.1), 4 + 0.5 * np.sin(np.arange(12)))
    means = sample(model, 20, 20, chains=12).posterior["mu"].mean("draw")
    assert set(np.round(means.values)) == {-2, 2}


@pytest.mark.long
def test_draws_that_share_a_concentration_have_the_right_gradient():
    with pm.Model(coords=years(3)) as model:
        concentration = pm.LogNormal("concentration", 1, 1) * np.array([0.1, 1, 3])

        def shares(_=None):
            return {"x": pm.Dirichlet.dist(concentration, shape=(2, 3))}

        a = ps.Population("a", shares, shares, time="year")
        a.observe(
            "y", lambda n: pm.Normal.dist(n["x"][:, 1], 0.1), [[0.2, 0.3], [0.4, 0.1], [0.3, NAN]]
        )
    evaluator, position = settled(model)
    position += np.random.default_rng(1).standard_normal(len(position))
    shifts = 1e-6 * np.eye(len(position))
    slopes = evaluator.heights(position + shifts) - evaluator.heights(position - shifts)
    np.testing.assert_allclose(evaluator.smooth(position)[1], slopes / 2e-6, 1e-3, atol=1e-3)


@pytest.mark.long
def test_warm_up_keeps_its_paths_when_it_renews_the_map():
    evaluator, position = settled(harvested_stock())
    draws = position + np.random.default_rng(1).standard_normal((30, len(position))) / 2
    metric = curvature_metric(evaluator, draws[:1], np.random.default_rng(1))
    tuning = Tuning(Geometry(evaluator.centring, evaluator.reference, metric, 0.5), 0.8, 30)
    for draw in draws:
        tuning.learn(draw, draw[:1], np.ones(nuts.REPORT_SIZE), 1.0)
    before, old = evaluator.value_rows(draws[-1:]), evaluator.reference
    moved = tuning.refit(evaluator, np.random.default_rng(1))
    assert not np.allclose(evaluator.reference, old)
    np.testing.assert_allclose(evaluator.value_rows(moved[None]), before)

    values = evaluator.value_rows(draws)
    values[3] = NAN  # as for a proposal that the exact density rules out
    moved = reference.renew(evaluator, old, values, draws, Budget())
    np.testing.assert_allclose(evaluator.value_rows(moved), np.delete(values, 3, axis=0))
