"""Worst-parameter bulk ESS per CPU second on the grey seals, against JAGS in the same run.

JAGS is started from our posterior, which spares it any burn-in and can only flatter it.
"""

from collections import defaultdict
from pathlib import Path

import numpy as np
from common import (
    SEAL_PARAMETERS,
    SEEDS,
    fit_rate,
    load_pups,
    report,
    run_jags_for,
    seal_arguments,
    worst_mixing,
)

import pymc_popssm as ps
from pymc_popssm.models._grey_seal import _BETA_SCALES, _DISTANCES


def jags_start(model, draw):
    """A posterior draw, in the JAGS model's variables."""
    dynamics = model["seals_path_counts"].owner.op.dynamics
    values = dynamics.unpack([draw["seals_path_counts"].values, draw["seals_path_reals"].values])
    first, later = defaultdict(list), defaultdict(list)
    for d, value in zip(dynamics.draws, values, strict=True):
        (first if d in dynamics.initial.draws else later)[d.family.__name__].append(
            (d.stage, value)
        )

    def by_year(values):  # the first year's row is not a draw
        return np.concatenate([np.full_like(values[:1], np.nan, dtype=float), values])

    survivors, moved = dict(later["Binomial"]), by_year(later["Multinomial"][0][1])
    moved[:, -1] = np.nan
    return {
        "first_pups": first["Normal"][0][1],
        "blur": [value for _, value in first["Uniform"]],
        "cohort": [value for _, value in first["Binomial"]],
        "barren": first["NegativeBinomial"][0][1],
        "young": by_year(np.stack([survivors[f"age{a}"] for a in range(1, 5)], axis=1)),
        "recruits": by_year(survivors["age5"]),
        "age5": moved,
        "adults": by_year(survivors["age6plus"]),
        "pups": by_year(survivors["pups"]),
    } | {name: draw[name].values for name in SEAL_PARAMETERS}


def main():
    parser = seal_arguments(__doc__)
    parser.add_argument("--jags-seconds", type=float, default=120)
    arguments = parser.parse_args()
    pups = load_pups(arguments)
    model = ps.models.grey_seal(pups)

    idata, first = fit_rate("first call, compiling", model, SEAL_PARAMETERS, 0)
    rates = [fit_rate("compiled", model, SEAL_PARAMETERS, seed)[1] for seed in SEEDS]
    fit_rate("compiled, 5,000 draws", model, SEAL_PARAMETERS, 6, draws=5000)

    posterior = idata.posterior
    draws = [{name: posterior[name][chain, -1] for name in posterior.data_vars} for chain in (0, 1)]
    data = {"y": pups.to_numpy(), "T": len(pups), "R": pups.shape[1]}
    data |= {"distance": _DISTANCES, "beta_scale": _BETA_SCALES}
    nodes, seconds = run_jags_for(
        arguments.jags_seconds,
        Path(__file__).with_name("grey_seals.bug"),
        data,
        [jags_start(model, draw) for draw in draws],
        SEAL_PARAMETERS,
    )
    ess, r_hat = worst_mixing(nodes.values())
    report("JAGS", ess, r_hat, seconds)
    print(f"Ratio to JAGS: {np.median(rates) * seconds / ess:,.0f} (median of the compiled runs)")
    print(f"Ratio to JAGS, first call: {first * seconds / ess:,.0f}")


if __name__ == "__main__":
    main()
