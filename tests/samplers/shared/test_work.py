"""Counted work: budgets, and the updates between stored draws."""

from unittest import mock

import numpy as np
import pymc as pm
import pytest
from scipy.signal import lfilter

import pymc_popssm as ps
from pymc_popssm.samplers.hmc.parameter_nuts import ParameterNUTS
from pymc_popssm.samplers.shared import work
from pymc_popssm.samplers.shared.cycle import Cycle
from pymc_popssm.samplers.shared.work import MILLISECOND, Budget


def series(time, n, seed):
    """An AR(1) trace with this autocorrelation time."""
    noise = np.random.default_rng(seed).standard_normal((n, 1))
    return lfilter([1], [1, -(time - 1) / (time + 1)], noise, axis=0)


@pytest.mark.parametrize("time", [1, 4, 20])
def test_the_autocorrelation_time_of_a_long_trace(time):
    correlations = ((time - 1) / (time + 1)) ** np.arange(1, 100)
    kept, n = correlations[correlations > 0.1], 50_000
    error = np.sqrt(2 * (2 * len(kept) + 1) / n)  # Madras and Sokal (1988)
    found = work.autocorrelation_time(series(time, n, 1))
    assert found == pytest.approx(1 + 2 * kept.sum(), rel=4 * error)


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize("cost", [0.01, 1, 8, 60])
def test_a_slow_chain_gets_enough_updates_for_400_effective_draws(cost, seed):
    measured = work.autocorrelation_time(series(8, 400, seed))
    assert 2000 * work.updates_per_draw(measured, cost * MILLISECOND) / 8 >= 400


@pytest.mark.parametrize(("time", "cost"), [(1, 0.001), (1, 8), (40, 60)])
def test_a_chain_that_mixes_or_is_very_costly_gets_one_update(time, cost):
    assert work.updates_per_draw(time, cost * MILLISECOND) == 1


def test_a_costly_chain_gives_up_its_margin_before_its_chance_to_converge():
    assert work.updates_per_draw(8, 200 * MILLISECOND) == 2


def test_one_excursion_does_not_buy_minutes_of_work_but_a_slow_chain_does():
    def milliseconds(trace):
        time, lasting = work.autocorrelation_time(trace), work.lasting_time(trace)
        assert time > 20
        return 10 * work.updates_per_draw(time, 10 * MILLISECOND, lasting)

    strayed = np.random.default_rng(1).normal(size=(400, 20))
    strayed[170:240, 0] += 6
    assert milliseconds(strayed) == 50
    assert milliseconds(np.hstack([series(40, 400, seed) for seed in range(3)])) > 50


@pytest.mark.parametrize(("stuck", "strays", "wanted"), [(False, True, 1), (True, False, 3)])
def test_steps_in_turn_spend_on_neither_an_excursion_nor_a_stuck_entry(stuck, strays, wanted):
    with pm.Model() as model:
        pm.Normal("single")
        pm.Normal("array", shape=2)
        cycle = ps.in_turn([ParameterNUTS(model.value_vars)])
    trace = np.random.default_rng(1).normal(size=(600, 3))
    if strays:
        trace[250:275, 1] += 6
    if stuck:
        trace[:, :2] = np.hstack([series(8, 600, 1), series(500, 600, 2)])
    cycle._trace.extend(trace)
    cycle._fixed_rounds = None
    with mock.patch.object(Cycle, "cost", 60 * MILLISECOND):
        cycle.stop_tuning()
    assert cycle._rounds == pytest.approx(wanted, abs=wanted // 3)


def test_parts_of_a_budget_spend_the_whole():
    whole = Budget(100)
    part = whole.part(0.5)
    part.part(0.5).spend(30)
    assert (part.left, whole.left) == (20, 70)
