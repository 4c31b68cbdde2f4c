"""Edwards and Eberhardt (1967): 76 of 135 penned rabbits, caught on 18 occasions."""

import pymc as pm

import pymc_popssm as ps
from benchmarks.case import folder_with

FILE = folder_with("cottontails.inp") / "cottontails.inp"


def build(kind="M0"):
    histories = ps.read_capture_histories(FILE)
    with pm.Model() as model:
        abundance = pm.Poisson.dist(pm.LogNormal("mean", 5, 1))
        ps.ClosedCaptures(
            "rabbits",
            abundance,
            pm.Beta("capture", 1, 1, shape=18 if kind == "Mt" else ()),
            observed=histories,
            recapture=pm.Beta("recapture", 1, 1) if kind == "Mb" else None,
            heterogeneity=pm.HalfNormal("sd", 1) if kind == "Mh" else None,
        )
    return model
