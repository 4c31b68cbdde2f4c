"""Vireos that act on next year's warblers, at 373 points of the Hubbard Brook Experimental Forest.

The model and the data are from Kéry and Royle (2021, section 8.5).
"""

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt

import pymc_popssm as ps
from benchmarks.case import folder_with

ROWS = pd.read_csv(folder_with("hubbard_visits.csv") / "hubbard_visits.csv")
SPECIES, YEARS = ["vireo", "warbler"], np.unique(ROWS["year"])
HABITAT = ROWS.groupby("site")[["elevation", "north"]].first()
CONDITIONS = np.column_stack([ROWS["date"], ROWS["date"] ** 2, ROWS["hour"]])
REFERENCE = {"interaction": (0.02872, 0.0153)}


def build():
    with pm.Model(coords={"species": SPECIES, "year": YEARS, "site": HABITAT.index}) as model:
        interaction = pm.Normal("interaction", tau=0.1)
        by_habitat = pm.Normal("by_habitat", tau=0.1, shape=(2, 2)) @ HABITAT.to_numpy().T
        by_visit = pm.Normal("by_visit", tau=0.1, shape=(2, 3)) @ CONDITIONS.T
        abundance = pm.Uniform("abundance", 0, 10, dims=("species", "year"))
        detection = pm.Uniform("detection", dims=("species", "year"))
        means = abundance[:, :, None] * pt.exp(by_habitat)[:, None]
        logits = pm.math.logit(detection)[:, YEARS.searchsorted(ROWS["year"])] + by_visit

        def transition(n, vireos, warblers):
            return {
                "vireo": pm.Poisson.dist(vireos),
                "warbler": pm.Poisson.dist(warblers * pt.exp(interaction * n["vireo"])),
            }

        first = {name: pm.Poisson.dist(means[i, 0]) for i, name in enumerate(SPECIES)}
        later = {"vireos": means[0, 1:], "warblers": means[1, 1:]}
        birds = ps.Population("birds", first, transition, inputs=later, time="year", dims="site")
        surveys = {
            "vireo": lambda n, p: pm.Binomial.dist(n["vireo"], p),
            "warbler": lambda n, p: pm.Binomial.dist(n["warbler"], p),
        }
        for i, (name, survey) in enumerate(surveys.items()):
            inputs = {"p": pt.sigmoid(logits[i])}
            birds.observe(name, survey, ROWS[name], inputs=inputs, at=ROWS[["year", "site"]])
    return model


def jags(seen, draw):
    data = {dim: pd.factorize(ROWS[dim], sort=True)[0] + 1 for dim in ("year", "site")}
    data |= {"habitat": HABITAT, "conditions": CONDITIONS, "y": ROWS[SPECIES]}
    return data, {"n": np.array([draw[f"birds_{name}"] for name in SPECIES])}
