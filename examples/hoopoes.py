"""An integrated population model of hoopoes with year effects (Schaub and Kéry 2022, section 9.2).

It is written as a user would write it. --data names a folder with hoopoe_years.csv,
hoopoe_marray_juvenile.csv and hoopoe_marray_adult.csv; without it, the data are simulated.
"""

import argparse
from pathlib import Path

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm

import pymc_popssm as ps

PARAMETERS = ["phi_j", "phi_a", "omega", "f1", "f2", "p", "p_j", "sigma"]


def hoopoe_model(years, juveniles, adults):
    n_intervals = len(years) - 1
    with pm.Model(coords={"year": years.index, "interval": years.index[:-1]}) as model:

        def by_year(name, upper, link, inverse, dims):
            """A rate with a uniform central value, and normal year effects on the link scale."""
            centre, sd = pm.Uniform(name, 0, upper), pm.Uniform(f"{name}_sd", 0, 3)
            return inverse(link(centre) + sd * pm.Normal(f"{name}_effect", dims=dims))

        logit, log = (pm.math.logit, pm.math.invlogit), (pm.math.log, pm.math.exp)
        phi_j, phi_a = (by_year(name, 1, *logit, "interval") for name in ("phi_j", "phi_a"))
        omega = by_year("omega", 3, *log, "interval")
        f1, f2 = (by_year(name, 10, *log, "year") for name in ("f1", "f2"))
        p, p_j, sigma = pm.Uniform("p"), pm.Uniform("p_j"), pm.Uniform("sigma", 0.4, 20)

        def transition(n, phi_j, phi_a, omega, f1, f2):
            fledged = f1 * (n["recruits"] + n["immigrants"]) + f2 * n["survivors"]
            return {
                "recruits": pm.Poisson.dist(phi_j * fledged / 2),
                "survivors": pm.Binomial.dist(sum(n.values()), phi_a),
                "immigrants": pm.Poisson.dist(omega * sum(n.values())),
            }

        hoopoes = ps.Population(
            "hoopoes",
            {s: pm.DiscreteUniform.dist(1, 50) for s in ("recruits", "survivors", "immigrants")},
            transition,
            inputs={"phi_j": phi_j, "phi_a": phi_a, "omega": omega, "f1": f1[:-1], "f2": f2[:-1]},
            time="year",
            interval="interval",
        )
        hoopoes.observe("count", lambda n: pm.Normal.dist(sum(n.values()), sigma), years["count"])
        for parents, f in (("first_year", f1), ("older", f2)):
            broods, fledglings = years[f"broods_{parents}"], years[f"fledglings_{parents}"]
            pm.Poisson(
                f"fledglings_{parents}", f * broods.to_numpy(), observed=fledglings, dims="year"
            )
        survival = ps.by_age([phi_j, phi_a], n_intervals)
        recapture = ps.by_age([p_j, p], n_intervals)
        ps.CormackJollySeber("juveniles", survival, recapture, observed=juveniles)
        ps.CormackJollySeber("adults", phi_a, p, observed=adults)
    return model


def read(folder):
    ages = ["juvenile", "adult"]
    marrays = [ps.read_marray(Path(folder) / f"hoopoe_marray_{age}.csv") for age in ages]
    return ps.read_table(Path(folder) / "hoopoe_years.csv"), *marrays


def simulate():
    """Draw the data from the model itself, with its parameters fixed."""
    columns = [
        f"{what}_{who}" for what in ("broods", "fledglings") for who in ("first_year", "older")
    ]
    years = pd.DataFrame(35, range(2002, 2018), ["count", *columns])
    ringed = np.column_stack([np.zeros((15, 15)), np.full(15, 150)])
    truth = dict(zip(PARAMETERS, [0.12, 0.36, 0.3, 5.5, 6.0, 0.8, 0.6, 4.0], strict=True))
    model = pm.do(
        hoopoe_model(years, ringed, ringed), truth | {f"{n}_sd": 0.2 for n in PARAMETERS[:5]}
    )
    names = ["count", *columns[2:], "juveniles", "adults"]
    draws = dict(
        zip(
            names,
            pm.draw([model[n] for n in names], random_seed=1, mode="FAST_COMPILE"),
            strict=True,
        )
    )
    return (
        years.assign(**{name: draws[name] for name in names[:3]}),
        draws["juveniles"],
        draws["adults"],
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", metavar="FOLDER")
    parser.add_argument("--draws", type=int, default=1000, help="for each chain")
    arguments = parser.parse_args()
    with hoopoe_model(*(read(arguments.data) if arguments.data else simulate())):
        idata = pm.sample(arguments.draws, tune=min(arguments.draws, 1000), random_seed=1)
    print(az.summary(idata, var_names=PARAMETERS, round_to=3)[["mean", "sd", "ess_bulk", "r_hat"]])


if __name__ == "__main__":
    main()
