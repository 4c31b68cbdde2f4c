"""Fit simulated Chinook salmon (Newman et al. 2009, web appendix A) with 10 and 30 years of
data."""

import argparse

import numpy as np
import pandas as pd
import pymc as pm

import pymc_popssm as ps

PARAMETERS = ["alpha", "beta", "phi3", "phi4"]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sampler", choices=["default", "tailored", "liu_west"], default="default")
    parser.add_argument("--years", type=int, nargs="+", default=[10, 30])
    parser.add_argument("--draws", type=int, default=1000, help="for each chain")
    arguments = parser.parse_args()

    *data, truth = ps.models.simulate_chinook_salmon(max(arguments.years), random_seed=1)
    for n_years in arguments.years:
        with ps.models.chinook_salmon(*(part[:n_years] for part in data)) as model:
            if arguments.sampler == "liu_west":
                idata = ps.sample_liu_west(draws=arguments.draws, random_seed=1)
            else:
                step = (
                    ps.models.chinook_salmon_steps(model)
                    if arguments.sampler == "tailored"
                    else None
                )
                idata = pm.sample(
                    arguments.draws, tune=min(arguments.draws, 1000), step=step, random_seed=1
                )
        draws = pd.DataFrame({name: idata.posterior[name].values.ravel() for name in PARAMETERS})
        true = pd.Series({name: float(truth[name]) for name in PARAMETERS})
        error = 100 * np.sqrt(((draws - true) ** 2).mean()) / true
        print(f"{n_years} years; alpha and beta have correlation {draws.corr().iloc[0, 1]:.3f}")
        print(pd.DataFrame({"truth": true, "mean": draws.mean(), "relative error, %": error}))


if __name__ == "__main__":
    main()
