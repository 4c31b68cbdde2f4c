"""12 patches of up to 40 animals over 15 years, whose young settle in those nearby."""

import numpy as np
import pymc as pm

import pymc_popssm as ps
from benchmarks.case import split


def build():
    rng, n_sites = np.random.default_rng(4), 12
    x, y = rng.random((2, n_sites, 1))
    distance = np.hypot(x - x.T, y - y.T)
    n, near = [rng.poisson(12, n_sites)], np.exp(-distance / 0.15)
    while len(n) < 15:
        n.append(rng.binomial(n[-1], 0.6) + rng.poisson(0.42 * (n[-1] / near.sum(axis=1)) @ near))
    counts = rng.binomial(np.array(n)[:, None], 0.6, (15, 2, n_sites))
    with pm.Model(coords={"year": range(15), "site": range(n_sites)}) as model:
        survival, young = pm.Beta("survival", 6, 4), pm.LogNormal("young", -1, 0.5)
        closeness = -pm.Data("distance", distance) / pm.LogNormal("reach", -2, 0.5)
        settling, p = young * pm.math.softmax(closeness, axis=1), pm.Uniform("detection")
        birds = ps.Population(
            "birds",
            {"n": pm.Poisson.dist(12)},
            lambda n: {
                "n": pm.Binomial.dist(n["n"], survival) + pm.Poisson.dist(n["n"] @ settling)
            },
            time="year",
            dims="site",
        )
        birds.observe("count", lambda n: pm.Binomial.dist(n["n"], p), counts)
    return model


def jags(seen, draw):
    data = {"y": seen["count"], "distance": seen["distance"], "Y": 15, "S": 12}
    return data, split(draw["birds_n"], draw["survival"])
