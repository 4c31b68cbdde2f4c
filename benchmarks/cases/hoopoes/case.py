"""The hoopoes of examples/hoopoes.py, with year effects on five rates."""

import numpy as np
from scipy.special import logit

from benchmarks.case import example, folder_with, picked

YEARS, *MARRAYS = example("hoopoes").read(folder_with("hoopoe_years.csv"))
DATA = {"K": len(YEARS) - 1, "y": YEARS["count"], "m": np.array(MARRAYS, int)}
DATA |= {what: YEARS.filter(like=what).astype(int) for what in ("broods", "fledglings")}
STAGES = ["recruits", "survivors", "immigrants"]


def build():
    return example("hoopoes").hoopoe_model(YEARS, *MARRAYS)


def jags(seen, draw):
    data = DATA | {"flat": np.full(50, 0.02), "released": DATA["m"].sum(axis=2)}
    return data, {"x": np.column_stack([draw[f"hoopoes_{stage}"] for stage in STAGES])}


def nimble(seen, draw):
    data, start = jags(seen, draw)
    nodes = ["logit_juvenile", "logit_adult", "log_immigration", "log_novice", "log_older"]
    for node, rate in zip(nodes, ["phi_j", "phi_a", "omega", "f1", "f2"], strict=True):
        link = logit if node.startswith("logit") else np.log
        start[node] = link(draw[rate]) + draw[f"{rate}_sd"] * draw[f"{rate}_effect"]
    return data, start


def stan(seen, draw):
    start = picked(draw, "phi_j_effect phi_a_effect omega_effect f1_effect f2_effect")
    start |= {stage: np.maximum(draw[f"hoopoes_{stage}"][1:], 0.5) for stage in STAGES}
    return DATA, start | {"first": [draw[f"hoopoes_{stage}"][0] for stage in STAGES]}
