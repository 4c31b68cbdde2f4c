"""500 Canada geese at three wintering sites."""

import numpy as np
import pandas as pd
import pymc as pm

import pymc_popssm as ps
from benchmarks.case import folder_with


def build():
    table = pd.read_csv(folder_with("canada_goose") / "canada_goose" / "histories.csv")
    with pm.Model() as model:
        survival, detection = pm.Uniform("survival", shape=3), pm.Uniform("detection", shape=3)
        moves = ps.state_transition(survival, pm.Dirichlet("movement", np.ones((3, 3))))
        ps.MultistateRecapture("geese", moves, detection, counts=table.pop("birds"), observed=table)
    return model


def jags(seen, draw):
    """JAGS is given the states that were seen, which is its quickest form with latent states."""
    y = seen["geese"]
    first = (y > 0).argmax(axis=1)
    data = {"y": y + 1, "z": np.where(y > 0, y, np.nan), "first": first + 1, "ones": np.ones(3)}
    unseen = (y == 0) & (np.arange(y.shape[1]) > first[:, None])
    return data | {"N": len(y), "K": y.shape[1]}, {"z": np.where(unseen, 2, np.nan)}
