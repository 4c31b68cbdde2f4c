"""About 1,000 animals at 1,000 proximity detectors, simulated, with a covariate of density on a
mask of 10,000 cells."""

import numpy as np
import pandas as pd
import pymc as pm
from scipy.spatial.distance import cdist

import pymc_popssm as ps

GAP, OCCASIONS, SIDE = 2.0, 5, 100
TRUTH = {"log_density": np.log(0.25), "slope": 0.5, "g0": 0.2, "sigma": 1.0}


def grid(xs, ys):
    return pd.DataFrame([(x, y) for x in xs for y in ys], columns=["x", "y"])


def simulate():
    rng, traps = np.random.default_rng(1), grid(GAP * np.arange(40), GAP * np.arange(25))
    step = (traps.max() + 10) / SIDE
    mask = grid(*(width * (np.arange(SIDE) + 0.5) - 5 for width in step))
    mask["forest"] = np.sin(mask["x"] / 7) + np.cos(mask["y"] / 5)
    means = np.exp(TRUTH["log_density"] + TRUTH["slope"] * mask["forest"]) * step.prod()
    cells = mask[["x", "y"]].to_numpy().repeat(rng.poisson(means), axis=0)
    centres = cells + step.to_numpy() * rng.uniform(-0.5, 0.5, cells.shape)
    chance = TRUTH["g0"] * np.exp(-np.square(cdist(centres, traps) / TRUTH["sigma"]) / 2)
    found = [np.nonzero(rng.random(chance.shape) < chance) for _ in range(OCCASIONS)]
    rows = [(i, t + 1, k) for t, pairs in enumerate(found) for i, k in zip(*pairs, strict=True)]
    return traps, mask, pd.DataFrame(rows, columns=["animal", "occasion", "trap"])


def build():
    traps, mask, captures = simulate()
    with pm.Model() as model:
        level, slope = pm.Normal("log_density", 0, 2), pm.Normal("slope", 0, 1)
        density = pm.math.exp(level + slope * mask["forest"].to_numpy())
        g0, sigma = pm.Beta("g0", 1, 1), pm.LogNormal("sigma", 0, 1)
        design = {"traps": traps, "mask": mask, "detector": "proximity", "occasions": OCCASIONS}
        ps.SpatialRecapture("animals", density, g0, sigma, observed=captures, **design)
    return model
