"""Kéry and Royle (2021), section 2.3.1: an N-mixture with every site and year independent."""

import numpy as np
import pandas as pd
import pymc as pm

import pymc_popssm as ps
from benchmarks.case import folder_with


def build():
    folder = folder_with("green_woodpecker") / "green_woodpecker"
    rows, sites = pd.read_csv(folder / "counts.csv"), pd.read_csv(folder / "sites.csv", index_col=0)
    rows["effort"] = rows["minutes"] / rows["site"].map(sites["route_km"])
    wide = rows.pivot(index=["site", "year"], columns="visit")
    own, year = (
        sites.loc[wide.index.get_level_values("site")],
        wide.index.get_level_values("year") - 2004,
    )
    height, forest = (own["elevation"] - 1190.5243) / 637.3462, (own["forest"] - 31.9363) / 27.7015
    day = ((wide["day"] - 143.3151) / 22.2693).fillna(0).to_numpy()
    effort = ((wide["effort"] - 47.2954) / 16.1444).fillna(0).to_numpy()
    with pm.Model() as model:
        a, b = pm.Normal("a", 0, 10, shape=3), pm.Normal("b", 0, 10, shape=5)
        mean = pm.math.exp(np.column_stack([height**0, height, height**2, forest, year - 6.5]) @ b)
        by_year = pm.math.logit(pm.Uniform("p0", shape=14))[year.to_numpy(), None]
        p = pm.math.invlogit(by_year + a[0] * day + a[1] * day**2 + a[2] * effort)
        ps.NMixture("count", pm.Poisson.dist(mean), p, observed=wide["count"])
    return model
