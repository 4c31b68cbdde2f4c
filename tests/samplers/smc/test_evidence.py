"""The SMC sampler against enumeration, the Kalman filter and closed forms."""

import itertools

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import integrate, special, stats

import pymc_popssm as ps
from pymc_popssm.samplers.shared.student import Student
from pymc_popssm.samplers.smc import scoring
from tests.helpers import smc, smooth_exactly, years
from tests.small_populations import (
    PRIOR,
    K,
    one_stage,
    poisson_weights,
    survive_and_recruit,
    switching_births,
    switching_matrix,
)

DATA = [9, 12, np.nan, 5, 7]
NODES, NODE_WEIGHTS = (np.polynomial.legendre.leggauss(40) + np.array([[1], [0]])) / 2


def assert_evidence(idata, exact, most=0.1):
    attrs = idata.sample_stats.attrs
    assert attrs["log_evidence_error"] < most
    assert abs(attrs["log_evidence"] - exact) < 4 * attrs["log_evidence_error"]


def assert_mean(draws, expected):
    """Runs are independent, so their means give the error."""
    means = np.asarray(draws).mean(axis=1)
    assert abs(means.mean() - expected) < 4.5 * stats.sem(means)


@pytest.fixture(scope="module")
def enumerated():
    """Counts, ringing data and a term that no filter sees; the evidence and two posterior means."""
    weights, recruits = poisson_weights(DATA), stats.poisson.pmf(K, 0.2 * K[:, None] + 1)
    weights[-1] *= np.where(K % 3 > 0, 1, np.exp(-1.5))
    model, population = one_stage(DATA, pm.Poisson.dist)
    with model:
        pm.Binomial("ringed", 20, model["p"], observed=11)
        pm.Potential("cap", pt.switch(population["n"][-1] % 3 > 0, 0.0, -1.5))
    systems = [((K <= 14) / 15, survive_and_recruit(p, recruits), weights) for p in NODES]
    totals, states = zip(*itertools.starmap(smooth_exactly, systems), strict=True)
    mass = NODE_WEIGHTS * PRIOR(NODES) * stats.binom.pmf(11, 20, NODES) * totals
    shares = mass / mass.sum()
    return model, np.log(mass.sum()), shares @ NODES, np.tensordot(shares, states, 1) @ K


@pytest.fixture
def no_summing_out(monkeypatch):
    """A population that is small enough to enumerate is then filtered, as a large one would be."""
    monkeypatch.setattr(scoring.ExactPrograms, "of", lambda view: None)


@pytest.mark.long
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"importance_stage": False},
        {"importance_stage": False, "tempering": "standard", "n_particles": 8},
    ],
)
def test_the_evidence_and_the_posterior_are_the_enumerated_ones(enumerated, options, request):
    if "n_particles" in options:
        request.getfixturevalue("no_summing_out")
    model, evidence, p, counts = enumerated
    idata = smc(model, 250, chains=16, **options)
    assert_evidence(idata, evidence, most=0.03)
    assert_mean(idata.posterior["p"], p)
    assert idata.posterior["a_n"].dims == ("chain", "draw", "year")
    assert idata.posterior["a_n"].dtype == np.int64
    for t, expected in enumerate(counts):
        assert_mean(idata.posterior["a_n"][:, :, t], expected)


@pytest.mark.parametrize("importance_stage", [True, pytest.param(False, marks=pytest.mark.slow)])
@pytest.mark.long
def test_the_reported_error_is_the_spread_of_runs(importance_stage):
    data = np.random.default_rng(1).gamma(3, 2, (15, 4))
    with pm.Model() as model:
        pm.Exponential("y", pm.Gamma("rate", 2, 1, shape=4), observed=data)
    exact = np.sum(special.gammaln(17) - 17 * np.log1p(data.sum(axis=0)))
    idata = smc(model, 300, chains=60, importance_stage=importance_stage)
    runs = idata.sample_stats
    assert runs["log_marginal_likelihood"].dims == ("chain",)
    reported = np.sqrt((runs["log_marginal_likelihood_error"] ** 2).mean())
    assert 0.7 < runs["log_marginal_likelihood"].std() / reported < 1.4
    assert_evidence(idata, exact)


@pytest.mark.long
def test_whole_numbers_and_a_variable_that_depends_on_the_path():
    with pm.Model(coords=years(2)) as model:
        start = pm.DiscreteUniform("start", 3, 12)
        herd = ps.Population(
            "a", {"n": start}, lambda n: {"n": pm.Binomial.dist(n["n"], 0.7)}, time="year"
        )
        pm.Normal("y", pm.Normal("true", herd["n"][1], 1), 1, observed=6.5)
    first = np.arange(3, 13)
    mass = stats.binom.pmf(K, first[:, None], 0.7) @ stats.norm.pdf(6.5, K, np.sqrt(2)) / 10
    idata = smc(model, 250, chains=10)
    assert_evidence(idata, np.log(mass.sum()))
    assert idata.posterior["start"].dtype == np.int64
    assert_mean(idata.posterior["start"], first @ mass / mass.sum())


SERIES = np.array([0.4, 1.5, np.nan, 2.2, 0.9, -0.6])


def gaussian_likelihood(rho, shifts=0.0):
    """x' = rho x + shift + N(0, 0.5^2) from N(0, 1), seen with sd 0.7, as one normal vector."""
    lags = np.subtract.outer(np.arange(6), np.arange(6))
    effect, seen = np.tril(rho ** abs(lags)), ~np.isnan(SERIES)
    cov = effect * [1, *[0.25] * 5] @ effect.T + 0.49 * np.eye(6)
    mean = effect @ np.append(0, shifts + np.zeros(5))
    return stats.multivariate_normal(mean[seen], cov[np.ix_(seen, seen)]).pdf(SERIES[seen])


@pytest.mark.parametrize("linear_gaussian", [False, True])
def test_a_linear_gaussian_model(linear_gaussian):
    with pm.Model(coords=years(6)) as model:
        rho = pm.Uniform("rho", -1, 1)
        walk = ps.Population(
            "a",
            {"x": pm.Normal.dist()},
            lambda n: {"x": pm.Normal.dist(rho * n["x"], 0.5)},
            time="year",
        )
        walk.observe("y", lambda n: pm.Normal.dist(n["x"], 0.7), observed=SERIES)
    idata = smc(model, 500, linear_gaussian=linear_gaussian)
    assert_evidence(idata, np.log(integrate.quad(gaussian_likelihood, -1, 1)[0] / 2), most=0.03)
    assert idata.posterior.attrs["approximation"] == ["none", "linear-Gaussian"][linear_gaussian]
    assert idata.sample_stats["bridged"].all() != linear_gaussian


@pytest.mark.long
def test_the_discrete_particle_filter_sums_over_regimes():
    switching, shifts = np.array([[0.8, 0.2], [0.3, 0.7]]), np.array([-0.5, 1.0])

    def transition(n):
        regime = pm.Categorical.dist(pt.as_tensor(switching)[n["regime"]])
        x = pm.Normal.dist(0.6 * n["x"] + pt.as_tensor(shifts)[regime], 0.5)
        return {"x": x, "regime": regime}

    with pm.Model(coords=years(6)) as model:
        walk = ps.Population("a", {"x": pm.Normal.dist(), "regime": 0}, transition, time="year")
        walk.observe("y", lambda n: pm.Normal.dist(n["x"], 0.7), observed=SERIES)
    exact = sum(
        switching[(0, *path[:-1]), path].prod() * gaussian_likelihood(0.6, shifts[list(path)])
        for path in itertools.product(range(2), repeat=5)
    )
    assert_evidence(smc(model, 1000, linear_gaussian=True, n_particles=3), np.log(exact), 0.02)
    with_every_path = smc(model, 50, chains=1, linear_gaussian=True, n_particles=32)
    assert with_every_path.sample_stats.attrs["log_evidence"] == pytest.approx(np.log(exact))


@pytest.fixture(scope="module")
def switching_counts():
    """Good and bad years that persist. The regime of each year is enumerated with the count."""
    data, recruits = [9, 12, np.nan, 5, 7], np.array([1.0, 4.0])
    switching = np.array([[0.8, 0.2], [0.3, 0.7]])
    with pm.Model(coords=years(5)) as model:
        transition = switching_births(pm.Beta("p", 4, 4), switching, recruits)
        first = {"n": pm.Poisson.dist(10), "regime": pm.Categorical.dist([0.4, 0.6])}
        herd = ps.Population("a", first, transition, time="year")
        herd.observe("y", lambda n: pm.Poisson.dist(n["n"]), data)

    def joint(p):
        matrix = switching_matrix(p, switching, recruits)
        start = np.kron([0.4, 0.6], stats.poisson.pmf(K, 10))
        return smooth_exactly(start, matrix, np.tile(poisson_weights(data), 2))

    totals, states = zip(*map(joint, NODES), strict=True)
    mass = NODE_WEIGHTS * stats.beta.pdf(NODES, 4, 4) * totals
    is_good = np.tensordot(mass / mass.sum(), states, 1)[:, len(K) :].sum(axis=1)
    return model, np.log(mass.sum()), is_good


@pytest.mark.long
@pytest.mark.parametrize("n_particles", [4, 64])
@pytest.mark.usefixtures("no_summing_out")
def test_regimes_from_kalman_filters_are_corrected_exactly(switching_counts, n_particles):
    model, evidence, is_good = switching_counts
    idata = smc(model, 400, chains=16, n_particles=n_particles)
    assert idata.sample_stats["bridged"].all()
    assert_evidence(idata, evidence, most=0.02)
    for t, expected in enumerate(is_good):
        assert_mean(idata.posterior["a_regime"][:, :, t], expected)


@pytest.mark.usefixtures("no_summing_out")
def test_a_regime_whose_chance_depends_on_the_counts_is_left_to_the_particles():
    def transition(n):
        crash = pm.Bernoulli.dist(n["n"] / (n["n"] + 100))
        return {"n": pm.Poisson.dist(n["n"] * (1.2 - 0.6 * crash))}

    with pm.Model(coords=years(3)) as model:
        herd = ps.Population(
            "a", {"n": pm.Poisson.dist(pm.Gamma("first", 9, 0.1))}, transition, time="year"
        )
        herd.observe("y", lambda n: pm.Poisson.dist(n["n"]), [90, 110, 70])
    assert not smc(model, 50, chains=1, n_particles=64).sample_stats["bridged"].any()


@pytest.mark.long
def test_the_approximation_uses_the_means_and_variances_of_the_draws():
    def transition(n):
        cells = pm.Multinomial.dist(n["n"].sum(), [0.5, 0.2, 0.3])
        return {"n": cells[:2] + pm.NegativeBinomial.dist(mu=30, alpha=10, shape=2)}

    with pm.Model(coords=years(2)) as model:
        herd = ps.Population("a", {"n": pm.Poisson.dist([60, 40])}, transition, time="year")
        herd.observe("y", lambda n: pm.Binomial.dist(n["n"], 0.5), [[np.nan] * 2, [45, 21]])
    p = np.array([0.5, 0.2])
    mean, cov = 100 * p + 30, 100 * np.diag(p) + 120 * np.eye(2)
    expected = stats.multivariate_normal(mean / 2, (cov + np.diag(mean)) / 4).logpdf([45, 21])
    idata = smc(model, 50, chains=1, linear_gaussian=True)
    assert idata.sample_stats.attrs["log_evidence"] == pytest.approx(expected)


def test_a_fitted_student_has_a_normalised_density_which_its_step_keeps():
    rng = np.random.default_rng(1)
    fit = Student.fit(rng.standard_t(6, (500, 2)) @ [[1, 0.999], [0, 0.01]])
    draws = fit.draw(20_000, rng)
    reference = stats.multivariate_t(fit.mean, fit.root @ fit.root.T, fit.degrees)
    np.testing.assert_allclose(fit.log_density(draws[:9]), reference.logpdf(draws[:9]))
    for points in (draws, fit.step(draws, np.full(len(draws), 0.6), rng)):
        radii = fit.squared_length(points - fit.mean)
        assert stats.kstest(radii / 2, stats.f(2, fit.degrees).cdf).pvalue > 0.001


@pytest.mark.usefixtures("no_summing_out")
def test_errors_name_their_cause(enumerated):
    with pytest.raises(ValueError, match="'cap' is not a population's yearly observation"):
        smc(enumerated[0], linear_gaussian=True)
    with pytest.raises(ValueError, match="`tempering` is 'refined' or 'standard'"):
        smc(enumerated[0], tempering="gentle")
    impossible, _ = one_stage([20, 3], lambda n: pm.Binomial.dist(n, 0.5))
    with pytest.raises(ValueError, match=r"year 2000 of population 'a', where 'y' is 20"):
        smc(impossible, 50, n_particles=64)


@pytest.mark.long
def test_a_model_can_be_fitted_after_predicting_from_it():
    """PyMC 5 then lists each observed variable twice."""
    with pm.Model() as model:
        pm.Binomial("heads", 9, pm.Uniform("p"), observed=6)
    before = smc(model, 100, chains=1)
    pm.sample_posterior_predictive(before, model=model, progressbar=False)
    after = smc(model, 100, chains=1)
    assert after.sample_stats.attrs["log_evidence"] == before.sample_stats.attrs["log_evidence"]
