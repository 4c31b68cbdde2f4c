"""The single-site steps against enumeration and known densities."""

import itertools
import pickle

import cloudpickle
import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import stats

import pymc_popssm as ps
from tests.helpers import assert_matches, enumerate_posterior, run_chain, sample, years
from tests.small_populations import (
    PRIOR,
    K,
    check,
    moving_population,
    regime_population,
    with_potential,
)
from tests.spatial_studies import trapping

slow = pytest.mark.slow


@pytest.mark.parametrize(
    "make",
    [
        lambda m: ps.DiscreteTMetropolis(integrate=[m["p"]], updates_per_draw=40),
        pytest.param(
            lambda m: ps.in_turn([ps.DiscreteTMetropolis(updates_per_draw=4), ps.ARSGibbs()], 12),
            marks=slow,
        ),
        pytest.param(
            lambda m: ps.in_turn(
                [ps.HybridMetropolis(updates_per_draw=9), ps.ContinuousTMetropolis()], 12
            ),
            marks=slow,
        ),
    ],
    ids=["conjugate", "t and ARS", "hybrid and t"],
)
@pytest.mark.long
def test_a_path_with_a_potential(make):
    model, expected = with_potential([9, 12, np.nan, 5])
    with model:
        step = make(model)
    check(sample(model, 11_000, step=step).posterior, expected, {"a_n": K})


@pytest.mark.parametrize("kind", [ps.DiscreteTMetropolis, ps.HybridMetropolis])
@pytest.mark.parametrize("per_origin", [False, pytest.param(True, marks=slow)])
@pytest.mark.long
def test_movement(kind, per_origin):
    model, check_posterior = moving_population(per_origin)
    with model:
        step = ps.in_turn([kind(updates_per_draw=15), ps.ARSGibbs()], 3)
    check_posterior(sample(model, 12_000, step=step).posterior)


@slow
def test_regimes_beside_nuts():
    model, check_posterior = regime_population()
    step = ps.DiscreteTMetropolis(updates_per_draw=30, model=model)
    check_posterior(sample(model, 12_000, step=step).posterior, min_ess=1000)


@pytest.mark.long
def test_a_cohort_is_integrated_out_and_drawn_back():
    def transition(n):
        fates = pm.Multinomial.dist(n["young"], [0.5, 0.2, 0.3])
        adult = pm.Binomial.dist(n["away"], p)
        return {"young": pm.Poisson.dist(4), "away": fates[0], "early": fates[1], "adult": adult}

    with pm.Model(coords=years(3)) as model:
        p = pm.Beta("p", 3, 2)
        first = {"young": pm.Poisson.dist(14), "away": 3, "early": 0, "adult": 0}
        a = ps.Population("a", first, transition, time="year")
        a.observe("y", lambda n: pm.Poisson.dist(n["adult"] + 0.5), [np.nan, np.nan, 8])
        a.observe("z", lambda n: pm.Poisson.dist(n["early"] + 0.5), [np.nan, 1, np.nan])
        hidden = {"integrate": [a["away"]]}
        steps = [ps.DiscreteTMetropolis(updates_per_draw=8, **hidden), ps.ARSGibbs(**hidden)]
        with pytest.raises(ValueError, match="'a_early' cannot be integrated out"):
            ps.DiscreteTMetropolis(integrate=[a["early"]])
        posterior = sample(model, 12_000, step=ps.in_turn(steps, 3)).posterior

    def system(p):  # Poisson thinning makes `away` independent of `early`
        weights = np.array([np.ones(len(K)), stats.poisson.pmf(8, K + 0.5)])
        return stats.poisson.pmf(K, 7), stats.binom.pmf(K, K[:, None], p), weights

    nodes, weights, (away, adult) = enumerate_posterior(PRIOR, system)
    assert_matches(posterior["p"], nodes, weights)
    assert_matches(posterior["a_away"][:, :, 1], K, away)
    assert_matches(posterior["a_adult"][:, :, 2], K, adult)
    assert_matches(posterior["a_away"][:, :, 2], K, stats.poisson.pmf(K, 2))


def masses(values, log_masses):
    weights = np.exp(log_masses - np.max(log_masses))
    return values, weights / weights.sum()


@pytest.mark.long
def test_integers_of_an_ordinary_model_with_awkward_conditionals():
    with pm.Model() as model:
        large = pm.Poisson("large", 5000)
        pm.Binomial("seen", large, 0.4, observed=2100)
        pm.Binomial("edge", 50, 0.995)
        pm.Geometric("slope", 0.02)
        pm.DiscreteUniform("flat", -20, 300)
        pm.DiscreteUniform("point", 7, 7)
        pm.Mixture("two_modes", [0.3, 0.7], pm.Poisson.dist([5, 24]))
        pm.Multinomial("tied", 60, [0.5, 0.0, 0.3, 0.2])
        step = ps.DiscreteTMetropolis(updates_per_draw=12)
    draws = run_chain(step, model, 9000)
    k = np.arange(-20, 7000)
    for values, log_masses in (
        (draws["large"], stats.poisson.logpmf(k - 2100, 3000)),
        (draws["edge"], stats.binom.logpmf(k, 50, 0.995)),
        (draws["slope"], stats.geom.logpmf(k, 0.02)),
        (draws["flat"], stats.randint.logpmf(k, -20, 301)),
        (draws["tied"][..., 2], stats.binom.logpmf(k, 60, 0.3)),
    ):
        assert_matches(values, *masses(k, log_masses))
    assert (draws["point"] == 7).all()
    mixed = stats.poisson.pmf(k[:, None], [5, 24]) @ [0.3, 0.7]
    assert_matches(draws["two_modes"], k, mixed, min_ess=300)


@pytest.mark.long
def test_an_operation_that_is_not_compiled_is_called_back():
    with pm.Model() as model:
        pm.Potential("larger", -0.3 * pt.sort(pm.Poisson("pair", 9, shape=2))[1])
        with pytest.warns(UserWarning, match="falls back"):
            step = ps.DiscreteTMetropolis(updates_per_draw=3)
    draws = run_chain(pickle.loads(cloudpickle.dumps(step)), model, 1500)
    pairs = np.array(list(itertools.product(K, K)))
    pair = stats.poisson.logpmf(pairs, 9).sum(axis=1) - 0.3 * pairs.max(axis=1)
    assert_matches(draws["pair"][..., 0], *masses(pairs[:, 0], pair), min_ess=1000)


def test_an_impossible_start_is_mended_and_impossible_data_are_named():
    def chain(seen):
        with pm.Model() as model:
            last = pm.Binomial(
                "third", pm.Binomial("second", pm.Binomial("first", 100, 0.5), 0.5), 0.5
            )
            pm.Binomial("seen", last, 0.5, observed=seen)
        return run_chain(ps.DiscreteTMetropolis(model=model), model, 5)

    assert (chain(70)["third"] >= 70).all()
    with pytest.raises(ValueError, match=r"No value of \w+ was found"):
        chain(101)


DENSITIES = {
    "normal": (lambda: pm.Normal("normal", 1e4, 0.01), stats.norm(1e4, 0.01)),
    "beta": (lambda: pm.Beta("beta", 300, 1.2), stats.beta(300, 1.2)),
    "exponential": (lambda: pm.Exponential("exponential", 1e-3), stats.expon(0, 1e3)),
    "flat": (lambda: pm.Uniform("flat", -3, 8), stats.uniform(-3, 11)),
    "kink": (lambda: pm.Laplace("kink", -2, 3), stats.laplace(-2, 3)),
    "gumbel": (lambda: pm.Gumbel("gumbel", 0, 2), stats.gumbel_r(0, 2)),
    "cut": (lambda: pm.TruncatedNormal("cut", 0, 1, lower=2), stats.truncnorm(2, np.inf)),
    "vector": (lambda: pm.Gamma("vector", [1.5, 40], 2), stats.gamma(np.array([1.5, 40]), 0, 0.5)),
}


@pytest.mark.parametrize("tune", [0, 100])
def test_ars_draws_are_independent_draws_of_known_densities(tune):
    with pm.Model() as model:
        for make, _ in DENSITIES.values():
            make()
    idata = sample(model, 4000, tune=tune, step=ps.ARSGibbs(model=model))
    for name, (_, reference) in DENSITIES.items():
        for uniforms in np.atleast_2d(reference.cdf(idata.posterior[name].values[0]).T):
            assert stats.kstest(uniforms, "uniform").pvalue > 0.001, name
            assert abs(np.corrcoef(uniforms[1:], uniforms[:-1])[0, 1]) < 0.06, name
    assert idata.sample_stats["ars_evaluations"].mean() < (15 if tune else 40)


@pytest.mark.parametrize(
    ("make", "cdf"),
    [
        (lambda: pm.StudentT("x", nu=3), stats.t(3).cdf),
        (lambda: pm.Gamma("x", 0.6, 1), stats.gamma(0.6).cdf),
        (
            lambda: pm.NormalMixture("x", [0.3, 0.7], [-4, 3], 1),
            lambda x: stats.norm.cdf(x[:, None], [-4, 3]) @ [0.3, 0.7],
        ),
    ],
    ids=["heavy tails", "pole", "two modes"],
)
@pytest.mark.long
def test_a_density_that_is_not_log_concave_is_refused_or_corrected(make, cdf):
    with pm.Model() as model:
        make()
        with pytest.raises(ValueError, match="density of x is not log-concave"):
            ps.ARSGibbs()
        steps = [
            ps.ARSGibbs(metropolis=True, updates_per_draw=20),
            ps.ContinuousTMetropolis(updates_per_draw=400),
        ]
    for step in steps:
        draws = sample(model, 2000, step=step).posterior["x"].values[0]
        assert stats.kstest(draws, cdf).pvalue > 0.001


@pytest.mark.long
def test_products_and_conjugate_variables_leave_the_posterior_as_it_is():
    data = np.array([0.3, -1.2, 2.0, 0.8])
    with pm.Model() as model:
        a, b = pm.Gamma("a", 3, 2), pm.Beta("b", 4, 3)
        variance = pm.InverseGamma("variance", 4, 3)
        pm.Normal("y", 0, pt.sqrt(variance), observed=data)
        rate = pm.Gamma("rate", 2, 1)
        pm.Poisson("count", rate * b, observed=0)
        steps = [
            ps.ContinuousTMetropolis([b], products=[(a, b)], integrate=[variance, rate]),
            ps.ContinuousTMetropolis([a]),
        ]
        pm.Normal("z", model["rate"], observed=1)
        with pytest.raises(
            ValueError, match="'rate' cannot be integrated out: it is not conjugate"
        ):
            ps.ContinuousTMetropolis([b], integrate=[rate])
        draws = run_chain(ps.in_turn(steps, 4), model, 4000)
    grid = np.linspace(0.0005, 0.9995, 1000)
    expected = masses(grid, stats.beta.logpdf(grid, 4, 3) - 2 * np.log1p(grid))
    assert_matches(1 / (1 + np.exp(-draws["b_logodds__"])), *expected, min_ess=2500)
    for name, reference in (
        ("a", stats.gamma(3, 0, 0.5)),
        ("variance", stats.invgamma(6, 0, 3 + data @ data / 2)),
    ):
        assert stats.kstest(np.exp(draws[f"{name}_log__"][0]), reference.cdf).pvalue > 0.001


def test_new_data_take_effect_and_seeds_repeat_in_workers():
    with pm.Model() as model:
        seen = pm.Data("seen", 30)
        pm.Binomial("y", pm.Poisson("n", 100), 0.5, observed=seen)
        step = ps.DiscreteTMetropolis()
        pm.set_data({"seen": 300})
    one, other = (sample(model, step=step, chains=2, cores=c).posterior["n"] for c in (1, 2))
    assert one.equals(other)
    assert abs(one.mean() - 350) < 2


@pytest.mark.long
@pytest.mark.parametrize("term", ["spatial captures", "determinant"])
def test_a_likelihood_that_is_a_kernel_of_arrays_is_run(term):
    with pm.Model() as model:
        sigma = pm.Uniform("sigma", 0.6, 1.6, default_transform=None)
        if term == "determinant":
            pm.Potential("d", -50 * pt.linalg.det(sigma * np.eye(2) - np.eye(2)[::-1]) ** 2)
        else:
            ps.SpatialRecapture("mice", 0.77, 0.3, sigma, buffer=6, **trapping())
        step = ps.ContinuousTMetropolis()
    draws = run_chain(pickle.loads(cloudpickle.dumps(step)), model, 600)
    grid, logp = np.linspace(0.6, 1.6, 201), model.compile_logp(mode="FAST_COMPILE")
    logs = np.array([logp({"sigma": x}) for x in grid])
    assert_matches(draws["sigma"], *masses(grid, logs), min_ess=300)
