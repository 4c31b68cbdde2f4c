"""Log counts of harbour seals in four regions of Washington, as correlated random walks.

The reference is by importance sampling on the exact Gaussian likelihood.
"""

import numpy as np
import pandas as pd
import pymc as pm

import pymc_popssm as ps
from benchmarks.case import folder_with

TABLE = pd.read_csv(folder_with("harbour_seals.csv") / "harbour_seals.csv", index_col=0)
REFERENCE = {
    "u": (0.0578, 0.0258),
    "q_sd": (0.1307, 0.0243),
    "rho": (0.7495, 0.1207),
    "r_sd": ([0.1727, 0.0552, 0.0446, 0.1113], [0.0372, 0.0273, 0.0256, 0.0516]),
}


def build():
    log_counts = TABLE.loc[:1999, ["SJF", "SJI", "EBays", "PSnd"]]
    with pm.Model(coords={"year": log_counts.index, "site": log_counts.columns}) as model:
        u, q_sd = pm.Normal("u", 0, 0.5), pm.HalfNormal("q_sd", 0.3)
        rho, r_sd = pm.Uniform("rho", -0.3, 1), pm.HalfNormal("r_sd", 0.3, dims="site")
        Q = q_sd**2 * (rho + (1 - rho) * np.eye(4))
        seals = ps.Population(
            "seals",
            {"x": pm.Normal.dist(6.5, 2)},
            lambda n: {"x": pm.MvNormal.dist(n["x"] + u, Q)},
            time="year",
            dims="site",
        )
        seals.observe("log_count", lambda n: pm.Normal.dist(n["x"], r_sd), log_counts)
    return model
