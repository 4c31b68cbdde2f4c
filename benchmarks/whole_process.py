"""Wall time and memory of a whole script that fits the seals, against a small PyMC regression.

Each script runs in a new process with PyMC's default settings, first with empty compile caches
and then with warm ones. Python's own bytecode cache is left as it is.
"""

import os
import statistics
import subprocess
import sys
import tempfile
from pathlib import Path

from common import SEAL_PARAMETERS, load_pups, seal_arguments, wall_clock

REGRESSION = """
import numpy as np, pymc as pm
x = np.random.default_rng(0).normal(size=100)
y = np.random.default_rng(1).normal(1 + 2 * x)
with pm.Model():
    pm.Normal("y", pm.Normal("a") + pm.Normal("b") * x, pm.HalfNormal("sigma"), observed=y)
    idata = pm.sample(random_seed=1, progressbar=False)
names = ["a", "b", "sigma"]
"""
SEALS = f"""
import pandas as pd, pymc as pm, pymc_popssm as ps
with ps.models.grey_seal(pd.read_csv("pups.csv", index_col=0)):
    idata = pm.sample(random_seed=1, progressbar=False)
names = {SEAL_PARAMETERS}
"""
REPORT = """
import resource, arviz as az
ess = az.ess(idata, var_names=names)
processes = resource.RUSAGE_SELF, resource.RUSAGE_CHILDREN
peak = max(resource.getrusage(who).ru_maxrss for who in processes)
print(min(float(ess[name].min()) for name in names), peak / 1024)
"""


def run(script, folder, cache):
    environment = os.environ | {
        "PYTENSOR_FLAGS": f"base_compiledir={cache}/pytensor",
        "NUMBA_CACHE_DIR": f"{cache}/numba",
        "POPSSM_CACHE_DIR": f"{cache}/popssm",
    }
    with wall_clock() as seconds:
        output = subprocess.run(
            [sys.executable, "-c", script + REPORT],
            cwd=folder,
            env=environment,
            capture_output=True,
            text=True,
            check=True,
        )
    return seconds[0], *map(float, output.stdout.split()[-2:])


def main():
    pups = load_pups(seal_arguments(__doc__).parse_args())
    with tempfile.TemporaryDirectory() as folder:
        pups.to_csv(Path(folder) / "pups.csv")
        for caches, repeats in (("empty", 1), ("warm", 3)):
            pairs = [
                (run(REGRESSION, folder, f"{folder}/peer"), run(SEALS, folder, f"{folder}/ours"))
                for _ in range(repeats)
            ]
            peer, ours = (statistics.median(pair[i][0] for pair in pairs) for i in (0, 1))
            _, ess, megabytes = pairs[-1][1]
            print(
                f"{caches:5} caches: regression {peer:.1f} s, seals {ours:.1f} s, "
                f"ratio {ours / peer:.2f}; ESS {ess:.0f}, peak memory {megabytes:.0f} MB"
            )


if __name__ == "__main__":
    main()
