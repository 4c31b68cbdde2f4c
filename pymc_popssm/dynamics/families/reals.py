"""Draws of real numbers."""

import math

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Variable
from scipy.special import ndtri

from pymc_popssm.compile.ops import KernelCall, SciPyCall
from pymc_popssm.dynamics.families.base import (
    Condition,
    Family,
    Weighted,
    above_zero,
    log_normal_density,
    normal_density,
    normal_log_mass,
    phi,
    phi_inverse,
    truncated_inverse,
    truncated_quantile,
    within_unit,
    x_log_y,
)
from pymc_popssm.dynamics.families.counts import log_rising

# A draw that rounded to the edge of its support would have no finite latent normal.
_TINY = np.float64(1e-300)
_LOG_ROOT_TWO_PI = 0.5 * math.log(2 * math.pi)
#: A bound this far away is none, and unlike an infinite one it leaves gradients finite.
_HUGE = np.float64(1e100)
#: Below its exponential, the first term of a gamma's distribution function is exact in doubles.
_LOG_EPSILON = -37.0
#: log Phi(z) is within 0.15 of ``-0.28 max(1.6 - z, 0)^2`` for z above -2.
_PARABOLA = 0.28, 1.6

_t_below, _t_quantile = SciPyCall("stdtr"), SciPyCall("stdtrit")
_log_gamma_normal = KernelCall("log_gamma_normal")


def _invert_log_linear(
    shift: Variable, centre: Variable, sd: Variable
) -> tuple[Variable, Variable]:
    """`Family.invert_surrogate` for a draw whose logarithm is linear in z."""
    ratio = above_zero(1 + shift / (centre + 1e-100), 1e-3)
    return pt.switch(sd > 0, pt.log(ratio) / (sd + 1e-100), 0.0), sd * centre * ratio


class _Weighted(Family):
    """A real draw whose exact map is its surrogate, with a weight, as its quantile is dear."""

    def from_normal(self, z: Variable) -> Weighted:
        x, weight = self.surrogate(z)
        return self._if_valid(x, np.nan), weight


class _LocationScale(Family):
    """A real draw that becomes a point mass when its scale is zero."""

    def _standardise(self, x: Variable) -> tuple[Variable, Variable]:
        """The latent normal of x, and the scale."""
        raise NotImplementedError

    def _spread_logp(self, x: Variable) -> Variable:
        z, scale = self._standardise(x)
        return -0.5 * z * z - pt.log(scale) - _LOG_ROOT_TWO_PI

    def _point(self) -> Variable:
        """The value when the scale is zero."""
        return self._quantile(pt.zeros(()))

    def _logp(self, x: Variable) -> Variable:
        at_centre = pt.switch(pt.eq(x, self._point()), 0.0, -np.inf)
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
    collapsing: tuple[int, ...] = (1,)

    def conditions(self) -> list[Condition]:
        mu, sigma = self.params[:2]
        return [
            Condition(abs(mu) < np.inf, mu, "mu must be finite"),
            Condition((sigma >= 0) & (sigma < np.inf), sigma, "sigma must not be negative"),
        ]

    def moments(self) -> tuple[Variable, Variable]:
        return self.params[0], pt.sqr(self.params[1])

    def _standardise(self, x: Variable) -> tuple[Variable, Variable]:
        mu, sigma = self.params[:2]
        return (x - mu) / sigma, sigma

    def _quantile(self, z: Variable) -> Variable:
        mu, sigma = self.params[:2]
        return mu + sigma * z

    def invert_surrogate(self, shift: Variable) -> tuple[Variable, Variable]:
        return shift / (self.params[1] + 1e-100), self.params[1]

    def near(self, x: Variable) -> tuple[Variable, Variable]:
        return self.bulk()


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

    def log_moments(self) -> tuple[Variable, Variable]:
        return self.params[0], self.params[1]

    def bulk(self) -> tuple[Variable, Variable]:
        median, variance = pt.exp(self.params[0]), pt.minimum(pt.sqr(self.params[1]), 20.0)
        return median, median * median * pt.expm1(variance)

    def invert_surrogate(self, shift: Variable) -> tuple[Variable, Variable]:
        return _invert_log_linear(shift, pt.exp(self.params[0]), self.params[1])


class StudentT(_Weighted, _LocationScale):
    """The smooth map is ``sqrt(nu) sinh(z / sqrt(nu))``. With its weight, z has a density in
    proportion to ``cosh(z / sqrt(nu)) ** -nu``: log-concave, and a standard normal's near zero."""

    collapsing = (2,)

    def conditions(self) -> list[Condition]:
        nu = self.params[0]
        is_positive = Condition((nu > 0) & (nu < np.inf), nu, "nu must be positive and finite")
        return [is_positive, *Normal(self.shape, *self.params[1:]).conditions()]

    def moments(self) -> tuple[Variable, Variable]:
        """For a nu below three, where the variance may be infinite, those of three."""
        nu, mu, sigma = self.params
        return mu, pt.sqr(sigma) / (1 - 2 / pt.maximum(nu, 3))

    def _standardise(self, x: Variable) -> tuple[Variable, Variable]:
        nu, mu, sigma = self.params
        return pt.sqrt(nu) * pt.arcsinh((x - mu) / (sigma * pt.sqrt(nu))), sigma

    def _point(self) -> Variable:
        return self.params[1]

    def _log_peak(self) -> Variable:
        nu = self.params[0]
        return log_rising(nu / 2, np.float64(0.5)) - 0.5 * pt.log(math.pi * nu)

    def _spread_logp(self, x: Variable) -> Variable:
        nu, mu, sigma = self.params
        fall = (nu + 1) / 2 * pt.log1p(pt.sqr((x - mu) / sigma) / nu)
        return self._log_peak() - fall - pt.log(sigma)

    def _quantile(self, z: Variable) -> Variable:
        nu, mu, sigma = self.params
        size = pt.minimum(abs(_t_quantile(nu, phi(-abs(z)))), _HUGE)
        return mu + sigma * pt.sign(z) * size

    def surrogate(self, z: Variable) -> Weighted:
        nu, mu, sigma = self.params
        angle, limit = z / pt.sqrt(nu), np.arcsinh(_HUGE)
        log_cosh = pt.softplus(2 * angle) - angle - math.log(2)
        weight = self._log_peak() - nu * log_cosh - log_normal_density(z)
        x = mu + sigma * pt.sqrt(nu) * pt.sinh(pt.clip(angle, -limit, limit))
        return x, pt.switch(sigma > 0, weight, 0.0)

    def invert_surrogate(self, shift: Variable) -> tuple[Variable, Variable]:
        nu, _, sigma = self.params
        ratio = shift / (sigma * pt.sqrt(nu) + 1e-100)
        return pt.sqrt(nu) * pt.arcsinh(ratio), sigma * pt.sqrt(1 + ratio * ratio)

    def near(self, x: Variable) -> tuple[Variable, Variable]:
        """Its log-density has the same slope at x, so it gives way to a jump."""
        nu, mu, sigma = self.params
        return mu, (nu * sigma * sigma + pt.sqr(x - mu)) / (nu + 1)

    def inverse_quantile(self, x: Variable, uniform: Variable) -> Variable:
        nu, mu, sigma = self.params
        z = -pt.sign(x - mu) * phi_inverse(_t_below(nu, -abs(x - mu) / sigma))
        return pt.switch(sigma > 0, z, phi_inverse(uniform))


class TruncatedNormal(_LocationScale):
    """A sigma of zero gives the allowed value that is nearest to mu."""

    collapsing = (1,)

    def conditions(self) -> list[Condition]:
        lower, upper = self.params[2:]
        in_order = Condition(lower < upper, upper, "upper must be above lower")
        return [*Normal(self.shape, *self.params[:2]).conditions(), in_order]

    def _point(self) -> Variable:
        return pt.clip(self.params[0], *self.params[2:])

    def _in_sds(self, x: Variable) -> Variable:
        mu, sigma = self.params[:2]
        return (pt.clip(x, -_HUGE, _HUGE) - mu) / pt.switch(sigma > 0, sigma, 1.0)

    def _ends(self) -> list[Variable]:
        return list(pt.broadcast_arrays(*map(self._in_sds, self.params[2:])))

    def moments(self) -> tuple[Variable, Variable]:
        (mu, sigma, lower, upper), (low, high) = self.params, self._ends()
        below, above = (
            pt.exp(log_normal_density(end) - normal_log_mass(low, high)) for end in (low, high)
        )
        variance = pt.clip(1 + low * below - high * above - pt.sqr(below - above), 0, 1)
        return pt.clip(mu + sigma * (below - above), lower, upper), pt.sqr(sigma) * variance

    def _standardise(self, x: Variable) -> tuple[Variable, Variable]:
        """A value that rounded to a bound is given the latent normal of a chance of 1e-16."""
        z = truncated_inverse(self._in_sds(x), *self._ends())
        return pt.switch(pt.isinf(z), pt.sign(z) * -ndtri(1e-16), z), self.params[1]

    def _spread_logp(self, x: Variable) -> Variable:
        _, sigma, lower, upper = self.params
        density = log_normal_density(self._in_sds(x)) - normal_log_mass(*self._ends())
        return pt.switch((x >= lower) & (x <= upper), density - pt.log(sigma), -np.inf)

    def _quantile(self, z: Variable) -> Variable:
        mu, sigma, lower, upper = self.params
        x = mu + sigma * truncated_quantile(*pt.broadcast_arrays(z, *self._ends()))
        return pt.clip(x, lower, upper)

    def invert_surrogate(self, shift: Variable) -> tuple[Variable, Variable]:
        """As if it were straight."""
        sd = pt.sqrt(self.moments()[1] + 1e-200)
        return shift / sd, sd


def _log_gamma_moments(shape: Variable) -> tuple[Variable, Variable]:
    """Roughly the mean and variance of the logarithm of a standard gamma variable."""
    return pt.log(shape) - 0.5 / shape, (1 + 0.5 / shape) / shape


class Gamma(_Weighted):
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
        # The nearer tail keeps its digits. The other inverse is zero, which SciPy finds at once.
        below, above = pt.switch(z < 0, phi(z), 0.0), pt.switch(z < 0, 1.0, phi(-z))
        x = pt.gammaincinv(shape, below) + pt.gammainccinv(shape, above)
        return pt.switch(shape > 0, pt.maximum(scale * x, _TINY), 0.0)

    def surrogate(self, z: Variable) -> Weighted:
        present, scale = self.params[0] > 0, self.params[1]
        shape = pt.switch(present, self.params[0], 1.0)
        mean, variance = _log_gamma_moments(shape)
        log_x = mean + pt.sqrt(variance) * z
        density = shape * log_x - pt.exp(log_x) - pt.gammaln(shape) + 0.5 * pt.log(variance)
        weight = density + 0.5 * z * z + _LOG_ROOT_TWO_PI
        return present * pt.clip(scale * pt.exp(log_x), _TINY, 1 / _TINY), present * weight

    def log_moments(self) -> tuple[Variable, Variable]:
        mean, variance = _log_gamma_moments(pt.switch(self.params[0] > 0, self.params[0], 1.0))
        return mean + pt.log(self.params[1]), pt.sqrt(variance)

    def invert_surrogate(self, shift: Variable) -> tuple[Variable, Variable]:
        return _invert_log_linear(shift, self.bulk()[0], self.log_moments()[1])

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


class LogGamma(_Weighted):
    """The logarithm of a standard gamma variable of shape a.

    The smooth map is ``log(a + 1 / 2) + z / sqrt(a + 3) + log Phi(z) / a``. Its last term is the
    quantile's limit for a small shape, and the others its limit for a large one. The two numbers
    keep the weight's variance under 0.03 at the shapes between; any would be exact.
    """

    def conditions(self) -> list[Condition]:
        [a] = self.params
        return [Condition((a > 0) & (a < np.inf), a, "a must be finite and not negative")]

    def moments(self) -> tuple[Variable, Variable]:
        """The variance is within 4%."""
        [a] = self.params
        return pt.psi(a), 1 / pt.sqr(a) + 1 / (a + 0.55)

    def centre(self) -> Variable:
        """The logarithm of the gamma's mean, which gives a Dirichlet's shares their means."""
        return pt.broadcast_to(pt.log(self.params[0]), self.shape)

    def gaussian(self, z: Variable) -> Variable:
        return self.centre() + z / pt.sqrt(self.params[0])

    def _logp(self, x: Variable) -> Variable:
        [a] = self.params
        return a * x - pt.exp(x) - pt.gammaln(a)

    def _quantile(self, z: Variable) -> Variable:
        [a] = self.params
        small = (normal_log_mass(-np.inf, z) + pt.gammaln(a + 1)) / a
        return pt.switch(small < _LOG_EPSILON, small, pt.log(self._gamma._quantile(z)))

    @property
    def _gamma(self) -> Gamma:
        return Gamma(self.shape, self.params[0], pt.ones(()))

    @property
    def _line(self) -> tuple[Variable, Variable]:
        return pt.log(self.params[0] + 0.5), 1 / pt.sqrt(self.params[0] + 3)

    def _mapped(self, z: Variable) -> tuple[Variable, Variable]:
        """The smooth map, and its slope."""
        [a], (intercept, slope) = self.params, self._line
        log_phi = normal_log_mass(pt.full_like(z, -np.inf), z)
        hazard = pt.exp(log_normal_density(z) - log_phi)
        return intercept + slope * z + log_phi / a, slope + hazard / a

    def surrogate(self, z: Variable) -> Weighted:
        x, slope = self._mapped(z)
        return x, self._logp(pt.minimum(x, np.log(_HUGE))) + pt.log(slope) - log_normal_density(z)

    def _tangent(self, x: Variable) -> tuple[Variable, Variable]:
        """The map's tangent near x: its value at zero, and its slope. The place comes from a
        parabola for log Phi(z), since the true inverse takes many times as long as the map."""
        [a], (intercept, slope), (bend, top) = self.params, self._line, _PARABOLA
        gap = intercept + slope * top - x
        z = top - 2 * gap / (slope + pt.sqrt(slope * slope + 4 * bend * pt.maximum(gap, 0) / a))
        value, slope = self._mapped(z)
        return value - slope * z, slope

    def invert_surrogate(self, shift: Variable) -> tuple[Variable, Variable]:
        x = self.bulk()[0] + shift
        at_zero, slope = self._tangent(x)
        return (x - at_zero) / slope, slope

    def near(self, x: Variable) -> tuple[Variable, Variable]:
        at_zero, slope = self._tangent(x)
        return at_zero, slope * slope

    def to_normal(self, x: Variable, uniform: Variable) -> Variable:
        intercept, slope = self._line
        return _log_gamma_normal(x - intercept, slope, self.params[0])

    def inverse_quantile(self, x: Variable, uniform: Variable) -> Variable:
        [a] = self.params
        small = phi_inverse(pt.exp(a * x - pt.gammaln(a + 1)))
        return pt.switch(x < _LOG_EPSILON, small, self._gamma.inverse_quantile(pt.exp(x), uniform))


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
