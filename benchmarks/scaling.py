"""How the cost of a gradient grows with years, and compile time with regions, on simulated data."""

import os
import tempfile
import timeit

import numpy as np
import pymc as pm
from common import SEAL_PARAMETERS, wall_clock, worst_mixing

import pymc_popssm as ps
from pymc_popssm.samplers.hmc.evaluator import TargetEvaluator
from pymc_popssm.samplers.hmc.target import GuidedTarget, Target
from pymc_popssm.samplers.shared.conditional import compiled as compile_once


def compiled(kind, n_regions, n_years):
    """A model, a function that computes one gradient, and the seconds taken to compile both."""
    first = np.random.default_rng(n_regions).integers(1000, 8000, n_regions)
    pups, _ = ps.models.simulate_grey_seal(first, range(n_years), random_seed=1)
    with wall_clock() as seconds:
        model = ps.models.grey_seal(pups)
        point = model.initial_point()
        evaluator = TargetEvaluator(compile_once(kind, model, model.value_vars, point), point)
    position = evaluator.position(point, np.random.default_rng(0))
    return model, lambda: evaluator.smooth(position), seconds[0]


def gradients(kind):
    """Returns the model of 40 regions."""
    print("Guided scores" if kind.is_guided else "Plain scores")
    compiled(kind, 3, 5)  # compiles the kernels, which all models share
    _, short, few = compiled(kind, 4, 19)
    _, long, _ = compiled(kind, 4, 190)
    model, wide, many = compiled(kind, 40, 19)
    # Taking turns exposes all three to the same changes in the machine's speed.
    turns = [[timeit.timeit(f, number=50) / 50 for f in (short, long, wide)] for _ in range(100)]
    base, by_years, by_regions = 1e6 * np.median(turns, axis=0)
    print(f"Gradient: 19 years {base:.1f} us, 190 years {by_years:.1f} us, x{by_years / base:.1f}")
    print(f"Gradient: 40 regions {by_regions:.1f} us, x{by_regions / base:.1f}")
    print(f"Compiling: 4 regions {few:.1f} s, 40 regions {many:.1f} s, x{many / few:.2f}")
    return model


def main():
    gradients(GuidedTarget)
    model = gradients(Target)
    with wall_clock() as seconds:
        idata = pm.sample(model=model, random_seed=1, quiet=True, compute_convergence_checks=False)
    ess, r_hat = worst_mixing(idata.posterior[name].values for name in SEAL_PARAMETERS)
    print(f"Fitting 40 regions: {seconds[0]:.0f} s, worst ESS {ess:.0f}, R-hat {r_hat:.3f}")
    print({name: round(float(v.mean()), 3) for name, v in idata.sample_stats.data_vars.items()})


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as empty:
        os.environ["POPSSM_CACHE_DIR"] = empty
        main()
