"""Multivariate, heavy-tailed, truncated and overdispersed draws, in every kind of algorithm.

Each model has two sites and one parameter. Its oracle is a Kalman filter, or sums over a grid.
"""

import functools
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import special, stats

import pymc_popssm as ps
from pymc_popssm.samplers.shared.results import inference_data
from pymc_popssm.samplers.smc.scoring import CompiledModel, TermEvaluator
from tests.helpers import assert_matches, draw, sample, smc, smooth_exactly, years
from tests.samplers.automatic.test_small_counts import kinds, step_of

PRIOR = stats.beta(3, 2)
REALS = np.array([[0.3, 1.1], [1.4, np.nan], [0.2, 2.5], [0.9, 1.6]])
COUNTS = np.array([[5, 2], [7, np.nan], [3, 4], [6, 1]])


class Case(NamedTuple):
    """``oracle(p)`` gives the likelihood, and the first entry's chances on the ``grid`` in the
    last year and in the next."""

    initial: Any
    transition: Any
    survey: Any
    data: Any
    grid: Any
    oracle: Any


def on_grid(grid, data, first, move, seen):
    """For independent sites, from densities. The grid is evenly spaced."""

    def oracle(p):
        width = grid[1] - grid[0]
        start, matrix = first(grid) * width, move(grid, grid[:, None], p) * width
        weights = np.nan_to_num(seen(data.T[..., None], grid), nan=1.0)
        (total, states), (other, _) = (smooth_exactly(start, matrix, each) for each in weights)
        return total * other, states[-1], states[-1] @ matrix

    return data, grid, oracle


def covariance(p):
    return 0.5 * (p + (1 - p) * np.eye(2)) * np.outer([1, 1.5], [1, 1.5])


def kalman(p):
    mean, cov, total = np.ones(2), covariance(0.5), 1.0
    for y in REALS:
        seen = ~np.isnan(y)
        spread = cov[np.ix_(seen, seen)] + 0.16 * np.eye(seen.sum())
        total *= stats.multivariate_normal.pdf(y[seen], mean[seen], spread)
        gain = cov[:, seen] @ np.linalg.inv(spread)
        last = mean + gain @ (y - mean)[seen], cov - gain @ cov[seen]
        mean, cov = p * last[0], p * p * last[1] + covariance(p)
    chances = [stats.norm.pdf(LINE, m[0], np.sqrt(c[0, 0])) for m, c in (last, (mean, cov))]
    return total, *(each / each.sum() for each in chances)


def normal_survey(n):
    return pm.Normal.dist(n["x"], 0.4)


def normal_density(y, x):
    return stats.norm.pdf(y, x, 0.4)


def concentrations(first, p):
    return 1.5 + 8 * p * first, 2 + 6 * (1 - first)


def next_shares(n, p):
    a, b = concentrations(n["x"], p)
    return pm.Dirichlet.dist(pt.stack([a, b / 10, 0.9 * b], axis=-1))[:, 0]


def beta_binomial_moves(to, n, p):
    survivors = stats.betabinom.pmf(to, n, 1 + 6 * p, 2 - p)
    return survivors @ stats.poisson.pmf(to - n, 2)


LINE, K = np.arange(-14, 14, 0.1), np.arange(40)
CASES = {
    "MvNormal": Case(
        lambda: pm.MvNormal.dist(1.0, tau=np.linalg.inv(covariance(0.5))),
        lambda n, p: pm.MvNormal.dist(p * n["x"], covariance(p)),
        normal_survey,
        REALS,
        LINE,
        kalman,
    ),
    "StudentT": Case(
        lambda: pm.StudentT.dist(8, mu=1),
        lambda n, p: pm.StudentT.dist(5 + 3 * p, mu=p * n["x"], sigma=0.5),
        normal_survey,
        *on_grid(
            LINE,
            REALS,
            stats.t(8, 1).pdf,
            lambda to, x, p: stats.t.pdf(to, 5 + 3 * p, p * x, 0.5),
            normal_density,
        ),
    ),
    "TruncatedNormal": Case(
        lambda: pm.TruncatedNormal.dist(1, 1, lower=0, upper=3),
        lambda n, p: pm.TruncatedNormal.dist(p * n["x"] - 0.3, 0.8, lower=0),
        normal_survey,
        *on_grid(
            np.arange(0.0125, 5, 0.025),
            REALS,
            stats.truncnorm(-1, 2, 1, 1).pdf,
            lambda to, x, p: (
                stats.norm.pdf(to, p * x - 0.3, 0.8) / special.ndtr((p * x - 0.3) / 0.8)
            ),
            normal_density,
        ),
    ),
    "Dirichlet": Case(
        lambda: pm.Dirichlet.dist([2.0, 3.0], size=2)[:, 0],
        next_shares,
        lambda n: pm.Binomial.dist(9, n["x"]),
        *on_grid(
            np.arange(0.0025, 1, 0.005),
            COUNTS,
            stats.beta(2, 3).pdf,
            lambda to, x, p: stats.beta.pdf(to, *concentrations(x, p)),
            lambda y, x: stats.binom.pmf(y, 9, x),
        ),
    ),
    "BetaBinomial": Case(
        lambda: pm.BetaBinomial.dist(n=12, alpha=2, beta=3),
        lambda n, p: (
            pm.BetaBinomial.dist(n=n["x"], alpha=1 + 6 * p, beta=2 - p)
            + pm.Poisson.dist(2, shape=2)
        ),
        lambda n: pm.Poisson.dist(n["x"] + 0.1),
        *on_grid(
            K,
            COUNTS,
            stats.betabinom(12, 2, 3).pmf,
            beta_binomial_moves,
            lambda y, x: stats.poisson.pmf(y, x + 0.1),
        ),
    ),
}
each_case = pytest.mark.parametrize("name", CASES)


def build(name):
    case = CASES[name]
    with pm.Model(coords=years(4) | {"site": ["a", "b"]}) as model:
        p = pm.Beta("p", 3, 2)
        population = ps.Population(
            "a",
            lambda: {"x": case.initial()},
            lambda n: {"x": case.transition(n, p)},
            time="year",
            dims="site",
        )
        population.observe("y", case.survey, case.data)
    return model, population


@functools.cache
def exact(name):
    """The evidence; p's nodes and weights; and the chances in the last year and the next."""
    nodes, weights = np.polynomial.legendre.leggauss(20)
    nodes = (nodes + 1) / 2
    totals, last, following = map(np.array, zip(*map(CASES[name].oracle, nodes), strict=True))
    weights = weights / 2 * PRIOR.pdf(nodes) * totals
    evidence, weights = weights.sum(), weights / weights.sum()
    return evidence, nodes, weights, weights @ last, weights @ following


def check(name, posterior, min_ess=400):
    _, nodes, weights, last, _ = exact(name)
    assert_matches(posterior["p"], nodes, weights, min_ess)
    assert_matches(posterior["a_x"][:, :, -1, 0], CASES[name].grid, last, min_ess)


@pytest.mark.long
@each_case
@pytest.mark.parametrize("method", ["bootstrap", "guided", "auxiliary"])
def test_a_particle_filter_is_unbiased(name, method):
    particle_filter = ps.ParticleFilter(build(name)[1], n_particles=2000, method=method)
    logs = [particle_filter.log_likelihood({"p": 0.6}, random_seed=i) for i in range(30)]
    ratios = np.exp(logs) / CASES[name].oracle(0.6)[0]
    assert abs(ratios.mean() - 1) < 4 * ratios.std() / np.sqrt(len(ratios)) < 0.25


@pytest.mark.long
def test_small_beta_binomials_are_summed_out():
    result = ps.ParticleFilter(build("BetaBinomial")[1]).run({"p": 0.6}, random_seed=1)
    assert result.is_exact
    expected = np.log(CASES["BetaBinomial"].oracle(0.6)[0])
    assert result.log_likelihood == pytest.approx(expected, abs=1e-6)


@pytest.mark.long
@each_case
def test_the_default_fit_and_its_forecast(name):
    model, _ = build(name)
    idata = sample(model, draws=2000, tune=300)
    check(name, idata.posterior)
    future = ps.forecast(idata, years=1, model=model, random_seed=1).predictions["a_x"]
    assert_matches(future[:, :, -1, 0], CASES[name].grid, exact(name)[4], min_ess=400)


@pytest.mark.long
def test_the_kalman_filter_is_exact_for_multivariate_normals():
    scorer = TermEvaluator(CompiledModel(build("MvNormal")[0], True))
    found = scorer.kalman(special.logit([[0.2], [0.9]]), np.random.default_rng(1))
    np.testing.assert_allclose(found, np.log([kalman(0.2)[0], kalman(0.9)[0]]), rtol=1e-7)


@pytest.mark.long
@pytest.mark.parametrize(
    ("way", "first"),
    [("summed", "CollapsedHMC"), pytest.param("local", "LocalMoves", marks=pytest.mark.slow)],
)
def test_beta_binomials_are_summed_out_or_moved_as_one_count(way, first):
    model, _ = build("BetaBinomial")
    step = step_of(model, way)
    assert kinds(step)[0] == first
    posterior = sample(model, 3000, 300, step=step).posterior
    check("BetaBinomial", posterior)
    # The first year's probability is drawn again, given its count.
    chances = posterior["a_path_reals"][..., 0].values
    count = posterior["a_x"][..., 0, 0].values
    assert stats.kstest(stats.beta.cdf(chances, 2 + count, 15 - count)[0], "uniform").pvalue > 1e-3


STEPS = {
    "CountHMC": ps.CountHMC,
    "PMMH": ps.PMMH,
    "ParticleGibbs": ps.ParticleGibbs,
    "random walks": lambda: [ps.ContinuousTMetropolis(), ps.DiscreteTMetropolis()],
    "hybrid": lambda: [ps.ContinuousTMetropolis(), ps.HybridMetropolis()],
}


@pytest.mark.slow
@each_case
@pytest.mark.parametrize("step", STEPS)
def test_each_step_gives_the_posterior(name, step):
    model, _ = build(name)
    with model:
        draws = 12_000 if step in ("random walks", "hybrid") else 6000
        idata = sample(model, draws, tune=500, step=STEPS[step]())
    check(name, idata.posterior)


@pytest.mark.slow
@each_case
def test_sequential_monte_carlo_gives_the_posterior(name):
    model, _ = build(name)
    check(name, smc(model).posterior)
    options = {"model": model, "cores": 1, "random_seed": 1, "progressbar": False}
    check(name, ps.sample_liu_west(20_000, resample_move=1, **options).posterior)


def first_year(dist, n=4000):
    """Draws of a stage with this first distribution, which the transition draws again."""
    with pm.Model(coords=years(2)):
        population = ps.Population("a", lambda: {"x": dist()}, lambda n: {"x": dist()}, time="year")
    return draw(population["x"], n // 2).reshape(n, *population["x"].type.shape[1:])


FACTORS = np.array([[[1, 0, 0], [0.5, 2, 0], [-1, 0.3, 0.4]], [[0.2, 0, 0], [0, 1, 0], [0, 1, 1]]])
COVARIANCES = FACTORS @ FACTORS.swapaxes(1, 2)
WITH_A_ZERO = np.array([[2, 0, 1], [0, 0, 0], [1, 0, 1.0]])


@pytest.mark.long
@pytest.mark.parametrize(
    ("given", "cov"),
    [
        ({"cov": COVARIANCES}, COVARIANCES),
        ({"tau": np.linalg.inv(COVARIANCES)}, COVARIANCES),
        ({"chol": FACTORS}, COVARIANCES),
        ({"chol": FACTORS[0].T, "lower": False, "size": 2}, COVARIANCES[0]),
        ({"chol": FACTORS[0, :, :1], "size": 2}, np.outer(*[FACTORS[0, :, 0]] * 2)),
        ({"cov": WITH_A_ZERO, "size": 2}, WITH_A_ZERO),
    ],
    ids=["cov", "tau", "chol", "upper", "singular", "no variance"],
)
def test_multivariate_normals_have_their_moments_at_independent_sites(given, cov):
    gaps = (first_year(lambda: pm.MvNormal.dist([1, 2, 3], **given)) - [1, 2, 3]).reshape(-1, 6)
    expected = np.einsum("sij,st->sitj", np.broadcast_to(cov, (2, 3, 3)), np.eye(2)).reshape(6, 6)
    for terms, mean in ((gaps, 0), (gaps[:, None] * gaps[..., None], expected)):
        assert (abs(terms.mean(0) - mean) <= 4 * stats.sem(terms)).all()


@pytest.mark.long
def test_dirichlet_shares_of_tiny_and_of_no_concentration():
    a = np.array([[1e-4, 3e-4, 0], [0.05, 2, 0.3]])
    shares = first_year(lambda: pm.Dirichlet.dist(a))
    np.testing.assert_allclose(shares.sum(-1), 1)
    assert (shares[:, 0, 2] == 0).all()
    assert stats.binomtest((shares[:, 0, 0] > 0.5).sum(), len(shares), 0.25).pvalue > 1e-3
    assert (shares[:, 0].max(-1) > 0.999).mean() > 0.99
    for i, own in enumerate(a[1]):
        assert stats.kstest(shares[:, 1, i], stats.beta(own, a[1].sum() - own).cdf).pvalue > 1e-3


@pytest.mark.parametrize(
    ("dist", "message"),
    [
        (lambda: pm.MvNormal.dist(0, [[1, 2], [2, 1]]), "MvNormal .* positive definite"),
        (lambda: pm.MvNormal.dist(0, [[1, 0], [0.5, 1]]), "MvNormal .* symmetric"),
        (lambda: pm.Dirichlet.dist([1, -0.5]), "Dirichlet .* not negative, but it is -0.5"),
        (lambda: pm.StudentT.dist(0), "StudentT .* nu must be positive"),
        (lambda: pm.TruncatedNormal.dist(lower=2, upper=1), "upper must be above lower"),
        (lambda: pm.BetaBinomial.dist(n=3, alpha=0, beta=1), "BetaBinomial .* alpha must be"),
        (lambda: pm.HalfNormal.dist(1), "HalfNormal .* Write this one as `pm.TruncatedNormal"),
        (lambda: pm.InverseGamma.dist(1, 1), "as `1 / pm.Gamma"),
        (lambda: pm.ZeroInflatedPoisson.dist(0.5, 1), "pm.Bernoulli.dist"),
        (lambda: pm.DirichletMultinomial.dist(3, [1, 1]), "pm.Dirichlet.dist"),
        (lambda: pm.Weibull.dist(1, 1), "Weibull.* `pm.icdf"),
    ],
)
def test_an_error_names_the_draw_and_the_remedy(dist, message):
    with pytest.raises(ValueError, match=message):
        first_year(dist)


@pytest.mark.long
def test_the_advice_for_any_other_draw_works():
    x = first_year(lambda: pm.icdf(pm.Laplace.dist(1, 2), pm.Uniform.dist(shape=2)))
    assert stats.kstest(x.ravel(), stats.laplace(1, 2).cdf).pvalue > 1e-3


@pytest.mark.long
def test_demography_takes_the_means_of_the_draws():
    """Survivors are beta-binomial, and move by shares that are drawn each year."""
    moves = np.array([[6.0, 2.0], [0.5, 1.5]])

    def transition(n):
        survivors = pm.BetaBinomial.dist(n=n["x"], alpha=6, beta=2)
        young = pm.Poisson.dist(n["x"] * pm.TruncatedNormal.dist(0, 0.5, lower=0))
        return {"x": pm.Multinomial.dist(survivors, pm.Dirichlet.dist(moves)).sum(0) + young}

    with pm.Model(coords=years(3) | {"site": ["a", "b"]}) as model:
        ps.Population("a", {"x": pm.Poisson.dist(300)}, transition, time="year", dims="site")
    draws = {"a_x": draw(model["a_x"], 50)[None]}
    matrices = ps.demography(inference_data(model, draws, {}), model=model)["projection"]
    expected = 0.75 * (moves.T / moves.sum(1)) + stats.halfnorm.mean(scale=0.5) * np.eye(2)
    np.testing.assert_allclose(matrices.values.reshape(-1, 2, 2).mean(0), expected, atol=0.005)


@pytest.mark.long
@each_case
def test_a_site_may_join_late(name):
    case = CASES[name]
    with pm.Model(coords=years(4) | {"site": ["a", "b"]}):
        population = ps.Population(
            "a",
            lambda: {"x": case.initial()},
            lambda n: {"x": case.transition(n, 0.5)},
            time="year",
            dims="site",
            first_year=[2000, 2002],
        )
    x = draw(population["x"], 500)
    assert (x[:, :2, 1] == 0).all()
    change = x[:, 2, 1] - x[:, 0, 0]
    assert abs(change.mean()) < 4 * stats.sem(change)
