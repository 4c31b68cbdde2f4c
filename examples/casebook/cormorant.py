"""Cormorants at three Danish colonies (Schaub and Kéry 2022, chapter 18), with no process noise.

The book's program uses the rates of the release year for every year in which a bird was missed.
This uses each year's own, so its posterior is not the published one.
"""

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
from presentation import main

import pymc_popssm as ps


def build(folder):
    nests = ps.read_table(folder / "cormorant" / "counts.csv")
    histories = pd.read_csv(folder / "cormorant" / "histories.csv")
    coords = {"year": nests.index, "interval": nests.index[:-1], "colony": nests.columns}
    stays, t = np.eye(3), np.arange(1, len(nests))[:, None]
    with pm.Model(coords=coords) as model:
        # Survival in the first year and later, and the chance of starting to breed.
        a, b = pm.Uniform("a", dims="interval"), pm.Normal("b", 0, 10, shape=5)
        by_age = pt.concatenate([[0], b]).reshape((2, 1, 3))
        phi = pt.sigmoid(pm.math.logit(a)[:, None] + by_age)
        k = pm.Normal("k", 0, 10, shape=4)
        kappa = pt.sigmoid(k[0] + k[1] * t + pt.concatenate([[0], k[2:]]))
        # The dispersal of the young, and of breeders.
        natal, breeding = (pm.Normal(name, 0, 10, dims="colony") for name in ("natal", "breeding"))
        eta = pm.math.softmax(natal[:, None] * (1 - stays), axis=1)
        leaves = (1 - stays) * pt.exp(breeding) / (1 + pt.exp(breeding).sum())
        nu = leaves + stays * (1 - leaves.sum(axis=1))
        rho, sigma = (
            pm.Uniform("rho", 0, 4, dims="colony"),
            pm.Uniform("sigma", 0.05, 1000, dims="colony"),
        )

        def transition(n, young, old, kappa):
            fledged, waiting = (n["breeders"] * rho * young) @ eta, n["waiting"] * old
            return {
                "waiting": fledged + waiting * (1 - kappa),
                "breeders": (n["breeders"] * old) @ nu + waiting * kappa,
            }

        first = {
            "waiting": pm.Uniform.dist([4270, 1710, 680], [7940, 3180, 1270]),
            "breeders": pm.Uniform.dist([3500, 1400, 560], [6500, 2600, 1040]),
        }
        rates = {"young": phi[0], "old": phi[1], "kappa": kappa}
        birds = ps.Population("birds", first, transition, inputs=rates, time="year", dims="colony")
        birds.observe("nests", lambda n: pm.Normal.dist(n["breeders"], sigma), nests)

        # The states are nestlings, breeders and those that wait to breed, at each colony.
        young, old, starts = phi[0][..., None], phi[1][..., None], kappa[..., None]
        moves = pt.zeros((len(t), 9, 9))[:, :3, 6:].set(young * eta)[:, 3:6, 3:6].set(old * nu)
        moves = (
            moves[:, 6:, 3:6].set(old * starts * stays)[:, 6:, 6:].set(old * (1 - starts) * stays)
        )
        seen = pt.zeros((len(t), 9))[:, 3:6].set(pm.Uniform("p", dims=("interval", "colony")))
        counts = histories.pop("birds")
        ps.MultistateRecapture("rings", moves, seen, counts=counts, observed=histories)
    return model


if __name__ == "__main__":
    main("cormorant", build, lambda i: ps.plots.trajectory(i, "birds_breeders", observed="nests"))
