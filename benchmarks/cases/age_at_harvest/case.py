"""Five ages, the bag of each known exactly, and a rough survey of them all."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt

import pymc_popssm as ps
from benchmarks.case import with_simulated_data


def build():
    def given(data):
        with pm.Model(coords={"year": range(18), "age": range(5)}) as model:
            survival, shot = pm.Beta("survival", 16, 4), pm.Beta("shot", 2, 6)
            born = pm.LogNormal("born", np.log(1500), 0.5)

            def hunted(alive):
                return {"alive": alive, "bag": pm.Binomial.dist(alive, shot)}

            def transition(n):
                older = pm.Binomial.dist((n["alive"] - n["bag"])[:-1], survival)
                return hunted(pt.concatenate([pm.Poisson.dist(born, shape=1), older]))

            def first():
                return hunted(pm.Poisson.dist(born * 0.6 ** np.arange(5)))

            boar = ps.Population("boar", first, transition, time="year", dims="age")
            boar.observe("bags", lambda n: n["bag"], data.get("bags"))
            boar.observe(
                "survey", lambda n: pm.Normal.dist(n["alive"].sum(), 500), data.get("survey")
            )
        return model

    return with_simulated_data(given, survival=0.8, shot=0.25, born=1500.0)
