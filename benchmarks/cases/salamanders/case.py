"""Dusky salamanders in 21 streams, of three stages, two of which are counted as one.

The model is that of Zipkin et al. (2014), and the data are from Kéry and Royle (2021, section 2.9).
"""

import numpy as np
import pandas as pd
import pymc as pm

import pymc_popssm as ps
from benchmarks.case import folder_with

ROWS = pd.read_csv(folder_with("salamander_counts.csv") / "salamander_counts.csv")
STAGES = ["first", "second", "adult"]


def build():
    coords = {dim: np.unique(ROWS[dim]) for dim in ("year", "site")}
    n_sites = len(coords["site"])
    with pm.Model(coords=coords) as model:
        start, fecundity = pm.Uniform("start", 0, 50, shape=3), pm.Uniform("fecundity", 0, 50)
        arrivals = pm.Uniform("arrivals", 0, 50, shape=2)
        survival, detection = pm.Uniform("survival", shape=2), pm.Uniform("detection", shape=2)

        def transition(n):
            grown = [pm.Binomial.dist(n[stage], survival[0]) for stage in STAGES[:2]]
            stayed = pm.Binomial.dist(n["adult"], survival[1])
            return {
                "first": pm.Poisson.dist(fecundity * n["adult"] + arrivals[0]),
                "second": grown[0] + pm.Poisson.dist(arrivals[0], shape=n_sites),
                "adult": grown[1] + stayed + pm.Poisson.dist(arrivals[1], shape=n_sites),
            }

        first = {stage: pm.Poisson.dist(start[i]) for i, stage in enumerate(STAGES)}
        streams = ps.Population("streams", first, transition, time="year", dims="site")
        surveys = {
            "juveniles": lambda n: pm.Binomial.dist(n["first"] + n["second"], detection[0]),
            "adults": lambda n: pm.Binomial.dist(n["adult"], detection[1]),
        }
        for name, survey in surveys.items():
            streams.observe(name, survey, ROWS[name], at=ROWS[["year", "site"]])
    return model


def jags(seen, draw):
    data = {dim: pd.factorize(ROWS[dim], sort=True)[0] + 1 for dim in ("year", "site")}
    first, second, adult = (draw[f"streams_{stage}"] for stage in STAGES)
    aged, stayed = np.minimum(first[:-1], second[1:]), np.minimum(adult[:-1], adult[1:])
    matured = np.minimum(second[:-1], adult[1:] - stayed)
    start = {"n1": np.array([first[0], second[0], adult[0]]), "born": first[1:], "aged": aged}
    start |= {"matured": matured, "stayed": stayed, "young_arrivals": second[1:] - aged}
    start["adult_arrivals"] = adult[1:] - stayed - matured
    return data | {name: ROWS[name] for name in ("juveniles", "adults")}, start
