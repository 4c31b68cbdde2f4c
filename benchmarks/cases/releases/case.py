"""A population founded by known releases, with nearly every animal seen."""

import numpy as np
import pymc as pm

import pymc_popssm as ps
from benchmarks.case import with_simulated_data


def build():
    def given(data):
        with pm.Model(coords={"year": range(18)}) as model:
            young, adult = pm.Beta("young", 2, 2), pm.Beta("adult", 2, 2)
            births, seen = pm.LogNormal("births", -0.5, 0.7), pm.Beta("seen", 17, 3)

            def transition(n, freed):
                adults = pm.Binomial.dist(n["chick"], young) + pm.Binomial.dist(n["adult"], adult)
                return {"adult": adults + freed, "chick": pm.Poisson.dist(births * adults)}

            freed = np.array([12, 9, 0, 7, 7] + [0] * 12)
            kites = ps.Population(
                "kites", {"chick": 0, "adult": 0}, transition, inputs={"freed": freed}, time="year"
            )
            for stage in ("chick", "adult"):
                name = f"{stage}s_seen"
                kites.observe(name, lambda n, s=stage: pm.Binomial.dist(n[s], seen), data.get(name))
        return model

    return with_simulated_data(given, young=0.5, adult=0.82, births=0.5, seen=0.88)
