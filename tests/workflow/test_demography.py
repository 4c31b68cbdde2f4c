import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import special, stats

import pymc_popssm as ps
from pymc_popssm.samplers.shared.results import inference_data
from pymc_popssm.workflow.expectation import ExpectedYear
from tests.helpers import years

#: Integration stops at a standard error of 0.002.
EXACT, INTEGRATED = 1e-6, 0.006
K = np.arange(200)


def fitted(transition, **state):
    """One draw, which has this state in both of its years."""
    with pm.Model(coords=years(2)) as model:
        first = {stage: pm.Poisson.dist(np.add(x, 1)) for stage, x in state.items()}
        ps.Population("a", first, transition, time="year")
    arrays = {f"a_{stage}": np.array([[[x, x]]]) for stage, x in state.items()}
    return inference_data(model, arrays, {}), model


def projection(transition, **state):
    idata, model = fitted(transition, **state)
    return ps.demography(idata, model=model)["projection"].values[0, 0]


def squared(x):
    return x * x


def nested():
    is_dry = pm.Bernoulli.dist(0.3)
    return pt.switch(pm.Bernoulli.dist(0.1 + 0.5 * is_dry), 0.4, 1.2) - 0.1 * is_dry


@pytest.mark.parametrize(
    ("growth", "expected", "error"),
    [
        (lambda: pt.switch(pm.Bernoulli.dist(0.1), 0.4, 1.15), 1.075, EXACT),
        (lambda: pt.switch(pt.eq(pm.Bernoulli.dist(0.3), 1), 0.4, 1.15), 0.925, EXACT),
        (lambda: pt.as_tensor([1.15, 0.4])[pm.Bernoulli.dist(0.3)], 0.925, EXACT),
        (lambda: pt.as_tensor([1.2, 1, 0.1])[pm.Categorical.dist([0.5, 0.3, 0.2])], 0.92, EXACT),
        (lambda: 0.5 ** pm.DiscreteUniform.dist(0, 2), 1.75 / 3, EXACT),
        (nested, 0.97, EXACT),
        (lambda: pm.LogNormal.dist(-0.1, 0.6) * pm.Beta.dist(3, 1), 0.75 * np.exp(0.08), EXACT),
        (lambda: pt.exp(pm.Normal.dist(-0.1, 0.6)), np.exp(0.08), INTEGRATED),
        (lambda: pm.LogNormal.dist(pm.Normal.dist(0, 0.4), 0.3), np.exp(0.125), INTEGRATED),
        (lambda: squared(pm.Gamma.dist(4, 4)), 1.25, INTEGRATED),
        (
            lambda: pt.switch(pm.Normal.dist() > 1, 0.4, 1.2),
            1.2 - 0.8 * special.ndtr(-1),
            INTEGRATED,
        ),
        (lambda: pm.Uniform.dist(0, 2.5).astype("int64"), 0.8, INTEGRATED),
        (lambda: 0.5 ** pm.Poisson.dist(0.4), np.exp(-0.2), INTEGRATED),
    ],
)
def test_growth_is_its_expectation_however_it_is_written(growth, expected, error):
    found = projection(lambda n: {"n": pm.Poisson.dist(n["n"] * growth())}, n=500)
    assert found.item() == pytest.approx(expected, abs=error)


@pytest.mark.parametrize(
    ("tensor", "array"),
    [
        (lambda x: pt.minimum(x, 12), lambda x: np.minimum(x, 12)),
        (lambda x: pt.switch(x > 11, x, 0), lambda x: x * (x > 11)),
        (lambda x: x // 5 * 5, lambda x: x // 5 * 5),
        (lambda x: pm.Binomial.dist(x, 1 / (1 + x / 10)), lambda x: x / (1 + x / 10)),
    ],
)
def test_a_function_of_the_survivors_is_summed_over_their_number(tensor, array):
    found = projection(lambda n: {"n": tensor(pm.Binomial.dist(n["n"], 0.6))}, n=20)
    fewer, more = (stats.binom.pmf(K, n, 0.6) @ array(K) for n in (19, 21))
    assert found.item() == pytest.approx((more - fewer) / 2, abs=INTEGRATED)


def test_catastrophes_at_each_site_before_movement():
    moves, risk = np.array([[0.7, 0.3, 0], [0.1, 0.8, 0.1], [0, 0.5, 0.5]]), np.array([0.5, 0.1, 0])

    def transition(n):
        alive = pm.Binomial.dist(n["n"], pt.as_tensor([0.9, 0.2])[pm.Bernoulli.dist(risk)])
        return {"n": ps.MovementMultinomial.dist(alive, moves, per_origin=True).sum(axis=0)}

    found = projection(transition, n=[40, 0, 90])
    np.testing.assert_allclose(found, moves.T * (0.9 - 0.7 * risk), atol=INTEGRATED)


def test_what_is_affine_in_fact_is_exact():
    def transition(n):
        adults = pm.Binomial.dist(n["young"] + n["adult"], 0.8)
        adults -= pt.minimum(adults, 5)
        return {"young": pm.NegativeBinomial.dist(mu=0.5 * adults, alpha=3), "adult": adults}

    found = projection(transition, young=100, adult=300)
    np.testing.assert_allclose(found, [[0.4, 0.4], [0.8, 0.8]], atol=EXACT)


@pytest.mark.parametrize(
    ("mean", "slope"),
    [
        (lambda n: n * pt.switch(n > 50, 0.7, 1.1), 1.1),
        (lambda n: n * pt.switch(pt.eq(n, 50), 0.7, 1.1), 0.7),
        (lambda n: n * pt.as_tensor([1.2, 0.9, 0.5])[(n / 30).astype("int64")], 0.9),
        (lambda n: pt.round(0.81 * n), 0.81),
        (lambda n: n // 2, 0.5),
        (lambda n: pt.exp(pt.log(n)), 1),
    ],
)
def test_slopes_pass_through_rounding_and_stay_on_their_side_of_a_threshold(mean, slope):
    found = projection(lambda n: {"n": pm.Poisson.dist(mean(n["n"]))}, n=50)
    assert found.item() == pytest.approx(slope, abs=EXACT)


def test_a_regime_is_taken_as_it_was_fitted():
    def transition(n):
        regime = pm.Categorical.dist([0.5, 0.5])
        return {"n": pm.Poisson.dist(n["n"] * pt.as_tensor([1.2, 0.6])[regime]), "regime": regime}

    assert projection(transition, n=50, regime=1).item() == pytest.approx(0.6)


def test_a_mean_that_does_not_exist_is_refused():
    with pytest.raises(ValueError, match="Uniform draw for stage 'n'"):
        projection(lambda n: {"n": pm.Poisson.dist(n["n"] / pm.Uniform.dist(0, 1))}, n=50)


@pytest.mark.long
def test_the_seals_need_no_integration():
    pups, truth = ps.models.simulate_grey_seal(years=range(1984, 1987), random_seed=1)
    model = ps.models.grey_seal(pups)
    idata = inference_data(model, {k: np.asarray(v)[None, None] for k, v in truth.items()}, {})
    year = ExpectedYear(idata, None, None, model)
    assert not year.mean(year.dynamics.state).integrated
