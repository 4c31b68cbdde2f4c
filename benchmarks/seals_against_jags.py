"""Worst-parameter bulk ESS per CPU second on the grey seals, against JAGS in the same run.

JAGS is started from our posterior, which spares it any burn-in and can only flatter it.
"""

from pathlib import Path

import numpy as np
import pymc as pm
from common import SEAL_PARAMETERS, clock, load_pups, run_jags_for, seal_arguments, worst_mixing

import pymc_popssm as ps
from pymc_popssm.models._grey_seal import _BETA_SCALES, _DISTANCES


def jags_start(draw, first):
    """A posterior draw in the JAGS model's variables, with first-year draws that lead to it."""
    stage = {name[6:]: draw[name].values.astype(float) for name in draw if name[:6] == "seals_"}
    pups, alpha, phi_ad = stage["pups"], float(draw["alpha"]), float(draw["phi_ad"])
    young = np.stack([stage[f"age{a}"] for a in range(1, 5)], axis=1)
    survival = 0.5 * float(draw["phi_j"]) / (1 + draw["beta"].values * pups[0])

    blurred = np.vstack([young[0], stage["age5"][0]])
    cohort = np.round(pups[0] * survival * phi_ad ** np.arange(5)[:, None])
    cohort = np.clip(cohort, np.ceil(blurred / 1.2999), np.floor(blurred / 0.7001))
    cohort = np.maximum.accumulate(cohort[::-1])[::-1]
    first_pups = np.clip(first, pups[0] / 1.2999, pups[0] / 0.7001)
    mothers = np.maximum(np.round(pups[0] / alpha), np.ceil(stage["age6plus"][0] / 1.2999))
    blur = np.vstack([pups[0] / first_pups, blurred / cohort, stage["age6plus"][0] / mothers])

    # Share each year's deaths at age four among the regions, so that the totals match age five.
    recruits = np.full_like(pups, np.nan)
    for t in range(1, len(pups)):
        before, total = young[t - 1, 3], stage["age5"][t].sum()
        recruits[t] = np.diff(np.round(np.cumsum([0, *before]) * total / before.sum()))
    start = {"young": young, "pups": pups, "adults": stage["age6plus"], "age5": stage["age5"]}
    for values in start.values():
        values[0] = np.nan
    start["age5"][:, -1] = np.nan
    start |= {"recruits": recruits, "cohort": cohort, "blur": blur, "first_pups": first_pups}
    start["barren"] = mothers - draw["seals_pups"].values[0]
    return start | {name: draw[name].values for name in SEAL_PARAMETERS}


def main():
    parser = seal_arguments(__doc__)
    parser.add_argument("--jags-seconds", type=float, default=120)
    arguments = parser.parse_args()
    pups = load_pups(arguments)
    model = ps.models.grey_seal(pups)

    def fit(label, seed, **options):
        with clock() as seconds:
            idata = pm.sample(
                model=model,
                random_seed=seed,
                progressbar=False,
                quiet=True,
                compute_convergence_checks=False,  # JAGS makes none
                **options,
            )
        ess, r_hat = worst_mixing(idata.posterior[name].values for name in SEAL_PARAMETERS)
        report(label, ess, r_hat, seconds[0])
        return idata, ess / seconds[0]

    def report(label, ess, r_hat, seconds):
        print(
            f"{label:28} {seconds:6.1f} s  ESS {ess:7.1f}  R-hat {r_hat:.3f}  {ess / seconds:.4g}/s"
        )

    idata, first = fit("first call, compiling", 0, chains=2)
    rates = [fit("compiled", seed, chains=2)[1] for seed in range(1, 6)]
    fit("compiled, 5,000 draws", 6, chains=2, draws=5000)

    posterior = idata.posterior
    draws = [{name: posterior[name][chain, -1] for name in posterior.data_vars} for chain in (0, 1)]
    data = {"y": pups.to_numpy(), "T": len(pups), "R": pups.shape[1]}
    data |= {"distance": _DISTANCES, "beta_scale": _BETA_SCALES}
    nodes, seconds = run_jags_for(
        arguments.jags_seconds,
        Path(__file__).with_name("grey_seals.bug"),
        data,
        [jags_start(draw, pups.iloc[0].to_numpy()) for draw in draws],
        SEAL_PARAMETERS,
    )
    ess, r_hat = worst_mixing(nodes.values())
    report("JAGS", ess, r_hat, seconds)
    print(f"Ratio to JAGS: {np.median(rates) * seconds / ess:,.0f} (median of the compiled runs)")
    print(f"Ratio to JAGS, first call: {first * seconds / ess:,.0f}")


if __name__ == "__main__":
    main()
