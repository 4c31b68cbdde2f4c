import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import stats

import pymc_popssm as ps
from pymc_popssm.compile.graphs import Evaluator
from tests.helpers import assert_matches, draw, sample

COUNTS = np.array([5, 0, 2])
MOVES = np.array([[0.0, 0.5, 0.5], [0.2, 0.7, 0.1], [0.0, 0.0, 1.0]])
SHARES = COUNTS @ MOVES / 7


def logp(dist, value):
    return Evaluator()(pm.logp(dist, value))


def test_the_pooled_form_is_one_multinomial():
    dist = ps.MovementMultinomial.dist(COUNTS, MOVES)
    assert logp(dist, [0, 3, 4]) == pytest.approx(stats.multinomial.logpmf([0, 3, 4], 7, SHARES))
    assert logp(dist, [0, 3, 3]) == logp(dist, [1, 3, 3]) == -np.inf
    draws = draw(ps.MovementMultinomial.dist(COUNTS, MOVES, size=5000), 1)
    assert (abs(draws.mean(0) - 7 * SHARES) <= 4 * stats.sem(draws)).all()


def test_the_per_origin_form_is_a_multinomial_for_each_row():
    flows = np.array([[0, 2, 3], [0, 0, 0], [0, 0, 2]])
    dist = ps.MovementMultinomial.dist(COUNTS, MOVES, per_origin=True)
    np.testing.assert_allclose(logp(dist, flows), [stats.binom.logpmf(2, 5, 0.5), 0, 0], atol=1e-12)
    assert (draw(dist, 20).sum(-1) == COUNTS).all()


@pytest.mark.parametrize("per_origin", [False, True])
@pytest.mark.parametrize("counts", [COUNTS, [1, 0, 0], [0, 0, 0], [[3, 3, 3], [0, 1, 0]]])
def test_the_support_point_is_possible(counts, per_origin):
    dist = ps.MovementMultinomial.dist(counts, MOVES, per_origin=per_origin)
    assert np.isfinite(logp(dist, Evaluator()(dist))).all()


@pytest.mark.long
def test_observed_movement_informs_a_parameter():
    with pm.Model() as model:
        p = pm.Beta("p", 1, 1)
        moves = pt.stack([pt.stack([1 - p, p]), [0, 1]])
        ps.MovementMultinomial("moved", [40, 0], moves, observed=[30, 10])
    law = stats.beta(11, 31)
    values = law.mean() + law.std() * np.array([-1, 1])
    assert_matches(sample(model, 1500).posterior["p"], values, np.full(2, 0.5), min_ess=300)


@pytest.mark.long
def test_unobserved_movement_does_not_freeze():
    with pm.Model() as model:
        moved = ps.MovementMultinomial("moved", COUNTS, MOVES)
        pm.Poisson("seen", moved[1] + 0.5, observed=5)
    k = np.arange(8)
    weights = stats.binom.pmf(k, 7, SHARES[1]) * stats.poisson.pmf(5, k + 0.5)
    draws = sample(model, 6000).posterior["moved"][..., 1]
    assert_matches(draws, k, weights / weights.sum(), min_ess=500)


def test_an_unknown_total_outside_a_population_is_refused():
    with pm.Model() as model:
        ps.MovementMultinomial("moved", pm.Poisson("before", 5, shape=3), MOVES)
    with pytest.raises(ValueError, match="'moved' is tied to 'before'"):
        sample(model)


@pytest.mark.parametrize(
    ("counts", "moves", "message"),
    [
        (COUNTS, MOVES.T, "row 0"),
        (COUNTS, np.eye(2), "square `transition`"),
        ([1, -1, 0], MOVES, "not negative"),
        ([1.5, 1, 0], MOVES, "whole"),
        (3, MOVES, "`counts` by region"),
    ],
)
def test_bad_arguments_are_named(counts, moves, message):
    with pytest.raises(ValueError, match=message):
        ps.MovementMultinomial.dist(counts, moves)


def test_the_kernel_follows_its_formula():
    quality, distances = [0.2, 0.5, 0.4], np.array([[0, 1, 2], [1, 0, 3], [2, 3, 0]])
    odds = np.array(
        [[1, 0.6 * np.exp(-0.5), 0.4 * np.exp(-1)], [0, 1, 0], [0, 0.2 * np.exp(-1.5), 1]]
    )
    kernel = Evaluator()(ps.movement_kernel(quality, distances, attraction=2, decay=0.5))
    np.testing.assert_allclose(kernel, odds / odds.sum(1, keepdims=True))
