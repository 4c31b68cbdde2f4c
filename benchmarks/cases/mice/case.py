"""Spatial capture-recapture of secr's simulated demonstration data: 76 animals, in 100 multi-catch
traps on 5 occasions. JAGS augments the data to 200 animals."""

import numpy as np
import pymc as pm
from scipy.spatial.distance import cdist

import pymc_popssm as ps
from benchmarks.case import folder_with

BUFFER, OCCASIONS, HECTARE, AUGMENTED = 100, 5, 10_000, 200


def read():
    folder = folder_with("secr_capt.txt")
    traps = ps.read_traps(folder / "secr_trap.txt")
    return traps, ps.read_spatial_captures(folder / "secr_capt.txt", traps)


def build():
    traps, captures = read()
    with pm.Model() as model:
        density, g0 = pm.Uniform("density", 0, 9), pm.Uniform("g0", 0, 1)
        sigma = pm.Uniform("sigma", 0, 100)
        design = {"traps": traps, "buffer": BUFFER, "occasions": OCCASIONS}
        ps.SpatialRecapture("mice", density / HECTARE, g0, sigma, observed=captures, **design)
    return model


def jags(seen, draw):
    """Its centres lie in the square around the buffer, whose corners no trap reaches."""
    traps, caught = read()[0][["x", "y"]].to_numpy(), seen["mice"]
    low, high = traps.min(axis=0) - BUFFER, traps.max(axis=0) + BUFFER
    y = np.pad(caught, [(0, AUGMENTED - len(caught)), (0, 0)])
    rng, hectares = np.random.default_rng(1), np.prod(high - low) / HECTARE
    centres = rng.uniform(low, high, (AUGMENTED, 2))
    centres[: len(caught)] = [traps[row[row > 0] - 1].mean(axis=0) for row in caught]
    # Centres move slowly, so the missed animals start as the posterior has them.
    animals = rng.uniform(low, high, (round(float(draw["density"]) * hectares), 2))
    chances = draw["g0"] * np.exp(-cdist(animals, traps, "sqeuclidean") / (2 * draw["sigma"] ** 2))
    missed = animals[rng.random(len(animals)) < (1 - chances).prod(axis=1) ** OCCASIONS]
    centres[len(caught) : len(caught) + len(missed)] = missed
    is_real = np.arange(AUGMENTED) < len(caught) + len(missed)
    animal, occasion = np.nonzero(y)
    data = {"traps": traps, "low": low, "high": high, "hectares": hectares}
    data |= {"M": AUGMENTED, "K": len(traps), "T": OCCASIONS, "caught": (y > 0).sum(axis=1)}
    data |= {"n_captures": len(animal), "animal": animal + 1, "trap": y[animal, occasion]}
    start = {"centre": centres, "real": is_real, "inclusion": is_real.mean()}
    return data | {"ones": np.ones(len(animal))}, start
