"""The model of examples/casebook/hoopoe.py."""

import numpy as np
import pandas as pd

from benchmarks.case import example, folder_with, picked, published, split

FOLDER = folder_with("hoopoe")
REFERENCE = published("hoopoe")


def build():
    return example("hoopoe").build(FOLDER)


def jags(seen, draw):
    broods = pd.read_csv(FOLDER / "hoopoe" / "fledglings.csv")
    m = np.array([seen["young"], seen["adults"]])
    data = {"m": m, "released": m.sum(axis=2), "pairs": seen["pairs"], "flat": np.ones(50)}
    data |= {"mother": pd.factorize(broods["mother"])[0] + 1, "year": broods["year"] - 2001}
    data["fledglings"] = broods["fledglings"]
    start = picked(draw, "phi_j phi_a omega rho") | split(draw["hoopoes_females"], 0.36)
    first = start.pop("n1")
    low = first[0] // 4
    start["arrivals"] = np.vstack([first - [2 * low, 0], start["arrivals"]])
    return data, start | {"total": [low, low], "low": [low, low]}
