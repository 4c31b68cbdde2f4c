"""Draws of real numbers."""

import math

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Variable

from pymc_popssm.dynamics.families.base import (
    Condition,
    Family,
    Weighted,
    above_zero,
    normal_density,
    phi,
    phi_inverse,
    within_unit,
    x_log_y,
)

# A draw that rounded to the edge of its support would have no finite latent normal.
_TINY = np.float64(1e-300)
_LOG_ROOT_TWO_PI = 0.5 * math.log(2 * math.pi)


def _invert_log_linear(
    shift: Variable, centre: Variable, sd: Variable
) -> tuple[Variable, Variable]:
    """`Family.invert_surrogate` for a draw whose logarithm is linear in z."""
    ratio = above_zero(1 + shift / (centre + 1e-100), 1e-3)
    return pt.switch(sd > 0, pt.log(ratio) / (sd + 1e-100), 0.0), sd * centre * ratio


class _LocationScale(Family):
    """A real draw that becomes a point mass when its scale is zero."""

    def _standardise(self, x: Variable) -> tuple[Variable, Variable]:
        """The latent normal of x, and the scale."""
        raise NotImplementedError

    def _spread_logp(self, x: Variable) -> Variable:
        z, scale = self._standardise(x)
        return -0.5 * z * z - pt.log(scale) - _LOG_ROOT_TWO_PI

    def _logp(self, x: Variable) -> Variable:
        at_centre = pt.switch(pt.eq(x, self._quantile(pt.zeros(()))), 0.0, -np.inf)
        return pt.switch(self._standardise(x)[1] > 0, self._spread_logp(x), at_centre)

    def to_normal(self, x: Variable, uniform: Variable) -> Variable:
        z, scale = self._standardise(x)
        return pt.switch(scale > 0, z, phi_inverse(uniform))


class Uniform(_LocationScale):
    collapsing = (0, 1)

    def conditions(self) -> list[Condition]:
        lower, upper = self.params
        valid = (lower <= upper) & (upper - lower < np.inf)
        return [Condition(valid, upper, "upper must be finite and at least lower")]

    def moments(self) -> tuple[Variable, Variable]:
        lower, upper = self.params
        return (lower + upper) / 2, pt.sqr(upper - lower) / 12

    def _standardise(self, x: Variable) -> tuple[Variable, Variable]:
        lower, upper = self.params
        return phi_inverse((x - lower) / (upper - lower)), upper - lower

    def _spread_logp(self, x: Variable) -> Variable:
        lower, upper = self.params
        return pt.switch((x >= lower) & (x <= upper), -pt.log(upper - lower), -np.inf)

    def _quantile(self, z: Variable) -> Variable:
        lower, upper = self.params
        return lower + (upper - lower) * phi(z)

    def invert_surrogate(self, shift: Variable) -> tuple[Variable, Variable]:
        width = self.params[1] - self.params[0]
        z = phi_inverse(within_unit(0.5 + shift / (width + 1e-100), 1e-3))
        return z, width * normal_density(z)


class Normal(_LocationScale):
    collapsing = (1,)

    def conditions(self) -> list[Condition]:
        mu, sigma = self.params
        return [
            Condition(abs(mu) < np.inf, mu, "mu must be finite"),
            Condition((sigma >= 0) & (sigma < np.inf), sigma, "sigma must not be negative"),
        ]

    def moments(self) -> tuple[Variable, Variable]:
        return self.params[0], pt.sqr(self.params[1])

    def _standardise(self, x: Variable) -> tuple[Variable, Variable]:
        mu, sigma = self.params
        return (x - mu) / sigma, sigma

    def _quantile(self, z: Variable) -> Variable:
        mu, sigma = self.params
        return mu + sigma * z

    def invert_surrogate(self, shift: Variable) -> tuple[Variable, Variable]:
        return shift / (self.params[1] + 1e-100), self.params[1]


class LogNormal(Normal):
    """A mu of -inf, which is the logarithm of an extinct population, gives zero."""

    def conditions(self) -> list[Condition]:
        mu = self.params[0]
        return [Condition(mu < np.inf, mu, "mu must be a number"), super().conditions()[1]]

    def moments(self) -> tuple[Variable, Variable]:
        mu, variance = super().moments()
        mean = pt.exp(mu + variance / 2)
        return mean, mean * mean * pt.expm1(variance)

    def _standardise(self, x: Variable) -> tuple[Variable, Variable]:
        z, sigma = super()._standardise(pt.log(x))
        return z, pt.switch(self.params[0] > -np.inf, sigma, 0.0)

    def _spread_logp(self, x: Variable) -> Variable:
        return pt.switch(x > 0, super()._spread_logp(x) - pt.log(x), -np.inf)

    def _quantile(self, z: Variable) -> Variable:
        return pt.exp(super()._quantile(z))

    def bulk(self) -> tuple[Variable, Variable]:
        median, variance = pt.exp(self.params[0]), pt.minimum(pt.sqr(self.params[1]), 20.0)
        return median, median * median * pt.expm1(variance)

    def invert_surrogate(self, shift: Variable) -> tuple[Variable, Variable]:
        return _invert_log_linear(shift, pt.exp(self.params[0]), self.params[1])


def _log_gamma_moments(shape: Variable) -> tuple[Variable, Variable]:
    """Roughly the mean and variance of the logarithm of a standard gamma variable."""
    return pt.log(shape) - 0.5 / shape, (1 + 0.5 / shape) / shape


class Gamma(Family):
    """The latent normal is linear in log x. A shape of zero gives zero."""

    collapsing = (0,)

    def conditions(self) -> list[Condition]:
        shape, scale = self.params
        return [
            Condition((shape >= 0) & (shape < np.inf), shape, "alpha must not be negative"),
            Condition((scale > 0) & (scale < np.inf), 1 / scale, "beta must be positive"),
        ]

    def moments(self) -> tuple[Variable, Variable]:
        shape, scale = self.params
        return shape * scale, shape * scale * scale

    def _logp(self, x: Variable) -> Variable:
        shape, scale = self.params
        density = x_log_y(shape - 1, x / scale) - x / scale - pt.gammaln(shape) - pt.log(scale)
        at_zero = pt.switch(pt.eq(x, 0), 0.0, -np.inf)
        return pt.switch(shape > 0, pt.switch(x >= 0, density, -np.inf), at_zero)

    def _quantile(self, z: Variable) -> Variable:
        shape, scale = self.params
        x = pt.switch(z < 0, pt.gammaincinv(shape, phi(z)), pt.gammainccinv(shape, phi(-z)))
        return pt.switch(shape > 0, pt.maximum(scale * x, _TINY), 0.0)

    def surrogate(self, z: Variable) -> Weighted:
        present, scale = self.params[0] > 0, self.params[1]
        shape = pt.switch(present, self.params[0], 1.0)
        mean, variance = _log_gamma_moments(shape)
        log_x = mean + pt.sqrt(variance) * z
        density = shape * log_x - pt.exp(log_x) - pt.gammaln(shape) + 0.5 * pt.log(variance)
        weight = density + 0.5 * z * z + _LOG_ROOT_TWO_PI
        return present * pt.clip(scale * pt.exp(log_x), _TINY, 1 / _TINY), present * weight

    def invert_surrogate(self, shift: Variable) -> tuple[Variable, Variable]:
        variance = _log_gamma_moments(pt.switch(self.params[0] > 0, self.params[0], 1.0))[1]
        return _invert_log_linear(shift, self.bulk()[0], pt.sqrt(variance))

    def from_normal(self, z: Variable) -> Weighted:
        x, weight = self.surrogate(z)
        return self._if_valid(x, np.nan), weight

    def to_normal(self, x: Variable, uniform: Variable) -> Variable:
        shape, scale = self.params
        mean, variance = _log_gamma_moments(shape)
        z = (pt.log(x / scale) - mean) / pt.sqrt(variance)
        return pt.switch(shape > 0, z, phi_inverse(uniform))

    def inverse_quantile(self, x: Variable, uniform: Variable) -> Variable:
        shape, scale = self.params
        below, above = pt.gammainc(shape, x / scale), pt.gammaincc(shape, x / scale)
        z = pt.switch(below < above, phi_inverse(below), -phi_inverse(above))
        return pt.switch(shape > 0, z, phi_inverse(uniform))


class Beta(Family):
    """The latent normal is linear in logit x."""

    def conditions(self) -> list[Condition]:
        return [
            Condition((p > 0) & (p < np.inf), p, f"{name} must be positive")
            for name, p in zip(("alpha", "beta"), self.params, strict=True)
        ]

    def moments(self) -> tuple[Variable, Variable]:
        a, b = self.params
        return a / (a + b), a * b / (pt.sqr(a + b) * (a + b + 1))

    def _log_beta(self) -> Variable:
        a, b = self.params
        return pt.gammaln(a) + pt.gammaln(b) - pt.gammaln(a + b)

    def _logit_moments(self) -> tuple[Variable, Variable]:
        (mean_a, variance_a), (mean_b, variance_b) = map(_log_gamma_moments, self.params)
        return mean_a - mean_b, pt.sqrt(variance_a + variance_b)

    def _logp(self, x: Variable) -> Variable:
        a, b = self.params
        density = x_log_y(a - 1, x) + x_log_y(b - 1, 1 - x) - self._log_beta()
        return pt.switch((x >= 0) & (x <= 1), density, -np.inf)

    def _quantile(self, z: Variable) -> Variable:
        return pt.clip(pt.betaincinv(*self.params, phi(z)), _TINY, 1 - 2**-53)

    def surrogate(self, z: Variable) -> Weighted:
        (a, b), (mean, sd) = self.params, self._logit_moments()
        logit = mean + sd * z
        density = -a * pt.softplus(-logit) - b * pt.softplus(logit) - self._log_beta() + pt.log(sd)
        return pt.sigmoid(logit), density + 0.5 * z * z + _LOG_ROOT_TWO_PI

    def invert_surrogate(self, shift: Variable) -> tuple[Variable, Variable]:
        mean, sd = self._logit_moments()
        x = within_unit(pt.sigmoid(mean) + shift, 1e-3 * pt.sigmoid(mean) * pt.sigmoid(-mean))
        return (pt.log(x) - pt.log1p(-x) - mean) / sd, sd * x * (1 - x)

    def from_normal(self, z: Variable) -> Weighted:
        x, weight = self.surrogate(z)
        return self._if_valid(pt.clip(x, _TINY, 1 - 2**-53), np.nan), weight

    def to_normal(self, x: Variable, uniform: Variable) -> Variable:
        mean, sd = self._logit_moments()
        return (pt.log(x) - pt.log1p(-x) - mean) / sd

    def inverse_quantile(self, x: Variable, uniform: Variable) -> Variable:
        return phi_inverse(pt.betainc(*self.params, x))
