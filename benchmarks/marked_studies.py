"""Published models that have a likelihood and no population. Each takes the folder of tables."""

import argparse
from pathlib import Path

import numpy as np
import pandas as pd
import pymc as pm
from common import fit_rate, report, run_jags_for, worst_mixing

import pymc_popssm as ps


def geese(folder):
    """500 Canada geese at three wintering sites."""
    table = pd.read_csv(Path(folder, "canada_goose", "histories.csv"))
    with pm.Model() as model:
        survival, detection = pm.Uniform("survival", shape=3), pm.Uniform("detection", shape=3)
        moves = ps.state_transition(survival, pm.Dirichlet("movement", np.ones((3, 3))))
        ps.MultistateRecapture("geese", moves, detection, counts=table.pop("birds"), observed=table)
    return model


def woodpecker_years(folder):
    """Kéry and Royle (2021), section 2.3.1: an N-mixture with every site and year independent."""
    rows, sites = (
        pd.read_csv(Path(folder, "green_woodpecker", f"{n}.csv")) for n in ("counts", "sites")
    )
    sites = sites.set_index("site")
    rows["effort"] = rows["minutes"] / rows["site"].map(sites["route_km"])
    wide = rows.pivot(index=["site", "year"], columns="visit")
    own, year = (
        sites.loc[wide.index.get_level_values("site")],
        wide.index.get_level_values("year") - 2004,
    )
    height, forest = (own["elevation"] - 1190.5243) / 637.3462, (own["forest"] - 31.9363) / 27.7015
    day = ((wide["day"] - 143.3151) / 22.2693).fillna(0).to_numpy()
    effort = ((wide["effort"] - 47.2954) / 16.1444).fillna(0).to_numpy()
    with pm.Model() as model:
        a, b = pm.Normal("a", 0, 10, shape=3), pm.Normal("b", 0, 10, shape=5)
        mean = pm.math.exp(np.column_stack([height**0, height, height**2, forest, year - 6.5]) @ b)
        by_year = pm.math.logit(pm.Uniform("p0", shape=14))[year.to_numpy(), None]
        p = pm.math.invlogit(by_year + a[0] * day + a[1] * day**2 + a[2] * effort)
        ps.NMixture("count", pm.Poisson.dist(mean), p, observed=wide["count"])
    return model


def geese_against_jags(folder):
    """JAGS is given the states that were seen, which is its quickest form with latent states."""
    names = ["survival", "detection", "movement"]
    pm.sample(10, tune=10, model=geese(folder), quiet=True, compute_convergence_checks=False)
    runs = [fit_rate("plain pm.sample", geese(folder), names, seed, cores=1) for seed in range(5)]
    seen = runs[0][0].observed_data["geese"].values
    first = (seen > 0).argmax(axis=1)
    known = np.where(seen > 0, seen, np.nan)
    data = {"y": seen + 1, "z": known, "first": first + 1, "ones": np.ones(3)}
    data |= {"N": len(seen), "K": seen.shape[1]}
    start = {"z": np.where((seen == 0) & (np.arange(seen.shape[1]) > first[:, None]), 2, np.nan)}
    file = Path(__file__).with_name("geese.bug")
    nodes, seconds = run_jags_for(20, file, data, [start] * 2, names)
    ess, r_hat = worst_mixing(nodes.values())
    report("JAGS", ess, r_hat, seconds)
    print(f"Ratio to JAGS: {np.median([rate for _, rate in runs]) * seconds / ess:,.1f}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description="The geese's worst ESS per second, against JAGS.")
    parser.add_argument("--data", metavar="FOLDER", required=True)
    geese_against_jags(parser.parse_args().data)
