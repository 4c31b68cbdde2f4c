"""Dynamic occupancy of 267 Swiss quadrats."""

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt

import pymc_popssm as ps
from benchmarks.case import folder_with

ROWS = pd.read_csv(folder_with("crossbill") / "crossbill" / "visits.csv").dropna()
(YEAR, YEARS), (SITE, SITES) = (pd.factorize(ROWS[dim], sort=True) for dim in ("year", "site"))
REFERENCE = {
    "first": (0.3134, 0.0329),
    "colonisation": (0.1238, 0.0120),
    "extinction": (0.1745, 0.0218),
}


def build():
    with pm.Model(coords={"year": YEARS, "site": SITES}) as model:
        first, gain, loss = (pm.Uniform(name) for name in ("first", "colonisation", "extinction"))
        birds = ps.Population(
            "birds",
            {"present": pm.Binomial.dist(1, first)},
            lambda n: {"present": pm.Binomial.dist(1, pt.switch(n["present"], 1 - loss, gain))},
            time="year",
            dims="site",
        )
        birds.observe(
            "count",
            lambda n, p: pm.Bernoulli.dist(p * n["present"]),
            ROWS["detected"],
            inputs={"p": pm.Uniform("detection") * np.ones(len(ROWS))},
            at=ROWS[["year", "site"]],
        )
    return model


def jags(seen, draw):
    data = {"y": ROWS["detected"], "year": YEAR + 1, "site": SITE + 1, "R": len(ROWS)}
    return data | {"Y": len(YEARS), "S": len(SITES)}, {"z": draw["birds_present"]}


def stan(seen, draw):
    visits = np.zeros((2, len(YEARS), len(SITES)))
    np.add.at(visits, (ROWS["detected"].astype(int), YEAR, SITE), 1)
    data = {"missed": visits[0], "found": visits[1], "blank": 1.0 * (visits[1] == 0)}
    return data | {"Y": len(YEARS), "S": len(SITES)}, {}
