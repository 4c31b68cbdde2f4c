import numpy as np
import pytensor.tensor as pt
import pytest
from scipy import stats

from pymc_popssm.compile.program import Program
from pymc_popssm.dynamics.families.base import (
    normal_log_mass,
    truncated_inverse,
    truncated_quantile,
)

SCORES = np.array([-5.0, -1.0, 0.0, 0.3, 4.0])


@pytest.mark.parametrize(("low", "high"), [(-1, 2), (-0.01, 0.02), (3, 50), (-90, -60), (-70, 70)])
def test_a_truncated_normals_quantile_with_its_inverse_and_its_gradient(low, high):
    inputs = [pt.tensor(dtype="float64", shape=(5,)) for _ in range(3)]
    x, log_mass = truncated_quantile(*inputs), normal_log_mass(*inputs[1:])
    gradient = pt.grad((x + log_mass).sum(), inputs)
    program = Program(
        inputs, [x, log_mass, truncated_inverse(x, *inputs[1:]), *gradient], [(5,)] * 3
    )
    at = np.array(np.broadcast_arrays(SCORES, low, high))
    found, _, scores, *slopes = program(*at)

    expected = stats.truncnorm(low, high).ppf(stats.norm.cdf(SCORES))
    np.testing.assert_allclose(found, expected, atol=1e-9)
    np.testing.assert_allclose(scores, SCORES, atol=1e-5)
    for step, slope in zip(1e-6 * np.eye(3)[..., None], slopes, strict=True):
        up, down = (sum(program(*(at + sign * step))[:2]) for sign in (1, -1))
        np.testing.assert_allclose(slope, (up - down) / 2e-6, rtol=1e-5, atol=1e-6)
