"""North Sea cod: a state-space catch-at-age model (Nielsen and Berg 2014) with 636 states and 34
parameters, by Laplace's method."""

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt

import pymc_popssm as ps
from benchmarks.case import folder_with
from benchmarks.likelihood import measure  # noqa: F401

YEARS, FOLDER = np.arange(1963, 2016), folder_with("cod_catch.csv")
DATA = {
    name: pd.read_csv(FOLDER / f"cod_{name}.csv", index_col=0).reindex(YEARS).to_numpy()
    for name in ("catch", "q1", "q3", "m")
}
#: The years whose catches were misreported, each by its own factor.
SCALED = 1.0 * np.equal.outer(YEARS, np.arange(1993, 2006))


def build():
    older, ages = np.minimum(np.arange(6), 1), np.arange(6)
    with pm.Model(coords={"year": YEARS, "age": ages + 1}) as model:
        sd_f, sd_n = pm.HalfNormal("sd_f", 0.5, shape=2), pm.HalfNormal("sd_n", shape=2)
        sd, rho = pm.HalfNormal("sd", shape=7), pm.Uniform("rho")
        log_q, log_scale = pm.Normal("log_q", -4, shape=9), pm.Flat("log_scale", shape=13)
        root = sd_f[older, None] * pt.linalg.cholesky(rho ** abs(ages - ages[:, None]))

        def transition(n, m):
            alive = n["log_n"] - pt.exp(n["log_f"]) - m
            plus = pt.logaddexp(alive[4], alive[5])[None]
            return {
                "log_n": pm.Normal.dist(pt.join(0, n["log_n"][:1], alive[:4], plus), sd_n[older]),
                "log_f": n["log_f"] + root @ pm.Normal.dist(shape=6),
            }

        def catch(n, m, scale):
            z = pt.exp(n["log_f"]) + m
            caught = n["log_n"] + n["log_f"] + pt.log(-pt.expm1(-z) / z)
            return pm.LogNormal.dist(caught - scale, sd[np.minimum(ages, 2)])

        def index(log_q, n_ages, season, first_sd):
            def survey(n, m):
                alive = n["log_n"] - season * (pt.exp(n["log_f"]) + m)
                return pm.LogNormal.dist(log_q + alive[:n_ages], sd[first_sd + older[:n_ages]])

            return survey

        first, m = {"log_n": pm.Normal.dist(10, 3), "log_f": pm.Normal.dist(-1, 1.5)}, DATA["m"]
        cod = ps.Population("cod", first, transition, inputs={"m": m[:-1]}, time="year", dims="age")
        cod.observe("catch", catch, DATA["catch"], inputs={"m": m, "scale": SCALED @ log_scale})
        cod.observe("q1", index(log_q[:5], 5, 0.125, 3), DATA["q1"], inputs={"m": m})
        cod.observe("q3", index(log_q[5:], 4, 0.625, 5), DATA["q3"], inputs={"m": m})
    return model


def tmb():
    start = {"log_sd_f": np.log([0.5, 0.5]), "log_sd_n": np.zeros(2), "log_sd": np.zeros(7)}
    start |= {"logit_rho": 0, "log_q": np.full(9, -4), "log_scale": np.zeros(13)}
    start |= {"u_n": np.full((len(YEARS), 6), 10), "u_f": np.full((len(YEARS), 6), -1)}
    data = {"caught": DATA["catch"], "q1": DATA["q1"], "q3": DATA["q3"], "m": DATA["m"]}
    return data | {"scaled": SCALED}, start
