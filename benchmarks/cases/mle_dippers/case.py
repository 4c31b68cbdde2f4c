"""Constant survival and recapture of 294 dippers, by maximum likelihood."""

import numpy as np
import pymc as pm

import pymc_popssm as ps
from benchmarks.case import folder_with
from benchmarks.likelihood import measure  # noqa: F401

FILE = folder_with("mark/dipper.inp") / "mark" / "dipper.inp"
BIRDS = ps.read_capture_histories(FILE, groups=["male", "female"])


def build():
    with pm.Model() as model:
        survival, recapture = pm.Uniform("survival"), pm.Uniform("recapture")
        ps.IndividualCormackJollySeber("birds", survival, recapture, observed=BIRDS)
    return model


def tmb():
    return {"marray": np.asarray(BIRDS.marray())}, {"logits": np.zeros(2)}
