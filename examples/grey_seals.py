"""Fit the grey seal metapopulation model to simulated or real pup estimates.

Prints a summary of the parameters, and saves grey_seals.png and grey_seals.nc.
"""

import argparse
import math
from pathlib import Path

import arviz as az
import matplotlib.pyplot as plt
import pandas as pd
import pymc as pm
from matplotlib.ticker import MaxNLocator

import pymc_popssm as ps

PARAMETERS = ["alpha", "phi_ad", "phi_j", "gamma_dd", "gamma_dist", "beta", "psi"]
FIRST_PUPS = {"North Sea": 1300, "Inner Hebrides": 1300, "Outer Hebrides": 7600, "Orkney": 4700}


def plot_pups(pups, posterior):
    low, median, high = posterior["seals_pups"].quantile([0.025, 0.5, 0.975], ("chain", "draw"))
    n_columns = math.ceil(math.sqrt(pups.shape[1]))
    n_rows = math.ceil(pups.shape[1] / n_columns)
    figure = plt.figure(figsize=(4.5 * n_columns, 3 * n_rows), layout="constrained")
    for i, region in enumerate(pups):
        ax, years = figure.add_subplot(n_rows, n_columns, i + 1), median["year"]
        ax.fill_between(years, low[:, i], high[:, i], alpha=0.3, linewidth=0, label="95% band")
        ax.plot(years, median[:, i], label="Posterior median")
        ax.plot(pups.index, pups[region], "o", color="black", markersize=3.5, label="Survey")
        ax.set(title=str(region).replace("_", " ").title(), xlabel="Year", ylabel="Pups born")
        ax.xaxis.set_major_locator(MaxNLocator(6, integer=True))
    figure.axes[0].legend(frameon=False)
    return figure


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--pups", metavar="FILE", help="CSV of years by regions")
    parser.add_argument("--until", metavar="YEAR", type=int, help="the last year to fit")
    parser.add_argument("--output", metavar="FOLDER", type=Path, default=Path())
    parser.add_argument("--draws", type=int, default=1000, help="for each of four chains")
    arguments = parser.parse_args()

    try:
        if arguments.pups is None:
            pups, _ = ps.models.simulate_grey_seal(pd.Series(FIRST_PUPS), random_seed=1)
        else:
            pups = ps.read_table(arguments.pups)
        pups = pups.loc[: arguments.until]
        if len(pups) < 2:
            raise ValueError("two or more years are needed; check the file and --until")
        model = ps.models.grey_seal(pups)
        arguments.output.mkdir(parents=True, exist_ok=True)
    except (OSError, ValueError) as error:
        parser.error(f"{arguments.pups or 'simulated data'}: {error}")

    idata = pm.sample(arguments.draws, tune=500, chains=4, random_seed=1, model=model)
    idata.to_netcdf(str(arguments.output / "grey_seals.nc"))
    summary = az.summary(idata, var_names=PARAMETERS, round_to=8)
    print(summary[["mean", "sd", "ess_bulk", "r_hat"]].to_string(float_format="{:.4g}".format))
    plot_pups(pups, idata.posterior).savefig(arguments.output / "grey_seals.png", dpi=150)
    print(f"Saved grey_seals.png and grey_seals.nc in {arguments.output.resolve()}")


if __name__ == "__main__":
    main()
