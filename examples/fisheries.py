"""Stock assessments from catches and an index of abundance.

--data names a folder with albacore.csv and yellowfin.csv, whose columns start with catch and cpue.
Without it, the data are simulated.
"""

import argparse
import functools
from pathlib import Path

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm

import pymc_popssm as ps

# Illustrative values for a fast-growing, short-lived tuna; they are not estimates.
YELLOWFIN = {"mortality": 0.8, "rho": 0.7, "weight_ratio": 0.3}


def series(table):
    return [table.filter(regex=f"(?i)^{name}").iloc[:, 0] for name in ("catch", "cpue")]


def albacore(table):
    """The Schaefer model with the priors of Meyer and Millar (1999), untruncated."""
    priors = {
        "K": pm.LogNormal.dist(5.042905, tau=3.7603664),
        "r": pm.LogNormal.dist(-1.38, tau=3.845),
        "log_q": pm.Uniform.dist(-10, 3),
        "process_variance": pm.InverseGamma.dist(3.785518, 0.010223),
        "index_variance": pm.InverseGamma.dist(1.708603, 0.008613854),
    }
    return ps.models.schaefer(*series(table), priors=priors)


def simulated():
    catch = pd.Series(np.interp(range(25), [0, 12, 24], [12, 30, 16]), range(1967, 1992))
    truth = {"K": 280, "r": 0.3, "log_q": -1.4}
    index, _ = ps.models.simulate_fishery(ps.models.schaefer, catch, truth, random_seed=1)
    return pd.DataFrame({"catch": catch, "cpue": index})


def main():
    deriso_schnute = functools.partial(ps.models.deriso_schnute, **YELLOWFIN)
    cases = {
        "schaefer": ("albacore", albacore),
        "ricker": ("yellowfin", lambda table: ps.models.ricker(*series(table))),
        "deriso_schnute": ("yellowfin", lambda table: deriso_schnute(*series(table))),
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", metavar="FOLDER", type=Path)
    parser.add_argument("--models", nargs="+", choices=cases, default=list(cases))
    parser.add_argument("--draws", type=int, default=1000, help="for each chain")
    arguments = parser.parse_args()
    for name in arguments.models:
        stock, build = cases[name]
        table = ps.read_table(arguments.data / f"{stock}.csv") if arguments.data else simulated()
        with build(table):
            tune = min(arguments.draws, 1000)
            idata = pm.sample(arguments.draws, tune=tune, random_seed=1)
        print(f"{name}, {stock if arguments.data else 'simulated'}")
        print(az.summary(idata, ["K", "q", "msy"], round_to=6)[["mean", "sd", "ess_bulk", "r_hat"]])
        depletion = idata.posterior["stock_depletion"][..., -1].quantile([0.05, 0.5, 0.95])
        print("Last biomass as a share of K (5%, 50%, 95%):", depletion.values.round(2))


if __name__ == "__main__":
    main()
