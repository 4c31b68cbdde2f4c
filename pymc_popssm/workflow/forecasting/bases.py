"""Regression coefficients, and how far beyond the data a basis holds.

A Hilbert-space Gaussian process (Solin and Särkkä 2020) is a sum of sines. It stands for the
process only well inside its boundary: towards that its variance is lost, and beyond it the past
comes back mirrored.
"""

import dataclasses
from typing import Any

import numpy as np
import pytensor.scalar as scalar
import pytensor.tensor as pt
from pymc.logprob.transforms import IntervalTransform
from pytensor.graph.basic import Apply, Variable
from pytensor.graph.traversal import ancestors
from pytensor.tensor.random.basic import NormalRV

from pymc_popssm import _compat
from pymc_popssm.compile.graphs import Evaluator, is_random, is_real, rebuild
from pymc_popssm.dynamics.variables import is_path

_LINEAR = (scalar.Add, scalar.Sub, scalar.Mul, scalar.TrueDiv, scalar.Neg, scalar.Identity)
_PARTNERS = {scalar.Sin: scalar.Cos, scalar.Cos: scalar.Sin}
#: What a basis in time may be made of: polynomials and waves, but nothing that has knots.
LASTING = (*_LINEAR, *_PARTNERS, scalar.Cast, scalar.Pow, scalar.Sqr)
#: The share of a process's variance that its basis may miss. That is 5% of its sd.
MOST_DISTORTION = 0.1


def _kind(v: Variable) -> type:
    return type(getattr(v.owner and v.owner.op, "scalar_op", None))


def is_coefficient(v: Variable) -> bool:
    """Whether a tensor is linear in an unknown of either sign, as no rate or share is."""
    bent = [x for x in ancestors([v]) if _kind(x) not in (*_LINEAR, scalar.Cast, type(None))]
    drawn = [x for x in ancestors([v]) if is_random(x)]
    return any(rv in drawn and _has_either_sign(rv) for rv in ancestors([v], bent + drawn))


def _has_either_sign(rv: Variable) -> bool:
    if is_path(rv) or not is_real(rv):
        return False
    transform = _compat.default_transform(rv)
    if not isinstance(transform, IntervalTransform):
        return transform is None
    lower, _ = transform.args_fn(*rv.owner.inputs)
    return lower is None or bool(np.all(Evaluator()(pt.as_tensor(lower)) < 0))


@dataclasses.dataclass
class Guard:
    """``phase`` is a later year's place in a basis of waves, from zero at one boundary to pi at
    the other, and ``fitted`` has those of the fitted years."""

    subject: str
    phase: Variable
    fitted: Any
    #: By how much the variance there differs from that in the middle.
    change: Variable | float = np.inf

    def weigh(self, product: Apply, side: int, axis: int, row: Variable, example: Any) -> None:
        """Find the variance from a product of the basis, on one ``side``, and its weights."""
        basis, weights = product.inputs[side], product.inputs[1 - side]
        drawn = [v for v in ancestors([weights]) if isinstance(v.owner and v.owner.op, NormalRV)]
        drawn = [v for v in drawn if v.ndim and np.size(example(v)) == np.size(example(weights))]
        if len(drawn) != 1 or np.shape(example(basis))[axis] != len(self.fitted):
            return
        sd = drawn[0].owner.op.dist_params(drawn[0].owner)[1]
        spread = pt.broadcast_to(sd.astype(drawn[0].dtype), np.shape(example(drawn[0])))
        variances = pt.sqr(rebuild([weights], {drawn[0]: spread})[0])
        middle = pt.take(basis, [abs(self.fitted - np.pi / 2).argmin()], axis)
        there, inside = (
            (variances @ pt.sqr(x) if side else pt.sqr(x) @ variances).sum() for x in (row, middle)
        )
        self.change = abs(there - inside) / (inside + 1e-300)

    def distortion(self) -> Variable:
        """Zero among the fitted years, and infinite beyond the boundary."""

        def within(low: float, high: float) -> Variable:
            return (self.phase >= low - 1e-9) & (self.phase <= high + 1e-9)

        outside = pt.switch(within(0, np.pi), self.change, np.inf)
        return pt.switch(within(self.fitted.min(), self.fitted.max()), 0.0, outside)


def guard_of(
    node: Apply, axis: int, angles: Variable, graph: Variable, example: Evaluator, subject: str
) -> Guard | None:
    """A guard, if a node of the graph is such a basis, and ``angles`` is a later row of its input.

    It has several evenly spaced frequencies, and the years span at most half the period of
    their spacing. Sines that come with their cosines are periodic by design, and hold for ever.
    """
    partner = _PARTNERS.get(type(node.op.scalar_op))
    if partner is None:
        return None
    past = np.asarray(example(node.inputs[0]))
    for v in ancestors([graph]):
        if _kind(v) is partner and np.array_equal(example(v.owner.inputs[0]), past):
            return None
    past = np.moveaxis(past, axis, 0).reshape(past.shape[axis], -1)
    widest = past[np.ptp(past, axis=1).argmax()]
    levels, cells = np.unique(widest.round(9), return_index=True)
    if len(levels) < 2 or not np.allclose(np.diff(levels), levels[1] - levels[0], atol=1e-6):
        return None
    fitted = past[:, cells[1]] - past[:, cells[0]]
    if np.ptp(fitted) > np.pi + 1e-9 or np.ptp(fitted) < 1e-9:
        return None
    return Guard(subject, angles.ravel()[cells[1]] - angles.ravel()[cells[0]], fitted)
