import numpy as np
from scipy import stats

from pymc_popssm.samplers.shared.laplace import climb, laplace

MEAN, SDS = np.array([3.0, -1.0, 0.5]), np.array([0.003, 0.2, 1.0])
COVARIANCE = np.array([[1, 0.99, 0.3], [0.99, 1, 0.3], [0.3, 0.3, 1]]) * np.outer(SDS, SDS)


def log_density(points):
    """A narrow ridge, with a wall far from its peak."""
    heights = stats.multivariate_normal(MEAN, COVARIANCE).logpdf(points)
    return np.where(points[:, 0] < 3.2, heights, -np.inf)


def test_a_normal_density_is_its_own_laplace_approximation():
    peak = climb(log_density, np.zeros(3))
    np.testing.assert_allclose((peak - MEAN) / SDS, 0, atol=0.2)
    root = laplace(log_density, peak)
    np.testing.assert_allclose(root @ root.T, COVARIANCE, rtol=1e-6)
    conditional_sds = np.diag(np.linalg.inv(COVARIANCE)) ** -0.5
    np.testing.assert_allclose(laplace(log_density, peak, diagonal=True), np.diag(conditional_sds))
