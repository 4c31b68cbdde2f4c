"""Yukon Chinook, in thousands: a run reconstruction with Ricker recruitment, after Fleischman et
al. (2013). A brood enters the model in the year that its four-year-olds return."""

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
from command import main

import pymc_popssm as ps


def build(folder):
    table = pd.read_csv(folder / "yukon_chinook.csv", index_col=0)
    years, aged = table.index, table.filter(like="age").to_numpy()
    with pm.Model(coords={"year": years, "interval": years[:-1], "age": [4, 5, 6, 7]}) as model:
        log_alpha, beta = pm.HalfNormal("log_alpha", 3), pm.HalfNormal("beta", 0.1)
        phi, sigma = pm.Uniform("phi", -1, 1), pm.HalfNormal("sigma", 2)
        # These describe the first seven broods, whose parents came before the data.
        log_r0, sigma0 = pm.Normal("log_r0", 5, 2), pm.InverseGamma("sigma0", 2, 1)
        maturity = pm.Dirichlet("maturity", np.ones(4), dims="age")
        by_age = maturity / pm.Uniform("d_scale") ** 2
        u = pm.Beta("u", 1, 1, dims="year")  # the harvest rate

        def initial(u):
            sizes = pm.LogNormal.dist(log_r0, sigma0, shape=(4, 1))
            broods = sizes * pm.Dirichlet.dist(by_age, shape=(4, 4))
            run, resid = pt.diagonal(broods[::-1]), pm.Normal.dist(0, sigma / pt.sqrt(1 - phi**2))
            spawners = pt.stack([0, 0, 0, (1 - u) * run.sum()])
            return {"brood": broods[1:], "run": run, "spawners": spawners, "resid": resid}

        def transition(n, u):
            parents = n["spawners", -3]
            is_known = parents > 0
            ricker = pt.log(pt.switch(is_known, parents, 1)) + log_alpha - beta * parents
            mean = pt.switch(is_known, ricker + phi * n["resid"], log_r0)
            log_size = pm.Normal.dist(mean, pt.switch(is_known, sigma, sigma0))
            brood = pt.exp(log_size) * pm.Dirichlet.dist(by_age)
            run = pt.stack([brood[0], n["brood"][1], n["brood", -1][2], n["brood", -2][3]])
            resid = pt.switch(is_known, log_size - ricker, n["resid"])
            return {"brood": brood, "run": run, "spawners": (1 - u) * run.sum(), "resid": resid}

        lags, dims = {"brood": 3, "spawners": 4}, {"brood": "age", "run": "age"}
        by = {"time": "year", "interval": "interval", "dims": dims}
        fish = ps.Population("fish", initial, transition, inputs={"u": u}, lags=lags, **by)

        def escapement(n):
            return pm.LogNormal.dist(pt.log(n["spawners"]), 0.15)

        def harvest(n, u):
            return pm.LogNormal.dist(pt.log(u * n["run"].sum()), 0.1)

        def ages(n, size):
            return pm.Multinomial.dist(size, n["run"] / n["run"].sum())

        fish.observe("escapement", escapement, table["escapement"] / 1000)
        fish.observe("harvest", harvest, table["harvest"] / 1000, inputs={"u": u})
        fish.observe("ages", ages, aged, inputs={"size": aged.sum(axis=1)})
        pm.Deterministic("s_msy", log_alpha * (0.5 - 0.07 * log_alpha) / beta)  # Hilborn (1985)
    return model


if __name__ == "__main__":
    shown = ["log_alpha", "beta", "phi", "sigma", "maturity", "s_msy"]
    main("salmon", build, shown, "fish_spawners", "escapement")
