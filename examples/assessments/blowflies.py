"""Nicholson's blowflies, counted every second day: the delay model of Wood (2010)."""

import pandas as pd
import pymc as pm
import pytensor.tensor as pt
from command import main

import pymc_popssm as ps


def build(folder):
    counts = pd.read_csv(folder / "blowflies.csv", index_col=0)["y"]
    with pm.Model(coords={"day": counts.loc[14:].index}) as model:
        # Recruits and deaths for each adult in a day, and the number of parents that breeds most.
        P, delta = pm.LogNormal("P", 1, 1), pm.LogNormal("delta", -2, 1)
        N0 = pm.LogNormal("N0", 6.5, 1)
        sigma_p, sigma_d = pm.LogNormal("sigma_p"), pm.LogNormal("sigma_d")
        sigma_y = pm.LogNormal("sigma_y", -3, 1)

        def transition(n, dt):
            def noisy_time(sigma):  # its mean is dt, and its variance sigma^2 dt
                return dt * pm.Gamma.dist(dt / sigma**2, dt / sigma**2)

            parents = n["adult", -7]  # fourteen days before the step begins
            recruits = pm.Poisson.dist(P * parents * pt.exp(-parents / N0) * noisy_time(sigma_p))
            survivors = pm.Binomial.dist(n["adult"], pt.exp(-delta * noisy_time(sigma_d)))
            return {"adult": recruits + survivors}

        first = {"adult": counts.loc[:14]}  # days 0 to 14, taken as known
        flies = ps.Population("flies", first, transition, time="day", lags={"adult": 8})
        flies.observe(
            "count", lambda n: pm.NegativeBinomial.dist(n["adult"], sigma_y**-2), counts.loc[16:]
        )
    return model


if __name__ == "__main__":
    shown = ["P", "delta", "N0", "sigma_p", "sigma_d", "sigma_y"]
    main("blowflies", build, shown, "flies_adult", "count")
