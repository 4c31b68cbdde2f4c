"""North Sea cod: a state-space catch-at-age assessment, after Nielsen and Berg (2014)."""

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
from command import main

import pymc_popssm as ps


def build(folder):
    def read(name):
        return pd.read_csv(folder / f"cod_{name}.csv", index_col=0).loc[:2015]

    M, ages = read("m"), np.arange(1, 7)
    years, doubted = M.index, np.arange(1993, 2006)  # the years whose catches may be misreported
    coords = {"year": years, "interval": years[:-1], "doubted": doubted, "age": ages}
    with pm.Model(coords=coords | {"q1_age": ages[:5], "q3_age": ages[:4]}) as model:
        # The first of each pair of sds is for age 1, and the second for all older fish.
        sd_f, sd_n = pm.HalfNormal("sd_f", 0.5, shape=2), pm.HalfNormal("sd_n", 1, shape=2)
        sd_obs, rho = pm.HalfNormal("sd_obs", 1, shape=7), pm.Uniform("rho")
        log_q = pm.Normal("log_q", -4, 3, shape=9)
        log_scale = pm.Normal("log_scale", dims="doubted")
        group = np.minimum(ages - 1, 1)
        covariance = pt.outer(sd_f[group], sd_f[group]) * rho ** abs(ages[:, None] - ages)

        def transition(n, M):
            survivors = n["log_n"] - pt.exp(n["log_f"]) - M
            oldest = pt.logaddexp(survivors[4:5], survivors[5:])
            aged = pt.concatenate([n["log_n"][:1], survivors[:4], oldest])
            log_f = pm.MvNormal.dist(n["log_f"], covariance)
            return {"log_n": pm.Normal.dist(aged, sd_n[group]), "log_f": log_f}

        first = {"log_n": pm.Normal.dist(10, 3), "log_f": pm.Normal.dist(-1, 1.5)}
        by = {"time": "year", "interval": "interval", "dims": "age"}
        cod = ps.Population("cod", first, transition, inputs={"M": M.iloc[:-1]}, **by)

        def catch(n, M, scale):  # by Baranov's equation
            Z = pt.exp(n["log_f"]) + M
            log_catch = n["log_n"] + n["log_f"] + pt.log(-pt.expm1(-Z) / Z)
            return pm.LogNormal.dist(log_catch - scale, sd_obs[np.minimum(ages - 1, 2)])

        def survey(name, timing, log_q, sd, n_ages):
            def index(n, M):
                alive = n["log_n"] - timing * (pt.exp(n["log_f"]) + M)
                return pm.LogNormal.dist(log_q + alive[:n_ages], sd[group[:n_ages]])

            cod.observe(name, index, read(name), inputs={"M": M.to_numpy()}, dims=f"{name}_age")

        scale = (years.to_numpy()[:, None] == doubted) @ log_scale
        cod.observe("catch", catch, read("catch"), inputs={"M": M, "scale": scale})
        survey("q1", 0.125, log_q[:5], sd_obs[3:5], 5)
        survey("q3", 0.625, log_q[5:], sd_obs[5:], 4)
        mature = (read("maturity") * read("stock_weight")).to_numpy()
        pm.Deterministic("ssb", (pt.exp(cod["log_n"]) * mature).sum(axis=1), dims="year")
        pm.Deterministic("f_bar", pt.exp(cod["log_f"][:, 1:4]).mean(axis=1), dims="year")
    return model


if __name__ == "__main__":
    main("cod", build, ["sd_f", "sd_n", "sd_obs", "rho", "log_q"], "ssb")
