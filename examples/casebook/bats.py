"""A colony of greater horseshoe bats (Schaub and Kéry 2022, chapter 13), whose births are known.

In models 2 to 4, females of two years may breed too. The book prints no estimates.
"""

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
from presentation import main

import pymc_popssm as ps

EARLY_BREEDING = {
    2: lambda: 0.99,
    3: lambda: pm.Uniform("rho_early"),
    4: lambda: pm.Beta("rho_early", 3.87, 5.80),
}
SHOWN = ["s_mean", "q_mean", "rho_mean", "rho_sd", "count_sd"]


def build(folder, variant=1):
    years = ps.read_table(folder / "horseshoe_bat" / "years.csv")
    marks = pd.read_csv(folder / "horseshoe_bat" / "marray.csv")
    k, born, logit = len(years) - 1, years["newborn"].to_numpy(), pm.math.logit
    classes = {"sex": ["female", "male"], "age_class": [1, 2, 3]}
    with pm.Model(coords={"year": years.index} | classes) as model:
        # Survival, whose six year effects are correlated; presence at the colony; and breeding.
        root = pm.LKJCholeskyCov("root", n=6, eta=1, sd_dist=pm.Uniform.dist(0.001, 10, shape=6))[0]
        s = pm.MvNormal("logit_s", logit(pm.Uniform("s_mean", shape=6)), chol=root, shape=(k, 6))
        s, dims = pt.sigmoid(s).reshape((k, 2, 3)), tuple(classes)
        q_mean, q_sd = pm.Uniform("q_mean", dims=dims), pm.Uniform("q_sd", 0, 5, dims=dims)
        q = pt.sigmoid(pm.Normal("logit_q", logit(q_mean), q_sd, dims=("year", *dims)))
        rho_mean, rho_sd = pm.Uniform("rho_mean"), pm.Uniform("rho_sd", 0, 10)
        rho = pt.sigmoid(pm.Normal("logit_rho", logit(rho_mean), rho_sd, dims="year"))
        share, count_sd = pm.Beta("share", 289, 293), pm.Uniform("count_sd", 0.5, 20)
        rho_early = EARLY_BREEDING[variant]() if variant > 1 else None

        def transition(n, s, born):
            young = pt.stack([females := pm.Binomial.dist(born, share), born - females])
            before = pt.stack([young, n["n"][:, 0], n["n"][:, 1] + n["n"][:, 2]], axis=1)
            return {"n": pm.Binomial.dist(before, s)}

        def births(n, rho):
            late = pm.Binomial.dist(n["n"][0, 2], rho)
            return late if variant == 1 else late + pm.Binomial.dist(n["n"][0, 1], rho_early)

        first = {"n": pm.DiscreteUniform.dist(1, np.array([[50, 50, 100]] * 2))}
        rates = {"s": s, "born": born[:-1]}
        colony = ps.Population(
            "bats", first, transition, inputs=rates, time="year", dims={"n": dims}
        )
        colony.observe("born", births, born, inputs={"rho": rho})
        colony.observe(
            "exits",
            lambda n, q: pm.Normal.dist((q * n["n"]).sum(), count_sd),
            years["exit_count"],
            inputs={"q": q},
        )
        pm.Deterministic("present", (q * colony["n"]).sum(axis=(1, 2)), dims="year")

        effort = years["recapture"].to_numpy()[1:, None, None]
        caught = q[1:] * (effort == "full") + pm.Uniform("partial", dims=dims) * (
            effort == "partial"
        )
        columns = marks["release_year"], marks["next_year"], marks["bats"]
        tables = ps.tabulate_marray(
            *columns, years=years.index, by=marks[list(dims)], labels=classes
        )
        for age in range(3):
            by_age = [ps.by_age([v[:, :, a].T for a in range(age, 3)], k) for v in (s, caught)]
            ps.CormackJollySeber(f"released_{age + 1}", *by_age, observed=tables[:, age])
    return model


def plot(idata):
    return ps.plots.trajectory(idata, "present", observed="exits")


if __name__ == "__main__":
    main("bats", build, plot, shown=SHOWN, variant=[1, 2, 3, 4])
