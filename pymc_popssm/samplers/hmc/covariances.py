"""A covariance with an LKJ prior, moved as its sds and its partial correlations.

PyMC moves the entries of the Cholesky factor. Those of a row all shrink with its sd, which makes a
funnel, and a bounded prior on the sd puts a wall across it. The prior makes the coordinates used
here independent (Lewandowski, Kurowicka and Joe 2009).
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.basic import Variable

from pymc_popssm import _compat
from pymc_popssm.compile.graphs import Evaluator, placeholder, used
from pymc_popssm.samplers.shared.posterior import Point


class Covariance:
    """``value`` and ``position`` both hold a lower triangle, row by row."""

    def __init__(self, value: Variable, size: int, lower: np.ndarray, upper: np.ndarray) -> None:
        self.value, self.position = value, placeholder("float64", [size])
        self._n = n = math.isqrt(2 * size)
        self._lower, self._inverse_range = lower, 1 / (upper - lower)
        self._triangle, self._below = np.tril_indices(n), np.tri(n, k=-1)

    def _unpacked(self, packed: Variable) -> tuple[Variable, Variable]:
        """The diagonal, and a matrix of what lies below it."""
        places = np.zeros((self._n, self._n), int)
        places[self._triangle] = range(len(self._triangle[0]))
        return packed[places.diagonal().copy()], packed[places] * self._below

    def _packed(self, diagonal: Variable, below: Variable) -> Variable:
        matrix = diagonal[:, None] * np.eye(self._n) + below * self._below
        return pt.specify_shape(matrix[self._triangle], self.position.type.shape)

    def at_position(self) -> tuple[Variable, Variable]:
        """The value, and the log Jacobian."""
        x, angles = self._unpacked(self.position)
        excess = 1 / (pt.exp(-x) + self._inverse_range)
        sd = self._lower + excess
        log_sech = math.log(2) - angles - pt.softplus(-2 * angles)
        # The log of the length that a row of the correlations' factor has left, by column.
        left, last = pt.cumsum(log_sech, axis=1) - log_sech, log_sech.sum(axis=1)
        value = self._packed(pt.log(sd) + last, sd[:, None] * pt.tanh(angles) * pt.exp(left))
        by_row = (np.arange(self._n) - 1) * pt.log(sd) + 2 * pt.log(excess) - x
        return value, by_row.sum() + (left * self._below).sum()

    def at_value(self) -> Variable:
        """The position."""
        log_diagonal, below = self._unpacked(self.value)
        squares = pt.sqr(below)
        after = pt.exp(2 * log_diagonal)[:, None] + (squares[:, :, None] * self._below).sum(axis=1)
        sd = pt.sqrt(after[:, 0] + squares[:, 0])
        x = -pt.log(1 / (sd - self._lower) - self._inverse_range)
        return self._packed(x, pt.arcsinh(below / pt.sqrt(after)))


def find_covariances(
    model: pm.Model, parameters: Sequence[Variable], point: Point
) -> list[Covariance]:
    found = []
    for value in parameters:
        rv = model.values_to_rvs[value]
        if getattr(model.rvs_to_transforms[rv], "name", None) == "cholesky-cov-packed":
            bounds = _bounds(rv.owner.inputs[-1], model)
            found.append(Covariance(value, point[value.name].size, *bounds))
    return found


def _bounds(sds: Variable, model: pm.Model) -> tuple[np.ndarray, np.ndarray]:
    """Where the prior on the sds is known to begin and end."""
    transform: Any = _compat.default_transform(sds) if sds.owner else None
    if getattr(transform, "name", None) != "interval" or used(model.free_RVs, [sds]):
        return np.array(0.0), np.array(np.inf)
    ends = [transform.backward(pt.constant(x), *sds.owner.inputs) for x in np.array([-1e3, 1e3])]
    with np.errstate(all="ignore"):
        lower, upper = np.sort(np.broadcast_arrays(*map(Evaluator(), ends)), axis=0)
    return np.maximum(lower, 0.0), upper
