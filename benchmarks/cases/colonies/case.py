"""30 colonies of 5 to 500 over 20 years, with effects of both. A third are missed each year.

A variant is another number of colonies.
"""

import numpy as np
import pymc as pm
import pytensor.tensor as pt

import pymc_popssm as ps


def build(n_sites=30):
    rng, n_sites = np.random.default_rng(3), int(n_sites)
    n, own = [np.geomspace(5, 500, n_sites).round()], rng.normal(0.01, 0.04, n_sites)
    while len(n) < 20:
        n.append(rng.poisson(n[-1] * np.exp(own + rng.normal(0, 0.1))))
    counts = np.where(rng.random((20, n_sites)) < 0.3, np.nan, rng.poisson(n))
    coords = {"year": range(20), "interval": range(19), "site": range(n_sites)}
    with pm.Model(coords=coords) as model:
        by_site = pm.HalfNormal("site_sd", 0.1) * pm.Normal("site_effect", dims="site")
        by_year = pm.HalfNormal("year_sd", 0.2) * pm.Normal("year_effect", dims="interval")
        birds = ps.Population(
            "birds",
            {"n": pm.Poisson.dist(pm.LogNormal("first", 4, 1.5, dims="site"))},
            lambda n, growth: {"n": pm.Poisson.dist(n["n"] * pt.exp(growth + by_site))},
            inputs={"growth": pm.Normal("trend", 0, 0.1) + by_year},
            time="year",
            interval="interval",
            dims="site",
        )
        birds.observe("count", lambda n: pm.Poisson.dist(n["n"]), counts)
    return model


def jags(seen, draw):
    """The effects are centred, which suits JAGS best."""
    start = {"n": draw["birds_n"], "own": draw["site_sd"] * draw["site_effect"]}
    start["growth"] = draw["trend"] + draw["year_sd"] * draw["year_effect"]
    return {"y": seen["count"], "Y": 20, "S": len(draw["first"])}, start
