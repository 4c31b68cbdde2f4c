"""Kestrels in 15,734 Swiss quadrats (Schaub and Kéry 2022, chapter 20), with three spatial fields.

The book's knots were drawn at random and are not recorded, so its fields cannot be matched. As in
the book, recruits ignore the sampled area, and the atlas has the years of ``year_as_fitted``.
"""

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
from presentation import main
from scipy.spatial.distance import cdist
from scipy.special import expit, logit

import pymc_popssm as ps

YEARS = range(1999, 2018)


def read(folder, name):
    return pd.read_csv(folder / "kestrel" / f"{name}.csv", index_col=0)


def spline_basis(folder):
    places, knots = (read(folder, n)[["x", "y"]] / 100 for n in ("quadrats", "knots_substitute"))
    u, d, v = np.linalg.svd(cdist(knots, knots) ** 3)
    return pd.DataFrame(cdist(places, knots) ** 3 @ np.linalg.inv(u * d**0.5 @ v), places.index)


def build(folder):
    names = "monitoring", "atlas", "ringing_sites", "recoveries"
    counts, atlas, sites, rings = (read(folder, name) for name in names)
    basis, labels = spline_basis(folder), {"site": sites.index, "age": ["juvenile", "adult"]}
    with pm.Model(coords={"year": YEARS, "quadrat": counts.index, "site": sites.index}) as model:
        # Abundance in the first year, survival and recruits.
        lambda0, phi0 = pm.HalfNormal("lambda0", 3.162), pm.Beta("phi0", 6, 4)
        intercepts = pt.log(lambda0), pm.math.logit(phi0), pt.log(pm.HalfNormal("gamma0", 1))
        fields = [
            pm.Normal(f"{name}_field", 0, pm.HalfNormal(f"{name}_sd", scale), shape=50)
            for name, scale in (("lambda", 10), ("phi", 10), ("gamma", 3.162))
        ]
        area, p = pm.Uniform("area", 0.8, 4), pm.Uniform("p")

        def rates(quadrats):
            z, links = basis.loc[quadrats].to_numpy(), (pt.exp, pt.sigmoid, pt.exp)
            return [f(a + z @ b) for f, a, b in zip(links, intercepts, fields, strict=True)]

        first, phi, gamma = rates(counts.index)
        birds = ps.Population(
            "kestrels",
            {"n": pm.Poisson.dist(area * first)},
            lambda n: {"n": pm.Binomial.dist(n["n"], phi) + pm.Poisson.dist(gamma)},
            time="year",
            dims="quadrat",
        )
        found = counts.to_numpy().T
        birds.observe("count", lambda n: pm.Binomial.dist(n["n"], 1 - (1 - p) ** 3), found)

        (first, phi, gamma), t = rates(atlas.index), atlas["year_as_fitted"].to_numpy() - YEARS[0]
        arrived = gamma * (1 - phi**t) / (1 - phi)
        present = pm.Poisson.dist(area * (first * phi**t + arrived))
        ps.NMixture("atlas", present, p, observed=atlas.filter(like="count"))

        young_mean, young_sd = pm.Uniform("young_mean"), pm.Uniform("young_sd", 0, 5)
        young = pt.sigmoid(
            pm.Normal("logit_young", pm.math.logit(young_mean), young_sd, dims="site")
        )
        young = pm.Deterministic("young", young, dims="site")[:, None]
        adult = pm.Deterministic("adult", rates(sites["quadrat"])[1], dims="site")[:, None]
        rings = rings.reset_index()
        columns = rings["release_year"], rings["recovery_year"], rings["birds"]
        by, r = rings[["age", "site"]], pm.Uniform("r")
        tables = ps.tabulate_marray(*columns, years=range(2002, 2017), by=by, labels=labels)
        ps.RingRecovery("juveniles", ps.by_age([young, adult], 14), r, observed=tables[0])
        ps.RingRecovery("adults", adult, r, observed=tables[1])
    return model


def add_totals(idata, folder):
    """Pairs in all quadrats on land. Given the rates, those unsurveyed are one Poisson count."""
    posterior, rng = idata.posterior, np.random.default_rng(1)
    land = read(folder, "quadrats").query("lakes < 0.5").index
    z, counted = spline_basis(folder).loc[land].to_numpy(), posterior["quadrat"].values
    unsurveyed, totals = ~land.isin(counted), np.empty(posterior["kestrels_n"].shape[:3])
    draws = {name: variable.values for name, variable in posterior.data_vars.items()}
    for at in np.ndindex(totals.shape[:2]):
        draw = {name: values[at] for name, values in draws.items()}
        first, gamma = (draw[f"{n}0"] * np.exp(z @ draw[f"{n}_field"]) for n in ("lambda", "gamma"))
        phi, mean = expit(logit(draw["phi0"]) + z @ draw["phi_field"]), draw["area"] * first
        means = [(mean := mean * phi + gamma) @ unsurveyed for _ in YEARS[1:]]
        later = rng.poisson(means) + draw["kestrels_n"][1:] @ np.isin(counted, land)
        totals[at] = first.sum(), *(later / draw["area"])
    posterior["total"] = posterior["kestrels_n"].sum("quadrat").copy(data=totals)


if __name__ == "__main__":
    main("kestrel", build, lambda idata: ps.plots.trajectory(idata, "total"), derive=add_totals)
