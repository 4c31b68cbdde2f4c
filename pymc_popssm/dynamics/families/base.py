"""The distributions that a population may draw from, each as a function of a latent normal.

A draw's *latent normal* is the standard normal z that its value is made from. A family gives
these views of one draw, all as PyTensor graphs:

- ``logp``: its log-density;
- ``quantile``: the value whose distribution function equals that of z;
- ``from_normal`` and ``to_normal``: an exact change of variables for gradient samplers. It is the
  quantile wherever that is cheap; elsewhere it comes with a log-weight;
- ``surrogate``: a differentiable approximation of ``from_normal``, in which a count is real;
- ``gaussian``: the normal draw that the linear-Gaussian approximation puts in its place;
- ``invert_surrogate``, ``guided_surrogate`` and, for a count, ``edge``: what `dynamics.guide` needs
  to propose it near the data.

Invalid parameters give a log-density of -inf and a value of NaN.
"""

import functools
import math
from typing import NamedTuple

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Variable

from pymc_popssm.compile.ops import KernelCall


class Condition(NamedTuple):
    """Something that valid parameters satisfy, for each element of a draw. An error shows the
    ``value``, unless that is a truth."""

    holds: Variable
    value: Variable
    requirement: str


#: A value and the log-weight to add to the latent normal's log-density, if any.
Weighted = tuple[Variable, Variable | None]


def phi(z: Variable) -> Variable:
    return 0.5 * pt.erfc(-z / math.sqrt(2))


def phi_inverse(u: Variable) -> Variable:
    return -math.sqrt(2) * pt.erfcinv(2 * pt.clip(u, 1e-300, 1 - 1e-16))


def above_zero(x: Variable, width: Variable | float) -> Variable:
    """A smooth max(x, 0), which is ``width`` at zero."""
    far = 0.5 * (abs(x) + pt.sqrt(x * x + 4 * width * width))
    return pt.switch(x >= 0, far, width * width / far)


def within_unit(x: Variable, width: Variable | float) -> Variable:
    """x, kept smoothly between zero and one."""
    return above_zero(x, width) - above_zero(x - 1, width)


def hyperbola(z: Variable, bend: Variable) -> tuple[Variable, Variable]:
    """``z + bend z^2`` near zero, but rising everywhere; and its slope."""
    bent = bend * z * 2.5
    root = pt.sqrt(1 + pt.sqr(bent))
    return z * (1 + 0.8 * bent / (1 + root)), 1 + 0.8 * bent / root


def inverse_hyperbola(x: Variable, bend: Variable) -> tuple[Variable, Variable]:
    """The z at which `hyperbola` is x, and its slope there."""
    lean = bend * x * 2.5 + 0.8
    root = pt.sqrt(pt.sqr(lean) + 0.36)
    z = x * (1 - 0.8 * (lean + 0.8) / (root + 1)) * (1 / 0.36)
    return z, 0.36 * root / (root - 0.8 * lean)


def normal_density(z: Variable) -> Variable:
    return pt.exp(-0.5 * z * z) / math.sqrt(2 * math.pi)


def log_normal_density(z: Variable) -> Variable:
    return -0.5 * (z * z + math.log(2 * math.pi))


def _mass_slopes(log_mass: Variable, low: Variable, high: Variable) -> list[Variable]:
    below, above = (pt.exp(log_normal_density(at) - log_mass) for at in (low, high))
    return [-below, above]


def _quantile_slopes(x: Variable, z: Variable, low: Variable, high: Variable) -> list[Variable]:
    masses = normal_log_mass(low, high), normal_log_mass(z, np.inf), normal_log_mass(-np.inf, z)
    pairs = zip((z, low, high), masses, strict=True)
    return [pt.exp(0.5 * (x - at) * (x + at) + log_mass) for at, log_mass in pairs]


#: Those of `kernels.cells`.
normal_log_mass = KernelCall("normal_log_mass", _mass_slopes)
truncated_quantile = KernelCall("truncated_quantile", _quantile_slopes)
truncated_inverse = KernelCall("truncated_inverse")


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
    def normal_shape(shape: tuple[int, ...]) -> tuple[int, ...]:
        return shape

    def conditions(self) -> list[Condition]:
        raise NotImplementedError

    def defined(self) -> "Family":
        """The same distribution, with a number for any parameter that is moot and undefined."""
        return self

    def logp(self, x: Variable) -> Variable:
        return self._if_valid(self._logp(x.astype("float64")), -np.inf)

    def quantile(self, z: Variable) -> Variable:
        return self._if_valid(self._quantile(z), np.nan)

    def propose(self, z: Variable) -> Weighted:
        """A particle's draw. Only a guided one has a weight."""
        return self.quantile(z), None

    def from_normal(self, z: Variable) -> Weighted:
        return self.quantile(z), None

    def to_normal(self, x: Variable, uniform: Variable) -> Variable:
        """Given uniform noise, a draw from the latent normals that `from_normal` takes to x."""
        raise NotImplementedError

    def inverse_quantile(self, x: Variable, uniform: Variable) -> Variable:
        """As `to_normal`, but for `quantile`."""
        return self.to_normal(x, uniform)

    def surrogate(self, z: Variable) -> Weighted:
        return self._quantile(z), None

    def moments(self) -> tuple[Variable, Variable]:
        """The mean and the variance."""
        raise NotImplementedError

    def mean(self) -> Variable:
        return pt.broadcast_to(self.moments()[0], self.shape)

    def centre(self) -> Variable:
        """Where the linear-Gaussian approximation is taken."""
        return self.mean()

    def gaussian(self, z: Variable) -> Variable:
        """A normal draw with the same moments."""
        mean, variance = self.moments()
        return mean + pt.sqrt(pt.maximum(variance, 0)) * z

    def bulk(self) -> tuple[Variable, Variable]:
        """The surrogate's value at z = 0, and roughly its variance."""
        return self.surrogate(pt.zeros(()))[0], self.moments()[1]

    def log_moments(self) -> tuple[Variable, Variable] | None:
        """If the surrogate's logarithm is linear in z: its value at zero, and its slope."""
        return None

    def invert_surrogate(self, shift: Variable) -> tuple[Variable, Variable]:
        """The z that takes the surrogate this far from its value at zero, or as near as the
        support allows; and the surrogate's slope there."""
        raise NotImplementedError

    def near(self, x: Variable) -> tuple[Variable, Variable]:
        """For a real draw: the mean and variance of a normal one that is like it around x."""
        z, slope = self.invert_surrogate(x - self.bulk()[0])
        return self.surrogate(z)[0] - slope * z, slope * slope

    def guided_surrogate(self, z: Variable, variance_ratio: Variable) -> Weighted:
        """The surrogate that `invert_surrogate` inverts.

        ``variance_ratio`` is z's variance given the data. Where that is small, a count may pass
        its bounds to meet the data, and its weight then steers it back. Held at a bound, it would
        put a cliff in the density.
        """
        return self.surrogate(z)

    def edge(self, x: Variable) -> Variable:
        """For a count: the largest z whose quantile is at most x."""
        raise NotImplementedError

    def bounds(self) -> tuple[Variable | float, Variable | float]:
        """For a count: its least and greatest values."""
        return 0.0, np.inf

    def _logp(self, x: Variable) -> Variable:
        raise NotImplementedError

    def _quantile(self, z: Variable) -> Variable:
        raise NotImplementedError

    def valid(self) -> Variable:
        return functools.reduce(pt.and_, [c.holds for c in self.conditions()])

    def _if_valid(self, value: Variable, otherwise: float) -> Variable:
        return pt.switch(self.valid(), value, otherwise)
