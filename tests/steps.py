"""A small model for each kind of step."""

import io

import numpy as np
import pymc as pm
from pymc.sampling.mcmc import assign_step_methods

import pymc_popssm as ps

COUNTS = [190, 215, 200, 204]


def population(survival, counts=COUNTS):
    def transition(n):
        return {"n": pm.Binomial.dist(n["n"], survival) + pm.Poisson.dist(np.mean(counts) / 5)}

    birds = ps.Population("pop", {"n": pm.Poisson.dist(counts[0])}, transition, time="year")
    birds.observe("c", lambda n: pm.Poisson.dist(n["n"]), counts)


def plain_model(counts=COUNTS):
    with pm.Model(coords={"year": range(4)}) as model:
        population(pm.Beta("s", 8, 2), counts)
    return model


def automatic(model):
    [(kind, variables)] = assign_step_methods(model)[1].items()
    return kind(variables, model=model)


def few_sites():
    with pm.Model(coords={"year": range(4), "site": range(30)}) as model:
        survival = pm.Beta("s", 2, 2)

        def transition(n):
            return {"n": pm.Binomial.dist(n["n"], survival) + pm.Poisson.dist(1.0, shape=30)}

        birds = ps.Population(
            "pop", {"n": pm.Poisson.dist(2)}, transition, time="year", dims="site"
        )
        counts = np.random.default_rng(1).poisson(1, (4, 30))
        birds.observe("c", lambda n: pm.Binomial.dist(n["n"], 0.5), counts)
    return model


def marked():
    with pm.Model() as model:
        marray = ps.read_marray(io.StringIO("5 2 40\n0 6 50\n"))
        ps.CormackJollySeber("m", pm.Beta("s", 1, 1), pm.Beta("p", 1, 1), observed=marray)
    return model


def one_count():
    with pm.Model() as model:
        pm.Binomial("seen", pm.Poisson("present", 90), pm.Beta("p", 4, 4), observed=41)
    return model


STEPS = {
    "CountHMC": (plain_model, lambda model: ps.CountHMC()),
    "PMMH": (plain_model, lambda model: ps.PMMH()),
    "ParticleGibbs": (plain_model, lambda model: ps.ParticleGibbs()),
    "summed out": (few_sites, automatic),
    "compiled NUTS": (marked, automatic),
    "in turn": (one_count, lambda model: ps.in_turn([ps.DiscreteTMetropolis(), ps.ARSGibbs()], 2)),
}
