"""Kéry and Royle (2016), section 9.5: yellow wagtails at 235 points, in six bands on four visits.

The population is closed and partly available, or "open" to birds that leave and arrive.
"""

import numpy as np
import pymc as pm

import pymc_popssm as ps
from benchmarks.case import folder_with

FILE = folder_with("wagtail_visits.csv") / "wagtail_visits.csv"


def build(kind="closed"):
    visits = ps.read_visits(FILE)
    bands = visits[[f"band{i}" for i in range(1, 7)]].to_dataarray("band")
    with pm.Model(coords=bands.indexes) as model:
        cells = ps.distance_cells(np.arange(0, 301, 50), pm.Uniform("sigma", 0, 500), "point")
        first = pm.Poisson.dist(pm.math.exp(pm.Normal("beta0", 0, 10)))
        if kind == "closed":
            observed, dims = bands, ("site", "visit", "band")
            ps.NMixture(
                "seen", first, pm.Uniform("available"), cells=cells, observed=observed, dims=dims
            )
            return model
        stay, arrive = pm.Uniform("stay"), pm.Exponential("arrive", 0.5, shape=3)

        def transition(n, arrive):
            return {"all": pm.Binomial.dist(n["all"], stay) + pm.Poisson.dist(arrive, shape=235)}

        birds = ps.Population(
            "birds",
            {"all": first},
            transition,
            inputs={"arrive": arrive},
            time="visit",
            dims="site",
        )
        birds.observe(
            "seen", lambda n: ps.CellCounts.dist(n["all"], cells), bands, dims=("site", "band")
        )
    return model
