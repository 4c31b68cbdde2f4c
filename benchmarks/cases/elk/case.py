"""The model of examples/casebook/elk.py."""

import pandas as pd

from benchmarks.case import example, folder_with, picked, published

FOLDER = folder_with("elk")
REFERENCE = published("elk")


def build():
    return example("elk").build(FOLDER)


def jags(seen, draw):
    data = picked(seen, "shot reported radio") | {"collared": seen["radio"].sum(axis=1)}
    data["asked"] = pd.read_csv(FOLDER / "elk" / "years.csv")["hunters_surveyed"]
    return data, {"n": draw["elk_cows"]}
