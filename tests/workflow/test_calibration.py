"""Simulation-based calibration of each exact sampler, on a small and on a large population.

Plain ``pm.sample()`` is also tried on a large one that is counted to within about one animal.
"""

import functools
import warnings

import numpy as np
import pymc as pm
import pytest

import pymc_popssm as ps

SIZES = {"small": 8, "large": 800, "precise": 800}


def population(size, precise):
    """Two stages over six years, with density-dependent births and one year unsurveyed."""
    with pm.Model(coords={"year": range(2000, 2006)}) as model:
        survival, brood = pm.Beta("survival", 12, 8), pm.Gamma("brood", 16, 20)

        def transition(n):
            total = n["young"] + n["adult"]
            return {
                "young": pm.Poisson.dist(brood * total / (1 + 0.5 * total / size)),
                "adult": pm.Binomial.dist(total, survival),
            }

        first = {"young": pm.Poisson.dist(size), "adult": pm.Poisson.dist(size)}
        birds = ps.Population("birds", first, transition, time="year")
        counts = np.where(np.arange(6) == 2, np.nan, size)

        def survey(n):
            return pm.Normal.dist(n["adult"], 1) if precise else pm.Poisson.dist(n["adult"] + 0.5)

        birds.observe("count", survey, counts)
    return model


def alone(kind, model):
    return kind(model=model)


def paired(path_step, parameter_step, rounds, model):
    return ps.in_turn([path_step(model=model), parameter_step(model=model)], rounds, model=model)


def smc(model, seed):
    options = {"chains": 1, "cores": 1, "progressbar": False}
    return ps.sample_smc(200, model=model, random_seed=seed, **options)


def resample_move(model, seed):
    options = {"draws": 100, "chains": 1, "cores": 1, "progressbar": False}
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The particles are depleted")
        return ps.sample_liu_west(8000, resample_move=2, model=model, random_seed=seed, **options)


def samplers(size):
    """The arguments of `ps.calibrate`. Steps that hold the path fixed need more rounds if large."""
    if size == "precise":
        return {"default": {}}
    rounds = 3 if size == "small" else 10
    pairs = {
        "ParticleGibbs": (ps.ParticleGibbs, ps.ContinuousTMetropolis),
        "DiscreteTMetropolis": (ps.DiscreteTMetropolis, ps.ARSGibbs),
        "HybridMetropolis": (ps.HybridMetropolis, ps.ContinuousTMetropolis),
    }
    return (
        {kind.__name__: {"step": functools.partial(alone, kind)} for kind in (ps.CountHMC, ps.PMMH)}
        | {name: {"step": functools.partial(paired, *pair, rounds)} for name, pair in pairs.items()}
        | {"sample_smc": {"sampler": smc}, "resample_move": {"sampler": resample_move}}
        | {"default": {}}
    )


@pytest.mark.slow
@pytest.mark.parametrize(("size", "name"), [(size, n) for size in SIZES for n in samplers(size)])
def test_an_exact_sampler_is_calibrated(size, name):
    model, seed = population(SIZES[size], size == "precise"), list(samplers(size)).index(name)
    options = {"model": model, "random_seed": seed, "progressbar": False}
    calibration = ps.calibrate(200, **options, **samplers(size)[name])
    assert calibration.passed, calibration.table
