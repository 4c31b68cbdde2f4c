import numba
import numpy as np
import pymc as pm
import pytest
from scipy import stats

import pymc_popssm as ps
from pymc_popssm.kernels import warp as kernels
from pymc_popssm.samplers.automatic.chooser import steps_for
from pymc_popssm.samplers.hmc.shear import Shear
from pymc_popssm.samplers.hmc.warp import Warp, fit_warp
from pymc_popssm.samplers.shared.stored_tuning import shaped_like
from tests.helpers import assert_matches

TABLE = np.array([[0.2, 1.0, 0.6], [-1.0, 0.5, -0.8], [0.0, 2.0, 0.3]])
WARP = Warp(TABLE, Shear(np.array([[2, 1, 0.3, 0.7, -1.2, 0.9]])))


def fitted(draws, gradients):
    """With a log-density that has no long tail."""
    columns = np.arange(draws.shape[1])
    return fit_warp(draws, gradients, lambda x: -1e3 * np.square(x).sum(axis=1), columns)


def test_the_gradient_is_that_of_the_density_with_its_jacobian():
    u, shifts = np.random.default_rng(1).normal(size=4), np.eye(4)

    def slopes(f, at, step):
        return np.array([f(at + step * e) - f(at - step * e) for e in shifts]) / (2 * step)

    def logp(u):
        return np.sin(WARP.bend(u)).sum() + np.linalg.slogdet(slopes(WARP.bend, u, 1e-4))[1]

    np.testing.assert_allclose(WARP.straighten(WARP.bend(u)), u)
    found = WARP.pull_back(u, np.cos(WARP.bend(u)))
    np.testing.assert_allclose(found, slopes(logp, u, 1e-4), rtol=1e-5)


@pytest.mark.long
def test_the_kernels_make_the_same_change():
    @numba.njit
    def all_three(warp, u, gradient):
        x = u.copy()
        kernels.bend(warp, x)
        back = x.copy()
        kernels.straighten(warp, back)
        kernels.pull_back(warp, u, gradient)
        return x, back, gradient

    u, gradient = np.random.default_rng(1).normal(size=(2, 4))
    expected = WARP.bend(u), u, WARP.pull_back(u, gradient)
    np.testing.assert_allclose(all_three(WARP.arrays, u, gradient), expected)


@pytest.mark.parametrize("n", [50, 400])
def test_a_curved_ridge_is_found_among_other_parameters_and_nothing_else_is(n):
    draws = np.random.default_rng(1).normal(size=(n, 30))
    gradients, leading = -draws, draws[:, 7]
    gradients[:, 3] /= 0.05
    gradients[:, 7] -= gradients[:, 3] * leading / np.hypot(leading, 1)
    draws[:, 3] = 0.05 * draws[:, 3] + np.hypot(leading, 1)
    warp = fitted(draws, gradients)
    assert warp.shear.pairs.tolist() == [[3], [7]]
    assert warp.pull_back(warp.straighten(draws), gradients)[:, 7].std() < gradients[:, 7].std() / 3


@pytest.mark.parametrize("seed", range(5))
def test_abundance_leads_along_a_ridge_that_ends_at_its_bound(seed):
    """The logits of a tenth of the abundance and of detection, whose product is known closely."""
    rng = np.random.default_rng(seed)
    x, noise = np.log(1 / rng.gamma(3, size=400)) + 0.3, rng.normal(0, 0.02, 400)
    y = -2 + np.log1p(np.exp(-x)) + noise
    across = -noise / 0.02**2
    gradients = np.column_stack([np.exp(0.3 - x) - 3 + across / (1 + np.exp(x)), across])
    assert fitted(np.column_stack([x, y]), gradients).shear.pairs.tolist() == [[1], [0]]


def test_tuning_that_was_stored_with_no_shear_opens_with_none():
    assert not len(shaped_like(WARP, {"table": TABLE}).shear.ridges)


@pytest.mark.long
def test_abundance_and_detection_on_a_hyperbola_match_a_grid():
    """One visit to each site, so only the priors' bounds tell the two apart."""
    seen = np.random.default_rng(1).poisson(2.0, (200, 1))
    with pm.Model() as model:
        mean, p = pm.Uniform("mean", 0, 10), pm.Uniform("p")
        ps.NMixture("seen", pm.Poisson.dist(mean), p, observed=seen)
        [step] = steps_for(model)
        idata = pm.sample(5000, step=step, chains=2, cores=1, random_seed=1, progressbar=False)
    assert len(step._tuning.metric.warp.shear.ridges) == 1
    means, chances = np.meshgrid(*((np.arange(1500) + 0.5) / 1500 * top for top in (10, 1)))
    weights = stats.poisson.pmf(seen.sum(), len(seen) * means * chances).ravel()
    for name, grid in {"mean": means, "p": chances}.items():
        assert_matches(idata.posterior[name], grid.ravel(), weights / weights.sum(), min_ess=2000)
