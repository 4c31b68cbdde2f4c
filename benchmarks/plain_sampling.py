"""What plain ``pm.sample(chains=2, cores=1)`` costs on ordinary models, compiling included.

Time is in units: the CPU time of a script that fits a small PyMC regression with warm caches.
A model is named as ``function`` or ``function:argument``, from everyday.py or a file of studies;
or it is one of the casebook.
"""

import argparse
import importlib
import multiprocessing
import os
import shutil
import subprocess
import sys
import tempfile
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import everyday
import integrated
import marked_studies
import numpy as np
import pymc as pm
import site_studies
from common import CASES, clock, worst_mixing
from whole_process import REGRESSION

import pymc_popssm as ps

MODELS = [
    "census",
    "census:one",
    "cull",
    "age_at_harvest",
    "ricker",
    "ricker:scaled",
    "ricker:inside",
    "random_walk",
    "releases",
    "integrated",
    "integrated:correlated",
    *site_studies.SIMULATED,
]


def unit():
    script = REGRESSION.replace("random_seed=1", "chains=2, cores=1, random_seed=1")
    for _ in range(2):
        with clock() as seconds:
            subprocess.run([sys.executable, "-c", script], capture_output=True, check=True)
    return seconds[0]


def build(name, arguments):
    function, *options = name.split(":")
    if function in CASES:
        return importlib.import_module(function).build(Path(arguments.data), *map(int, options))
    modules = everyday, site_studies, marked_studies, integrated
    [module] = [each for each in modules if hasattr(each, function)]
    is_simulated = module is everyday or function in site_studies.SIMULATED
    return getattr(module, function)(arguments.size if is_simulated else arguments.data, *options)


def fit(name, arguments, seed):
    """CPU seconds, the worst ESS and R-hat, and the share of draws that diverged."""
    model = build(name, arguments)
    with clock() as seconds:
        idata = pm.sample(model=model, chains=2, cores=1, random_seed=seed, quiet=True)
    mixing = worst_mixing(idata.posterior[n].values for n in integrated.parameter_names(model))
    return seconds[0], *mixing, float(np.mean(idata.sample_stats.get("diverging", 0)))


def compile_kernels():
    model = ps.models.little_owl(*ps.models.simulate_little_owl(random_seed=1)[:2])
    fits = [(model, None), (model, ps.PMMH(model=model))]
    fits += [(site_studies.repeated_counts(0.2, 5), None), (site_studies.patches(), None)]
    for model, step in fits:
        pm.sample(10, tune=10, step=step, model=model, quiet=True, compute_convergence_checks=False)


def apart(cache, function, *arguments):
    """Call a function in a process that has compiled nothing, with this compile cache."""
    os.environ["POPSSM_CACHE_DIR"] = cache
    with ProcessPoolExecutor(1, multiprocessing.get_context("fork")) as pool:
        return pool.submit(function, *arguments).result()


def report(name, arguments, kernels, one):
    runs = []
    for seed in range(1, arguments.seeds + 1):
        with tempfile.TemporaryDirectory() as cache:
            shutil.copytree(kernels, cache, dirs_exist_ok=True)
            runs.append(apart(cache, fit, name, arguments, seed))
    (seconds, _, r_hat, diverged), ess = np.max(runs, axis=0), np.min(runs, axis=0)[1]
    print(
        f"{name:24} {seconds / one:5.1f} units  ESS {ess:6.0f}  R-hat {r_hat:.3f}  "
        f"{diverged:.1%} diverged",
        flush=True,
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("models", nargs="*", default=MODELS)
    parser.add_argument("--data", metavar="FOLDER", help="the case studies' tables")
    parser.add_argument("--size", type=float, default=1.0, help="scales the simulated populations")
    parser.add_argument("--seeds", type=int, default=5)
    arguments, one = parser.parse_args(), unit()
    print(f"A unit is {one:.1f} s. Each figure is the worst of {arguments.seeds} seeds.")
    with tempfile.TemporaryDirectory() as kernels:
        apart(kernels, compile_kernels)
        for name in arguments.models:
            report(name, arguments, kernels, one)
