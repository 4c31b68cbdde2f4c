"""Fit one of the little owl models of Finke et al. (2019).

--data names a folder with owl_years.csv and the four owl_marray_*.csv files; without it, the data
are simulated.
"""

import argparse
from pathlib import Path

import arviz as az
import pymc as pm

import pymc_popssm as ps


def read(folder):
    groups = [f"{sex}_{age}" for sex in ("female", "male") for age in ("juvenile", "adult")]
    marrays = {g: ps.read_marray(Path(folder) / f"owl_marray_{g}.csv") for g in groups}
    return ps.read_table(Path(folder) / "owl_years.csv"), marrays


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", metavar="FOLDER")
    parser.add_argument("--draws", type=int, default=1000, help="for each chain")
    for rate in ("recapture", "productivity"):
        parser.add_argument(f"--{rate}", choices=["constant", "year"], default="constant")
    for effect, default in (("trend", True), ("sex", True), ("voles", False)):
        parser.add_argument(f"--{effect}", action=argparse.BooleanOptionalAction, default=default)
    options = vars(parser.parse_args())
    folder, draws = options.pop("data"), options.pop("draws")

    data = read(folder) if folder else ps.models.simulate_little_owl(random_seed=1)[:2]
    with ps.models.little_owl(*data, **options):
        idata = pm.sample(draws, tune=min(draws, 1000), random_seed=1)
    summary = az.summary(idata, var_names="~owls_", filter_vars="like", round_to=3)
    print(summary[["mean", "sd", "ess_bulk", "r_hat"]].to_string())


if __name__ == "__main__":
    main()
