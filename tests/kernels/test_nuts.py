import numpy as np
import pytensor.tensor as pt
import pytest
from scipy import stats

from pymc_popssm.compile.program import Program, Workspace
from pymc_popssm.kernels import hmc, nuts
from pymc_popssm.kernels.variates import new_stream
from pymc_popssm.samplers.hmc.warp import Warp


@pytest.mark.long
@pytest.mark.parametrize(
    ("step_size", "min_depth", "refines", "fixed", "centre"),
    [
        (0.15, 0, False, (), ()),
        (0.7, 0, False, (), ()),
        (0.5, 4, False, (), ()),
        (0.9, 3, True, (), ()),
        (2.5, 0, True, (), ()),
        (0.3, 0, False, (1.0, 0.0), ()),
        (0.4, 0, False, (1.0, 6.0), ()),
        (0.7, 0, True, (0.8, 5.0), ()),
        (0.7, 0, False, (), (0.4, 0.6, -0.2)),
        (1.0, 2, True, (0.5, 3.0), (0.4, 0.6, -0.2)),
    ],
)
def test_a_transition_is_reversible_and_keeps_its_target(
    step_size, min_depth, refines, fixed, centre
):
    x = pt.tensor(shape=(3,), dtype="float64")
    logp = (2 * x - pt.exp(x)).sum()  # logarithms of Gamma(2) variables
    workspace = Workspace(Program([x], [logp, pt.grad(logp, x)], [(3,)]))
    none = np.zeros(0, int)
    target = hmc.Programs(*[workspace.handle] * 3, 0, none, none, np.zeros((0, 2)))
    support, basis = np.array([0, 2], np.uint64), np.array([[0.6, 0.8]])
    metric = (np.array([0.7, 1.0, 0.5]), support, basis, np.array([2.5]), np.array(centre, float))
    warp = np.array([[0.3, 1.0, -0.5]]), np.array([[2, 0, 0.5, 1.0, 0.2, -0.3]])
    geometry = hmc.Scales(warp, metric, np.ones(3))
    moves = hmc.Recipe(
        step_size,
        min_depth,
        6,
        refines,
        **dict(zip(("fixed_share", "fixed_steps"), fixed, strict=False)),
    )
    state, rng = hmc.new_state(3, 3, 0, 6), np.random.default_rng(1)
    given = new_stream(rng), np.zeros((1, 2)), np.zeros((1, hmc.N_STATISTICS))

    before = np.log(rng.gamma(2, size=(60_000, 3)))
    after = before.copy()
    for position in after:
        state.position[:] = position
        hmc.run(target, state, geometry, moves, *given)
        position[:] = state.position

    assert (abs(after - before).max(axis=1) > 1e-9).mean() > 0.7
    assert state.report[nuts.END_LOGP] == pytest.approx((2 * after[-1] - np.exp(after[-1])).sum())
    for i in range(3):
        assert stats.kstest(np.exp(after[:, i]), stats.gamma(2).cdf).pvalue > 1e-3
        # Under reversibility a pair and its reverse are equally likely.
        flux = before[:, i] ** 2 * after[:, 0] - after[:, i] ** 2 * before[:, 0]
        assert abs(flux.mean()) < 4 * stats.sem(flux)


@pytest.mark.long
def test_steps_of_any_length_are_exact_for_the_metrics_own_normal_distribution():
    scale, support = np.array([0.7, 1.0, 0.5]), np.array([0, 2], np.uint64)
    along, centre = np.array([0.6, 0, 0.8]), np.array([1.0, -2.0, 0.5])
    covariance = np.outer(scale, scale) * (np.eye(3) + 1.5 * np.outer(along, along))
    x = pt.tensor(shape=(3,), dtype="float64")
    logp = -0.5 * (x - centre) @ np.linalg.inv(covariance) @ (x - centre)
    workspace, none = Workspace(Program([x], [logp, pt.grad(logp, x)], [(3,)])), np.zeros(0, int)
    target = hmc.Programs(*[workspace.handle] * 3, 0, none, none, np.zeros((0, 2)))
    metric = scale, support, np.array([[0.6, 0.8]]), np.array([2.5]), centre
    geometry, state = hmc.Scales(Warp().arrays, metric, np.ones(3)), hmc.new_state(3, 3, 0, 6)
    statistics, stream = np.zeros((50, hmc.N_STATISTICS)), new_stream(np.random.default_rng(1))
    recipe = hmc.Recipe(1.3, 3, 6, False)
    hmc.run(target, state, geometry, recipe, stream, np.zeros((50, 2)), statistics)
    np.testing.assert_allclose(statistics[:, hmc.ACCEPTANCE], 1, atol=1e-12)
