"""Two stages whose total is known exactly, or to within ``"one"`` animal."""

import pymc as pm

import pymc_popssm as ps
from benchmarks.case import with_simulated_data


def build(error="none"):
    def given(data):
        with pm.Model(coords={"year": range(24)}) as model:
            survival, births = pm.Beta("survival", 16, 4), pm.LogNormal("births", -1, 0.5)
            first = {"calf": pm.Poisson.dist(150), "cow": pm.Poisson.dist(600)}

            def transition(n):
                cows = pm.Binomial.dist(n["calf"] + n["cow"], survival)
                return {"calf": pm.Poisson.dist(births * n["cow"]), "cow": cows}

            def total(n):
                count = n["calf"] + n["cow"]
                return count if error == "none" else pm.Normal.dist(count, 1)

            herd = ps.Population("herd", first, transition, time="year")
            herd.observe("total", total, data.get("total"))
        return model

    return with_simulated_data(given, survival=0.8, births=0.26)
