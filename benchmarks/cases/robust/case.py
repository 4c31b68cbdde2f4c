"""Program MARK's example of the robust design, with Markovian emigration."""

import pymc as pm

import pymc_popssm as ps
from benchmarks.case import folder_with

FILE = folder_with("robust.inp") / "robust.inp"


def build():
    with pm.Model() as model:
        ps.RobustDesign(
            "animals",
            pm.Beta("survival", 1, 1, shape=4),
            pm.Beta("capture", 1, 1, shape=5),
            observed=ps.read_capture_histories(FILE),
            leave=pm.Beta("leave", 1, 1),
            stay_away=pm.Beta("stay_away", 1, 1),
            recapture=pm.Beta("recapture", 1, 1, shape=5),
        )
    return model
