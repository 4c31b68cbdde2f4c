import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import stats

import pymc_popssm as ps
from pymc_popssm.samplers.shared.results import inference_data
from tests.helpers import assert_gradient, assert_matches, draw, pointwise, sample, total_logp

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
    "geometric": (
        lambda mu: pm.Geometric.dist(1 / (1 + mu)),
        lambda n, mu: stats.geom.pmf(n, 1 / (1 + mu)),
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


def test_labelled_counts_and_rates_are_matched_to_the_sites():
    counts, detection = (pd.DataFrame(x, list("abcde")) for x in (COUNTS, DETECTION))
    with pm.Model(coords={"site": list("abcde"), "visit": range(3)}) as model:
        abundance, shuffled = pm.Poisson.dist(MEANS), detection.loc[list("cadbe")]
        ps.NMixture("y", abundance, shuffled, observed=counts[::-1], dims=("site", "visit"))
        backwards = pm.Poisson.dist(pd.Series(MEANS, list("abcde"))[::-1])
        with pytest.raises(ValueError, match="abundance of 'z'"):
            ps.NMixture("z", backwards, 0.5, observed=counts)
    expected = np.log(joint(stats.poisson.pmf).sum(1))
    np.testing.assert_allclose(pointwise(model, {}), expected, atol=1e-9)


def test_a_vast_abundance_needs_no_truncation():
    with pm.Model() as model:
        ps.NMixture("y", pm.Poisson.dist(2e9), 1e-9, observed=COUNTS)
    expected = np.nansum(stats.poisson.logpmf(COUNTS, 2), axis=1)
    np.testing.assert_allclose(pointwise(model, {}), expected, atol=1e-5)


FAR = {
    "a long tail": (
        lambda: pm.Geometric.dist(1 / 4000),
        lambda n: stats.geom.pmf(n, 1 / 4000),
        1e-3,
    ),
    "a far bound": (lambda: pm.DiscreteUniform.dist(0, 9000), lambda n: (n <= 9000) / 9001, 1e-3),
    "a second mode": (
        lambda: pm.Mixture.dist(
            [0.999, 0.001], [pm.Geometric.dist(0.5), pm.Poisson.dist(np.float64(3000))]
        ),
        lambda n: 0.999 * stats.geom.pmf(n, 0.5) + 0.001 * stats.poisson.pmf(n, 3000),
        1e-3,
    ),
    "past every term": (lambda: pm.Geometric.dist(1e-5), lambda n: stats.geom.pmf(n, 1e-5), 1e-4),
}


@pytest.mark.parametrize("kind", FAR)
def test_the_sum_goes_as_far_as_the_parameters_need(kind):
    (dist, pmf, p), n = FAR[kind], np.arange(300_000)
    with pm.Model() as model:
        ps.NMixture("y", dist(), p, observed=COUNTS, max_missed=3)
    expected = np.log(np.nanprod(stats.binom.pmf(COUNTS[..., None], n, p), axis=1) @ pmf(n))
    np.testing.assert_allclose(pointwise(model, {}), expected * [1, 1, 1, 0, 1], atol=1e-7)


@pytest.mark.long
def test_a_posterior_with_low_detection_is_whole():
    counts = np.array([[2, 4, 1], [0, 1, 0], [7, 5, 9], [3, 1, 4]])
    with pm.Model() as model:
        ps.NMixture(
            "y", pm.Geometric.dist(1 / 60), pm.Beta("p", 2, 10), observed=pm.Data("d", counts)
        )
    p, n = (np.arange(200) + 0.5) / 400, np.arange(1500)
    joint = stats.binom.pmf(counts[..., None, None], n, p[:, None]).prod(1) * stats.geom.pmf(
        n, 1 / 60
    )
    weights = joint.sum(-1).prod(0) * stats.beta.pdf(p, 2, 10)
    idata = sample(model, 600, 100)
    assert_matches(idata.posterior["p"], p, weights := weights / weights.sum(), 200)
    third = ps.n_mixture_abundance(idata, model=model, random_seed=1)["y"][..., 2]
    assert_matches(third, n, weights @ (joint[2] / joint[2].sum(-1, keepdims=True)), 200)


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


@pytest.mark.long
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
