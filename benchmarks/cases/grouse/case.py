"""The model of examples/casebook/grouse.py."""

import numpy as np
import pandas as pd

from benchmarks.case import example, folder_with, picked, published

FOLDER = folder_with("black_grouse")
REFERENCE = published("grouse")


def build():
    return example("grouse").build(FOLDER)


def jags(seen, draw):
    years, radio = (
        pd.read_csv(FOLDER / "black_grouse" / f"{name}.csv") for name in ("years", "radio_summary")
    )
    data = picked(seen, "seen leks broods") | {"flat": np.ones(100)}
    data |= {"sexed": years["chicks_sexed"].sum(), "females": years["chicks_female"].sum()}
    data |= {"radio": seen["radio"].reshape(2, 2, 4)}
    data |= {"at_risk": radio["at_risk"].to_numpy().reshape(2, 2, 4)}
    stages = "grouse_yearlings grouse_older grouse_adults grouse_chicks"
    return data, picked(draw, f"rho logit_p {stages}")
