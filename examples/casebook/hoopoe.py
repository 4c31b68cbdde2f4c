"""Hoopoes in Valais (Schaub and Kéry 2022, chapter 14): two unseen classes of mothers."""

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
from presentation import main

import pymc_popssm as ps


def by_year(name, upper, spread, link, dims):
    mean, sd = pm.Uniform(f"{name}_mean", 0, upper), pm.Uniform(f"{name}_sd", *spread)
    return pm.Normal(name, link(mean), sd, dims=dims)


def build(folder):
    folder, logit = folder / "hoopoe", pm.math.logit
    pairs, broods = (
        ps.read_table(folder / "counts.csv")["pairs"],
        pd.read_csv(folder / "fledglings.csv"),
    )
    young, adults = (ps.read_marray(folder / f"marray_{a}.csv") for a in ("juvenile", "adult"))
    coords = {"year": pairs.index, "interval": pairs.index[:-1], "class": ["low", "high"]}
    with pm.Model(coords=coords) as model:
        # Survival, immigrants, fledglings for each mother, and the share of the high class.
        phi_j, phi_a = (
            pt.sigmoid(by_year(n, 1, (0, 3), logit, "interval")) for n in ("phi_j", "phi_a")
        )
        omega = pt.exp(by_year("omega", 50, (0.001, 5), pt.log, "year"))
        alpha = pm.Normal("alpha", 0, 10) + pm.HalfNormal("delta", 10) * np.arange(2)
        rho_sd = pm.Uniform("rho_sd", 0.001, 2, dims="class")
        rho, g = pm.LogNormal("rho", alpha, rho_sd, dims=("year", "class")), pm.Uniform("g", 0, 0.5)

        def split(total):
            return pt.stack([low := pm.Binomial.dist(total, 1 - g), total - low])

        def first_year():
            totals = [pm.DiscreteUniform.dist(1, 50) for _ in range(2)]
            return {"females": sum(map(split, [*totals, pm.Poisson.dist(omega[0])]))}

        def transition(n, phi_j, phi_a, rho, omega):
            recruits = pm.Poisson.dist(phi_j * (rho * n["females"]).sum() / 2)
            survivors = pm.Binomial.dist(n["females"], phi_a)
            return {"females": split(recruits) + survivors + split(pm.Poisson.dist(omega))}

        rates = {"phi_j": phi_j, "phi_a": phi_a, "rho": rho[:-1], "omega": omega[1:]}
        birds = ps.Population(
            "hoopoes", first_year, transition, inputs=rates, time="year", dims="class"
        )
        count_sd = pm.Uniform("count_sd", 0.4, 20)
        birds.observe("pairs", lambda n: pm.Normal.dist(n["females"].sum(), count_sd), pairs)

        p_j, p_a, k = pm.Uniform("p_j"), pm.Uniform("p_a"), len(pairs) - 1
        by_age = ps.by_age([phi_j, phi_a], k), ps.by_age([p_j, p_a], k)
        ps.CormackJollySeber("young", *by_age, observed=young)
        ps.CormackJollySeber("adults", phi_a, p_a, observed=adults)

        # A mother keeps her class for life, and it is summed out.
        mother, year = pd.factorize(broods["mother"])[0], pairs.index.get_indexer(broods["year"])
        brood = pm.Normal.dist(rho[year], pm.Uniform("brood_sd", 0.001, 5))
        each = pm.logp(brood, broods[["fledglings"]].to_numpy(float))
        by_class = pt.zeros((mother.max() + 1, 2))[mother].inc(each)
        low, high = pt.log(1 - g) + by_class[:, 0], pt.log(g) + by_class[:, 1]
        pm.Potential("mothers", pt.logaddexp(low, high))
    return model


if __name__ == "__main__":
    main("hoopoe", build, lambda idata: ps.plots.ltre(ps.ltre(idata)))
