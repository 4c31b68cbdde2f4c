"""Kéry and Royle (2021), section 2.5.6: survivors and recruits, in 10,435 visits to 267 sites."""

import numpy as np
import pandas as pd
import pymc as pm
from scipy.special import comb

import pymc_popssm as ps
from benchmarks.case import folder_with, split

ROWS = pd.read_csv(folder_with("green_woodpecker") / "green_woodpecker" / "counts.csv")
(YEAR, YEARS), (SITE, SITES) = (pd.factorize(ROWS[dim], sort=True) for dim in ("year", "site"))
REFERENCE = {
    "first": (0.599, 0.068),
    "survival": (0.821, 0.012),
    "recruits": (0.378, 0.017),
    "detection": (0.290, 0.009),
}
#: Stan sums over fewer birds than this. More would change the log-likelihood by under 0.01.
LIMIT = 22


def build():
    with pm.Model(coords={"year": YEARS, "site": SITES}) as model:
        first, recruits = pm.Uniform("first", 0, 100), pm.Uniform("recruits", 0, 5)
        survival = pm.Uniform("survival")

        def transition(n):
            arrivals = pm.Poisson.dist(recruits, shape=len(SITES))
            return {"n": pm.Binomial.dist(n["n"], survival) + arrivals}

        initial = {"n": pm.Poisson.dist(first)}
        birds = ps.Population("birds", initial, transition, time="year", dims="site")
        p, at = pm.Uniform("detection"), ROWS[["year", "site"]]
        birds.observe("count", lambda n: pm.Binomial.dist(n["n"], p), ROWS["count"], at=at)
    return model


def jags(seen, draw):
    data = {"y": ROWS["count"], "year": YEAR + 1, "site": SITE + 1, "R": len(ROWS)}
    return data | {"Y": len(YEARS), "S": len(SITES)}, split(draw["birds_n"], draw["survival"])


def stan(seen, draw):
    visits = np.zeros((len(YEARS), len(SITES)), int)
    choices = np.ones((*visits.shape, LIMIT))
    np.add.at(visits, (YEAR, SITE), 1)
    np.multiply.at(choices, (YEAR, SITE), comb(np.arange(LIMIT), ROWS[["count"]].to_numpy()))
    data = {"visits": visits, "most_visits": visits.max(), "counted": ROWS["count"].sum()}
    return data | {"choices": choices, "Y": len(YEARS), "S": len(SITES), "K": LIMIT}, {}
