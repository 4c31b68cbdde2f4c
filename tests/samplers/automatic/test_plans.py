"""The rule that picks among plans."""

import logging
import math
import time

import numpy as np
import pymc as pm
import pytest

import pymc_popssm as ps
from pymc_popssm.errors import Refusal
from pymc_popssm.samplers.automatic.pilots import Pilots
from pymc_popssm.samplers.automatic.plans import PLANS, Choice, Plan, choose
from pymc_popssm.samplers.shared import progress
from pymc_popssm.samplers.shared.work import MILLISECOND, SET_UP
from tests.helpers import years
from tests.steps import plain_model


def pilots_of(model):
    return Pilots(model, model.value_vars, model.initial_point())


@pytest.fixture
def pilots():
    return pilots_of(plain_model())


def plan(name, least, found, built, spends=0.0):
    """Costs are in milliseconds. ``found`` may be an exception."""

    def build(pilots):
        built.append(name)
        pilots.budget.spend(spends)
        if isinstance(found, Exception):
            raise found
        return Choice(None, found * MILLISECOND, name)

    return Plan(name, lambda structure: least * MILLISECOND, build)


@pytest.mark.parametrize(
    ("cost", "spends", "tried", "chosen"),
    [(2, 0, "a", "a"), (20, 0, "ab", "a"), (50, 0, "ab", "b"), (50, SET_UP, "a", "a")],
)
def test_a_rival_is_tried_only_if_it_could_repay_that(pilots, cost, spends, tried, chosen):
    built = []
    plans = [plan("c", math.inf, 1, built), plan("b", 1.5, 30, built)]
    choice = choose(pilots, [*plans, plan("a", 1, cost, built, spends)])
    assert ("".join(built), choice.reason) == (tried, chosen)


def test_a_refusal_is_logged_and_any_other_error_is_raised(pilots, caplog):
    last = plan("b", math.inf, math.inf, [])
    with progress.aloud(True):
        assert choose(pilots, [plan("a", 1, Refusal("It is odd."), [], SET_UP), last]).reason == "b"
    assert "Not a: It is odd." in caplog.text
    with pytest.raises(ValueError, match="shapes"):
        choose(pilots, [plan("a", 1, ValueError("shapes"), []), last])


def test_a_model_with_no_counts_is_not_one_of_small_counts():
    with pm.Model(coords=years(5) | {"site": range(30)}) as model:
        sd = pm.HalfNormal("sd")
        walk = ps.Population(
            "a",
            {"x": pm.Normal.dist()},
            lambda n: {"x": pm.Normal.dist(n["x"], sd)},
            time="year",
            dims="site",
        )
        walk.observe("y", lambda n: pm.Poisson.dist(pm.math.exp(n["x"])), np.ones((5, 30)))
    pilots = pilots_of(model)
    assert not pilots.counts_are_small()
    for each in PLANS:
        if each.name in ("summing out", "local moves"):
            with pytest.raises(Refusal, match="no counts"):
                each.least_cost(pilots.structure)


def test_small_counts_behind_large_data_are_found_on_a_path():
    means = np.array([0.0, 3.0, 4.0, 90.0])
    with pm.Model(coords=years(5) | {"age": range(4)}) as model:
        drawn = {"n": pm.Poisson.dist(means)}
        herd = ps.Population(
            "a", drawn, lambda n: {"n": pm.Poisson.dist(means)}, time="year", dims="age"
        )
        herd.observe("y", lambda n: pm.Poisson.dist(n["n"].sum()), np.full(5, 100))
    structure = pilots_of(model).structure
    assert structure.n_small == 0
    structure.count_small(model.initial_point())
    assert structure.n_small == 5 * 2


def test_a_long_stage_is_not_silent(caplog, monkeypatch):
    monkeypatch.setattr(progress, "_PATIENCE", 0.01)
    caplog.set_level(logging.INFO, "pymc.popssm")
    with progress.aloud(True), progress.stage("Waiting"):
        deadline = time.monotonic() + 30
        while "so far" not in caplog.text and time.monotonic() < deadline:
            time.sleep(0.01)
    assert "Waiting (" in caplog.text
