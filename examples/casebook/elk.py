"""Elk in Idaho (Schaub and Kéry 2022, chapter 17): age at harvest, hunters and radio-tracking."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from presentation import main

import pymc_popssm as ps


def build(folder):
    harvest, years = (ps.read_table(folder / "elk" / f"{n}.csv") for n in ("harvest", "years"))
    fates = years.filter(like="radio").to_numpy()
    coords = {"year": years.index, "interval": years.index[:-1], "age": range(1, 18)}
    with pm.Model(coords=coords) as model:
        # Hunting mortality, survival from other causes, reporting and recruitment.
        h, s, r = (pm.Uniform(name, dims="year") for name in "hsr")
        f = pm.Uniform("f", dims="interval")

        def transition(n, f, survival):
            calves = pm.Poisson.dist(f * n["cows"][1:].sum(), shape=1)
            return {"cows": pt.concatenate([calves, pm.Binomial.dist(n["cows"][:-1], survival)])}

        stable = {"cows": pm.Poisson.dist(420 * (0.8 / 0.994886) ** np.arange(17))}
        rates = {"f": f, "survival": ((1 - h) * s)[:-1]}
        elk = ps.Population("elk", stable, transition, inputs=rates, time="year", dims="age")
        pm.Deterministic("total", elk["cows"].sum(axis=1), dims="year")

        shot = harvest.to_numpy()
        elk.observe("shot", lambda n, p: pm.Binomial.dist(n["cows"], p), shot, inputs={"p": h * r})
        pm.Binomial("reported", years["hunters_surveyed"], r, observed=years["hunters_reported"])
        chances = pt.stack([h, (1 - h) * (1 - s), (1 - h) * s], axis=1)
        pm.Multinomial("radio", fates.sum(axis=1), chances, observed=fates)
    return model


if __name__ == "__main__":
    main("elk", build, lambda idata: ps.plots.trajectory(idata, "total"))
