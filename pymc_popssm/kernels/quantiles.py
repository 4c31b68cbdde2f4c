"""Exact quantiles of the binomial, Poisson and negative binomial at a latent normal.

The quantile at z is the count x with F(x - 1) < Phi(z) <= F(x). All three families have
P(X > k) = I_x(k + 1, b), an incomplete beta function, so one routine serves them all:

=================  =====  ======  =======
family             size   x       b
=================  =====  ======  =======
binomial           n      p       n - k
negative binomial  n      1 - p   n
Poisson            10^40  mu / n  n
=================  =====  ======  =======

The Poisson row is the negative binomial's limit, taken far beyond double precision. Tails are kept
as logarithms, so no latent normal is too extreme. Invalid parameters give NaN.
"""

import math

import numpy as np

from pymc_popssm.kernels.jit import helper, inline_helper
from pymc_popssm.kernels.special import gammaln, ndtr, ndtri_exp

BINOMIAL, POISSON, NEGATIVE_BINOMIAL = 0.0, 1.0, 2.0

#: Counts travel as doubles, which hold every whole number up to about nine times this.
MAX_COUNT = 1e15

_POISSON_SIZE = 1e40
_LOG_HALF = math.log(0.5)
_HALF_LOG_TWO_PI = 0.5 * math.log(2 * math.pi)


@helper
def _stirling_error(a: float) -> float:
    if a < 15.0:
        return gammaln(a, 0) - (a - 0.5) * math.log(a) + a - _HALF_LOG_TWO_PI
    s = 1.0 / (a * a)
    return (1 / 12 - s * (1 / 360 - s * (1 / 1260 - s * (1 / 1680 - s / 1188)))) / a


@helper
def _deviance(count: float, mean: float, gap: float) -> float:
    """count log(count / mean) - gap, where gap = count - mean, free of cancellation."""
    ratio = gap / (count + mean)
    if abs(ratio) > 0.1:
        return count * (math.log(count) - math.log(mean)) - gap
    square, series = ratio * ratio, 0.0
    for odd in range(17, 1, -2):
        series = square * (1.0 / odd + series)
    return ratio * (gap + 2.0 * count * series)


@helper
def _log_incomplete_beta(a: float, b: float, x: float, y: float) -> float:
    """log I_x(a, b) for x below the bulk, with y = 1 - x.

    The continued fraction is DiDonato and Morris's (1992) and the front factor Loader's (2000).
    """
    gap = a * y - b * x
    fraction = a * (gap + 1.0) / (a + 1.0)
    upper, lower = fraction, 0.0
    for step in range(1, 10_000_000):
        m = float(step)
        scale = 1.0 / (a + 2.0 * m - 1.0)
        shared = m * (b - m) * x * scale
        numerator = shared * (a + m - 1.0) * scale * (a + b + m - 1.0) * x
        denominator = m + shared + (a + m) * (gap + 1.0 + m * (1.0 + y)) / (a + 2.0 * m + 1.0)
        lower = 1.0 / (denominator + numerator * lower)
        upper = denominator + numerator / upper
        fraction *= upper * lower
        if not abs(upper * lower - 1.0) > 5e-16:
            break
    total = a + b
    return (
        _stirling_error(total)
        - _stirling_error(a)
        - _stirling_error(b)
        - _deviance(a, total * x, gap)
        - _deviance(b, total * y, -gap)
        + 0.5 * math.log(a * (b / total))
        - _HALF_LOG_TWO_PI
        - math.log(fraction)
    )


@helper
def _log_tails(k: float, size: float, x: float, y: float, bounded: bool) -> tuple[float, float]:
    """log P(X <= k) and log P(X > k)."""
    a, b = k + 1.0, size - k if bounded else size
    if k < 0.0:
        return -math.inf, 0.0
    if b <= 0.0 or x == 0.0:
        return 0.0, -math.inf
    if y == 0.0:
        return -math.inf, 0.0
    above = a * y - b * x > x - y
    if not above:
        a, b, x, y = b, a, y, x
    near = min(_log_incomplete_beta(a, b, x, y), 0.0)
    far = math.log(-math.expm1(near)) if near > _LOG_HALF else math.log1p(-math.exp(near))
    return (far, near) if above else (near, far)


@helper
def upper_edge(k: float, size: float, x: float, y: float, bounded: bool) -> float:
    """The largest latent normal whose quantile is at most k."""
    below, above = _log_tails(k, size, x, y, bounded)
    return ndtri_exp(below, 0) if below < above else -ndtri_exp(above, 0)


@helper
def _search(z: float, guess: float, size: float, x: float, y: float, bounded: bool) -> float:
    """The quantile by galloping out from a guess, then bisecting."""
    beyond = size if bounded else MAX_COUNT + 1.0
    low, high = -1.0, beyond
    probe, stride = guess, 1.0
    while high - low > 1.0:
        if not low < probe < high:
            probe, stride = np.floor(0.5 * (low + high)), math.inf
        if z <= upper_edge(probe, size, x, y, bounded):
            high, probe = probe, probe - stride
        else:
            low, probe = probe, probe + stride
        stride *= 2.0
    return high if high <= MAX_COUNT else math.nan


@inline_helper
def expansion(z: float, mean: float, dispersion: float) -> tuple[float, float]:
    """A real number that rounds to the quantile, and a bound on its error.

    This is the Cornish-Fisher series with Sheppard's corrections, for a variance of
    ``mean * dispersion``. The bound is empirical: the tests hold the error under half of it. It
    is infinite where the series is not trusted.
    """
    variance, skew = mean * dispersion, 2.0 * dispersion - 1.0
    w, s = z * z, skew * skew
    reach = max(s, 1.0)
    sd = math.sqrt(variance)
    inverse = 1.0 / sd
    third = z * (w * (s - 3.0) + 3.0 - 7.0 * s) * (1 / 144)
    fourth = skew * (
        w * (w * (1 / 240 - s * (1 / 2160)) + 7 / 720 - s * (7 / 6480)) + s * (1 / 405) - 1 / 45
    )
    value = mean + sd * z + skew * (w - 1.0) * (1 / 6) + inverse * (third + inverse * fourth)
    error = reach * reach * inverse * inverse * inverse * (0.04 + w * w * (0.02 + 0.005 * abs(z)))
    trusted = variance >= reach * max(w, 3.0)
    return (value, error + 1e-15 * value + 1e-9) if trusted else (mean, math.inf)


@helper
def _quantile(z: float, size: float, x: float, y: float, bounded: bool) -> float:
    if size == 0.0 or x == 0.0:
        return 0.0
    mean, dispersion = (size * x, y) if bounded else (size * x / y, 1.0 / y)
    value, error = expansion(z, mean, dispersion)
    count = np.floor(value + 0.5)
    if abs(value - count) + error < 0.5 and count <= MAX_COUNT:
        return count
    if mean < 40.0 and -30.0 < z < 4.0:
        # Summing up from zero keeps its relative accuracy, except in the upper tail.
        mass = math.exp(size * (math.log1p(-x) if x < 0.5 else math.log(y)))
        odds, slope = (x / y, -1.0) if bounded else (x, 1.0)
        remaining = ndtr(z, 0) - mass
        for k in range(200):
            if remaining <= 0.0:
                return float(k)
            mass *= odds * (size + slope * k) / (k + 1.0)
            remaining -= mass
    if error < 0.5:
        count = np.floor(value)  # the cell edge in doubt lies just above this count
    return _search(z, count, size, x, y, bounded)


@helper
def beta_form(family: float, a: float, b: float) -> tuple[float, float, float]:
    """(size, x, 1 - x) for a family's parameters; the size is NaN if they are invalid."""
    if family == POISSON:
        return (_POISSON_SIZE if 0.0 <= a <= MAX_COUNT else math.nan), a / _POISSON_SIZE, 1.0
    if a == 0.0 and (0.0 <= b <= 1.0 or not math.isfinite(b)):  # a share of no animals is 0 / 0
        return 0.0, 0.0, 1.0
    if family == BINOMIAL:
        valid = 0.0 <= a <= MAX_COUNT and a == np.floor(a) and 0.0 <= b <= 1.0
        return (a if valid else math.nan), b, 1.0 - b
    return (a if 0.0 < a < math.inf and 0.0 < b <= 1.0 else math.nan), 1.0 - b, b


@helper
def count_quantile(family: float, z: float, a: float, b: float) -> float:
    """The count at z. The parameters (a, b) are (n, p), or (mu, unused) for a Poisson."""
    size, x, y = beta_form(family, a, b)
    if math.isnan(size) or not math.isfinite(z):
        return math.nan
    bounded = family == BINOMIAL
    count_failures = bounded and x > 0.5
    if count_failures:
        z, x, y = -z, y, x
    count = _quantile(z, size, x, y, bounded)
    return size - count if count_failures else count


def count_to_normal(family: float, uniform: float, count: float, a: float, b: float) -> float:
    """A z whose quantile is ``count``, a fraction ``uniform`` of the way through its mass."""
    size, x, y = beta_form(family, a, b)
    if math.isnan(size) or math.isnan(count):
        return math.nan
    below, from_here = _log_tails(count - 1.0, size, x, y, family == BINOMIAL)
    through, above = _log_tails(count, size, x, y, family == BINOMIAL)
    lower = through + math.log(uniform + (1.0 - uniform) * math.exp(below - through))
    upper = from_here + math.log(1.0 - uniform + uniform * math.exp(above - from_here))
    if math.isnan(lower + upper):  # the count is outside the support
        return math.nan
    return ndtri_exp(lower, 0) if lower < upper else -ndtri_exp(upper, 0)
