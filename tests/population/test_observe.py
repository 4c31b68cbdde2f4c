import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import stats

import pymc_popssm as ps
from pymc_popssm.samplers.hmc.target import Target
from pymc_popssm.samplers.shared.posterior import compiled as compile_once
from tests.helpers import draw, logp_at, years

N = np.array([30, 20, 10])
COV = np.array([[4.0, 1, 0.5], [1, 3, -1], [0.5, -1, 2]])
nan = np.nan


def observed(distribution, data, **options):
    """A population that is N in every year, with one observation. Returns it and its logp."""
    with pm.Model(coords=years(len(data)) | {"region": list("abc")}) as model:
        population = ps.Population(
            "a", {"n": pm.Binomial.dist(N, 1.0)}, lambda n: dict(n), time="year", dims="region"
        )
        rv = population.observe("y", lambda n, **kw: distribution(n["n"], **kw), data, **options)
    assert len(model.free_RVs) == 1
    point = {"a_path_counts": N}
    target = compile_once(Target, model, model.value_vars, point)
    assert not target.smooth.callbacks
    scores = np.zeros(3)
    assert all(np.isfinite(output).all() for output in target.smooth(scores))
    logp = logp_at(model, rv, point)
    assert target.exact(scores)[0] == pytest.approx(logp.sum())
    return rv, logp


@pytest.mark.parametrize(
    ("distribution", "oracle"),
    [
        (pm.Poisson.dist, stats.poisson(N).logpmf),
        (lambda n: pm.Binomial.dist(n, 0.6), stats.binom(N, 0.6).logpmf),
        (lambda n: pm.Binomial.dist(n, 0.6) + n // 5, stats.binom(N, 0.6, loc=N // 5).logpmf),
        (lambda n: 3 + pm.Poisson.dist(n), stats.poisson(N, loc=3).logpmf),
        (lambda n: pm.NegativeBinomial.dist(n=n, p=0.4), stats.nbinom(N, 0.4).logpmf),
        (lambda n: pm.BetaBinomial.dist(n=n, alpha=3, beta=2), stats.betabinom(N, 3, 2).logpmf),
        (lambda n: pm.LogNormal.dist(pm.math.log(n), 0.3), stats.lognorm(0.3, scale=N).logpdf),
        (lambda n: pm.Gamma.dist(mu=n, sigma=2), stats.gamma(N**2 / 4, scale=4 / N).logpdf),
        (lambda n: pm.StudentT.dist(4, mu=n, sigma=2), stats.t(4, N, 2).logpdf),
        (lambda n: n + 2 * pm.Normal.dist(shape=3), stats.norm(N, 2).logpdf),
        (
            lambda n: pm.TruncatedNormal.dist(n, 10, lower=0),
            stats.truncnorm(-N / 10, np.inf, N, 10).logpdf,
        ),
        (
            lambda n: pm.ZeroInflatedPoisson.dist(0.8, n),
            lambda y: np.log(0.8) + stats.poisson(N).logpmf(y),
        ),
    ],
)
def test_univariate_densities_compile_and_skip_missing_cells(distribution, oracle):
    data = np.array([[25, nan, 7], [nan, nan, nan], [18, 15, 9]])
    rv, logp = observed(distribution, data)
    np.testing.assert_allclose(logp, np.nan_to_num(oracle(data)), rtol=1e-6)
    assert np.isfinite(draw(rv, 2)).all()


def lumped(law, row, total, weights):
    seen = ~np.isnan(row)
    if seen.all():
        return law(row, weights)
    return law([*row[seen], total - row[seen].sum()], [*weights[seen], weights[~seen].sum()])


def normal(row, seen):
    return stats.multivariate_normal(N[seen], COV[np.ix_(seen, seen)]).logpdf(row[seen])


@pytest.mark.parametrize(
    ("distribution", "oracle", "unit"),
    [
        (lambda n: pm.MvNormal.dist(n, COV), normal, 1),
        (lambda n: pm.MvNormal.dist(n, tau=np.linalg.inv(COV)), normal, 1),
        (
            lambda n: pm.MvStudentT.dist(5, mu=n, scale=COV),
            lambda y, s: stats.multivariate_t(N[s], COV[np.ix_(s, s)], df=5).logpdf(y[s]),
            1,
        ),
        (
            lambda n: pm.Multinomial.dist(60, n / n.sum()),
            lambda y, s: lumped(lambda x, p: stats.multinomial.logpmf(x, 60, p), y, 60, N / 60),
            1,
        ),
        (
            lambda n: pm.DirichletMultinomial.dist(60, n),
            lambda y, s: lumped(
                lambda x, a: stats.dirichlet_multinomial.logpmf(x, a, 60), y, 60, N
            ),
            1,
        ),
        (pm.Dirichlet.dist, lambda y, s: lumped(stats.dirichlet.logpdf, y, 1, N), 60),
    ],
)
def test_a_partly_missing_row_has_its_marginal_density(distribution, oracle, unit):
    data = np.array([[28, 21, 11], [nan, 22, 9], [nan, 18, nan], [nan, nan, nan]]) / unit
    rv, logp = observed(distribution, data)
    np.testing.assert_allclose(logp, [*(oracle(row, ~np.isnan(row)) for row in data[:3]), 0])
    draws = draw(rv, 50).reshape(-1, 3)
    assert (abs(draws.mean(0) - N / unit) < 4 * stats.sem(draws)).all()


def test_a_covariate_may_be_nan_where_there_was_no_survey():
    data, cv = np.array([[25, nan, 7], [nan] * 3]), np.array([[0.1, nan, 0.2], [nan] * 3])
    rv, logp = observed(lambda n, cv: pm.Normal.dist(n, cv * n), data, inputs={"cv": cv})
    np.testing.assert_allclose(logp, np.nan_to_num(stats.norm(N, cv * N).logpdf(data)))
    np.testing.assert_array_equal(np.isnan(draw(rv, 1)), np.isnan(cv))


def test_a_stage_that_is_nan_is_not_taken_for_a_missing_covariate():
    with pm.Model(coords=years(2)) as model:
        population = ps.Population(
            "a",
            {"n": 0, "share": 0.5},
            lambda n: {"n": n["n"], "share": n["n"] / n["n"].sum()},
            time="year",
        )
        rv = population.observe("y", lambda n: pm.Binomial.dist(5, n["share"]), observed=[5, 5])
    assert logp_at(model, rv, {})[1] == -np.inf


def test_repeated_surveys_are_independent():
    rv, logp = observed(lambda n: pm.Poisson.dist(n.sum()), [[55, 61], [58, 70]])
    np.testing.assert_allclose(logp, stats.poisson(60).logpmf([[55, 61], [58, 70]]))
    assert rv.dtype == "int64"
    assert abs(np.corrcoef(draw(rv, 500)[:, 0].T)[0, 1]) < 4 / np.sqrt(500)


@pytest.mark.parametrize(
    "data",
    [
        [[25, None, 7], [18, 15, 9]],
        np.ma.masked_less([[25, -1, 7], [18, 15, 9]], 0),
        pd.DataFrame({"c": [9, 7], "a": [18, 25], "b": [15, pd.NA]}, [2001, 2000], dtype="Int64"),
    ],
)
def test_other_ways_to_write_the_same_data(data):
    expected = np.nan_to_num(stats.poisson(N).logpmf([[25, nan, 7], [18, 15, 9]]))
    np.testing.assert_allclose(observed(pm.Poisson.dist, data)[1], expected)


def test_an_extinct_population_gives_a_negative_binomial_count_of_zero():
    rv, logp = observed(lambda n: pm.NegativeBinomial.dist(n=0 * n[0], p=0.5), [0, 0])
    assert list(logp) == list(draw(rv, 1)) == [0, 0]


def test_a_stream_without_data_is_for_prediction_only():
    with pm.Model(coords=years(3)) as model:
        population = ps.Population("a", {"n": 400}, lambda n: dict(n), time="year")
        rv = population.observe("y", lambda n: pm.Poisson.dist(n["n"]))
    assert not logp_at(model, rv, {}).any()
    assert (abs(draw(rv, 1) - 400) < 100).all()
