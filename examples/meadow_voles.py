"""The open-population model of Barker and Schofield (2007), and two hierarchical extensions.

By default the data are the paper's table of meadow voles. --histories names a file of your own.
"""

import argparse

import arviz as az
import numpy as np
import pymc as pm
import pytensor.tensor as pt

import pymc_popssm as ps


def correlated(data, k):
    """Survival and the per-capita birth rate share the good and the bad months."""
    with pm.Model() as model:
        mean, sd = pm.Normal("mean", [1, -1], 1.5), pm.HalfNormal("sd", 0.7, shape=2)
        correlation, z = pm.Uniform("correlation", -1, 1), pm.Normal("z", shape=(2, k - 1))
        survival = pm.math.invlogit(mean[0] + sd[0] * z[0])
        mixed = correlation * z[0] + pt.sqrt(1 - correlation**2) * z[1]
        birth_rate = pt.exp(mean[1] + sd[1] * mixed)
        sizes = pt.cumprod(pt.concatenate([[1.0], survival + birth_rate]))
        entrants = pt.concatenate([[1.0], birth_rate * sizes[:-1]])
        capture = pm.Beta("capture", 1, 1)
        ps.JollySeber("study", survival, capture, entrants / entrants.sum(), observed=data)
    return model, ["mean", "sd", "correlation"]


def density_dependent(data, k):
    """Survival depends on the number of animals present, which is itself unknown."""
    typical = data[["unmarked", "marked"]].sum(axis=1).mean()
    with pm.Model() as model:
        intercept, slope = pm.Normal("intercept", 1, 1.5), pm.Normal("slope", 0, 2)
        ps.CompleteJollySeber(
            "study",
            lambda abundance: pm.math.invlogit(
                intercept + slope * pt.log((abundance + 1) / typical)
            ),
            pm.Beta("capture", 1, 1),
            pm.Dirichlet("entry", np.ones(k)),
            observed=data,
        )
    return model, ["intercept", "slope"]


def main():
    cases = {
        "marginal": lambda data, k: (ps.models.jolly_seber(data), ["survival"]),
        "gibbs": lambda data, k: (ps.models.jolly_seber(data, complete_data=True), ["survival"]),
        "correlated": correlated,
        "density": density_dependent,
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--histories", metavar="FILE")
    parser.add_argument("--groups", type=int, help="in a MARK file; they are pooled")
    parser.add_argument("--models", nargs="+", choices=cases, default=list(cases))
    parser.add_argument("--draws", type=int, default=1000, help="for each chain")
    arguments = parser.parse_args()

    data = ps.models.meadow_voles()
    if arguments.histories:
        data = ps.read_capture_histories(
            arguments.histories, arguments.groups
        ).jolly_seber_statistics()
    print(ps.jolly_seber_mle(data).query("identifiable").round(3))
    for name in arguments.models:
        model, parameters = cases[name](data, len(data))
        with model:
            step = ps.JollySeberGibbs(updates_per_draw=5) if name in ("gibbs", "density") else None
            idata = pm.sample(
                arguments.draws, tune=min(arguments.draws, 1000), step=step, random_seed=1
            )
            posterior = ps.jolly_seber_posterior(idata, random_seed=1)
        print(name, az.summary(idata, parameters, round_to=3)[["mean", "sd", "r_hat"]], sep="\n")
        abundance = posterior["abundance"].where(posterior["abundance_identifiable"])
        print("Abundance, where identifiable:", abundance.mean(["chain", "draw"]).values.round(1))


if __name__ == "__main__":
    main()
