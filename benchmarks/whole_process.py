"""Wall time and memory of a whole script that fits a model, against a small PyMC regression.

Each script runs in a new process with PyMC's default settings, first with empty compile caches
and then with warm ones. Python's own bytecode cache is left as it is.
"""

import os
import shutil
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
DIPPERS = """
import pymc as pm, pymc_popssm as ps
birds = ps.read_capture_histories("{dippers}", ["male", "female"])
with pm.Model():
    ps.CormackJollySeber("m", pm.Uniform("survival"), pm.Uniform("seen"), observed=birds.marray())
    idata = pm.sample(random_seed=1, progressbar=False)
names = ["survival", "seen"]
"""
GEESE = """
import numpy as np, pandas as pd, pymc as pm, pymc_popssm as ps
table = pd.read_csv("{geese}")
with pm.Model():
    survival, seen = pm.Uniform("survival", shape=3), pm.Uniform("seen", shape=3)
    moves = ps.state_transition(survival, pm.Dirichlet("movement", np.ones((3, 3))))
    ps.MultistateRecapture("geese", moves, seen, counts=table.pop("birds"), observed=table)
    idata = pm.sample(random_seed=1, progressbar=False)
names = ["survival", "seen", "movement"]
"""
#: Builds the kernels that all models share, and nothing of PyTensor's that a script would reuse.
KERNELS = """
import pymc as pm, pymc_popssm as ps
with pm.Model():
    ps.KnownFate("fates", pm.Beta("survival", 2, 2), observed=[[1, 0]])
    idata = pm.sample(100, tune=200, random_seed=1, progressbar=False)
names = ["survival"]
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


def compare(name, script, folder, has_kernels):
    if has_kernels:
        run(KERNELS, folder, f"{folder}/kernels")
        shutil.copytree(f"{folder}/kernels/popssm", f"{folder}/{name}/popssm")
    for caches, repeats in (("empty", 1), ("warm", 3)):
        pairs = [
            (
                run(REGRESSION, folder, f"{folder}/{name}_peer"),
                run(script, folder, f"{folder}/{name}"),
            )
            for _ in range(repeats)
        ]
        peer, ours = (statistics.median(pair[i][0] for pair in pairs) for i in (0, 1))
        _, ess, megabytes = pairs[-1][1]
        print(
            f"{caches:5} caches: regression {peer:.1f} s, {name} {ours:.1f} s, "
            f"ratio {ours / peer:.2f}; ESS {ess:.0f}, peak memory {megabytes:.0f} MB",
            flush=True,
        )


def main():
    parser = seal_arguments(__doc__)
    parser.add_argument("--dippers", type=Path, help="their MARK file, to fit in place of seals")
    parser.add_argument("--geese", type=Path, help="their table of histories, likewise")
    arguments = parser.parse_args()
    files = {
        name: file.resolve() for name in ("dippers", "geese") if (file := vars(arguments)[name])
    }
    with tempfile.TemporaryDirectory() as folder:
        for name in files:
            script = {"dippers": DIPPERS, "geese": GEESE}[name].format(**files)
            compare(name, script, folder, has_kernels=True)
        if not files:
            load_pups(arguments).to_csv(Path(folder) / "pups.csv")
            compare("seals", SEALS, folder, has_kernels=False)


if __name__ == "__main__":
    main()
