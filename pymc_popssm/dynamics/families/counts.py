"""Draws of counts and categories."""

import functools
from collections.abc import Callable, Sequence

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Variable
from pytensor.tensor.elemwise import Elemwise

from pymc_popssm import _compat
from pymc_popssm.compile.ops import KernelCall
from pymc_popssm.compile.recurrence import recur
from pymc_popssm.compile.relax import soft_floor
from pymc_popssm.compile.scalars import PositiveGammaLn
from pymc_popssm.dynamics.families.base import (
    Condition,
    Family,
    Weighted,
    hyperbola,
    inverse_hyperbola,
    phi,
    phi_inverse,
    x_log_y,
)
from pymc_popssm.kernels import quantiles
from pymc_popssm.kernels.quantiles import MAX_COUNT

_count_quantile, _count_normal = KernelCall("count_quantile"), KernelCall("count_to_normal")
_count_edge = KernelCall("count_edge")
log_gamma = Elemwise(_compat.float_operation(PositiveGammaLn))
_TOLERANCE = 1e-6  # on a sum of probabilities


def _log_factorial(x: Variable) -> Variable:
    return log_gamma(x + 1.0)


def log_rising(n: Variable, x: Variable) -> Variable:
    """log(n (n + 1) ... (n + x - 1)). For large n the log-gammas would cancel, so their series are
    subtracted term by term."""
    small, large = pt.minimum(n, 1e4), pt.maximum(n, 1e4)
    series = (large - 0.5) * pt.log1p(x / large) + x * (pt.log(large + x) - 1)
    series -= x / large / (12 * (large + x))
    return pt.switch(n < 1e4, log_gamma(small + x) - log_gamma(small), series)


def _count_condition(n: Variable) -> Condition:
    whole = pt.eq(n, pt.floor(n)) & (n >= 0) & (n <= MAX_COUNT)
    return Condition(whole, n, f"n must be a whole number from 0 to {MAX_COUNT:.0e}")


def _moot(n: Variable, p: Variable) -> Variable:
    """Whether a probability is undefined only because it is a share of no animals."""
    return pt.eq(n, 0) & ~(abs(p) < np.inf)


def _simplex_conditions(p: Variable, n: Variable) -> list[Condition]:
    total = p.sum(-1)
    # A share found by subtraction may fall just below zero; the draws treat it as zero.
    inside = ((p >= -1e-12) & (p <= 1 + _TOLERANCE)) | _moot(n[..., None], p)
    whole = (abs(total - 1) <= _TOLERANCE) | _moot(n, total)
    return [
        Condition(inside, p, "a probability must lie in [0, 1]"),
        Condition(whole, total, "probabilities must sum to 1"),
    ]


def normalised(p: Variable) -> Variable:
    p = pt.maximum(p, 0)
    return p / p.sum(-1, keepdims=True)


def with_rare_tail(variance: Variable) -> Variable:
    """A rare count has a longer tail than its variance suggests, so a guide takes it to be more."""
    return variance + 0.25 * variance / (abs(variance) + 0.08)


def _smooth_count(z: Variable, mean: Variable, dispersion: Variable) -> Weighted:
    """Three terms of the Cornish-Fisher series, fading to the mean as the variance vanishes.

    The variance is negative just where the parameters are invalid, and the weight steers away.
    """
    variance = mean * dispersion
    excess = pt.minimum(variance, 0)
    variance = variance - excess
    scale = 1 / pt.sqrt(variance + 0.1)
    skew = (2 * dispersion - 1) / 6
    spread = variance * scale * (z + skew * scale * (z * z - 1))
    return soft_floor(mean + spread), -4 * excess * excess


class _Count(Family):
    """A family whose quantile is a kernel, which checks the parameters itself."""

    discrete = True
    code: float

    def quantile(self, z: Variable) -> Variable:
        return _count_quantile(self.code, z, self.params[0], self.params[-1])

    def to_normal(self, x: Variable, uniform: Variable) -> Variable:
        return _count_normal(self.code, uniform, x, self.params[0], self.params[-1])

    def edge(self, x: Variable) -> Variable:
        return _count_edge(self.code, x, self.params[0], self.params[-1])

    def defined(self) -> Family:
        if len(self.params) == 1:
            return self
        n, p = self.params
        return type(self)(self.shape, n, pt.switch(_moot(n, p), 0.5, p))

    def dispersion(self) -> Variable:
        """The variance over the mean."""
        raise NotImplementedError

    @functools.cached_property
    def _hyperbola(self) -> tuple[Variable, Variable, Variable, Variable]:
        """The centre, scale and bend of the guided surrogate, and the variance if negative.

        A hyperbola takes the place of the series' parabola, as it can be inverted everywhere.
        """
        mean, variance = self.moments()
        excess = pt.minimum(variance, 0)
        variance = variance - excess
        inverse = 1 / pt.sqrt(variance + 0.1)
        sd, skew = (variance + 0.03) * inverse, (2 * self.dispersion() - 1) / 6 * inverse
        return mean - sd * skew, sd, skew, excess

    def bulk(self) -> tuple[Variable, Variable]:
        centre, sd, _, _ = self._hyperbola
        return centre, sd * sd

    def invert_surrogate(self, shift: Variable) -> tuple[Variable, Variable]:
        _, sd, bend, _ = self._hyperbola
        z, slope = inverse_hyperbola(shift / sd, bend)
        return z, sd * slope

    def guided_surrogate(self, z: Variable, variance_ratio: Variable) -> Weighted:
        centre, sd, bend, excess = self._hyperbola
        x = centre + sd * hyperbola(z, bend)[0]
        return x + variance_ratio * (self._within_support(z, x) - x), -4 * excess * excess

    def _within_support(self, z: Variable, x: Variable) -> Variable:
        return soft_floor(x)


class Binomial(_Count):
    code = quantiles.BINOMIAL

    @property
    def chances(self) -> Variable:
        return self.params[1]

    def conditions(self) -> list[Condition]:
        n, p = self.params
        inside = ((p >= 0) & (p <= 1)) | _moot(n, p)
        return [_count_condition(n), Condition(inside, p, "a probability must lie in [0, 1]")]

    def moments(self) -> tuple[Variable, Variable]:
        n, p = self.params
        return n * p, n * p * (1 - p)

    def dispersion(self) -> Variable:
        return 1 - self.params[1]

    def bounds(self) -> tuple[Variable | float, Variable | float]:
        return 0.0, self.params[0]

    def _log_ways(self, x: Variable) -> Variable | float:
        n = self.params[0]
        return _log_factorial(n) - _log_factorial(x) - _log_factorial(n - x)

    def _logp(self, x: Variable) -> Variable:
        n, p = self.params
        misses = pt.switch(pt.eq(n, x), 0.0, (n - x) * pt.log1p(-p))
        return pt.switch((x >= 0) & (x <= n), self._log_ways(x) + x_log_y(x, p) + misses, -np.inf)

    def surrogate(self, z: Variable) -> Weighted:
        n, p = self.params
        return _smooth_count(z, n * p, 1 - p)


class OneTrial(Binomial):
    """A binomial whose n is at most one, and so has no factorials."""

    def _log_ways(self, x: Variable) -> float:
        return 0.0


class Poisson(_Count):
    code = quantiles.POISSON

    def conditions(self) -> list[Condition]:
        [mu] = self.params
        valid = (mu >= 0) & (mu <= MAX_COUNT)
        return [Condition(valid, mu, f"mu must lie between 0 and {MAX_COUNT:.0e}")]

    def moments(self) -> tuple[Variable, Variable]:
        return self.params[0], self.params[0]

    def dispersion(self) -> Variable:
        return pt.constant(1.0, dtype="float64")

    def _logp(self, x: Variable) -> Variable:
        [mu] = self.params
        return pt.switch(x >= 0, x_log_y(x, mu) - mu - _log_factorial(x), -np.inf)

    def surrogate(self, z: Variable) -> Weighted:
        return _smooth_count(z, self.params[0], self.dispersion())


class NegativeBinomial(_Count):
    """Failures before the n-th success. Unlike PyMC's, it allows n = 0: an extinct population."""

    code = quantiles.NEGATIVE_BINOMIAL

    def conditions(self) -> list[Condition]:
        n, p = self.params
        return [
            Condition((n >= 0) & (n < np.inf), n, "n (alpha) must be finite and not negative"),
            Condition(((p > 0) & (p <= 1)) | _moot(n, p), p, "a probability must lie in (0, 1]"),
        ]

    def moments(self) -> tuple[Variable, Variable]:
        n, p = self.params
        return n * (1 - p) / p, n * (1 - p) / (p * p)

    def dispersion(self) -> Variable:
        return 1 / self.params[1]

    def _within_support(self, z: Variable, x: Variable) -> Variable:
        return self.surrogate(z)[0]

    def _logp(self, x: Variable) -> Variable:
        n, p = self.params
        ways = log_rising(n, x) - _log_factorial(x)
        living = pt.switch(x >= 0, ways + n * pt.log(p) + x_log_y(x, 1 - p), -np.inf)
        return pt.switch(pt.eq(n, 0), pt.switch(pt.eq(x, 0), 0.0, -np.inf), living)

    def surrogate(self, z: Variable) -> Weighted:
        """A log-normal with the same mean and variance, as a series fails for a heavy tail."""
        n, p = self.params
        mean = n * (1 - p) / p
        centre = soft_floor(mean) + 0.5
        spread = pt.log1p((centre - 0.5) / (p * centre * centre))
        excess = pt.minimum(mean, 0)
        value = centre * pt.exp(pt.sqrt(spread) * z - 0.5 * spread) - 0.5
        series, _ = _smooth_count(z, mean, 1 / p)
        weight = n / (n + 2)  # the series is the better of the two once n is more than a few
        return weight * series + (1 - weight) * soft_floor(value), -4 * excess * excess


class BetaBinomial(Family):
    """A binomial whose beta probability is integrated out, as `dynamics.network` sees the pair."""

    discrete = True

    def conditions(self) -> list[Condition]:
        n, a, b = self.params
        valid = (pt.minimum(a, b) > 0) & (a + b < np.inf)
        return [_count_condition(n), Condition(valid, valid, "alpha and beta must be positive")]

    def moments(self) -> tuple[Variable, Variable]:
        n, a, b = self.params
        return n * a / (a + b), n * a * b * (a + b + n) / (pt.sqr(a + b) * (a + b + 1))

    def bounds(self) -> tuple[Variable | float, Variable | float]:
        return 0.0, self.params[0]

    def _logp(self, x: Variable) -> Variable:
        n, a, b = self.params
        ways = _log_factorial(n) - _log_factorial(x) - _log_factorial(n - x)
        chance = log_rising(a, x) + log_rising(b, n - x) - log_rising(a + b, n)
        return pt.switch((x >= 0) & (x <= n), ways + chance, -np.inf)


class Multinomial(Family):
    """Successive binomials along the last axis, one for each cell but the last."""

    discrete = True

    @staticmethod
    def normal_shape(shape: tuple[int, ...]) -> tuple[int, ...]:
        return (*shape[:-1], shape[-1] - 1)

    @property
    def chances(self) -> Variable:
        return normalised(self.params[1])

    def conditions(self) -> list[Condition]:
        n, p = self.params
        return [_count_condition(n), *_simplex_conditions(p, n)]

    def defined(self) -> Family:
        n, p = self.params
        return Multinomial(self.shape, n, pt.switch(_moot(n[..., None], p), 1 / self.shape[-1], p))

    def valid(self) -> Variable:
        count, cells, total = (c.holds for c in self.conditions())
        return count & cells.all(-1) & total

    def _logp(self, x: Variable) -> Variable:
        n, p = self.params
        cells = (x_log_y(x, normalised(p)) - _log_factorial(x)).sum(-1)
        possible = (x >= 0).all(-1) & pt.eq(x.sum(-1), n)
        return pt.switch(possible, _log_factorial(n) + cells, -np.inf)

    def hazards(self) -> Variable:
        """The chance of each cell but the last, for an animal that is in no earlier cell."""
        p = pt.maximum(self.params[1], 0)
        rest = pt.cumsum(p[..., ::-1], axis=-1)[..., ::-1]
        return (p / (rest + 1e-150))[..., :-1]

    def _split(self, n: Variable, z: Variable, draw: Callable[..., Weighted]) -> Weighted:
        """``draw(binomial, z)`` fills each cell but the last."""
        n = pt.specify_shape(pt.broadcast_to(n, self.shape[:-1]), self.shape[:-1])
        if self.shape[-1] == 1:
            return n[..., None], None

        def cell(left: Sequence[Variable], row: Sequence[Variable]) -> tuple[list, list]:
            binomial = Binomial(self.shape[:-1], left[0], row[0])
            x, weight = draw(binomial, row[1])
            return [left[0] - x], [x] if weight is None else [x, weight]

        by_cell = [pt.moveaxis(v, -1, 0) for v in (self.hazards(), z)]
        [left], [cells, *weights] = recur(cell, [n], by_cell, self.shape[-1] - 1)
        last = soft_floor(left[-1:]) if draw is Binomial.surrogate else left[-1:]
        return pt.moveaxis(pt.concatenate([cells, last]), 0, -1), next(iter(weights), None)

    def quantile(self, z: Variable) -> Variable:
        return self._split(self._if_valid(self.params[0], np.nan), z, Binomial.from_normal)[0]

    def surrogate(self, z: Variable) -> Weighted:
        return self._split(self.params[0], z, Binomial.surrogate)

    def expected(self, shifts: Variable | None) -> tuple[Variable, Variable]:
        """The mean, if each binomial is moved by its shift; and the variance of each binomial."""
        n, shares = self.params[0][..., None], self.chances
        rest = pt.cumsum(shares[..., ::-1], axis=-1)[..., ::-1][..., 1:]
        x = pt.broadcast_to(n * shares, self.shape)
        if shifts is not None:
            none = pt.zeros((*self.shape[:-1], 1))
            taken = pt.concatenate([none, pt.cumsum(shifts / (rest + 1e-150), axis=-1)], axis=-1)
            x += pt.concatenate([shifts, none], axis=-1) - shares * taken
        return x, n * rest * self.hazards()

    def mean(self) -> Variable:
        return self.expected(None)[0]

    def gaussian(self, z: Variable) -> Variable:
        return self._split(self.params[0], z, lambda law, own: (law.gaussian(own), None))[0]

    def to_normal(self, x: Variable, uniform: Variable) -> Variable:
        left = pt.cumsum(x[..., ::-1], axis=-1)[..., ::-1]
        binomial = Binomial(self.normal_shape(self.shape), left[..., :-1], self.hazards())
        return binomial.to_normal(x[..., :-1], uniform)


class Categorical(Family):
    """Categories have no order, so no smooth surrogate: samplers hold their values directly."""

    discrete = True

    def conditions(self) -> list[Condition]:
        return _simplex_conditions(self.params[0], pt.constant(1))

    def valid(self) -> Variable:
        cells, total = (c.holds for c in self.conditions())
        return cells.all(-1) & total

    def _logp(self, x: Variable) -> Variable:
        [p] = self.params
        return pt.log((normalised(p) * pt.eq(x[..., None], pt.arange(p.shape[-1]))).sum(-1))

    def _quantile(self, z: Variable) -> Variable:
        running = pt.cumsum(pt.maximum(self.params[0], 0), axis=-1)
        level = pt.maximum(phi(z), 1e-300)[..., None] * running[..., -1:]
        return (running < level).sum(-1).astype("float64")

    def to_normal(self, x: Variable, uniform: Variable) -> Variable:
        chances, cells = normalised(self.params[0]), pt.arange(self.params[0].shape[-1])
        covered = (cells < x[..., None]) + uniform[..., None] * pt.eq(cells, x[..., None])
        return phi_inverse((chances * covered).sum(-1))


class DiscreteUniform(Family):
    discrete = True

    def conditions(self) -> list[Condition]:
        lower, upper = self.params
        valid = (lower <= upper) & (abs(lower) <= MAX_COUNT) & (abs(upper) <= MAX_COUNT)
        return [Condition(valid, upper, f"upper must lie between lower and {MAX_COUNT:.0e}")]

    def moments(self) -> tuple[Variable, Variable]:
        lower, upper = self.params
        return (lower + upper) / 2, (pt.sqr(upper - lower + 1) - 1) / 12

    def _logp(self, x: Variable) -> Variable:
        lower, upper = self.params
        return pt.switch((x >= lower) & (x <= upper), -pt.log(upper - lower + 1), -np.inf)

    def _quantile(self, z: Variable) -> Variable:
        lower, upper = self.params
        return lower + pt.maximum(pt.ceil(phi(z) * (upper - lower + 1)) - 1, 0)

    def to_normal(self, x: Variable, uniform: Variable) -> Variable:
        lower, upper = self.params
        return phi_inverse((x - lower + uniform) / (upper - lower + 1))

    def surrogate(self, z: Variable) -> Weighted:
        lower, upper = self.params
        return lower + soft_floor(phi(z) * (upper - lower + 1) - 0.5), None

    def bounds(self) -> tuple[Variable | float, Variable | float]:
        return self.params[0], self.params[1]
