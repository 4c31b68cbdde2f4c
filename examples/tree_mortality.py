"""Tree deaths as a mixture of shade-tolerant and light-demanding species, in plain PyMC.

Each group's mortality is logistic in diameter growth and diameter. The data are simulated.
"""

import argparse

import arviz as az
import numpy as np
import pymc as pm

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--draws", type=int, default=1000, help="for each chain")
draws = parser.parse_args().draws

rng = np.random.default_rng(1)
covariates = np.column_stack([np.ones(3000), rng.standard_normal((3000, 2))])
true = np.array([[-3.0, -0.5, 0.2], [0.5, -2.0, -0.6]])[(rng.random(3000) < 0.4).astype(int)]
died = rng.random(3000) < 1 / (1 + np.exp(-(true * covariates).sum(axis=1)))

with pm.Model(coords={"group": ["shade", "light"], "term": ["intercept", "growth", "diameter"]}):
    # Light-demanding trees are expected to die more, which also tells the two groups apart.
    mu = pm.Normal("mu", [[-3, 0, 0], [0, 0, 0]], 1, dims=("group", "term"))
    sigma = pm.HalfNormal("sigma", 0.5, dims=("group", "term"))
    z = pm.Normal("z", dims=("group", "term"))
    theta = pm.Deterministic("theta", mu + sigma * z, dims=("group", "term"))
    light = pm.Beta("light", 4, 4)
    mortality = pm.math.invlogit(covariates @ theta.T)
    pm.Bernoulli("died", (1 - light) * mortality[:, 0] + light * mortality[:, 1], observed=died)
    idata = pm.sample(draws, tune=min(draws, 1000), random_seed=1)

print(az.summary(idata, ["theta", "light"], round_to=3)[["mean", "sd", "ess_bulk", "r_hat"]])
