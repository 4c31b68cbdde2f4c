import numpy as np
import pytensor.tensor as pt
import pytest
from scipy import stats

from pymc_popssm.compile.program import Program, Workspace
from pymc_popssm.kernels import nuts
from pymc_popssm.samplers.hmc.warp import Warp


@pytest.mark.parametrize(
    ("step_size", "min_depth", "refines"),
    [(0.15, 0, False), (0.7, 0, False), (0.5, 4, False), (0.9, 3, True), (2.5, 0, True)],
)
def test_a_transition_is_reversible_and_keeps_its_target(step_size, min_depth, refines):
    x = pt.tensor(shape=(3,), dtype="float64")
    logp = (2 * x - pt.exp(x)).sum()  # logarithms of Gamma(2) variables
    workspace = Workspace(Program([x], [logp, pt.grad(logp, x)], [(3,)]))
    program = (
        workspace.address,
        workspace.memory,
        workspace.program.inputs.start,
        workspace.program.outputs.start,
    )
    support, basis = np.array([0, 2], np.uint64), np.array([[0.6, 0.8]])
    metric = (np.array([0.7, 1.0, 0.5]), support, basis, np.array([2.5]))
    warp = Warp(np.array([[0.3, 1.0, -0.5]]))
    rng, report = np.random.default_rng(1), np.zeros(nuts.REPORT_SIZE)
    memory = np.zeros((nuts.workspace_rows(6), 3)), np.zeros((2**6, 5)), report

    before = np.log(rng.gamma(2, size=(60_000, 3)))
    after = warp.straighten(before)
    for position in after:
        noise = rng.normal(size=3), rng.random(2**6 + 12)
        nuts.transition(
            program, position, warp.table, metric, step_size, min_depth, 6, refines, *noise, *memory
        )
    after = warp.bend(after)

    assert (abs(after - before).max(axis=1) > 1e-9).mean() > 0.7
    assert report[nuts.END_LOGP] == pytest.approx((2 * after[-1] - np.exp(after[-1])).sum())
    for i in range(3):
        assert stats.kstest(np.exp(after[:, i]), stats.gamma(2).cdf).pvalue > 1e-3
        # Under reversibility a pair and its reverse are equally likely.
        flux = before[:, i] ** 2 * after[:, 0] - after[:, i] ** 2 * before[:, 0]
        assert abs(flux.mean()) < 4 * stats.sem(flux)
