"""Draws that are written, exactly, as arithmetic on draws with independent elements.

Each class here is the part of such a draw that a path stores. It has the name that users know, for
the sake of error messages.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Variable
from pytensor.tensor.elemwise import DimShuffle
from pytensor.tensor.math import Dot
from pytensor.tensor.shape import SpecifyShape

from pymc_popssm.compile.graphs import Evaluator
from pymc_popssm.dynamics.families import counts, reals
from pymc_popssm.dynamics.families.base import Condition, Family

#: In a correlation. It allows for the rounding in an inverse.
_MOST_ASYMMETRY = 1e-6


#: Adds a draw to the year, given its family, its parameters and a plausible value of the right
#: shape. It returns the draw's symbol.
NewDraw = Callable[[type[Family], list[Variable], Any], Variable]
#: Takes a `NewDraw`, the year's examples, PyMC's draw and its parameters; returns its value.
Writer = Callable[..., Variable]


class MvNormal(reals.Normal):
    """The standard normals. After zero and one, its parameters are only there to be checked."""

    collapsing = ()

    def conditions(self) -> list[Condition]:
        mean, asymmetry = self.params[2:]
        holds = asymmetry <= _MOST_ASYMMETRY
        remedy = "give a singular one by a factor, as `chol`"
        return [
            Condition(abs(mean) < np.inf, mean, "mu must be finite"),
            Condition(holds, holds, f"cov must be symmetric and positive definite; {remedy}"),
        ]


class Dirichlet(reals.LogGamma):
    """The shares' logarithms, less a constant. Gammas of a tiny shape would all round to zero."""


class BetaBinomial(reals.Beta):
    """The probability of the binomial that comes next, which nothing else reads."""


def _written_factor(cov: Variable) -> Variable | None:
    """F, if a covariance is written as ``F @ F.T``. PyMC writes ``chol`` so."""
    op = cov.owner and cov.owner.op
    if isinstance(op, SpecifyShape) or (isinstance(op, DimShuffle) and op.is_left_expand_dims):
        return _written_factor(cov.owner.inputs[0])
    if not isinstance(getattr(op, "core_op", op), Dot):
        return None
    factor, other = cov.owner.inputs
    is_flipped = other.owner is not None and other.owner.op == factor.mT.owner.op
    return factor if is_flipped and other.owner.inputs[0] is factor else None


def _factorised(cov: Variable) -> tuple[Variable, Variable]:
    """A Cholesky factor, in which an entry with no variance has a row of zeros; and how far
    each correlation is from its mirror image."""
    cov = cov.astype("float64")
    variances = pt.diagonal(cov, axis1=-2, axis2=-1)[..., None]
    is_fixed = pt.eq(variances, 0) & pt.eq(cov, 0).all(-1, keepdims=True)
    factor = pt.linalg.cholesky(cov + is_fixed * np.eye(cov.type.shape[-1]))
    sds = pt.sqrt(variances + is_fixed)
    return pt.switch(is_fixed, 0.0, factor), abs(cov - cov.mT) / (sds * sds.mT)


def _mv_normal(
    new: NewDraw, example: Evaluator, rv: Variable, mean: Variable, cov: Variable
) -> Variable:
    factor, asymmetry = _written_factor(cov), pt.zeros(())
    if factor is None:
        factor, asymmetry = _factorised(cov)
    asymmetry = pt.switch(pt.isnan(factor), np.inf, asymmetry).max((-2, -1))
    checked = mean.sum(-1)[..., None], asymmetry[..., None]
    params = [pt.atleast_Nd(v, n=rv.ndim) for v in (pt.zeros(()), pt.ones(()), *checked)]
    normals = new(MvNormal, params, np.zeros((*example(rv).shape[:-1], example(factor).shape[-1])))
    return mean + (factor * normals[..., None, :]).sum(-1)


def _dirichlet(new: NewDraw, example: Evaluator, rv: Variable, a: Variable) -> Variable:
    """Unlike PyMC's, it allows a concentration of zero, whose share is zero."""
    is_absent = pt.eq(a, 0)
    shapes = pt.switch(is_absent, 1.0, a.astype("float64"))
    logs = new(Dirichlet, [shapes], np.zeros_like(example(rv)) + example(pt.log(shapes)))
    return pt.special.softmax(pt.switch(is_absent, -np.inf, logs), axis=-1)


def _beta_binomial(
    new: NewDraw, example: Evaluator, rv: Variable, n: Variable, a: Variable, b: Variable
) -> Variable:
    mean = a.astype("float64") / (a.astype("float64") + b)
    p = new(BetaBinomial, [a, b], np.zeros_like(example(rv)) + example(mean))
    return new(counts.Binomial, [n, p], example(rv))


def plain(family: type[Family]) -> Writer:
    """For a distribution that is one draw of this family."""
    return lambda new, example, rv, *params: new(family, list(params), example(rv))


#: By PyMC's names. As surveys, these have PyMC's own density and random numbers.
WRITERS: dict[str, Writer] = {
    "BetaBinomial": _beta_binomial,
    "Dirichlet": _dirichlet,
    "MvNormal": _mv_normal,
    "StudentT": plain(reals.StudentT),
    "TruncatedNormal": plain(reals.TruncatedNormal),
}
