"""Log abundance with a drift, and both sds unknown. A variant is the number of years."""

import numpy as np
import pymc as pm

import pymc_popssm as ps
from benchmarks.case import with_simulated_data


def build(n_years=25):
    def given(data):
        with pm.Model(coords={"year": range(int(n_years))}) as model:
            drift, sd, error = pm.Normal("drift"), pm.Uniform("sd"), pm.Uniform("error")
            walk = ps.Population(
                "walk",
                {"level": pm.Normal.dist(np.log(200), 3)},
                lambda n: {"level": pm.Normal.dist(n["level"] + drift, sd)},
                time="year",
            )
            walk.observe("index", lambda n: pm.Normal.dist(n["level"], error), data.get("index"))
        return model

    return with_simulated_data(given, drift=0.01, sd=0.08, error=0.08)
