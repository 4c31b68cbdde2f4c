"""Published models, each written with the public interface only."""

from pymc_popssm.models._grey_heron import grey_heron, simulate_grey_heron
from pymc_popssm.models._grey_seal import grey_seal, simulate_grey_seal
from pymc_popssm.models._little_owl import little_owl, simulate_little_owl

__all__ = [
    "grey_heron",
    "grey_seal",
    "little_owl",
    "simulate_grey_heron",
    "simulate_grey_seal",
    "simulate_little_owl",
]
