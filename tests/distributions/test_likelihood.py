import numpy as np
import pymc as pm
import pytest
from pytensor.graph.traversal import ancestors

import pymc_popssm as ps
from pymc_popssm.compile.graphs import Evaluator
from pymc_popssm.distributions.likelihood import Likelihood

HISTORIES = np.array([[1, 0, 1], [1, 1, 0], [0, 1, 1], [1, 0, 0], [1, 0, 1]])
MARRAY = np.array([[5, 2, 12], [0, 4, 6]])
BUILDERS = {
    "m-array": lambda p: ps.CormackJollySeber("y", p, 0.4, observed=MARRAY),
    "matrix": lambda p: ps.RingRecovery(
        "y", p * np.array([[1, 0.5], [9, 0.8]]), 0.4, observed=MARRAY
    ),
    "histories": lambda p: ps.IndividualCormackJollySeber("y", p, 0.4, observed=HISTORIES),
    "states": lambda p: ps.MultistateRecapture("y", p, 0.4, observed=HISTORIES),
    "open": lambda p: ps.JollySeber("y", p, 0.4, [0.5, 0.5], observed=HISTORIES),
    "fates": lambda p: ps.KnownFate("y", p, observed=[[1, 0], [np.nan, 1]]),
    "counts": lambda p: ps.NMixture("y", pm.Poisson.dist(3), p, observed=HISTORIES),
    "closed": lambda p: ps.ClosedCaptures("y", None, p, observed=HISTORIES, recapture=0.3),
    "robust": lambda p: ps.RobustDesign(
        "y", p, 0.4, observed=HISTORIES, sessions=[2, 1], leave=0.2
    ),
    "cells": lambda p: ps.NMixture(
        "y", pm.Poisson.dist(3), cells=ps.removal_cells(p, 3), observed=HISTORIES
    ),
}


@pytest.mark.parametrize("kind", BUILDERS)
def test_every_likelihood_gives_samplers_the_total_of_its_terms(kind):
    with pm.Model() as model:
        rv = BUILDERS[kind](pm.Data("p", 0.7))
    op = rv.owner.op
    assert isinstance(op, Likelihood)
    total = op.total_logp(rv.owner, model.rvs_to_values[rv].data)
    assert Evaluator()(total) == pytest.approx(Evaluator()(model.logp([rv])))


def test_pymcs_own_gradient_goes_through_the_total():
    with pm.Model() as model:
        rv = BUILDERS["states"](pm.Beta("p", 1, 1))
    total = rv.owner.op.total_logp(rv.owner, HISTORIES).owner.op
    rewritten = pm.pytensorf.rewrite_pregrad(model.logp())
    assert any(v.owner.op is total for v in ancestors([rewritten]) if v.owner)


def test_an_m_array_takes_a_size_and_follows_the_number_of_its_sites():
    many = ps.CormackJollySeber.dist(0.5, 0.4, released=[19, 10], size=(3, 2))
    assert (pm.draw(many, mode="FAST_COMPILE").sum(axis=-1) == [[19, 10]] * 3).all()
    with pm.Model() as model:
        rv = ps.CormackJollySeber("y", 0.5, 0.4, observed=pm.Data("data", [MARRAY] * 2))
        two = Evaluator()(model.logp())
        pm.set_data({"data": [MARRAY] * 3})
    assert Evaluator()(model.logp()) == pytest.approx(1.5 * two)
    assert pm.draw(rv, mode="FAST_COMPILE").shape == (3, 2, 3)
