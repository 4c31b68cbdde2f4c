"""Four correlated random walks of harbour seals' log counts, by maximum likelihood."""

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt

import pymc_popssm as ps
from benchmarks.case import folder_with
from benchmarks.likelihood import measure  # noqa: F401

FILE = folder_with("harbour_seals.csv") / "harbour_seals.csv"
COUNTS = pd.read_csv(FILE, index_col=0).iloc[:, :4]


def build():
    with pm.Model(coords={"year": COUNTS.index, "site": COUNTS.columns}) as model:
        drift, correlation = pm.Flat("drift"), pm.Uniform("correlation", -0.3, 1)
        process, error = pm.HalfNormal("process", 0.3), pm.HalfNormal("error", 0.3, dims="site")
        root = process * pt.linalg.cholesky(correlation + (1 - correlation) * np.eye(4))
        seals = ps.Population(
            "seals",
            {"x": pm.Normal.dist(6.5, 2)},
            lambda n: {"x": n["x"] + drift + root @ pm.Normal.dist(shape=4)},
            time="year",
            dims="site",
        )
        seals.observe("count", lambda n: pm.Normal.dist(n["x"], error), COUNTS)
    return model


def tmb():
    start = {"drift": 0, "logit": 0, "log_process": np.log(0.3), "log_error": np.log([0.3] * 4)}
    return {"y": COUNTS}, start | {"u_x": np.full(COUNTS.shape, 6.5)}
