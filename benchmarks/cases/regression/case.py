"""Three parameters and no population. The CPU time of its script is the unit."""

import numpy as np
import pymc as pm


def build():
    x = np.random.default_rng(0).normal(size=100)
    y = np.random.default_rng(1).normal(1 + 2 * x)
    with pm.Model() as model:
        pm.Normal("y", pm.Normal("a") + pm.Normal("b") * x, pm.HalfNormal("sigma"), observed=y)
    return model
