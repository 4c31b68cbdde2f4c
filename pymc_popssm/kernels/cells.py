"""The cell of latent normals that leads to one count, and the normal distribution within a cell."""

import math

from pymc_popssm.kernels.jit import helper
from pymc_popssm.kernels.quantiles import BINOMIAL, beta_form, upper_edge
from pymc_popssm.kernels.special import log_ndtr, ndtri, ndtri_exp

#: Within this many sds, a normal's tail needs no logarithm, and is several times quicker without.
_FAR = 15.0


@helper
def _below(z: float) -> float:
    return 0.5 * math.erfc(-z * math.sqrt(0.5))


def count_edge(family: float, count: float, a: float, b: float) -> float:
    """The largest latent normal whose quantile is at most ``count``."""
    size, x, y = beta_form(family, a, b)
    if math.isnan(size) or math.isnan(count):
        return math.nan
    return upper_edge(count, size, x, y, family == BINOMIAL)


@helper
def _log_mass(low: float, high: float) -> float:
    if not low < high:
        return -math.inf if low >= high else math.nan
    if low > -high:
        low, high = -high, -low
    if high > -_FAR:
        return math.log(max(_below(high) - _below(low), 0.0))
    through = log_ndtr(high, 0)
    return through + math.log(-math.expm1(log_ndtr(low, 0) - through))


def normal_log_mass(low: float, high: float) -> float:
    """The log of the chance that a standard normal variable lies between two bounds."""
    return _log_mass(low, high)


def normal_within(uniform: float, low: float, high: float) -> float:
    """A standard normal draw between two bounds."""
    sign = -1.0 if low > -high else 1.0
    if sign < 0:
        low, high = -high, -low
    through = log_ndtr(high, 0)
    share = uniform + (1.0 - uniform) * math.exp(log_ndtr(low, 0) - through)
    return sign * ndtri_exp(through + math.log(share), 0)


@helper
def _log_sum(a: float, b: float) -> float:
    return max(a, b) + math.log1p(math.exp(-abs(a - b)))


def truncated_quantile(normal: float, low: float, high: float) -> float:
    """The quantile, at a latent normal, of a standard normal variable kept between two bounds."""
    if abs(normal) < _FAR and low < _FAR and high > -_FAR:
        small = _below(-abs(normal))
        before, after = (small, 1 - small) if normal < 0 else (1 - small, small)
        side = -1.0 if low + high + normal > 0 else 1.0  # mostly, the nearer tail
        tail = after * _below(side * low) + before * _below(side * high)
        if tail < 0.99:
            return side * ndtri(tail, 0)
    before, after = log_ndtr(normal, 0), log_ndtr(-normal, 0)
    below = _log_sum(after + log_ndtr(low, 0), before + log_ndtr(high, 0))
    if below < -0.7:
        return ndtri_exp(below, 0)
    return -ndtri_exp(_log_sum(after + log_ndtr(-low, 0), before + log_ndtr(-high, 0)), 0)


def truncated_inverse(x: float, low: float, high: float) -> float:
    """The inverse of `truncated_quantile`."""
    below, above = _log_mass(low, x), _log_mass(x, high)
    normal = ndtri_exp(min(below, above) - _log_sum(below, above), 0)
    return normal if below < above else -normal
