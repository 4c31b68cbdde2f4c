"""How many updates warm-up puts between stored draws."""

import numpy as np
import pytest
from scipy.signal import lfilter

from pymc_popssm.kernels import nuts
from pymc_popssm.samplers.hmc.metric import Metric
from pymc_popssm.samplers.hmc.tuning import Geometry, Tuning


def warmed_up(time, n_steps, seed):
    """After a chain whose one parameter has this autocorrelation time."""
    noise = np.random.default_rng(seed).standard_normal((400, 1))
    metric = Metric(np.ones(1), np.empty(0, np.uint64), np.empty((0, 0)), np.empty(0))
    tuning = Tuning(Geometry(np.empty((2, 0)), metric, 0.1), 0.8, first_window=1000)
    report = np.zeros(nuts.REPORT_SIZE)
    report[nuts.N_STEPS] = n_steps
    for position in lfilter([1], [1, -(time - 1) / (time + 1)], noise, axis=0):
        tuning.learn(position, position, report, 1.0)
    return tuning


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize("n_steps", [127, 130])
def test_a_dear_and_slow_chain_gets_enough_updates_for_400_effective_draws(n_steps, seed):
    time = 8
    assert 2000 * warmed_up(time, n_steps, seed).updates_per_draw(work=2500) / time >= 400


def test_a_dear_chain_that_mixes_gets_one_update():
    assert warmed_up(1, 127, 0).updates_per_draw(work=2500) == 1


def test_a_very_dear_chain_gets_one_update_however_slowly_it_mixes():
    assert warmed_up(20, 127, 0).updates_per_draw(work=20_000) == 1
