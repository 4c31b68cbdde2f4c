"""The model of examples/casebook/bats.py. The JAGS program is of its first variant alone."""

import numpy as np
import pandas as pd
from scipy.special import logit

from benchmarks.case import example, folder_with, picked, with_copies

FOLDER = folder_with("horseshoe_bat")
PARAMETERS = ["s_mean", "root_stds", "q_mean", "q_sd", "rho_mean", "rho_sd", "share", "count_sd"]
PARAMETERS += ["partial"]


def build(variant=1):
    return example("bats").build(FOLDER, int(variant))


def jags(seen, draw):
    tallies = {name: np.zeros((28, 2, 3)) for name in ("lived", "caught", "lost")}
    for age in range(3):
        for (x, t, j), n in np.ndenumerate(seen[f"released_{age + 1}"]):
            if j == 28:
                tallies["lost"][t, x, age] += n
            elif n:
                classes = np.minimum(age + np.arange(j + 1 - t), 2)
                tallies["lived"][np.arange(t, j + 1), x, classes] += n
                tallies["caught"][j, x, classes[-1]] += n
    effort = pd.read_csv(FOLDER / "horseshoe_bat" / "years.csv")["recapture"].to_numpy()[1:]
    data = with_copies(tallies, "lived", "lost") | picked(seen, "born exits")
    data |= {"is_full": effort == "full", "is_partial": effort == "partial", "flat": np.ones(100)}
    start = picked(draw, "bats_n logit_q logit_rho")
    daughters, sons = draw["bats_n"][1:, :, 0].T
    start["females"] = (daughters + seen["born"][:-1] - sons) // 2
    root = np.linalg.cholesky(draw["root_corr"])
    room = 1 - np.cumsum(root**2, axis=1) + root**2
    partial = root / np.sqrt(abs(room) + 1e-12)
    start["u"] = np.where(np.tri(6, k=-1), partial / 2 + 0.5, np.nan)[:, :5]
    normals = (draw["logit_s"] - logit(draw["s_mean"])) / draw["root_stds"]
    return data, start | {"z": np.linalg.solve(root, normals.T).T}
