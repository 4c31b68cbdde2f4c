"""Published models, each written with the public interface only."""

from pymc_popssm.models._chinook_salmon import (
    chinook_salmon,
    chinook_salmon_steps,
    simulate_chinook_salmon,
)
from pymc_popssm.models._fisheries import (
    deriso_schnute,
    pella_tomlinson,
    ricker,
    schaefer,
    simulate_fishery,
)
from pymc_popssm.models._grey_heron import grey_heron, simulate_grey_heron
from pymc_popssm.models._grey_seal import grey_seal, grey_seal_steps, simulate_grey_seal
from pymc_popssm.models._jolly_seber import jolly_seber, meadow_voles
from pymc_popssm.models._little_owl import little_owl, simulate_little_owl

__all__ = [
    "chinook_salmon",
    "chinook_salmon_steps",
    "deriso_schnute",
    "grey_heron",
    "grey_seal",
    "grey_seal_steps",
    "jolly_seber",
    "little_owl",
    "meadow_voles",
    "pella_tomlinson",
    "ricker",
    "schaefer",
    "simulate_chinook_salmon",
    "simulate_fishery",
    "simulate_grey_heron",
    "simulate_grey_seal",
    "simulate_little_owl",
]
