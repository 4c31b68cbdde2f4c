import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import stats

import pymc_popssm as ps
from pymc_popssm.samplers.shared.results import inference_data
from tests.helpers import assert_gradient, assert_matches, draw, pointwise, total_logp

COUNTS = np.array([[3, 1, 2], [0, 0, 0], [np.nan, 5, 9], [np.nan] * 3, [1, np.nan, 0]])
DETECTION = np.random.default_rng(1).uniform(0.2, 0.7, COUNTS.shape)
N, MEANS = np.arange(400), np.array([4.0, 0.5, 12.0, 3.0, 1.0])
ABUNDANCES = {
    "Poisson": (pm.Poisson.dist, stats.poisson.pmf),
    "negative binomial": (
        lambda mu: pm.NegativeBinomial.dist(mu=mu, alpha=1.5),
        lambda n, mu: stats.nbinom.pmf(n, 1.5, 1.5 / (1.5 + mu)),
    ),
    "binomial": (
        lambda mu: pm.Binomial.dist(14, mu / 20),
        lambda n, mu: stats.binom.pmf(n, 14, mu / 20),
    ),
    "zero-inflated": (
        lambda mu: pm.ZeroInflatedPoisson.dist(0.7, mu),
        lambda n, mu: 0.3 * (n == 0) + 0.7 * stats.poisson.pmf(n, mu),
    ),
    "beta-binomial": (
        lambda mu: pm.BetaBinomial.dist(n=30, alpha=mu, beta=np.float64(9)),
        lambda n, mu: stats.betabinom.pmf(n, 30, mu, 9),
    ),
}


def joint(pmf, counts=COUNTS):
    seen = stats.binom.pmf(counts[..., None], N, DETECTION[..., None])
    return pmf(N, MEANS[:, None]) * np.nanprod(seen, axis=1)


def build(dist, **options):
    with pm.Model(coords={"site": list("abcde"), "visit": range(3)}) as model:
        scale = pm.Flat("scale", shape=2) + 1
        detection = DETECTION * scale[1]
        ps.NMixture("y", dist(MEANS * scale[0]), detection, observed=COUNTS, **options)
    return model


@pytest.mark.parametrize("kind", ABUNDANCES)
def test_the_likelihood_is_the_sum_over_abundances(kind):
    dist, pmf = ABUNDANCES[kind]
    model, point = build(dist), {"scale": np.zeros(2)}
    np.testing.assert_allclose(pointwise(model, point), np.log(joint(pmf).sum(1)), atol=1e-9)
    np.testing.assert_allclose(
        pointwise(model, point, COUNTS // 2), np.log(joint(pmf, COUNTS // 2).sum(1)), atol=1e-9
    )
    assert_gradient(model, point)


def test_a_vast_abundance_needs_no_truncation():
    with pm.Model() as model:
        ps.NMixture("y", pm.Poisson.dist(2e9), 1e-9, observed=COUNTS)
    expected = np.nansum(stats.poisson.logpmf(COUNTS, 2), axis=1)
    np.testing.assert_allclose(pointwise(model, {}), expected, atol=1e-5)


def test_a_sum_that_is_cut_short_is_not_passed_off_as_the_density():
    model = build(ABUNDANCES["beta-binomial"][0], max_missed=3)
    assert total_logp(model, {"scale": np.zeros(2)})[0] == -np.inf


def test_occupancy_with_certain_detection_has_finite_gradients():
    with pm.Model() as model:
        x = pm.Flat("x", shape=3) + np.array([0.4, 1.0, 0.0])
        ps.NMixture("y", pm.Bernoulli.dist(x[0]), x[1:], observed=[[1, 0], [0, 0]])
    value, slopes = total_logp(model, {"x": np.zeros(3)})
    assert value == pytest.approx(np.log(0.4 * 0.6))
    assert np.isfinite(slopes).all()


def test_draws_share_each_sites_abundance():
    with pm.Model() as model:
        ps.NMixture("y", pm.Poisson.dist(6.0), 0.5, observed=np.tile([1, 1, np.nan], (4000, 1)))
    drawn = draw(model["y"], 2).reshape(-1, 3)
    assert np.isnan(drawn[:, 2]).all()
    np.testing.assert_allclose(np.cov(drawn[:, :2].T), [[3, 1.5], [1.5, 3]], atol=0.2)


def test_abundances_are_recovered():
    dist, pmf = ABUNDANCES["negative binomial"]
    model = build(dist, dims=("site", "visit"))
    idata = inference_data(model, {"scale": np.zeros((2, 4000, 2))}, {})
    found = ps.n_mixture_abundance(idata, model=model, random_seed=1)["y"]
    for site, chances in zip("abcde", joint(pmf), strict=True):
        assert_matches(found.sel(site=site), N, chances / chances.sum())
    assert (
        0
        < ps.predictive_check(idata, draws=100, model=model, random_seed=1).loc["y", "p_value"]
        < 1
    )


@pytest.mark.parametrize(
    ("abundance", "counts", "message"),
    [
        (lambda: pm.Poisson("n", 3), COUNTS, "unnamed distribution of counts"),
        (lambda: pm.Gamma.dist(3, 1), COUNTS, "unnamed distribution of counts"),
        (lambda: pm.Poisson.dist([1, 2]), COUNTS, r"5 sites, but its abundance has shape \(2,\)"),
        (lambda: pm.Poisson.dist(1), COUNTS / 2, "1.5 in row 0, column 0"),
    ],
)
def test_bad_input_is_named(abundance, counts, message):
    with pm.Model(), pytest.raises(ValueError, match=message):
        ps.NMixture("y", abundance(), 0.5, observed=counts)


def test_the_crossbills_single_season(case_data):
    visits, sites = (pd.read_csv(case_data / "crossbill" / f"{n}.csv") for n in ("visits", "sites"))
    found = visits.query("year == 2001").pivot(index="site", columns="visit", values="detected")
    height = sites.set_index("site")["elevation"]
    height = ((height - height.mean()) / height.std())[found.index].to_numpy()
    with pm.Model() as model:
        present = pm.Bernoulli.dist(logit_p=-1.223 + 0.594 * height)
        ps.NMixture("y", present, pm.math.invlogit(0.326), observed=found)
    assert 6 - 2 * total_logp(model, {})[0] == pytest.approx(480.8533, abs=1e-3)
