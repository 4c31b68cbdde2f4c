"""Gray catbirds (Schaub and Kéry 2022, chapter 19): route counts, and rings with transients."""

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
from presentation import main

import pymc_popssm as ps


def spread(name):
    return pm.Deterministic(f"{name}_sd", pm.Gamma(f"{name}_precision", 0.001, 0.001) ** -0.5)


def build(folder):
    names = "counts", "histories", "strata"
    rows, rings, strata = (pd.read_csv(folder / "catbird" / f"{n}.csv") for n in names)
    years = range(1992, 2009)
    coords = {"year": years, "interval": years[:-1], "stratum": strata["stratum"]}
    with pm.Model(coords=coords) as model:
        phi, rho = pm.Uniform("phi", dims="interval"), pm.Uniform("rho", 0, 5, dims="interval")
        birds = ps.Population(
            "catbirds",
            {"n": pm.DiscreteUniform.dist(1, 50)},
            lambda n, phi, rho: {
                "n": pm.Binomial.dist(n["n"], phi) + pm.Poisson.dist(rho * n["n"])
            },
            inputs={"phi": phi, "rho": rho},
            time="year",
            dims="stratum",
        )
        weights = (strata["area"] / strata["area"].sum()).to_numpy()
        pm.Deterministic("index", (birds["n"] * weights).sum(axis=1), dims="year")

        observer = pm.Normal("observer", 0, spread("observer"), shape=int(rows["observer"].max()))
        effect = observer[rows["observer"].to_numpy() - 1]
        effect += pm.Normal("novice", 0, 31.62) * rows["first_year"].to_numpy()
        effect += pm.Normal("noise", 0, spread("count"), shape=len(rows))
        birds.observe(
            "count",
            lambda n, effect: pm.Poisson.dist(n["n"] * effect),
            rows["count"],
            inputs={"effect": pt.exp(effect)},
            at=rows[["year", "stratum"]],
        )

        # A new bird is a resident with chance pi, and is then known to be one with chance kappa.
        # Any other may be a transient, which lowers its survival of the first interval.
        pi, kappa, p0 = (pm.Uniform(name, dims="interval") for name in ("pi", "kappa", "p0"))
        seen, counts = rings[list(map(str, years))].to_numpy(), rings["birds"].to_numpy()
        is_new = np.arange(len(years) - 1) == (seen == 1).argmax(axis=1)[:, None]
        in_doubt = is_new & (rings[["known_resident"]].to_numpy() == 0)
        pm.Binomial("known", counts @ is_new, pi * kappa, observed=counts @ (is_new & ~in_doubt))
        survival = pt.where(in_doubt, phi * pi * (1 - kappa) / (1 - pi * kappa), phi)
        station = pm.Normal("station", 0, pm.Uniform("station_sd", 0, 10), shape=38)
        p = pt.sigmoid(pm.math.logit(p0) + station[:, None])[rings["station"].to_numpy() - 1]
        ps.IndividualCormackJollySeber("rings", survival, p, counts=counts, observed=seen)
    return model


if __name__ == "__main__":
    main("catbird", build, lambda idata: ps.plots.trajectory(idata, "index"))
