"""Regions of 20 to 200 animals, which move between them, over 20 years. By default there are 50."""

import numpy as np
import pymc as pm

import pymc_popssm as ps


def build(n_regions=50):
    rng, n_regions = np.random.default_rng(5), int(n_regions)
    x, y = rng.random((2, n_regions, 1))
    distance, stays = np.hypot(x - x.T, y - y.T), np.eye(n_regions)

    def moves(leave, reach, exp):
        near = exp(-distance / reach) * (1 - stays)
        return (1 - leave) * stays + leave * near / near.sum(axis=1, keepdims=True)

    first = rng.permutation(np.geomspace(20, 200, n_regions))
    n = [rng.poisson(first)]
    while len(n) < 20:
        present = rng.binomial(n[-1], 0.7) + rng.poisson(0.3 * n[-1])
        shares = present @ moves(0.05, 0.1, np.exp) / present.sum()
        n.append(rng.multinomial(present.sum(), shares))
    with pm.Model(coords={"year": range(20), "region": range(n_regions)}) as model:
        survival, young = pm.Beta("survival", 70, 30), pm.LogNormal("young", -1, 0.5)
        kernel = moves(pm.Beta("leave", 2, 18), pm.LogNormal("reach", -2, 0.5), pm.math.exp)

        def transition(n):
            present = pm.Binomial.dist(n["n"], survival) + pm.Poisson.dist(young * n["n"])
            return {"n": ps.MovementMultinomial.dist(present, kernel)}

        start = {"n": pm.Poisson.dist(first)}
        herd = ps.Population("herd", start, transition, time="year", dims="region")
        herd.observe("count", lambda n: pm.Poisson.dist(n["n"]), rng.poisson(n))
    return model
