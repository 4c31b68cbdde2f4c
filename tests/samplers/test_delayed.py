"""Every sampler and filter, on counts with lags and sub-steps, against enumeration."""

import functools

import numpy as np
import pymc as pm
import pytest
from pymc.initial_point import make_initial_point_fn
from scipy import stats

import pymc_popssm as ps
from pymc_popssm.compile.graphs import Evaluator
from pymc_popssm.samplers.automatic import chooser
from pymc_popssm.samplers.automatic.plans import PLANS, choose
from tests.helpers import assert_matches, enumerate_posterior, sample, smc, smooth_exactly, years

K = np.arange(22)
#: The state is the count a step ago, and the present one.
BEFORE, NOW = (x.ravel() for x in np.meshgrid(K, K, indexing="ij"))
PRIOR = stats.beta(3, 2).pdf
RATES, EFFORT = np.array([0.2, 0.6, 0.3]), np.array([1, 0.5, np.nan, 2])
COUNTS, EARLIER = np.array([4, 1, np.nan, 9]), np.array([1, np.nan, 3, 2])
QUIET = {"chains": 1, "cores": 1, "random_seed": 1, "progressbar": False}


def delayed(steps=2, n_years=4, n_sites=None):
    """Any sites have the same data."""
    shape = (n_sites,) if n_sites else ()

    def by_site(x):
        return np.multiply.outer(x, np.ones(shape))

    with pm.Model(coords=years(n_years)) as model:
        p = pm.Beta("p", 3, 2)

        def transition(n, rate):
            return {"n": pm.Binomial.dist(n["n"], p) + pm.Poisson.dist(rate * n["n", -1] + 0.5)}

        population = ps.Population(
            "a",
            {"n": pm.Poisson.dist(by_site([2, 3]))},
            transition,
            inputs={"rate": RATES[: n_years - 1]},
            time="year",
            lags={"n": 2},
            steps=steps,
        )
        population.observe(
            "count",
            lambda n, effort: pm.Poisson.dist(effort * n["n"] + 0.1),
            by_site(COUNTS[:n_years]),
            inputs={"effort": EFFORT[:n_years]},
        )
        population.observe(
            "earlier", lambda n: pm.Binomial.dist(n["n", -1], 0.6), by_site(EARLIER[:n_years])
        )
    return model


def system(p, steps=2, n_years=4):
    survivors, matrices = stats.binom.pmf(K, K[:, None], p), []
    for rate in RATES[: n_years - 1]:
        born = stats.poisson.pmf(K[:, None] - K, rate * K[:, None, None] + 0.5)
        one_step = np.einsum("bjs,ns,nm->bnmj", born, survivors, np.eye(len(K)), optimize=True)
        matrices.append(np.linalg.matrix_power(one_step.reshape(len(NOW), -1), steps))
    counts = stats.poisson.pmf(COUNTS[:, None], EFFORT[:, None] * NOW + 0.1)
    earlier = stats.binom.pmf(EARLIER[:, None], BEFORE, 0.6)
    weights = np.nan_to_num(counts, nan=1) * np.nan_to_num(earlier, nan=1)
    first = stats.poisson.pmf(BEFORE, 2) * stats.poisson.pmf(NOW, 3)
    return first, np.array(matrices), weights[:n_years]


@functools.cache
def exact(steps=2, n_sites=1):
    def given_the_other_sites(nodes):
        totals = np.array([smooth_exactly(*system(p, steps))[0] for p in nodes])
        return PRIOR(nodes) * totals ** (n_sites - 1)

    return enumerate_posterior(given_the_other_sites, lambda p: system(p, steps), 16)


def check(idata, steps=2, n_sites=1):
    nodes, weights, states = exact(steps, n_sites)
    stage = idata.posterior["a_n"].values
    assert_matches(idata.posterior["p"], nodes, weights)
    for t, chances in enumerate(states):
        assert_matches(stage[:, :, t, -1] if n_sites > 1 else stage[:, :, t], NOW, chances)


def check_means(idata, within=0.05):
    """For draws whose order says nothing of their error."""
    nodes, weights, states = exact()
    found = [idata.posterior["p"], *idata.posterior["a_n"].transpose("year", ...)]
    for draws, values, chances in zip(found, [nodes, *[NOW] * 4], [weights, *states], strict=True):
        mean = chances @ values
        assert abs(draws.mean() - mean) < within * np.sqrt(chances @ (values - mean) ** 2)


@pytest.mark.long
def test_the_default_sampler():
    check(ps.sample(model=delayed(), draws=24_000, **QUIET))


@pytest.mark.slow
def test_the_default_sampler_at_several_sites():
    check(ps.sample(model=delayed(1, n_sites=3), draws=24_000, **QUIET), 1, 3)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("step", "draws"),
    [
        (lambda: ps.CountHMC(), 60_000),
        (lambda: ps.PMMH(), 40_000),
        (lambda: ps.ParticleGibbs(), 80_000),
        (lambda: [ps.DiscreteTMetropolis(), ps.ARSGibbs()], 200_000),
    ],
    ids=["CountHMC", "PMMH", "ParticleGibbs", "single sites"],
)
def test_each_step(step, draws):
    with delayed():
        check(ps.sample(step=step(), draws=draws, **QUIET))


@pytest.mark.slow
def test_local_moves_take_steps(monkeypatch):
    """They refuse lags of such counts, which are carried on with no draw."""
    only = [plan for plan in PLANS if plan.name == "local moves"]
    monkeypatch.setattr(chooser, "choose", lambda pilots: choose(pilots, only))
    monkeypatch.setattr(chooser.Pilots, "counts_are_small", lambda self: True)
    with pm.Model(coords=years(4)):
        p = pm.Beta("p", 3, 2)
        population = ps.Population(
            "a",
            {"n": pm.Poisson.dist(3)},
            lambda n: {"n": pm.Binomial.dist(n["n"], p) + pm.Poisson.dist(1)},
            time="year",
            steps=2,
        )
        population.observe("count", lambda n: pm.Binomial.dist(n["n"], 0.6), EARLIER)
        idata = ps.sample(draws=30_000, **QUIET)

    def of_two_steps(p):
        matrix = stats.binom.pmf(K, K[:, None], p) @ stats.poisson.pmf(K - K[:, None], 1)
        seen = np.nan_to_num(stats.binom.pmf(EARLIER[:, None], K, 0.6), nan=1)
        return stats.poisson.pmf(K, 3), matrix @ matrix, seen

    nodes, weights, states = enumerate_posterior(PRIOR, of_two_steps)
    assert_matches(idata.posterior["p"], nodes, weights)
    for t, chances in enumerate(states):
        assert_matches(idata.posterior["a_n"][:, :, t], K, chances)


@pytest.mark.long
@pytest.mark.parametrize("method", [None, "bootstrap", "guided", "auxiliary"])
def test_a_filter_reports_on_the_users_times(method):
    model, totals, means = delayed(), [], []
    for n_years in range(1, 5):
        first, matrices, weights = system(0.6)
        total, states = smooth_exactly(first, matrices[: n_years - 1], weights[:n_years])
        totals.append(np.log(total))
        means.append(states[-1] @ NOW)
    n_particles = 40_000 if method else 2000
    particles = ps.ParticleFilter("a", n_particles, method=method, model=model)
    result = particles.run({"p": 0.6}, 1, n_paths=3)
    assert result.is_exact is (method is None)
    assert result.log_likelihood == pytest.approx(totals[-1], abs=0.05 if method else 1e-6)
    np.testing.assert_allclose(result.by_year["log_increment"].sum(), result.log_likelihood)
    assert result.by_year["year"].values.tolist() == [2000, 2001, 2002, 2003]
    assert list(result.mean) == ["a_n"]
    assert result.paths["a_n"].shape == (3, 4)
    np.testing.assert_allclose(result.mean["a_n"], means, atol=4 * 2 / np.sqrt(n_particles / 4))
    if method != "auxiliary":
        np.testing.assert_allclose(result.by_year["log_increment"].cumsum(), totals, atol=0.05)


def log_evidence():
    nodes, weights = np.polynomial.legendre.leggauss(16)
    totals = [smooth_exactly(*system(p))[0] for p in (nodes + 1) / 2]
    return np.log(weights * PRIOR((nodes + 1) / 2) @ totals / 2)


@pytest.mark.slow
def test_smc():
    idata = smc(delayed(), 4000)
    check_means(idata)
    assert idata.sample_stats.attrs["log_evidence"] == pytest.approx(log_evidence(), abs=0.05)


@pytest.mark.long
def test_liu_west_goes_on_from_fewer_years():
    options = {"cores": 1, "random_seed": 1, "progressbar": False, "draws": 5000}
    start = ps.sample_liu_west(120_000, model=delayed(n_years=3), **options)
    assert start.filtered["through"].values.tolist() == [2000, 2001, 2002]
    assert start.filtered["a_n"].dims == ("through", "draw")
    idata = ps.sample_liu_west(120_000, model=delayed(), start=start, **options)
    check_means(idata)
    assert idata.sample_stats.attrs["log_evidence"] == pytest.approx(log_evidence(), abs=0.05)


@pytest.mark.long
def test_initvals_are_given_at_the_users_times():
    with pm.Model(coords=years(4)) as model:
        ps.Population(
            "a",
            {"n": pm.Normal.dist()},
            lambda n: {"n": pm.Normal.dist(n["n", -1])},
            time="year",
            lags={"n": 2},
            steps=3,
        )
    wanted = np.array([1.0, -2.0, 3.0, 0.5])
    point = make_initial_point_fn(model=model, overrides={model["a_n"]: wanted})(1)
    [stage] = model.replace_rvs_by_values([model["a_n"]])
    found = Evaluator({v: point[v.name] for v in model.value_vars})(stage)
    np.testing.assert_allclose(found, wanted, atol=0.01)


@pytest.mark.slow
def test_real_stages_at_sites_with_year_effects_match_gaussian_algebra():
    data = np.array([[0.5, -1], [np.nan, 0.3], [2.0, 1.1], [1.2, np.nan]])
    with pm.Model(coords=years(4) | {"interval": range(3), "site": ["a", "b"]}) as model:
        population = ps.Population(
            "a",
            {"x": pm.Normal.dist()},
            lambda n, push: {"x": pm.Normal.dist(0.9 * n["x"] - 0.4 * n["x", -2] + push, 0.5)},
            inputs={"push": pm.Normal("push", 0, 0.3, dims="interval")},
            time="year",
            dims="site",
            lags={"x": 3},
            steps=3,
        )
        population.observe("y", lambda n: pm.Normal.dist(n["x"] + n["x", -1], 0.2), data)
    sources = iter(np.eye(3 + 2 * 12))
    pushes = [0.3 * next(sources) for _ in range(3)]
    x = [np.array([next(sources), next(sources)]) for _ in range(3)]
    for push in np.repeat(pushes, 3, axis=0):
        x.append(0.9 * x[-1] - 0.4 * x[-3] + push + 0.5 * np.array([next(sources), next(sources)]))
    stages, is_seen = np.array(x[2::3]), ~np.isnan(data)
    design = (stages + x[1::3])[is_seen]
    covariance = np.linalg.inv(np.eye(27) + design.T @ design / 0.04)
    mean = stages @ covariance @ design.T @ data[is_seen] / 0.04
    sd = np.sqrt(np.einsum("tsi,ij,tsj->ts", stages, covariance, stages))
    draws = sample(model, 10_000, 500).posterior["a_x"].values[0]
    np.testing.assert_allclose((draws.mean(axis=0) - mean) / sd, 0, atol=0.05)
    np.testing.assert_allclose(draws.std(axis=0), sd, rtol=0.05)
