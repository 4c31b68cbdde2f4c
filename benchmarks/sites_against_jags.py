"""Worst bulk ESS per CPU second on small counts at many sites, against JAGS.

Our time includes compiling the model. JAGS starts from our posterior, and its time includes its own
compiling. Standardised effects are left out of the comparison on both sides.
"""

import argparse
import tempfile
from pathlib import Path

import numpy as np
import site_studies
from casebook_peers import split
from common import fit_rate, report, run_jags_for, worst_mixing
from integrated import parameter_names
from plain_sampling import apart, compile_kernels


def records(idata):
    where, y = idata.constant_data, idata.observed_data["count"].values
    year, site = (where[f"count_{dim}_index"].values + 1 for dim in ("year", "site"))
    return {"y": y, "year": year, "site": site, "R": len(y)}


def woodpecker(idata, draw):
    return records(idata), split(draw["birds_n"], draw["survival"])


def crossbill(idata, draw):
    return records(idata), {"z": draw["birds_present"]}


def patches(idata, draw):
    given = {"y": idata.observed_data["count"], "distance": idata.constant_data["distance"]}
    return given, split(draw["birds_n"], draw["survival"])


def colonies(idata, draw):
    """The effects are centred, which suits JAGS best."""
    start = {"n": draw["birds_n"], "own": draw["site_sd"] * draw["site_effect"]}
    start["growth"] = draw["trend"] + draw["year_sd"] * draw["year_effect"]
    return {"y": idata.observed_data["count"]}, start


def fit(name, folder, seed):
    build = getattr(site_studies, name)
    model = build() if name in site_studies.SIMULATED else build(folder)
    names = [n for n in parameter_names(model) if not n.endswith("_effect")]
    idata, rate = fit_rate("plain pm.sample", model, names, seed, cores=1)
    starts = []
    for chain in (0, 1):
        draw = {n: v.values[chain, -1] for n, v in idata.posterior.data_vars.items()}
        given, start = PEERS[name](idata, draw)
        starts.append(start | {n: draw[n] for n in names})
    given |= {"Y": len(model.coords["year"]), "S": len(model.coords["site"])}
    means = {n: idata.posterior[n].values for n in names if idata.posterior[n].ndim == 2}
    return rate, names, given, starts, means


def compare(name, arguments, cache):
    print(name)
    runs = [apart(cache, fit, name, arguments.data, 1 + i) for i in range(arguments.repeats)]
    _, names, given, starts, ours = runs[0]
    file = Path(__file__).with_name(f"{name}.bug")
    nodes, seconds = run_jags_for(arguments.jags_seconds, file, given, starts, names)
    ess, r_hat = worst_mixing(nodes.values())
    report("JAGS", ess, r_hat, seconds)
    gap = max(abs(nodes[n].mean() - v.mean()) / v.std() for n, v in ours.items())
    print(f"Ratio to JAGS: {np.median([run[0] for run in runs]) * seconds / ess:,.1f}")
    print(f"Its means are within {gap:.2f} sd of ours.", flush=True)


PEERS = {f.__name__: f for f in (woodpecker, crossbill, patches, colonies)}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("models", nargs="*", default=list(PEERS))
    parser.add_argument("--data", metavar="FOLDER", help="the case studies' tables")
    parser.add_argument("--jags-seconds", type=float, default=120)
    parser.add_argument("--repeats", type=int, default=3)
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as cache:
        apart(cache, compile_kernels)
        for name in arguments.models:
            compare(name, arguments, cache)
