"""Mixtures of Kalman filters, against a slow twin on linear-Gaussian models with regimes."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import stats
from scipy.special import logsumexp

import pymc_popssm as ps
from pymc_popssm.samplers.smc.scoring import CompiledModel, TermEvaluator

GROWTH, SHIFTS = np.array([[0.6, 0.3], [0.2, 0.5]]), np.array([-0.5, 0.4, 1.0])
SWITCHING = np.array([[0.8, 0.2, 0.0], [0.1, 0.6, 0.3], [0.0, 0.3, 0.7]])
DATA = np.array([[0.3, 1.0], [1.2, -0.4], [np.nan, np.nan], [2.0, 0.5], [0.1, 0.9]])


def switching_walk(first, switches, n_surveyed):
    def transition(n):
        regime = n["regime"]
        if switches:
            regime = pm.Categorical.dist(pt.as_tensor(SWITCHING)[regime])
        mean = pt.as_tensor(GROWTH) @ n["x"] + pt.as_tensor(SHIFTS)[regime]
        return {"regime": regime if switches else 0, "x": pm.Normal.dist(mean + drift, 0.5)}

    with pm.Model(coords={"year": range(len(DATA))}) as model:
        drift = pm.Normal("drift")
        regime = pm.Categorical.dist(first) if len(first) > 1 else 0
        initial = {"regime": regime, "x": pm.Normal.dist(shape=2)}
        walk = ps.Population("a", initial, transition, time="year")
        walk.observe("y", lambda n: pm.Normal.dist(n["x"][:n_surveyed], 0.7), DATA[:, :n_surveyed])
    return model


def merged(filters):
    logs, regimes, means, covs = map(np.array, zip(*filters, strict=True))
    shares = np.exp(logs - logsumexp(logs))
    gaps = means - shares @ means
    cov = np.tensordot(shares, covs, 1) + (shares * gaps.T) @ gaps
    return logsumexp(logs), regimes[0], shares @ means, cov


def slow_log_likelihood(drift, first, switches, n_surveyed, merges):
    def updated(log_weight, regime, mean, cov, y):
        if np.isnan(y).all():
            return log_weight, regime, mean, cov
        total = cov[: len(y), : len(y)] + 0.49 * np.eye(len(y))
        gain = cov[:, : len(y)] @ np.linalg.inv(total)
        log_weight += stats.multivariate_normal(mean[: len(y)], total).logpdf(y)
        return log_weight, regime, mean + gain @ (y - mean[: len(y)]), cov - gain @ cov[: len(y)]

    data = DATA[:, :n_surveyed]
    filters = [updated(np.log(p), k, np.zeros(2), np.eye(2), data[0]) for k, p in enumerate(first)]
    for y in data[1:]:
        filters = [
            updated(
                log_weight + np.log(p),
                k,
                GROWTH @ mean + SHIFTS[k if switches else before] + drift,
                GROWTH @ cov @ GROWTH.T + 0.25 * np.eye(2),
                y,
            )
            for log_weight, before, mean, cov in filters
            for k, p in enumerate(SWITCHING[before] if switches else [1.0])
            if p
        ]
        if merges:
            filters = [merged([f for f in filters if f[1] == k]) for k in {f[1] for f in filters}]
    return logsumexp([f[0] for f in filters])


@pytest.mark.long
@pytest.mark.parametrize(
    ("first", "switches", "n_surveyed"),
    [([1.0], True, 1), ([0.3, 0.7], True, 2), ([0.2, 0.5, 0.3], False, 1)],
)
def test_merged_and_thinned_filters_match_their_slow_twins(first, switches, n_surveyed):
    scorer = TermEvaluator(CompiledModel(switching_walk(first, switches, n_surveyed), True))
    drifts, rng = np.linspace(-1, 1, 11)[:, None], np.random.default_rng(1)
    for scorer.n_kalman_filters in (None, 250):  # which has room for every history
        merges = scorer.n_kalman_filters is None
        expected = [slow_log_likelihood(d, first, switches, n_surveyed, merges) for d in drifts]
        np.testing.assert_allclose(scorer.kalman(drifts, rng), expected, rtol=1e-7)

    scorer.n_kalman_filters = 2
    ratios = np.exp(scorer.kalman(drifts[[0] * 2000], rng) - expected[0])
    assert abs(ratios.mean() - 1) < 4 * stats.sem(ratios)

    for scorer.n_kalman_filters in (None, 2):
        found = scorer.kalman(np.array([[np.nan], [0.0]]), rng)
        assert found[0] == -np.inf
        assert np.isfinite(found[1])


def test_a_multinomial_has_its_own_mean_and_covariance():
    shares, y = np.array([0.5, 0.3, 0.2]), np.array([47.0, 33.0, 16.0])
    with pm.Model(coords={"year": range(2)}) as model:
        sd = pm.Normal("sd", 2, 0.1)
        initial = {"n": pm.Poisson.dist([60, 30, 10])}
        moves = ps.Population(
            "a", initial, lambda n: {"n": pm.Multinomial.dist(n["n"].sum(), shares)}, time="year"
        )
        moves.observe("y", lambda n: pm.Normal.dist(n["n"], sd), np.array([y * np.nan, y]))
    scorer = TermEvaluator(CompiledModel(model, True))
    # A Poisson total splits into independent Poissons.
    expected = stats.norm(100 * shares, np.sqrt(100 * shares + 4)).logpdf(y).sum()
    assert scorer.kalman(np.array([[2.0]]), np.random.default_rng(1)) == pytest.approx([expected])
