"""Counts, nests and collars. The year effects are centred, with the ``"vague"`` priors of a
JAGS program, or are ``"correlated"``."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt

import pymc_popssm as ps


def build(priors="vague"):
    rng, n_years = np.random.default_rng(1), 20
    rates = 1 / (1 + np.exp(-rng.normal([-0.8, 0.4], [0.3, 0.02], (n_years - 1, 2))))
    counts = [200]
    for young, adult in rates:
        counts.append(rng.poisson(counts[-1] * 1.3 * young) + rng.binomial(counts[-1], adult))

    coords = {"year": range(n_years), "interval": range(n_years - 1), "age": ["young", "adult"]}
    with pm.Model(coords=coords) as model:
        mean, dims = pm.Normal("mean", 0, 31.6, dims="age"), ("interval", "age")
        if priors == "vague":
            precision = pm.Gamma("precision", 0.001, 0.001)
            sds = pt.stack([pm.Uniform("sd", 0, 1000), precision**-0.5])
            survival = pm.math.invlogit(pm.Normal("logit", mean, sds, dims=dims))
        else:
            root = pm.LKJCholeskyCov("root", n=2, eta=1, sd_dist=pm.HalfNormal.dist(shape=2))[0]
            survival = pm.math.invlogit(pm.MvNormal("logit", mean, chol=root, dims=dims))
        brood, error = pm.Uniform("brood", 0, 10), pm.Uniform("error", 0, 1000)

        def transition(n, survival):
            recruits = pm.Poisson.dist(n["pairs"] * brood / 2 * survival[0])
            return {"pairs": recruits + pm.Binomial.dist(n["pairs"], survival[1])}

        first = {"pairs": pm.DiscreteUniform.dist(1, 1000)}
        birds = ps.Population(
            "birds", first, transition, inputs={"survival": survival}, time="year"
        )
        seen = rng.normal(counts, 8)
        birds.observe("count", lambda n: pm.Normal.dist(n["pairs"], error), seen)
        pm.Binomial("collars", 60, survival, observed=rng.binomial(60, rates))
        pm.Poisson("nests", 30 * brood, observed=rng.poisson(30 * 2.6, n_years))
    return model
