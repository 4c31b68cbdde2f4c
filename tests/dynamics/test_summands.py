"""Observations that add up unseen draws, against SciPy's masses convolved."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import stats

import pymc_popssm as ps
from pymc_popssm.dynamics.families import counts
from pymc_popssm.dynamics.summands import SumOfCounts
from tests.helpers import (
    assert_gradient,
    assert_matches,
    draw,
    enumerate_posterior,
    logp_at,
    sample,
    years,
)
from tests.small_populations import PRIOR, K, check, likelihoods, survive_and_recruit

N, NAN = np.array([30, 20, 0]), np.nan
binomial, poisson = pm.Binomial.dist, pm.Poisson.dist


def convolved(y, first, second):
    k = np.arange(200).reshape((-1,) + (1,) * max(np.ndim(y), 1))
    return (first.pmf(k) * second.pmf(y - k)).sum(axis=0)


def counted(distribution, data):
    """A population that is N in every year, and whose observation may read a rate."""
    with pm.Model(coords=years(len(data)) | {"site": list("abc")}) as model:
        rate = pm.Beta("rate", 1, 1, default_transform=None)
        population = ps.Population("a", {"n": N}, lambda n: dict(n), time="year", dims="site")
        return model, population.observe("y", lambda n: distribution(n["n"], rate), data)


@pytest.mark.parametrize(
    ("distribution", "first", "second"),
    [
        (
            lambda n, r: binomial(n, r) + binomial(n // 2 + 3, 0.99),
            stats.binom(N, 0.4),
            stats.binom(N // 2 + 3, 0.99),
        ),
        (
            lambda n, r: poisson(r * n) + (binomial(n, r) + n // 10) + poisson(2, shape=3),
            stats.binom(N, 0.4, loc=N // 10),
            stats.poisson(0.4 * N + 2),
        ),
        (
            lambda n, r: poisson(r * n) + poisson(r, shape=3),
            stats.poisson(0.4 * N),
            stats.poisson(0.4),
        ),
    ],
)
def test_the_density_its_gradient_and_predictions(distribution, first, second):
    data = np.array([[25, NAN, 3], [NAN, NAN, NAN], [31, 15, 2]])
    model, rv = counted(distribution, data)
    expected = np.log(convolved(np.nan_to_num(data, nan=3), first, second)) * ~np.isnan(data)
    np.testing.assert_allclose(logp_at(model, rv, {"rate": 0.4}), expected, rtol=1e-6)
    assert_gradient(model, {"rate": np.array(0.4)})

    again = draw(counted(lambda n, _: distribution(n, 0.4), data)[1], 300).reshape(-1, 3)
    errors = np.sqrt((first.var() + second.var()) / len(again))
    assert (abs(again.mean(axis=0) - first.mean() - second.mean()) < 4 * errors).all()


@pytest.mark.parametrize(
    "distribution",
    [
        lambda n, r: binomial(n, r) + binomial(n, 0.5),
        lambda n, r: poisson(n + 9) + poisson(r - 1, shape=3),
        lambda n, r: poisson(n + 9) + binomial(n, r + 1),
    ],
)
def test_too_many_animals_or_an_invalid_parameter_is_impossible(distribution):
    model, rv = counted(distribution, [[61, 41, 1]] * 2)
    assert (logp_at(model, rv, {"rate": 0.4}) == -np.inf).all()


@pytest.mark.parametrize(
    "distribution",
    [
        lambda n, r: binomial(n, r) + binomial(n, 0.5) + binomial(n, 0.1),
        lambda n, r: binomial(n, r) + poisson(2),  # one draw, shared by the sites
        lambda n, r: (seen := binomial(n, r)) + seen,
        lambda n, r: (seen := binomial(n, r)) + binomial(seen, r),
    ],
)
def test_other_sums_are_refused(distribution):
    with pytest.raises(ValueError, match=r"Observation 'y' .* stages? of the population"):
        counted(distribution, [[20, 10, 0]] * 2)


@pytest.mark.parametrize("p", [0.05, 0.5, 0.99])
@pytest.mark.parametrize("second", [(8, 0.99), (8, 0.4), (0.3,), (12.0,)])
def test_the_stand_in_is_near_the_mass_from_zero_to_the_greatest_total(p, second):
    y = np.arange(39.0)
    family, law = (counts.Binomial, stats.binom) if second[1:] else (counts.Poisson, stats.poisson)
    params = [[pt.constant(v, dtype="float64") for v in each] for each in ((30, p), second)]
    summands = SumOfCounts([counts.Binomial((), *params[0]), family((), *params[1])], None)
    exact = np.log(convolved(y, stats.binom(30, p), law(*second)))
    gaps = abs(summands.saddlepoint(pt.constant(y)).eval(mode="FAST_COMPILE") - exact)
    assert gaps.max() < 1
    assert np.exp(exact) @ gaps < 0.25


def false_positives(data):
    with pm.Model(coords=years(len(data))) as model:
        p = pm.Beta("p", 3, 2)
        population = ps.Population(
            "a",
            {"n": pm.DiscreteUniform.dist(0, 14)},
            lambda n: {"n": binomial(n["n"], 0.6) + poisson(4)},
            time="year",
        )
        population.observe("y", lambda n: binomial(n["n"], p) + poisson(0.5), data)
    return model


def test_single_site_steps_say_what_to_do_instead():
    with pytest.raises(ValueError, match=r"sum of two draws\. Make one of the draws a stage"):
        ps.DiscreteTMetropolis(model=false_positives([9, 12]))


@pytest.mark.long
def test_many_sites_are_summed_out(caplog):
    data, k = np.random.default_rng(1).poisson(1, (3, 15)), K[:20]
    with pm.Model(coords=years(3) | {"site": range(15)}) as model:
        p = pm.Beta("p", 3, 2)
        population = ps.Population(
            "a",
            {"n": poisson(1)},
            lambda n: {"n": binomial(n["n"], 0.6) + poisson(0.5, shape=15)},
            time="year",
            dims="site",
        )
        population.observe("y", lambda n: binomial(n["n"], p) + poisson(0.2, shape=15), data)
    with caplog.at_level("INFO", "pymc"):
        idata = sample(model, 3000, 300)
    assert "Chose CollapsedHMC," in caplog.text

    nodes, moves = (
        np.linspace(0.0025, 0.9975, 200),
        survive_and_recruit(0.6, stats.poisson.pmf(K, 0.5)),
    )
    weights = PRIOR(nodes)
    for i, node in enumerate(nodes):
        seen = np.array([convolved(y, stats.binom(k, node), stats.poisson(0.2)) for y in range(9)])
        forward = stats.poisson.pmf(k, 1) * seen[data[0]]
        for row in data[1:]:
            forward = forward @ moves[:20, :20] * seen[row]
        weights[i] *= forward.sum(axis=1).prod()
    assert_matches(idata.posterior["p"], nodes, weights / weights.sum(), min_ess=800)
    residuals = ps.one_step_residuals(idata, draws=2, n_particles=100, model=model, random_seed=1)
    assert abs(residuals["y"].mean()) < 4 / np.sqrt(data.size)


@pytest.mark.long
@pytest.mark.parametrize(
    "step",
    [
        ps.CountHMC,
        pytest.param(lambda: None, id="automatic", marks=pytest.mark.long),
        pytest.param(ps.PMMH, marks=pytest.mark.long),
    ],
)
def test_a_count_with_false_positives_and_an_unknown_detection(step):
    data = [9, 12, NAN, 4, 8]
    with false_positives(data) as model:
        posterior = sample(model, 20_000, 500, step=step()).posterior

    def system(p):
        weights = likelihoods(data, lambda y: convolved(y, stats.binom(K, p), stats.poisson(0.5)))
        return (K <= 14) / 15, survive_and_recruit(0.6, stats.poisson.pmf(K, 4)), weights

    check(posterior, enumerate_posterior(PRIOR, system), {"a_n": K})
