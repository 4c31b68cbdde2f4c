import itertools

import numpy as np
import pymc as pm
import pytest
from scipy import special, stats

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
    seen, caught, model = np.array([0.65, 0.6, 0.52]), np.array([24, 16, 24]), build()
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
        ({"leave": np.full((31, 1), 0.5), "abundance": 99.5}, "Leave out the `abundance`"),
        ({"observed": np.r_[EVERY, 0 * EVERY]}, "row 31 was never caught"),
    ],
)
def test_bad_input_is_named(options, message):
    with pm.Model(), pytest.raises(ValueError, match=message):
        ps.RobustDesign("y", 0.5, 0.5, **{"observed": EVERY, "sessions": SESSIONS} | options)


AWAY, RECRUITS = {"leave": 0.3, "stay_away": 0.6}, np.array([[2.0, 1.1], [0.7, 0.4], [1.3, 0.0]])


def lives(capture=CAPTURE):
    """Each way to arrive, move and be caught: its mean number of animals, its history, and the
    periods in which it is present. Animals arrive present or away."""
    found = []
    for start, y in itertools.product(range(3), [0 * EVERY[0], *EVERY]):
        for later in itertools.product(range(2), *[range(3)] * (2 - start)):
            states, mean = (2,) * start + later, RECRUITS[start, later[0]]
            for t, (old, new) in enumerate(itertools.pairwise(later), start):
                alive, away = SURVIVAL[t] * (old < 2), AWAY["stay_away" if old else "leave"]
                mean *= [alive * (1 - away), alive * away, 1 - alive][new]
            for state, part in zip(states, PERIODS, strict=True):
                mean *= not y[part].any() if state else chance(y[part], capture[part])
            found.append((mean, y, np.equal(states, 0)))
    return map(np.array, zip(*found, strict=True))


@pytest.mark.long
@pytest.mark.parametrize("effort", [1, np.array([1, 1, np.nan, 1, 1])])
def test_with_an_abundance_it_is_the_sum_over_the_unseen(effort):
    means, histories, is_present = lives(np.nan_to_num(CAPTURE * effort))
    observed = EVERY[[0, 0, 2, 9, 9, 16, 18, 23, 24, 26]]
    model = build(observed=observed * effort, abundance=means @ is_present, **AWAY)
    kinds, counts = np.unique(observed, axis=0, return_counts=True)
    is_kind = (histories == kinds[:, None]).all(axis=2)
    is_unseen, unseen = ~histories.any(axis=1), np.arange(60)
    # Any number were never caught, and no animal had any other history.
    expected = stats.poisson.logpmf(counts, is_kind @ means).sum()
    expected += np.log(stats.poisson.pmf(unseen, means[is_unseen].sum()).sum())
    expected -= means[~is_unseen & ~is_kind.any(axis=0)].sum()
    # The rows of the animals that were first caught in one period could be in any order.
    new = np.nan_to_num(model["y_unmarked"].owner.op.data)
    orders = special.gammaln(new + 1).sum() - special.gammaln(counts + 1).sum()
    assert total_logp(model, ONE)[0] + orders == pytest.approx(expected)

    mean, spread = np.zeros(3), np.zeros((3, 3))
    for n, own in [*zip(counts, is_kind, strict=True), (None, is_unseen)]:
        shares = means[own] if n is None else means[own] / means[own].sum()
        first, second = shares @ is_present[own], (shares * is_present[own].T) @ is_present[own]
        mean += first if n is None else n * first
        spread += second if n is None else n * (second - np.outer(first, first))
    idata = inference_data(model, {"x": np.zeros((1, 20_000, 1))}, {})
    found = ps.n_mixture_abundance(idata, model=model, random_seed=1)["y"][0].to_numpy() - mean
    products = (found[:, :, None] * found[:, None] - spread).reshape(-1, 9)
    for errors in (found, products):
        assert (abs(errors.mean(axis=0)) < 4 * errors.std(axis=0) / 20_000**0.5).all()


@pytest.mark.long
@pytest.mark.parametrize("abundance", [[1.5, 2.5, 1.2], [2.5, 1.3, 0.9], [2.5, 0.1, 1.5]])
def test_the_numbers_first_caught_have_chances_that_add_up_to_one(abundance):
    """Also where the abundance falls faster than animals die, or below the marked alone."""
    model = build(abundance=abundance, **AWAY)
    rv, values = model["y_unmarked"], np.arange(25)
    at = {model["x"]: ONE["x"]}
    chances = np.exp([Evaluator(at)(pm.logp(rv, [u] * 3, warn_rvs=False)) for u in values])
    np.testing.assert_allclose(chances.sum(axis=0), 1)
    params, rng = list(map(Evaluator(at), rv.owner.inputs[1:])), np.random.default_rng(1)
    drawn = np.array([rv.owner.op.simulate(rng, *params) for _ in range(4000)])
    shares = (drawn == values[:, None, None]).mean(axis=1)
    assert (abs(shares - chances) <= 4 * np.sqrt(chances / 4000) + 1 / 4000).all()


@pytest.mark.long
def test_a_fall_that_survival_does_not_explain_is_a_loss_of_the_unmarked():
    with pm.Model() as model:
        data = {"observed": [[1, 0], [1, 1], [0, 1], [1, 0]], "sessions": [1, 1]}
        survival = 1 + pm.Flat("x")
        ps.RobustDesign("y", survival, 0.5, **data, lost=[0, 0, 0, 1], abundance=[20.5, 14.25])
    idata = inference_data(model, {"x": np.zeros((1, 4000))}, {})
    found = ps.n_mixture_abundance(idata, model=model, random_seed=1)["y"][0].to_numpy()
    # Of 10.25 that are missed, 4 stay. Half of those are caught: in the data, one.
    errors = found - [3 + 1 + (10.25 - 2), 2 + 1 + 2]
    assert (abs(errors.mean(axis=0)) < 4 * errors.std(axis=0) / 4000**0.5).all()


@pytest.mark.long
def test_the_gradient_with_an_abundance():
    with pm.Model() as model:
        x = pm.Flat("x", shape=6)
        rates = {"leave": 0.2 + x[2], "sessions": SESSIONS, "abundance": 40.5 + x[3:]}
        ps.RobustDesign("y", 0.7 + x[0], CAPTURE + x[1], observed=EVERY, **rates)
    assert_gradient(model, {"x": np.zeros(6)})


@pytest.mark.long
def test_periods_take_their_own_years_of_a_real_stage():
    sizes, sessions = np.array([9.5, 60.5, 50.5, 55.5]), {2001: 2, 2002: 1, 2003: 2}
    with pm.Model(coords=years(4)) as model:
        first = {"all": pm.Normal.dist(50)}
        voles = ps.Population(
            "voles", first, lambda n: {"all": pm.Normal.dist(n["all"])}, time="year"
        )
        options = {"observed": EVERY, "sessions": sessions, "abundance": voles["all"]}
        ps.RobustDesign("y", SURVIVAL, CAPTURE, **options)
    rv = model["y_unmarked"]
    found = Evaluator({voles["all"]: sizes})(pm.logp(rv, [24, 4, 3], warn_rvs=False))
    first = 60.5 * 0.65
    second = (50.5 - 0.8 * first) * 0.6
    third = (55.5 - 0.6 * (0.8 * first + second)) * 0.52
    np.testing.assert_allclose(found, stats.poisson.logpmf([24, 4, 3], [first, second, third]))


def test_a_stage_of_counts_is_refused():
    with pm.Model(coords=years(3)) as model:
        first = {"all": pm.Poisson.dist(50)}
        voles = ps.Population(
            "voles", first, lambda n: {"all": pm.Poisson.dist(n["all"])}, time="year"
        )
        for abundance in (voles["all"], pm.Binomial.dist(voles["all"], 0.75), 99):
            with pytest.raises(ValueError, match=r"counted twice.*ClosedCaptures"):
                ps.RobustDesign(
                    "y", 0.5, 0.5, observed=EVERY, sessions=SESSIONS, abundance=abundance
                )
    assert not model.observed_RVs


def test_the_abundance_of_a_nested_model_has_its_full_name():
    with pm.Model() as model, pm.Model("wood"):
        ps.RobustDesign("y", 0.5 + pm.Flat("x"), 0.5, observed=EVERY, sessions=SESSIONS)
    idata = inference_data(model, {"wood::x": np.zeros((1, 2))}, {})
    assert list(ps.n_mixture_abundance(idata, model=model)) == ["wood::y"]
