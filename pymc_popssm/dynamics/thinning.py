"""Counts of the animals that fall in each of some cells, and of none of those that are missed.

Their total is a binomial count, and only it involves the number of animals. How the total is
shared among the cells is multinomial.
"""

from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.gradient import disconnected_grad
from pytensor.graph.basic import Variable
from pytensor.scalar import Exp
from pytensor.tensor.elemwise import DimShuffle
from pytensor.tensor.random.op import RandomVariable
from pytensor.tensor.shape import SpecifyShape

from pymc_popssm import _compat
from pymc_popssm.dynamics.structure import elementwise

#: How far rounding, or a quadrature rule, may take the sum of the cells past one.
SLACK = 1e-6
#: The logarithm of zero, kept finite so that no sum or gradient is NaN.
_LOG_ZERO = -1e30


class CellCountsRV(_compat.Titled, RandomVariable):
    name, title, signature, dtype = "cell_counts", "CellCounts", "(),(c)->(c)", "int64"

    @classmethod
    def rng_fn(cls, rng: np.random.Generator, n: Any, p: Any, size: Any) -> Any:
        total = p.sum(axis=-1, keepdims=True)
        p = p / np.clip(total, 1, 1 + SLACK)
        whole = np.concatenate([p, np.maximum(1 - total, 0)], axis=-1)
        return rng.multinomial(np.asarray(n, np.int64), whole, size)[..., :-1]


def log_of(p: Variable) -> Variable:
    """Chances that were made from their logarithms get those back, as they may have underflowed.
    A far band's does at the start of a fit, if the scale of detection is then small."""
    if p.owner and isinstance(p.owner.op, DimShuffle | SpecifyShape):
        return p.owner.op(log_of(p.owner.inputs[0]), *p.owner.inputs[1:])
    if p.owner and isinstance(elementwise(p.owner), Exp):
        return p.owner.inputs[0]
    return pt.switch(p > 0, pt.log(pt.switch(p > 0, p, 1.0)), _LOG_ZERO)


def chance_counted(seen: Any, p: Variable) -> Variable:
    """That of any of the cells that were surveyed. It is over one only if the cells are invalid."""
    total = pt.switch(seen, p, 0.0).sum(-1)
    is_valid = (p >= 0).all(-1) & (p.sum(-1) < 1 + SLACK)
    return pt.switch(is_valid, pt.minimum(total, 1.0), 2.0)


def log_shares(y: Any, seen: Any, log_p: Variable) -> Variable:
    """The log-density of the counts in the cells that were surveyed, given their total."""
    y, log_p = pt.switch(seen, y, 0.0), pt.switch(seen, log_p, _LOG_ZERO)
    top = disconnected_grad(log_p.max(-1, keepdims=True))
    log_p = log_p - top - pt.log(pt.exp(log_p - top).sum(-1, keepdims=True))
    logp = (y * log_p).sum(-1) + (pt.gammaln(y.sum(-1) + 1) - pt.gammaln(y + 1).sum(-1))
    return pt.switch(logp > _LOG_ZERO / 2, logp, -np.inf)


def as_binomial(y: Variable, seen: Variable, p: Variable) -> tuple[Variable, Variable, Variable]:
    """The total of a survey's cells, its chance, and the `log_shares`. The chance for a row that
    was not surveyed is a half, so that its masked gradient is finite."""
    found = pt.switch(seen.any(-1), chance_counted(seen, p), 0.5)
    return pt.switch(seen, y, 0.0).sum(-1), found, log_shares(y, seen, log_of(p))
