"""State-space models of wild populations, as a block of a PyMC model."""

from pymc_popssm import models
from pymc_popssm.distributions.movement import MovementMultinomial, movement_kernel
from pymc_popssm.population.life_cycle import LifeCycle, Process
from pymc_popssm.population.population import Population
from pymc_popssm.population.processes import (
    Ageing,
    Birth,
    Harvest,
    Immigration,
    Maturation,
    Movement,
    SexAssignment,
    Survival,
)
from pymc_popssm.population.rates import BevertonHolt, Ricker
from pymc_popssm.steps import automatic as _automatic  # noqa: F401  (registers with pm.sample)
from pymc_popssm.steps.count_hmc import CountHMC

__version__ = "0.1.0"

__all__ = [
    "Ageing",
    "BevertonHolt",
    "Birth",
    "CountHMC",
    "Harvest",
    "Immigration",
    "LifeCycle",
    "Maturation",
    "Movement",
    "MovementMultinomial",
    "Population",
    "Process",
    "Ricker",
    "SexAssignment",
    "Survival",
    "models",
    "movement_kernel",
]
