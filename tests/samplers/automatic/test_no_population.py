"""Plain `pm.sample()` on a model of our likelihoods alone."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from pymc.sampling.mcmc import assign_step_methods

import pymc_popssm as ps
from tests.helpers import sample

FATES = [[1, 0, np.nan], [1, 1, 1]]


def test_a_model_that_does_not_compile_is_left_to_pymc_which_jitters_its_starts():
    with pm.Model() as model:
        ps.KnownFate("y", pm.math.sigmoid(pt.sort(pm.Normal("b", shape=3))), observed=FATES)
    assert list(assign_step_methods(model)[1]) == [pm.NUTS]


@pytest.mark.long
@pytest.mark.parametrize("culprit", ["heard", "plain"])
def test_impossible_data_name_their_variable(culprit):
    with pm.Model() as model:
        p, counts = pm.Beta("p", 1, 1), [[1, 0], [0, 0], [1 + (culprit == "heard"), 1]]
        ps.NMixture("heard", pm.Bernoulli.dist(pm.Beta("psi", 1, 1)), p, observed=counts)
        pm.Binomial("plain", 3, p, observed=[2, 3 + (culprit == "plain")])
    with pytest.raises(ValueError, match=f"'{culprit}' has a positive probability"):
        sample(model)
