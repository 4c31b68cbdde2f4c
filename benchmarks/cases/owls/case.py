"""Little owls with constant rates, or with immigration that depends on ``"voles"``."""

import numpy as np

import pymc_popssm as ps
from benchmarks.case import example, folder_with, standardised

YEARS, MARRAYS = example("little_owls").read(folder_with("owl_years.csv"))


def build(immigration="constant"):
    return ps.models.little_owl(YEARS, MARRAYS, voles=immigration == "voles")


def jags(seen, draw):
    m = np.array([marray.to_numpy() for marray in MARRAYS.values()])
    m, total = m.reshape(2, 2, *m.shape[1:]), draw["owls_juvenile"] + draw["owls_adult"]
    data = {"K": len(YEARS) - 1, "year": standardised(len(YEARS) - 1), "flat": np.ones(51)}
    data |= {"m": m, "released": m.sum(-1), "y": YEARS["count"]}
    data |= {"nests": YEARS["breeding_females"], "fledglings": YEARS["fledglings"]}
    data |= {"voles": YEARS["voles_high"].iloc[:-1]} | ({} if "delta1" in draw else {"delta1": 0})
    survivors = np.minimum(np.round(0.7 * draw["owls_adult"][1:]), total[:-1])
    start = {"first": [draw["owls_juvenile"][0] + 1, draw["owls_adult"][0] + 1]}
    start |= {"recruits": draw["owls_juvenile"][1:], "survivors": survivors}
    return data, start | {"immigrants": draw["owls_adult"][1:] - survivors}
