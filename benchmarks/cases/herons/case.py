"""UK grey herons of four ages, with ring recoveries."""

import numpy as np

import pymc_popssm as ps
from benchmarks.case import example, folder_with, standardised

YEARS, RECOVERIES = example("grey_herons").read(folder_with("heron_years.csv"))


def build():
    return ps.models.grey_heron(YEARS, RECOVERIES)


def jags(seen, draw):
    years, m = YEARS.iloc[1:], RECOVERIES
    data = {"T": len(years), "K": len(m), "before": m.index[0] - years.index[0], "m": m}
    data |= {"released": m.sum(axis=1), "time": standardised(len(years) - 1), "y": years["count"]}
    data |= {"frost": years["frost_days_std"].iloc[:-1], "first_mean": [1000, 1000, 1000, 2000]}
    return data, {"x": np.column_stack([draw[f"herons_age{age}"] for age in range(1, 5)])}
