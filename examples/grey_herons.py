"""Fit one of the grey heron models of Finke et al. (2019).

--data names a folder with heron_years.csv and heron_recoveries.csv; without it, the data are
simulated.
"""

import argparse
from pathlib import Path

import arviz as az
import pymc as pm

import pymc_popssm as ps


def read(folder):
    years = ps.read_table(Path(folder) / "heron_years.csv")
    return years, ps.read_marray(Path(folder) / "heron_recoveries.csv")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", metavar="FOLDER")
    parser.add_argument("--draws", type=int, default=1000, help="for each chain")
    parser.add_argument("--n-ages", type=int, choices=[2, 3, 4], default=4)
    kinds = ["constant", "frost", "density", "threshold", "regime"]
    parser.add_argument("--productivity", choices=kinds, default="constant")
    parser.add_argument("--n-levels", type=int, choices=[1, 2, 3, 4], default=2)
    options = vars(parser.parse_args())
    folder, draws = options.pop("data"), options.pop("draws")

    data = read(folder) if folder else ps.models.simulate_grey_heron(random_seed=1)[:2]
    with ps.models.grey_heron(*data, **options):
        idata = pm.sample(draws, tune=min(draws, 1000), random_seed=1)
    summary = az.summary(idata, var_names="~herons_", filter_vars="like", round_to=3)
    print(summary[["mean", "sd", "ess_bulk", "r_hat"]].to_string())


if __name__ == "__main__":
    main()
