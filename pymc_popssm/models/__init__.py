"""Published models, each written with the public interface only."""

from pymc_popssm.models._grey_seal import grey_seal, simulate_grey_seal

__all__ = ["grey_seal", "simulate_grey_seal"]
