"""Year effects that are ``"centred"``, ``"scaled"``, or drawn ``"inside"`` the transition."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt

import pymc_popssm as ps
from benchmarks.case import with_simulated_data


def build(effects="centred"):
    def given(data):
        with pm.Model(coords={"year": range(40), "interval": range(39)}) as model:
            rate, capacity = pm.HalfNormal("rate"), pm.LogNormal("capacity", np.log(1500), 0.5)
            sd, error = pm.HalfNormal("sd", 0.5), pm.HalfNormal("error", 0.1)
            inputs = {}
            if effects == "centred":
                inputs["effect"] = pm.Normal("effect", 0, sd, dims="interval")
            elif effects == "scaled":
                inputs["effect"] = sd * pm.Normal("effect", dims="interval")

            def transition(n, effect=None):
                effect = pm.Normal.dist(0, sd) if effect is None else effect
                growth = pt.exp(rate * (1 - n["adult"] / capacity) + effect)
                return {"adult": pm.Poisson.dist(n["adult"] * growth)}

            first = {"adult": pm.DiscreteUniform.dist(300, 3000)}
            moths = ps.Population("moths", first, transition, inputs=inputs, time="year")
            moths.observe(
                "index", lambda n: pm.LogNormal.dist(pt.log(n["adult"]), error), data.get("index")
            )
        return model

    return with_simulated_data(given, rate=0.5, capacity=1500.0, sd=0.25, error=0.06)
