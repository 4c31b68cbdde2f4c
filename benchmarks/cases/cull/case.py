"""A park's deer, counted exactly after a cull of known size."""

import numpy as np
import pymc as pm

import pymc_popssm as ps
from benchmarks.case import with_simulated_data


def build():
    def given(data):
        with pm.Model(coords={"year": range(20)}) as model:
            survival, births = pm.Beta("survival", 18, 2), pm.LogNormal("births", -1, 0.5)
            processes = [
                ps.Survival({"deer": survival}),
                ps.Birth("deer", into="deer", rate=births),
                ps.Harvest("deer", number="shot"),
            ]
            park = ps.Population(
                "park",
                {"deer": pm.Poisson.dist(500)},
                ps.LifeCycle(["deer"], processes),
                inputs={"shot": np.resize([10.0, 30, 0, 20], 19)},
                time="year",
            )
            park.observe("count", lambda n: n["deer"], data.get("count"))
        return model

    return with_simulated_data(given, survival=0.88, births=0.2)
