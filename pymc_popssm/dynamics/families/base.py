"""The distributions that a population may draw from, each as a function of normal scores.

A family gives five views of one draw, all as PyTensor graphs:

- ``logp``: its log-density;
- ``quantile``: the value whose distribution function equals that of a standard normal score;
- ``from_score`` and ``to_score``: an exact change of variables for gradient samplers. It is the
  quantile wherever that is cheap; elsewhere it comes with a log-weight;
- ``smooth``: a differentiable stand-in for ``from_score``;
- ``gaussian``: the normal draw that the linear-Gaussian approximation puts in its place.

Invalid parameters give a log-density of -inf and a value of NaN.
"""

import functools
import math
from typing import NamedTuple

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Variable


class Condition(NamedTuple):
    """Something that valid parameters satisfy, for each element of a draw."""

    holds: Variable
    value: Variable
    requirement: str


#: A value and the log-weight to add to the score's standard normal density, if any.
Weighted = tuple[Variable, Variable | None]


def phi(z: Variable) -> Variable:
    return 0.5 * pt.erfc(-z / math.sqrt(2))


def phi_inverse(u: Variable) -> Variable:
    return -math.sqrt(2) * pt.erfcinv(2 * pt.clip(u, 1e-300, 1 - 1e-16))


def x_log_y(x: Variable, y: Variable) -> Variable:
    return pt.switch(pt.eq(x, 0), 0.0, x * pt.log(y))


class Family:
    """One draw, with its parameters broadcast to its shape."""

    discrete = False
    #: For a real draw, the parameters that can shrink it to a point.
    collapsing: tuple[int, ...] = ()

    def __init__(self, shape: tuple[int, ...], *params: Variable) -> None:
        self.shape, self.params = shape, [p.astype("float64") for p in params]

    @staticmethod
    def score_shape(shape: tuple[int, ...]) -> tuple[int, ...]:
        return shape

    def conditions(self) -> list[Condition]:
        raise NotImplementedError

    def logp(self, x: Variable) -> Variable:
        return self._if_valid(self._logp(x.astype("float64")), -np.inf)

    def quantile(self, z: Variable) -> Variable:
        return self._if_valid(self._quantile(z), np.nan)

    def from_score(self, z: Variable) -> Weighted:
        return self.quantile(z), None

    def to_score(self, x: Variable, uniform: Variable) -> Variable:
        """A score for x. Given uniform noise, it is a draw from the scores that lead to x."""
        raise NotImplementedError

    def quantile_score(self, x: Variable, uniform: Variable) -> Variable:
        """As `to_score`, but for `quantile`."""
        return self.to_score(x, uniform)

    def smooth(self, z: Variable) -> Weighted:
        return self._quantile(z), None

    def moments(self) -> tuple[Variable, Variable]:
        """The mean and the variance."""
        raise NotImplementedError

    def gaussian(self, z: Variable) -> Variable:
        """A normal draw with the same moments."""
        mean, variance = self.moments()
        return mean + pt.sqrt(pt.maximum(variance, 0)) * z

    def _logp(self, x: Variable) -> Variable:
        raise NotImplementedError

    def _quantile(self, z: Variable) -> Variable:
        raise NotImplementedError

    def valid(self) -> Variable:
        return functools.reduce(pt.and_, [c.holds for c in self.conditions()])

    def _if_valid(self, value: Variable, otherwise: float) -> Variable:
        return pt.switch(self.valid(), value, otherwise)
