"""Table 1 of Newman et al. (2009): how posterior means and sds vary between runs of equal CPU time.

Each entry is a coefficient of variation, in per cent, averaged over simulated data sets. Compiling
is not counted. Every chain starts near the posterior, and its first fifth is warm-up.
"""

import argparse
import time
import warnings

import numpy as np
import pandas as pd
from common import SEAL_PARAMETERS, clock

import pymc_popssm as ps


def columns(posterior):
    named = {name: posterior[name] for name in SEAL_PARAMETERS if name != "beta"}
    named |= {
        "beta 1": posterior["beta"][..., 0],
        "last pups 1": posterior["seals_pups"][..., -1, 0],
    }
    named["last age 6+ 1"] = posterior["seals_age6plus"][..., -1, 0]
    return pd.DataFrame({name: np.ravel(values) for name, values in named.items()})


def chain(step, model, seconds, seed):
    """A step's draws for this many seconds, without the cost of storing a trace."""
    step.set_rng(np.random.default_rng(seed))
    point, points, start = model.initial_point(), [], time.process_time()
    while (elapsed := time.process_time() - start) < seconds:
        if step.tune and elapsed > seconds / 5:
            step.stop_tuning()
        point = step.step(point)[0]
        points += [] if step.tune else [point]
    return points[:: 1 + len(points) // 2000]


def compare(model, seconds, n_runs):
    names = [*SEAL_PARAMETERS, "seals_pups", "seals_age6plus"]
    outputs = model.replace_rvs_by_values([model[name] for name in names])
    natural = model.compile_fn(outputs, inputs=model.value_vars, on_unused_input="ignore")
    steps = {
        "tailored": ps.models.grey_seal_steps(model),
        "CountHMC": ps.CountHMC(model=model),
        "PMMH": ps.PMMH(model=model, updates_per_draw=2),
    }

    def liu_west(n_particles, seed):
        options = {"cores": 1, "progressbar": False, "draws": 500, "random_seed": seed}
        with clock() as taken:
            posterior = ps.sample_liu_west(
                n_particles, plain=True, model=model, **options
            ).posterior
        return posterior, taken[0]

    liu_west(1000, 0)
    fixed, more = (liu_west(n, 0)[1] for n in (1000, 41_000))
    n_particles = max(round(40_000 * seconds / (more - fixed)), 1000)
    runs = {"Liu-West": [columns(liu_west(n_particles, seed)[0]) for seed in range(n_runs)]}
    for label, step in steps.items():
        values = (
            zip(*map(natural, chain(step, model, seconds, seed)), strict=True)
            for seed in range(n_runs)
        )
        runs[label] = [
            columns(dict(zip(names, map(np.array, each), strict=True))) for each in values
        ]
    table = {}
    for statistic in ("mean", "std"):
        for label, tables in runs.items():
            found = pd.DataFrame([each.agg(statistic) for each in tables])
            table[statistic, label] = 100 * found.std() / found.mean()
    return pd.DataFrame(table)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seconds", type=float, default=60, help="for each run")
    parser.add_argument("--runs", type=int, default=5, help="of each sampler on each data set")
    parser.add_argument("--data-sets", type=int, default=5)
    arguments = parser.parse_args()
    warnings.filterwarnings("ignore", "The particles are depleted")
    tables = [
        compare(
            ps.models.grey_seal(ps.models.simulate_grey_seal(random_seed=seed)[0]),
            arguments.seconds,
            arguments.runs,
        )
        for seed in range(1, 1 + arguments.data_sets)
    ]
    print((sum(tables) / len(tables)).round(2).to_string())
