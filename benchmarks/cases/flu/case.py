"""Influenza among 763 boys at a boarding school, in twelve binomial steps a day.

The reference is what independent.py prints. Its importance sample is worth only 40 draws, so the
Monte Carlo errors are 0.10 to 0.15 sd, and the sds are rough.
"""

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt

import pymc_popssm as ps
from benchmarks.case import folder_with

IN_BED = pd.read_csv(folder_with("bsflu.csv") / "bsflu.csv", index_col=0)["B"]
#: 512 boys spent 1,540 days in bed between them.
RECOVERY = 512 / 1540
REFERENCE = {"beta": (3.396, 0.399), "mu_i": (1.722, 0.313), "rho": (0.9094, 0.0567)}


def build():
    with pm.Model(coords={"day": range(15)}) as model:
        beta, mu_i = pm.LogNormal("beta", 1, 0.7), pm.LogNormal("mu_i", 0, 0.7)
        rho = pm.Beta("rho", 2, 1)

        def transition(n, dt):
            infected = pm.Binomial.dist(n["S"], -pt.expm1(-beta * n["I"] / 763 * dt))
            to_bed = pm.Binomial.dist(n["I"], -pt.expm1(-mu_i * dt))
            recovered = pm.Binomial.dist(n["B"], -np.expm1(-RECOVERY * dt))
            changes = {"S": -infected, "I": infected - to_bed, "B": to_bed - recovered}
            return {stage: n[stage] + change for stage, change in changes.items()}

        flu = ps.Population("flu", {"S": 762, "I": 1, "B": 0}, transition, time="day", steps=12)
        flu.observe("beds", lambda n: pm.Poisson.dist(rho * n["B"] + 1e-6), IN_BED)
    return model
