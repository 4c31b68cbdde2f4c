"""The model of examples/casebook/swallow.py."""

import numpy as np
import pandas as pd

from benchmarks.case import example, folder_with, published

FOLDER = folder_with("barn_swallow")
REFERENCE = published("swallow")
RATES = ["phi_j", "phi_a", "omega", "again", "clutch1", "success1", "clutch2", "success2"]
KINDS = ["mean", "year_precision", "own_precision"]
PARAMETERS = ["count_precision", *(f"{rate}_{kind}" for rate in RATES for kind in KINDS)]
#: The same parameters, with each kind in one array.
PEER_PARAMETERS = ["count_precision", "means", "year_precision", "own_precision"]


def build():
    return example("swallow").build(FOLDER)


def jags(seen, draw):
    sites, rows = (
        pd.read_csv(FOLDER / "barn_swallow" / f"{n}.csv") for n in ("sites", "site_years")
    )
    wide, first = rows.pivot(index="year", columns="site"), sites["first_year"].to_numpy() - 1996

    def column(name):
        return wide[name][sites["site"]].to_numpy(float)

    data = {name: np.nan_to_num(column(name)) for name in ("first_broods", "second_broods")}
    for name in ("broods", "eggs", "fledglings"):
        data[name] = np.nan_to_num([column(f"{name}{i}") for i in "12"])
    m = np.array([seen["juveniles"], seen["adults"]])
    data |= {"m": m, "released": m.sum(axis=3), "pairs": column("pairs"), "first": first}
    data |= {"most": sites["initial_max"], "flat": np.ones(sites["initial_max"].max())}

    def each(part, length=None):
        found = [np.asarray(draw[f"{rate}_{part}"]) for rate in RATES]
        return np.array([np.resize(v, (length, *v.shape[1:])) if length else v for v in found])

    present = np.where(np.arange(1, 8)[:, None] >= first, 1, np.nan)
    start = {name: each(name) for name in ("year_precision", "own_precision")}
    start |= {"means": each("mean"), "shared": each("year", 7)}
    start["link"] = (each("mean")[:, None] + start["shared"][..., None] + each("own", 7)) * present
    start["n"] = present * [draw[f"swallows_{s}"] for s in ("recruits", "survivors", "immigrants")]
    start["p"] = present[:-1] * [draw["p_j"].T, draw["p_a"].T]
    return data, start
