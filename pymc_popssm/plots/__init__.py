"""Matplotlib plots. Each draws on the axes that it is given, or on new ones, and returns them."""

from pymc_popssm.plots._decisions import kobe, trade_off
from pymc_popssm.plots._density import density
from pymc_popssm.plots._diagnostics import filter_health, prior_posterior
from pymc_popssm.plots._life_cycle import life_cycle
from pymc_popssm.plots._ltre import ltre
from pymc_popssm.plots._trajectories import forecast, trajectory

__all__ = [
    "density",
    "filter_health",
    "forecast",
    "kobe",
    "life_cycle",
    "ltre",
    "prior_posterior",
    "trade_off",
    "trajectory",
]
