"""Wolves and moose on Isle Royale, with a smooth trend in calving and gaps in the snow record.

The reference is what independent.py prints, with Monte Carlo errors under 0.04 sd. That program
takes the moose's yearly change to be normal, and 7 of its 3,000 draws diverged.
"""

import pandas as pd
import pymc as pm
import pytensor.tensor as pt

import pymc_popssm as ps
from benchmarks.case import folder_with

TABLE = pd.read_csv(folder_with("isle_royale.csv") / "isle_royale.csv", index_col="year")
REFERENCE = {
    "calving": (-1.798, 0.224),
    "snow_effect": (0.01409, 0.0536),
    "eta": (0.4979, 0.164),
    "ell": (0.2238, 0.083),
    "mean_hazard": (-3.505, 0.304),
    "sd_hazard": (1.34, 0.266),
    "attack": (0.1823, 0.0368),
    "power": (0.3249, 0.0498),
    "conversion": (0.6442, 0.119),
    "sd_wolf": (0.4051, 0.115),
    "wolf_survival": (0.5818, 0.0573),
    "sd_kill": (0.3423, 0.0375),
    "sd_calf": (0.3779, 0.0432),
}
#: The months of a year in which wolves kill at the measured rate.
MONTHS = 7


def log_calves_per_adult(starts):
    """The rate of each interval, and the next winter's share of calves as a measure of it."""
    scores = (TABLE["snow"] - TABLE["snow"].mean()) / TABLE["snow"].std()
    snow = pm.Normal("snow", observed=scores.loc[starts].to_numpy(), dims="interval")
    eta, ell = pm.HalfNormal("eta", 0.5), pm.LogNormal("ell", -1, 0.5)
    process = pm.gp.HSGP(m=[15], L=[2.0], cov_func=eta**2 * pm.gp.cov.Matern52(1, ell))
    log_rate = process.prior("trend", (starts[:, None] - 1988) / 30, dims="interval")
    log_rate += pm.Normal("calving", -1.7, 0.5) + pm.Normal("snow_effect", 0, 0.3) * snow

    percent = TABLE["calf_percent"].loc[starts + 1].reset_index(drop=True).dropna()
    odds, sd_calf = (percent / (100 - percent)).to_numpy(), pm.HalfNormal("sd_calf", 0.5)
    pm.LogNormal("calf_ratio", log_rate[percent.index.to_numpy()], sd_calf, observed=odds)
    return log_rate


def build():
    starts = TABLE.index.to_numpy()[:-1]
    with pm.Model(coords={"year": TABLE.index, "interval": starts}) as model:
        mean_hazard, sd_hazard = pm.Normal("mean_hazard", -2.3, 0.5), pm.HalfNormal("sd_hazard")
        sd_wolf, sd_kill = pm.HalfNormal("sd_wolf", 0.5), pm.HalfNormal("sd_kill", 0.5)
        attack, conversion = pm.LogNormal("attack", -1.5), pm.LogNormal("conversion", -1)
        power = pm.Beta("power", 2, 2)
        wolf_survival = pm.Beta("wolf_survival", 15, 5)
        yearly = {
            "calves": pt.exp(log_calves_per_adult(starts)),
            "other_deaths": pt.exp(
                pm.Normal("log_hazard", mean_hazard, sd_hazard, dims="interval")
            ),
            "luck": pt.exp(pm.Normal("wolf_noise", 0, sd_wolf, dims="interval")),
        }

        def kill_rate(n):
            moose_per_wolf = (n["moose"] + 1) / (n["wolves"] + 1)
            return attack * moose_per_wolf**power

        def transition(n, calves, other_deaths, luck):
            moose, wolves = n["moose"], n["wolves"]
            monthly_kills = kill_rate(n) * wolves
            survival = pt.exp(-other_deaths - MONTHS * monthly_kills / (moose + 1))
            recruits = pm.Poisson.dist(conversion * luck * monthly_kills)
            return {
                "moose": pm.Binomial.dist(moose, survival) + pm.Poisson.dist(calves * moose),
                "wolves": pm.Binomial.dist(wolves, wolf_survival) + recruits,
            }

        ranges = {"moose": (300, 900), "wolves": (10, 35)}
        first = {species: pm.DiscreteUniform.dist(*ends) for species, ends in ranges.items()}
        isle = ps.Population(
            "isle", first, transition, inputs=yearly, time="year", interval="interval"
        )
        isle.observe("wolf_count", lambda n: n["wolves"], TABLE["wolves"])
        isle.observe(
            "moose_count", lambda n: pm.LogNormal.dist(pt.log(n["moose"]), 0.12), TABLE["moose"]
        )
        isle.observe(
            "kill_rate",
            lambda n: pm.LogNormal.dist(pt.log(kill_rate(n)), sd_kill),
            TABLE["kill_rate"],
        )
    return model
