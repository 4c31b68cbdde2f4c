"""Worst bulk ESS per CPU second on owls (and with voles), herons and hoopoes, against JAGS.

JAGS starts from our posterior. Year effects are left out of the comparison on both sides, but
their standard deviations are in it.
"""

from pathlib import Path

import numpy as np
import pymc as pm
from common import fit_rate, report, run_jags_for, worst_mixing
from integrated import data_arguments, load, parameter_names


def standardised(n):
    return (np.arange(n) - (n - 1) / 2) / np.arange(n).std(ddof=1)


def owls(data, draw):
    years, marrays = data
    m = np.array([marray.to_numpy() for marray in marrays.values()])
    m, total = m.reshape(2, 2, *m.shape[1:]), draw["owls_juvenile"] + draw["owls_adult"]
    given = {"K": len(years) - 1, "year": standardised(len(years) - 1), "flat": np.ones(51)}
    given |= {"m": m, "released": m.sum(-1), "y": years["count"]}
    given |= {"nests": years["breeding_females"], "fledglings": years["fledglings"]}
    given["voles"] = years["voles_high"].iloc[:-1] * ("delta1" in draw)
    survivors = np.minimum(np.round(0.7 * draw["owls_adult"][1:]), total[:-1])
    start = {"first": [draw["owls_juvenile"][0] + 1, draw["owls_adult"][0] + 1]}
    start |= {"recruits": draw["owls_juvenile"][1:], "survivors": survivors}
    given |= {} if "delta1" in draw else {"delta1": 0}
    return "little_owls.bug", given, start | {"immigrants": draw["owls_adult"][1:] - survivors}


def herons(data, draw):
    years, m = data[0].iloc[1:], data[1]
    given = {"T": len(years), "K": len(m), "before": m.index[0] - years.index[0], "m": m}
    given |= {"released": m.sum(axis=1), "time": standardised(len(years) - 1), "y": years["count"]}
    given |= {"frost": years["frost_days_std"].iloc[:-1], "first_mean": [1000, 1000, 1000, 2000]}
    counts = np.column_stack([draw[f"herons_age{a}"] for a in range(1, 5)])
    return "grey_herons.bug", given, {"x": counts}


def hoopoes(data, draw):
    years, *marrays = data
    m = np.array(marrays)
    given = {"K": len(years) - 1, "flat": np.ones(50), "m": m, "released": m.sum(-1)}
    given |= {what: years.filter(like=what) for what in ("broods", "fledglings")}
    stages = [draw[f"hoopoes_{stage}"] for stage in ("recruits", "survivors", "immigrants")]
    spreads = [draw[f"{name}_sd"] for name in ("phi_j", "phi_a", "omega", "f1", "f2")]
    return (
        "hoopoes.bug",
        given | {"y": years["count"]},
        {"x": np.column_stack(stages), "sd": spreads},
    )


def compare(name, for_jags, arguments):
    print(name)
    model, data = load(name, arguments.data)
    names = [n for n in parameter_names(model) if not n.endswith("_effect")]
    pm.sample(10, tune=10, model=model, quiet=True, compute_convergence_checks=False)  # compiles
    runs = [fit_rate("compiled", model, names, seed) for seed in range(1, 1 + arguments.repeats)]

    posterior, shared, starts = runs[0][0].posterior, [n for n in names if "_sd" not in n], []
    for chain in (0, 1):
        draw = {n: posterior[n].values[chain, -1] for n in posterior.data_vars}
        file, given, start = for_jags(data, draw)
        starts.append(start | {n: draw[n] for n in shared})
    monitors = shared + ["sd"] * (len(shared) < len(names))
    nodes, seconds = run_jags_for(
        arguments.jags_seconds, Path(__file__).with_name(file), given, starts, monitors
    )
    ess, r_hat = worst_mixing(nodes.values())
    report("JAGS", ess, r_hat, seconds)
    print(f"Ratio to JAGS: {np.median([rate for _, rate in runs]) * seconds / ess:,.1f}")


if __name__ == "__main__":
    peers = {"owls": owls, "voles": owls, "herons": herons, "hoopoes": hoopoes}
    parser = data_arguments(__doc__)
    parser.add_argument("--models", nargs="+", choices=peers, default=list(peers))
    parser.add_argument("--jags-seconds", type=float, default=60)
    parser.add_argument("--repeats", type=int, default=5)
    arguments = parser.parse_args()
    for name in arguments.models:
        compare(name, peers[name], arguments)
