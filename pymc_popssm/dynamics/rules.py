"""The ways to give a year's draws their values. `YearGraph.apply` and `Dynamics.scan` take one.

Below, x is a draw's value, z its latent normal, and u is uniform noise.

=============  ======  =========================================  ==============================
rule           given   value                                      result
=============  ======  =========================================  ==============================
`REPLAY`       x       x
`DENSITY`      x       x                                          its total log-density
`QUANTILE`     z       the quantile at z: a sample, if z is one   a log-weight, if it is guided
`FROM_NORMAL`  z       an exact map of z that gradients can pass  a log-weight, if it needs one
`RELAXED`      z       the smooth surrogate of that map           the same
`GAUSSIAN`     z       the mean, plus z times the sd
`MEAN`                 the mean
`INVERSE`      x, u    x                                          a z that `FROM_NORMAL` takes to x
=============  ======  =========================================  ==============================

A draw with only a few levels has no useful surrogate. From `FROM_NORMAL` on, it is given its value
in place of z, and its result is its log-density, or for `INVERSE` that value.
"""

import dataclasses

from pytensor.graph.basic import Variable

from pymc_popssm.compile.recurrence import Tensors
from pymc_popssm.compile.relax import relax
from pymc_popssm.dynamics.families import Family
from pymc_popssm.dynamics.families.base import Weighted
from pymc_popssm.dynamics.year import Draw, DrawRule


def _listed(weighted: Weighted) -> Tensors:
    return [v for v in weighted if v is not None]


def _held(draw: Draw, law: Family, x: Variable) -> Tensors:
    return [x, law.logp(x)]


def _quantile(draw: Draw, law: Family, z: Variable) -> Tensors:
    return _listed(law.propose(z))


REPLAY = DrawRule(lambda draw, law, x: [x])
DENSITY = DrawRule(lambda draw, law, x: [x, law.logp(x).sum()])
QUANTILE = DrawRule(_quantile)
FROM_NORMAL = DrawRule(lambda draw, law, z: _listed(law.from_normal(z)), of_levels=_held)
RELAXED = DrawRule(lambda draw, law, z: _listed(law.surrogate(z)), relax, of_levels=_held)
GAUSSIAN = DrawRule(lambda draw, law, z: [law.gaussian(z)], relax, of_levels=_held)
MEAN = DrawRule(lambda draw, law, *_: [law.centre()], relax, of_levels=_held)
INVERSE = DrawRule(
    lambda draw, law, x, u: [x, law.to_normal(x, u)], of_levels=lambda draw, law, x, u: [x, x]
)
#: As `INVERSE`, but for `QUANTILE`.
INVERSE_QUANTILE = DrawRule(lambda draw, law, x, u: [x, law.inverse_quantile(x, u)])


def drawing_levels(rule: DrawRule) -> DrawRule:
    """The rule, but a draw with levels is its quantile at a latent normal, as in a filter."""
    return dataclasses.replace(rule, of_levels=_quantile)
