"""Guided scores: each draw of a year is aimed at that year's data, given the draws before it.

A sampler moves e, and the draw's own score is a + b e. Any a and b leave the posterior exact, as
the weights allow for them; good ones make e standard normal whatever the surveys' precision.
"""

from pymc_popssm.dynamics.guide.draws import GuidedDraw
from pymc_popssm.dynamics.guide.year import GuidedYear

__all__ = ["GuidedDraw", "GuidedYear"]
