"""The distributions that a population may draw from."""

import pymc as pm
from pytensor.graph.basic import Variable

from pymc_popssm.dynamics.families import counts, reals
from pymc_popssm.dynamics.families.base import Family

FAMILIES: tuple[type[Family], ...] = (
    counts.Binomial,
    counts.Poisson,
    counts.Multinomial,
    counts.NegativeBinomial,
    counts.Categorical,
    counts.DiscreteUniform,
    reals.Uniform,
    reals.Normal,
    reals.LogNormal,
    reals.Gamma,
    reals.Beta,
)

_BY_OPERATION = {getattr(pm, family.__name__).rv_type: family for family in FAMILIES}


def family_of(draw: Variable) -> type[Family] | None:
    """The family of a PyMC draw, or None if it has none."""
    op = draw.owner.op
    # A subclass may be another distribution, so it counts only if it says what it is drawn as.
    return _BY_OPERATION.get(getattr(op, "drawn_as", type(op)))
