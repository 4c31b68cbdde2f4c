"""The casebook's fits, beside the published estimates and against JAGS in the same run.

Ours is ``pm.sample(chains=2, cores=1)``, with the model's compiling and without the convergence
checks. JAGS starts from our posterior. Both are judged on the parameters that are not effects.
"""

import argparse
import ast
import importlib
import tempfile
from pathlib import Path

import casebook_peers
import numpy as np
import pymc as pm
from common import CASES, EXAMPLES, clock, peak_megabytes, run_jags_for, worst_mixing
from integrated import parameter_names
from plain_sampling import apart, compile_kernels, unit


def lines_of_code(name):
    """Those of the functions that state the model, without blank lines and comments."""
    text = (EXAMPLES / f"{name}.py").read_text("utf-8")
    functions = [f for f in ast.parse(text).body if isinstance(f, ast.FunctionDef)]
    own = (
        ast.get_source_segment(text, f) for f in functions if f.name not in ("plot", "add_totals")
    )
    return sum(line.strip()[:1] not in '#"' for source in own for line in source.splitlines())


def fit(name, folder, seed):
    case, peer = importlib.import_module(name), getattr(casebook_peers, name)
    model, options = case.build(folder), {"quiet": True, "compute_convergence_checks": False}
    with clock() as seconds:
        idata = pm.sample(model=model, chains=2, cores=1, random_seed=seed, **options)
        getattr(case, "add_totals", lambda *_: None)(idata, folder)
    seen = {k: v.values for k, v in idata.observed_data.data_vars.items()}
    draws = {k: v.values for k, v in idata.posterior.data_vars.items()}
    table = importlib.import_module("presentation").beside_published(name, idata.posterior)
    return {
        "seconds": seconds[0],
        "megabytes": peak_megabytes(),
        "all": worst_mixing(draws[k] for k in parameter_names(model)),
        "diverged": float(idata.sample_stats["diverging"].mean()),
        "table": table,
        "peers": [peer(folder, seen, {k: v[c, -1] for k, v in draws.items()}) for c in (0, 1)],
        "draws": draws,
    }


def watched(name, names, draws):
    """Our draws of the nodes that JAGS is judged on."""
    if name == "swallow":  # which holds each kind of parameter in one array
        return [v for k, v in draws.items() if k.endswith(("_precision", "_mean"))]
    return [draws[k] for k in names]


def compare(name, ours, one, jags_seconds):
    (data, _, names), starts = ours["peers"][0], [start for _, start, _ in ours["peers"]]
    file, names = Path(__file__).with_name("casebook_jags") / f"{name}.bug", names.split()
    nodes, seconds = run_jags_for(jags_seconds, file, data, starts, names)
    (ess, _), (jags_ess, jags_r_hat) = map(
        worst_mixing, (watched(name, names, ours["draws"]), nodes.values())
    )
    ratio, gaps = (
        ess / ours["seconds"] / (jags_ess / seconds),
        abs(ours["table"][["gap", "z"]]).max(),
    )
    print(
        f"{name}: {lines_of_code(name)} lines, {ours['seconds']:.0f} s, "
        f"{ours['seconds'] / one:.0f} units, {ours['megabytes']:.0f} MB, "
        f"{ours['diverged']:.1%} diverged\n"
        f"  all parameters: ESS {ours['all'][0]:.0f}, R-hat {ours['all'][1]:.3f}; from the "
        f"published means, at most {gaps['gap']:.2f} sd and {gaps['z']:.1f} errors\n"
        f"  ESS {ess:.0f} against JAGS's {jags_ess:.1f} in {seconds:.0f} s (R-hat {jags_r_hat:.2f}"
        f"{', not converged' * (jags_r_hat > 1.05)}): ratio {ratio:,.0f}",
        flush=True,
    )
    return ratio, nodes


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", default=CASES)
    parser.add_argument("--data", metavar="FOLDER", type=Path, required=True)
    parser.add_argument("--jags-seconds", type=float, default=60)
    parser.add_argument("--seed", type=int, default=1)
    arguments, one, ratios = parser.parse_args(), unit(), []
    print(f"A unit is {one:.1f} s.")
    with tempfile.TemporaryDirectory() as cache:
        apart(cache, compile_kernels)
        for name in arguments.cases:
            ours = apart(cache, fit, name, arguments.data, arguments.seed)
            ratios.append(compare(name, ours, one, arguments.jags_seconds)[0])
    print(f"Geometric mean of the ratios: {np.exp(np.log(ratios).mean()):,.0f}")
