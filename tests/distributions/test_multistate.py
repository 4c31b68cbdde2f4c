import io
import itertools

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import stats

import pymc_popssm as ps
from pymc_popssm.compile.program import Program
from pymc_popssm.samplers.shared.posterior import Posterior
from tests.helpers import assert_gradient, draw, pointwise, sample, smc, total_logp

SEEN = np.array(
    [[1, 0, 2, 0], [0, 2, 2, 1], [2, 0, 0, 0], [0, 0, 0, 1], [1, 0, 2, 0], [1, 2, 0, 0]]
)
LOST = np.array([0, 0, 0, 0, 0, 1])
LEADING = [(), (3,), (6, 1), (6, 3)]


def rates(leading, n_columns, seed):
    return np.random.default_rng(seed).dirichlet(np.ones(n_columns + 1), (*leading, 3))[..., :-1]


def by_enumeration(history, start, transition, events, end=3):
    """Over every sequence of states, of which the last is death. ``start`` is by state."""
    first, total = np.flatnonzero(history > 0)[0], 0.0
    for states in itertools.product(range(3), *[range(4)] * (end - first)):
        chance = start[states[0]]
        for t, (a, b) in enumerate(itertools.pairwise(states), first):
            chance *= (
                (b == 3) if a == 3 else np.append(transition[t, a], 1 - transition[t, a].sum())[b]
            )
            if not np.isnan(code := history[t + 1]):
                shown = np.zeros(events.shape[-1]) if b == 3 else events[t, b]
                chance *= shown[int(code) - 1] if code else 1 - shown.sum()
        total += chance
    return np.log(total)


def each(rate, core):
    return np.broadcast_to(rate, (6, 3, *rate.shape[-core:]))


@pytest.mark.long
@pytest.mark.parametrize("leading", LEADING)
@pytest.mark.parametrize("unsampled", [None, (slice(None), 1), (0, 1)])
def test_multistate_histories_are_sums_over_states(leading, unsampled):
    transition, detection = rates(leading, 3, 1), rates(leading, 1, 2)[..., 0] * [1, 1, 0]
    seen = SEEN.astype(float)
    if unsampled:
        seen[unsampled], seen[1, 0], seen[5, 2] = np.nan, 2, 1
    with pm.Model() as model:
        scale = pm.Flat("scale", shape=2) + 0.9
        ps.MultistateRecapture(
            "y", transition * scale[0], detection * scale[1], observed=seen, lost=LOST
        )
    expected = []
    for history, moves, found, lost in zip(
        seen, each(transition, 2), each(detection, 1), LOST, strict=True
    ):
        first, *_, last = np.tile(np.flatnonzero(history > 0), 2)
        start, events = np.arange(1, 4) == history[first], found[..., None] * np.eye(3)
        expected.append(by_enumeration(history, start, moves, events, last if lost else 3))
    point = {"scale": np.full(2, 0.1)}
    np.testing.assert_allclose(pointwise(model, point), expected, atol=1e-12)
    assert total_logp(model, point)[0] == pytest.approx(sum(expected))
    assert_gradient(model, {"scale": np.zeros(2)})


@pytest.mark.parametrize("leading", LEADING)
def test_multievent_histories_are_sums_over_states(leading):
    transition, events, initial = (
        rates(leading, 3, 1),
        rates(leading, 2, 2),
        np.array([0.2, 0.5, 0.3]),
    )
    with pm.Model() as model:
        scale = pm.Flat("scale", shape=3) + 1
        shares = pm.math.softmax(np.log(initial) * scale[2])
        ps.MultieventRecapture("y", shares, transition * scale[0], events * scale[1], observed=SEEN)
    expected = []
    for history, moves, shown in zip(SEEN, each(transition, 2), each(events, 2), strict=True):
        row = shown[max((first := np.flatnonzero(history)[0]) - 1, 0)]
        start = initial * row[:, history[first] - 1] / row.sum(axis=1)
        expected.append(by_enumeration(history, start, moves, shown))
    np.testing.assert_allclose(pointwise(model, {"scale": np.zeros(3)}), expected, atol=1e-12)
    assert total_logp(model, {"scale": np.zeros(3)})[0] == pytest.approx(sum(expected))
    assert_gradient(model, {"scale": np.full(3, -0.1)})


def test_one_state_is_cormack_jolly_seber():
    survival, recapture = np.array([0.5, 0.7, 0.9]), np.array([0.3, 1.0, 0.6])
    with pm.Model() as model:
        seen = [[1, 0, 1, 0], [0, 1, 0, 0]]
        ps.MultistateRecapture(
            "y", survival[:, None, None], recapture[:, None], observed=seen, counts=[2, 1]
        )
    peer = ps.IndividualCormackJollySeber.dist(survival, recapture, first=[0, 1], n_occasions=4)
    expected = pm.logp(peer, seen).eval(mode="FAST_COMPILE")
    np.testing.assert_allclose(pointwise(model, {}), expected[[0, 0, 1]])


def test_draws_follow_the_density():
    every = np.array([h for h in itertools.product(range(3), repeat=3) if h[0]])
    given = [0.2, 0.5, 0.3], rates((2,), 3, 1), rates((2,), 2, 2)
    with pm.Model() as model:
        ps.MultieventRecapture("y", *given, observed=every)
    chances = np.exp(pointwise(model, {}))
    assert chances.sum() == pytest.approx(1)
    drawn = draw(model["y"], 600).reshape(-1, 3) @ [9, 3, 1] - 9
    assert stats.chisquare(np.bincount(drawn, minlength=18), chances * len(drawn)).pvalue > 0.001


@pytest.mark.parametrize("leading", [(), (2, 1)])
def test_rates_at_their_bounds_have_finite_gradients(leading):
    with pm.Model() as model:
        x = pm.Flat("x", shape=3) + np.array([1.0, 0.0, 1.0])
        moves = pt.stack([pt.stack([x[1], x[0]]), pt.stack([x[1], 0.5])]) * np.ones(
            (*leading, 1, 1)
        )
        ps.MultistateRecapture("y", moves, pt.stack([x[1], x[2]]), observed=[[1, 2, 0], [2, 2, 2]])
    value, slopes = total_logp(model, {"x": np.zeros(3)})
    assert value == pytest.approx(3 * np.log(0.5))
    assert np.isfinite(slopes).all()


@pytest.mark.parametrize(
    ("moves", "detection", "message"),
    [
        (
            [[0.6, 0.5], [0.1, 0.2]],
            [0.5, 0.5],
            r"row 0 at occasion 1990, the transition from state 1",
        ),
        ([[0.5]], [0.5], "row 0 at occasion 1992 has the state 2, but the model has 1"),
        (
            [[0.5, 0.2], [0.0, 0.5]],
            [0.5, 0.5],
            "row 1 at occasion 1993, the rates give its history no",
        ),
        ([[0.5, 0.2], [0.1, 0.5]], [0.5, 0.0], "row 0 at occasion 1992, the rates give"),
        (np.eye(2) / 2, [0.5] * 3, r"`detection` has shape \(3,\)"),
    ],
)
def test_faults_name_the_animal_and_the_occasion(moves, detection, message):
    with pm.Model(), pytest.raises(ValueError, match=message):
        ps.MultistateRecapture(
            "y",
            np.array(moves) * pm.Uniform("scale", 0.99, 1),
            detection,
            observed=pd.DataFrame(SEEN[:2], columns=range(1990, 1994)),
        )


@pytest.mark.long
def test_it_works_beside_a_population_and_in_smc_and_checks():
    """With certain detection, survival has a beta posterior."""
    with pm.Model(coords={"year": range(3)}) as model:
        survival = pm.Uniform("survival")
        moves = ps.state_transition(survival * np.ones(2), np.full((2, 2), 0.5))
        ps.MultistateRecapture("y", moves, 1.0, observed=[[1, 2], [2, 0]], counts=[12, 6])
        evidence = smc(model, 500).sample_stats.attrs
        ps.Population(
            "a", {"n": 90}, lambda n: {"n": pm.Binomial.dist(n["n"], survival)}, time="year"
        )
    exact = np.log(0.5**12 / 19) - np.log(18564)
    assert abs(evidence["log_evidence"] - exact) < 4 * evidence["log_evidence_error"]
    idata = sample(model, 2000)
    assert float(idata.posterior["survival"].mean()) == pytest.approx(13 / 20, abs=0.012)
    # The states share their rates, but all in the first moved and all in the second died.
    assert ps.predictive_check(idata, model=model, random_seed=1).loc["y", "p_value"] < 0.025


def test_the_cormorants_test_point(case_data):
    path = case_data / "cormorant" / "histories.csv"
    table, t, eye = pd.read_csv(path), np.arange(1, 14)[:, None, None], np.eye(3)
    young, old, kappa = 0.4 + 0.02 * t, 0.9 - 0.01 * t, 0.6 - 0.03 * t
    moves = np.zeros((13, 9, 9))
    moves[:, :3, 6:], moves[:, 3:6, 3:6] = young * (0.05 + 0.85 * eye), old * (0.01 + 0.97 * eye)
    moves[:, 6:, 3:6], moves[:, 6:, 6:] = old * kappa * eye, old * (1 - kappa) * eye
    detection = (0.3 + 0.04 * t[:, 0]) * np.repeat([0, 1, 0], 3)
    with pm.Model() as model:
        ps.MultistateRecapture("y", moves, detection, counts=table.pop("birds"), observed=table)
    assert total_logp(model, {})[0] == pytest.approx(-11667.3805, abs=5e-5)


def test_distinct_rows_with_counts_give_what_every_animal_does():
    rows, counts = np.array([[1, 1, 0, 1], [1, 0, 0, 0], [0, 1, 1, 0]]), [3, 5, 2]
    survival = np.array([[0.3], [0.5], [0.7]])

    def logp(survival, **data):
        with pm.Model() as model:
            ps.IndividualCormackJollySeber("y", survival, pm.Beta("p", 2, 2), **data)
        return total_logp(model, model.initial_point())[0]

    every = logp(np.repeat(survival, counts, 0), observed=np.repeat(rows, counts, 0))
    assert logp(survival, observed=rows, counts=counts) == pytest.approx(every)


def test_a_plain_matrix_serves_as_histories():
    rows = (np.random.default_rng(1).random((300, 5)) < 0.5).astype(int)
    rows = rows[rows.any(axis=1)]
    read = ps.read_capture_histories(
        io.StringIO("".join(f"{''.join(map(str, r))} 1;" for r in rows))
    )
    for function in (ps.recapture_tests, ps.jolly_seber_mle):
        np.testing.assert_array_equal(*(function(v).to_numpy(float) for v in (rows, read)))


def test_the_total_of_individual_histories_is_the_sum_of_their_terms():
    rng = np.random.default_rng(1)
    rows = np.c_[rng.random((40, 5)) < 0.4, np.arange(40) % 2].astype(float)
    rows[:, 0], rows[::7, 2] = ~rows[:, 1:].any(axis=1) | rows[:, 0].astype(bool), np.nan
    rows = rows[(rows == 1).any(axis=1)]
    survival, counts = rng.uniform(0.2, 0.9, (len(rows), 5)), rng.integers(1, 4, len(rows))
    with pm.Model() as model:
        shift, lost = pm.Flat("shift"), rng.random(len(rows)) < 0.3
        y = ps.IndividualCormackJollySeber(
            "y", survival + shift, 0.5 - shift, observed=rows, counts=counts, lost=lost
        )
    [total], value = Posterior.log_terms(model, [y]), model.value_vars[0]
    found = Program([value], [total, pt.grad(total, value)], [()])(0.05)
    np.testing.assert_allclose(found, np.hstack(total_logp(model, {"shift": np.array(0.05)})))
