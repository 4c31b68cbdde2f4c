import itertools

import numpy as np
import pymc as pm
import pytest
from scipy import stats

import pymc_popssm as ps
from pymc_popssm.compile.graphs import Evaluator
from pymc_popssm.samplers.shared.results import inference_data
from tests.distributions.test_closed import ONE, chance
from tests.helpers import assert_gradient, draw, pointwise, total_logp, years

SESSIONS, PERIODS = [2, 1, 2], [slice(0, 2), slice(2, 3), slice(3, 5)]
EVERY = np.array(list(itertools.product([0, 1], repeat=5))[1:])
SURVIVAL, CAPTURE = np.array([0.8, 0.6]), np.array([0.3, 0.5, 0.6, 0.2, 0.4])


def over_states(history, capture, leave=0.0, stay_away=None, recapture=None, survival=SURVIVAL):
    """Given the first period. The states are present, away and dead."""
    stay_away = leave if stay_away is None else stay_away
    capture, total = np.broadcast_to(capture, 5), 0.0
    first = next(t for t, part in enumerate(PERIODS) if np.nansum(history[part]))

    def emitted(t, state, y):
        if state:
            return float(not np.nansum(y[PERIODS[t]]))
        return chance(y[PERIODS[t]], capture[PERIODS[t]], recapture)

    for later in itertools.product(range(3), repeat=2 - first):
        states, term = (0, *later), emitted(first, 0, history)
        for t, (old, new) in enumerate(itertools.pairwise(states), first):
            alive, away = survival[t] * (old < 2), stay_away if old else leave
            term *= [alive * (1 - away), alive * away, 1 - alive][new]
            term *= emitted(t + 1, new, history)
        total += term
    return total / (1 - emitted(first, 0, 0 * history))


def build(capture=CAPTURE, observed=EVERY, **options):
    with pm.Model() as model:
        survival = SURVIVAL + pm.Flat("x", shape=1)
        ps.RobustDesign("y", survival, capture, observed=observed, sessions=SESSIONS, **options)
    return model


@pytest.mark.long
@pytest.mark.parametrize(
    "options", [{}, {"leave": 0.3}, {"leave": 0.3, "stay_away": 0.6, "recapture": 0.7}]
)
def test_the_likelihood_is_the_sum_over_states(options):
    model = build(**options)
    expected = np.log([over_states(h, CAPTURE, **options) for h in EVERY])
    assert np.exp(expected).sum() == pytest.approx(3)
    np.testing.assert_allclose(pointwise(model, ONE), expected)
    assert total_logp(model, ONE)[0] == pytest.approx(expected.sum())
    order = np.r_[2, 0, 1, 6:2:-1, 30:6:-1]  # which keeps each row's first period
    np.testing.assert_allclose(pointwise(model, ONE, EVERY[order]), expected[order])


@pytest.mark.long
def test_animals_may_have_their_own_rates_and_efforts():
    observed = np.array([[1, 0, np.nan, 0, 1], [0, 1, 0, np.nan, 0], [0, 0, 1, 1, 1]])
    own = np.array([[0.2, 0.3, 0.4], [0.5, 0.6, 0.7], [np.nan, 0.1, 0.9]])
    model = build(own, observed, leave=0.2, recapture=0.35, counts=[1, 2, 1])
    pairs = zip(observed, np.repeat(np.nan_to_num(own), SESSIONS, axis=1), strict=True)
    expected = np.log([over_states(h, p, 0.2, None, 0.35) for h, p in pairs])
    np.testing.assert_allclose(pointwise(model, ONE), expected[[0, 1, 1, 2]])


@pytest.mark.long
def test_an_animal_that_is_lost_has_no_later_chance():
    model = build(observed=[[1, 0, 0, 0, 0], [0, 1, 0, 1, 0]], lost=[1, 1])
    expected = [0.3 / 0.65, 0.35 / 0.65 * 0.8 * 0.4 * 0.6 * 0.2]
    np.testing.assert_allclose(pointwise(model, ONE), np.log(expected))


@pytest.mark.long
def test_the_gradient():
    with pm.Model() as model:
        x = pm.Flat("x", shape=4)
        rates = {"leave": 0.2 + x[2], "stay_away": 0.5 + x[3], "sessions": SESSIONS}
        ps.RobustDesign("y", 0.7 + x[0], CAPTURE + x[1], observed=EVERY, **rates)
    assert_gradient(model, {"x": np.zeros(4)})


def test_draws_have_the_chances_of_the_density():
    options = {"leave": 0.3, "stay_away": 0.6, "recapture": 0.7}
    with pm.Model():
        data = {"observed": [[1, 0, 0, 0, 0]], "counts": [20_000], "sessions": SESSIONS}
        y = ps.RobustDesign("y", SURVIVAL, CAPTURE, **data, **options)
    found = np.bincount(draw(y, 1) @ 2 ** np.arange(5)[::-1], minlength=32)
    expected = [20_000 * over_states(h, CAPTURE, **options) for h in EVERY[7:]]
    assert stats.chisquare(found[8:], expected).pvalue > 0.001


@pytest.mark.long
def test_the_abundance_in_each_period():
    seen, caught = np.array([0.65, 0.6, 0.52]), np.array([24, 16, 24])
    sizes, model = np.array([40, 30, 50]), build()
    added = total_logp(build(abundance=sizes), ONE)[0] - total_logp(model, ONE)[0]
    assert added == pytest.approx(stats.binom.logpmf(caught, sizes, seen).sum())
    idata = inference_data(model, {"x": np.zeros((1, 4000, 1))}, {})
    found = ps.n_mixture_abundance(idata, model=model, random_seed=1)["y"][0].to_numpy()
    assert (abs(found.mean(axis=0) - caught / seen) < 4 * found.std(axis=0) / 4000**0.5).all()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"sessions": None}, "needs `sessions`"),
        ({"sessions": [2, 2]}, "has 5 occasions"),
        ({"sessions": {2001: 2, 2002: 1, 2004: 2}}, "skips from 2002 to 2004"),
        ({"recapture": [0.5, 0.5, 0.0]}, "row 2 was caught when its chance"),
        ({"stay_away": 0.5}, "Give `leave` too"),
        ({"leave": [0.1, 0.2, 0.3]}, r"`leave` has shape \(3,\)"),
        ({"recapture": np.full((31, 1), 0.5), "abundance": 99}, "Leave out the `abundance`"),
        ({"observed": np.r_[EVERY, 0 * EVERY]}, "row 31 was never caught"),
    ],
)
def test_bad_input_is_named(options, message):
    with pm.Model(), pytest.raises(ValueError, match=message):
        ps.RobustDesign("y", 0.5, 0.5, **{"observed": EVERY, "sessions": SESSIONS} | options)


def test_a_stage_may_include_the_animals_that_are_away():
    with pm.Model(coords=years(3)) as model:
        first = {"all": pm.Poisson.dist(50)}
        voles = ps.Population(
            "voles", first, lambda n: {"all": pm.Poisson.dist(n["all"])}, time="year"
        )
        options = {"leave": 0.25, "abundance": pm.Binomial.dist(voles["all"], 0.75)}
        ps.RobustDesign("y", SURVIVAL, CAPTURE, observed=EVERY, sessions=SESSIONS, **options)
    rv, sizes = model["y_caught"], np.array([60, 40, 55])
    found = Evaluator({voles["all"]: sizes})(pm.logp(rv, [24, 16, 24], warn_rvs=False))
    expected = stats.binom.logpmf([24, 16, 24], sizes, 0.75 * np.array([0.65, 0.6, 0.52]))
    np.testing.assert_allclose(found, expected)


def test_the_abundance_of_a_nested_model_has_its_full_name():
    with pm.Model() as model, pm.Model("wood"):
        ps.RobustDesign("y", 0.5 + pm.Flat("x"), 0.5, observed=EVERY, sessions=SESSIONS)
    idata = inference_data(model, {"wood::x": np.zeros((1, 2))}, {})
    assert list(ps.n_mixture_abundance(idata, model=model)) == ["wood::y"]
