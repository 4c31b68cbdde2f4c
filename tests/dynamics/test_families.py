import numpy as np
import pytensor.tensor as pt
import pytest
from scipy import special, stats

from pymc_popssm.compile.graphs import placeholder
from pymc_popssm.compile.program import Program
from pymc_popssm.dynamics.families import counts, reals

SCORES = np.linspace(-3, 3, 24)
UNIVARIATE = [
    (counts.Binomial, (40, 0.3), stats.binom(40, 0.3)),
    (counts.Poisson, (15,), stats.poisson(15)),
    (counts.NegativeBinomial, (30, 0.6), stats.nbinom(30, 0.6)),
    (counts.DiscreteUniform, (3, 20), stats.randint(3, 21)),
    (reals.Uniform, (1, 4), stats.uniform(1, 3)),
    (reals.Normal, (1, 2), stats.norm(1, 2)),
    (reals.LogNormal, (1, 0.5), stats.lognorm(0.5, scale=np.e)),
    (reals.Gamma, (0.7, 2), stats.gamma(0.7, scale=2)),
    (reals.Beta, (0.8, 3), stats.beta(0.8, 3)),
    (reals.StudentT, (4.5, 1, 2), stats.t(4.5, 1, 2)),
    (reals.StudentT, (0.6, 1, 2), stats.t(0.6, 1, 2)),
    (reals.StudentT, (1e6, 1, 2), stats.t(1e6, 1, 2)),
    (reals.TruncatedNormal, (1, 2, 0, 4), stats.truncnorm(-0.5, 1.5, 1, 2)),
    (reals.TruncatedNormal, (-40, 2, 0, np.inf), stats.truncnorm(20, np.inf, -40, 2)),
    (reals.TruncatedNormal, (1, 2, -np.inf, 2), stats.truncnorm(-np.inf, 0.5, 1, 2)),
    (reals.LogGamma, (0.001,), stats.loggamma(0.001)),
    (reals.LogGamma, (0.7,), stats.loggamma(0.7)),
    (reals.LogGamma, (300,), stats.loggamma(300)),
]


def run(build, scores=SCORES):
    z = placeholder("float64", scores.shape)
    return Program([z], build(z), [scores.shape])(scores)


def make(family, params, shape=SCORES.shape):
    return family(shape, *map(pt.as_tensor_variable, params))


@pytest.mark.parametrize(("family", "params", "oracle"), UNIVARIATE)
def test_quantile_and_density_match_scipy(family, params, oracle):
    law = make(family, params)
    x, logp = run(lambda z: [law.quantile(z), law.logp(law.quantile(z))])
    np.testing.assert_allclose(x, oracle.ppf(special.ndtr(SCORES)), rtol=1e-9)
    np.testing.assert_allclose(logp, oracle.logpmf(x) if family.discrete else oracle.logpdf(x))


@pytest.mark.parametrize(("family", "params", "oracle"), UNIVARIATE[4:])
def test_a_real_score_has_the_density_of_its_change_of_variable(family, params, oracle):
    law = make(family, params)

    def build(z):
        x, weight = law.from_normal(z)
        weight = pt.zeros_like(z) if weight is None else weight
        return [x, weight, pt.grad(x.sum(), z), law.to_normal(x, 0.5)]

    x, weight, slope, back = run(build)
    np.testing.assert_allclose(stats.norm.logpdf(SCORES) + weight, oracle.logpdf(x) + np.log(slope))
    np.testing.assert_allclose(back, SCORES, atol=1e-9)


@pytest.mark.parametrize(("family", "params", "oracle"), UNIVARIATE[4:])
def test_a_real_quantile_leads_back_to_its_latent_normal(family, params, oracle):
    law = make(family, params)
    [back] = run(lambda z: [law.inverse_quantile(law.quantile(z), 0.5)])
    np.testing.assert_allclose(back, SCORES, atol=1e-8)


@pytest.mark.parametrize(("family", "params", "oracle"), UNIVARIATE[9:])
def test_a_smooth_map_has_slopes_in_its_parameters_and_finite_tails(family, params, oracle):
    given = placeholder("float64", [len(params)])
    z = pt.as_tensor([-200.0, -30, -2, 0, 0.5, 30, 200])
    x, weight = family((7,), *(given[i][None] for i in range(len(params)))).from_normal(z)
    x = x if weight is None else x + weight
    totals = [x.sum(), x[2:5].sum()]
    program = Program([given], [*totals, *(pt.grad(v, given) for v in totals)], [(len(params),)])
    far, _, far_slopes, slopes = program(params)
    assert np.isfinite([far, *far_slopes]).all()
    for i in np.flatnonzero(np.isfinite(params)):
        step = np.eye(len(params))[i] * 1e-4 * (abs(params[i]) or 1)
        change = program(params + step)[1] - program(params - step)[1]
        assert slopes[i] == pytest.approx(change / (2 * step[i]), rel=1e-5, abs=1e-9)


@pytest.mark.parametrize("a", [1e-6, 0.01, 0.3, 1, 20, 1e5])
def test_the_map_of_a_log_gamma_is_near_its_quantile_for_any_shape(a):
    """As a proposal, it has an effective sample size of over 90%."""
    scores = np.arange(-9, 9, 0.01)
    [weight] = run(lambda z: [make(reals.LogGamma, [a], scores.shape).from_normal(z)[1]], scores)
    chances = 0.01 * stats.norm.pdf(scores)
    assert chances @ np.exp(weight) == pytest.approx(1)
    assert 1 / (chances @ np.exp(2 * weight)) > 0.9


@pytest.mark.parametrize(("family", "params", "oracle"), UNIVARIATE[:4])
def test_a_surrogate_is_within_one_animal_and_a_latent_normal_leads_back(family, params, oracle):
    law = make(family, params)

    def build(z):
        x = law.quantile(z)
        return [x, law.surrogate(z)[0], law.quantile(law.to_normal(x, pt.sigmoid(z)))]

    x, smooth, again = run(build)
    assert abs(smooth - x).max() < 1
    np.testing.assert_array_equal(again, x)


@pytest.mark.parametrize(
    ("family", "params", "only"),
    [
        (counts.Binomial, (0, 0.5), 0),
        (counts.Binomial, (7, 0), 0),
        (counts.Binomial, (7, 1), 7),
        (counts.Poisson, (0,), 0),
        (counts.NegativeBinomial, (0, 0.5), 0),
        (counts.NegativeBinomial, (3, 1), 0),
        (counts.DiscreteUniform, (4, 4), 4),
        (reals.Uniform, (2, 2), 2),
        (reals.Normal, (3, 0), 3),
        (reals.LogNormal, (-np.inf, 1), 0),
        (reals.Gamma, (0, 1), 0),
        (reals.StudentT, (4, 3, 0), 3),
        (reals.TruncatedNormal, (-1, 0, 0, 5), 0),
    ],
)
def test_degenerate_parameters_give_a_point_mass_and_a_finite_surrogate(family, params, only):
    law = make(family, params)

    def build(z):
        x, smooth = law.quantile(z), law.surrogate(z)[0]
        return [x, law.logp(x), law.logp(x + 1), smooth, pt.grad(smooth.sum(), z)]

    x, at, beside, *smooth = run(build)
    assert (x == only).all()
    np.testing.assert_allclose(at, 0, atol=1e-14)
    assert (beside == -np.inf).all()
    assert np.isfinite(smooth).all()


@pytest.mark.parametrize(
    ("family", "params"), [(reals.Beta, (0.01, 0.01)), (reals.Gamma, (0.001, 1))]
)
def test_a_draw_that_crowds_the_edge_of_its_support_keeps_a_finite_score(family, params):
    law = make(family, params)
    scores = run(
        lambda z: [law.to_normal(x, 0.5) for x in (law.quantile(z), law.from_normal(z)[0])]
    )
    assert np.isfinite(scores).all()


@pytest.mark.long
def test_multinomial_draws_follow_their_mass_function():
    p, scores = (
        np.array([0.5, 0.0, 0.2, 0.3, 0.0]),
        np.random.default_rng(1).normal(size=(20_000, 4)),
    )
    law = make(counts.Multinomial, ([3], p[None]), (len(scores), 5))

    def build(z):
        x = law.quantile(z)
        return [x, law.logp(x), law.quantile(law.to_normal(x, 0.5))]

    x, logp, again = run(build, scores)
    np.testing.assert_array_equal(again, x)
    np.testing.assert_allclose(logp, stats.multinomial(3, p).logpmf(x))
    outcomes, frequencies = np.unique(x, axis=0, return_counts=True)
    assert (
        stats.chisquare(frequencies, len(x) * stats.multinomial(3, p).pmf(outcomes)).pvalue > 1e-3
    )


def test_categorical_never_gives_an_impossible_category():
    law = make(counts.Categorical, ([[0.0, 0.3, 0.0, 0.7, 0.0]],), (4,))
    x, logp = run(
        lambda z: [law.quantile(z), law.logp(law.quantile(z))], np.array([-50, -0.6, -0.5, 50])
    )
    np.testing.assert_array_equal(x, [1, 1, 3, 3])
    np.testing.assert_allclose(np.exp(logp), [0.3, 0.3, 0.7, 0.7])
