"""South Atlantic swordfish: a Pella-Tomlinson model with seven indices (Winker et al. 2018).

The tables are JABBA's, from `Version1.1_files/SWO_SA` of jabbamodel/JABBA on GitHub.
"""

import numpy as np
import pandas as pd
import pymc as pm

import pymc_popssm as ps
from benchmarks.case import folder_with

FOLDER = folder_with("swordfish_catch.csv")
CATCH, CPUE, SE = (
    pd.read_csv(FOLDER / f"swordfish_{name}.csv", index_col=0) for name in ("catch", "cpue", "se")
)
CPUE, SE = (table.drop(columns="BRA_LL1") for table in (CPUE, SE))
CPUE, SE = CPUE / CPUE.mean(), np.sqrt(SE.fillna(0.3) ** 2 + 0.04)
#: By importance sampling in a separate program, with an effective size of 12,000.
REFERENCE = {"K": (147_600, 31_500), "r": (0.283, 0.065), "process_variance": (0.00305, 0.0017)}
PEER_PARAMETERS = ["K", "r", "initial_depletion", "log_q", "process_precision", "index_precision"]


def build():
    priors = {
        "K": pm.LogNormal.dist(np.log(200_000) - np.log(2) / 2, np.sqrt(np.log(2))),
        "r": pm.LogNormal.dist(np.log(0.42), 0.37),
        "initial_depletion": pm.LogNormal.dist(-0.03, 0.246),
        "log_q": pm.Normal.dist(-11, 3),
        "process_variance": pm.InverseGamma.dist(4, 0.01),
        "index_variance": pm.InverseGamma.dist(0.001, 0.001),
    }
    return ps.models.pella_tomlinson(CATCH["Catch"], CPUE, shape=1.188, se=SE, priors=priors)


def jags(seen, draw):
    year, series = np.nonzero(CPUE.notna().to_numpy())
    data = {"catch": CATCH["Catch"].to_numpy(), "year": year + 1, "series": series + 1}
    data |= {"log_index": np.log(CPUE.to_numpy()[year, series]), "se": SE.to_numpy()[year, series]}
    start = {f"{kind}_precision": 1 / draw[f"{kind}_variance"] for kind in ("process", "index")}
    return data, start | {"log_p": np.log(draw["stock_depletion"])}
