import numpy as np
import pymc as pm
import pytest
from scipy import stats

from pymc_popssm.samplers.hmc.parameter_nuts import CompiledNUTS
from tests.helpers import assert_matches, sample


@pytest.mark.long
def test_a_steep_wall_is_met_exactly_and_does_not_shorten_every_step():
    with pm.Model() as model:
        x = pm.Normal("x", shape=9)
        pm.Potential("wall", -0.5 * (1000 * pm.math.maximum(x.sum() / 3, 0)) ** 2)
        step = CompiledNUTS(model.value_vars)
    idata = sample(model, 8000, 500, step=step)

    grid = np.linspace(-7, 0.02, 70_001)
    weights = stats.norm.pdf(grid) * stats.norm.pdf(1000 * grid.clip(0))
    assert_matches(idata.posterior["x"].values.sum(-1) / 3, grid, weights / weights.sum(), 1500)
    assert idata.sample_stats["step_size"].min() > 0.03  # the wall is 0.001 wide
    assert not idata.sample_stats["diverging"].any()
