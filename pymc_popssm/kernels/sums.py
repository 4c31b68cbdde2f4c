"""The distribution of a sum of two independent counts, at one value or in rows of values.

A count's law is a code and two parameters, as in `kernels.quantiles`; a Poisson's second is unused.
Its masses follow ``mass(k + 1) = mass(k) (u + v k) / (k + 1)``. A parameter of NaN marks an invalid
law. Slopes come from Fisher's identity: they are the mean of each count's own, given the sum.
"""

import math
from typing import Any

import numpy as np

from pymc_popssm.kernels.jit import helper, inline_helper, kernel, vector_helper
from pymc_popssm.kernels.quantiles import BINOMIAL, NEGATIVE_BINOMIAL, POISSON
from pymc_popssm.kernels.special import gammaln
from pymc_popssm.kernels.vectors import CHUNK, add_scaled, dot

#: More laws, which a row may have only as its one count. A table has any number of chances, and a
#: beta-binomial n, alpha and beta.
UNIFORM, TABLE, BETA_BINOMIAL = 3.0, 4.0, 5.0
#: What `given_sum` can return, apart from quantiles.
LOG_MASS, MEAN, MEAN_DIGAMMA = -1.0, -2.0, -3.0
#: The parameters of a row: a constant that is added to the sum, the second law's, the first law's.
OFFSET, SECOND, FIRST = 0, 1, 3

_LOG_FACTORIALS = np.array([math.lgamma(k + 1.0) for k in range(512)])
#: A mass below this is zero in a row, so that no product of two is subnormal.
_TINY = 1e-150
#: From here on, a recurrence is quicker than a convolution.
_MANY_TRIALS = 10


@inline_helper
def _log_factorial(k: float) -> float:
    return _LOG_FACTORIALS[np.uint64(k)] if k < 512 else gammaln(k + 1.0, 0)


def log_gammas(out: Any, x: Any, n_rows: int, n_columns: int) -> None:
    """For generated code: quick where the arguments are small and whole."""
    for i in range(n_rows * n_columns):
        is_listed = 1 <= x[i] <= 512 and x[i] == np.floor(x[i])
        if is_listed or x[i] == np.floor(x[i]) < 1:
            out[i] = _LOG_FACTORIALS[np.uint64(x[i] - 1)] if is_listed else math.inf
        else:
            out[i] = gammaln(x[i], 0)


@inline_helper
def _recurrence(code: float, a: float, b: float) -> tuple[float, float, float, float]:
    """The least and the greatest value, and u and v."""
    if code == POISSON:
        return 0.0, math.inf if a > 0 else 0.0, a, 0.0
    if code == NEGATIVE_BINOMIAL:
        return 0.0, math.inf if a > 0 and b < 1 else 0.0, a * (1 - b), 1 - b
    if b >= 1:
        return a, a, 0.0, 0.0
    odds = b / (1 - b)
    return 0.0, a if b > 0 else 0.0, a * odds, -odds


@inline_helper
def _log_mass(code: float, a: float, b: float, k: float) -> float:
    """For a k that can occur."""
    if code == POISSON:
        return k * math.log(a) - a - _log_factorial(k) if k else -a
    if code == NEGATIVE_BINOMIAL:
        ways = gammaln(a + k, 0) - gammaln(a, 0) - _log_factorial(k) if k else 0.0
        return ways + a * math.log(b) + (k * math.log(1 - b) if k else 0.0)
    ways = _log_factorial(a) - _log_factorial(k) - _log_factorial(a - k) if k else 0.0
    return ways + (k * math.log(b) if k else 0.0) + ((a - k) * math.log(1 - b) if a > k else 0.0)


def given_sum(
    what: float, total: float, c1: float, a1: float, b1: float, c2: float, a2: float, b2: float
) -> float:
    """The sum's log-mass; or, of the first count x given the sum, its mean, the mean of
    digamma(a1 + x) - digamma(a1), or for ``what`` between zero and one, a draw."""
    if total < 0:  # the quick way out, for a term that is not wanted
        return -math.inf if what == LOG_MASS else 0.0
    low1, high1, u1, v1 = _recurrence(c1, a1, b1)
    low2, high2, u2, v2 = _recurrence(c2, a2, b2)
    low, high = max(low1, total - high2), min(high1, total - low2)
    if not (low <= high and total >= 0 and a1 + b1 + a2 + b2 < math.inf):
        return -math.inf if what == LOG_MASS else 0.0
    if low == high and what >= 0:
        return low
    if high - low < 40 and what != MEAN_DIGAMMA:
        # Horner's rule from the top, over a common denominator.
        x, mass, moment, unit = high, 1.0, 0.0, 1.0
        while x > low:
            unit *= x * (u2 + v2 * (total - x))
            x -= 1
            rise = (u1 + v1 * x) * (total - x)
            mass, moment = unit + rise * mass, rise * (moment + mass)
        if unit > 1e-140 and mass < 1e140:
            if what == MEAN:
                return low + moment / mass
            if what == LOG_MASS:
                lowest = _log_mass(c1, a1, b1, low) + _log_mass(c2, a2, b2, total - low)
                return lowest + math.log(mass / unit)
            left = what * mass - unit
            while left > 0 and x < high:
                unit *= (u1 + v1 * x) * (total - x) / ((x + 1) * (u2 + v2 * (total - x - 1)))
                x, left = x + 1, left - unit
            return x
    mode, top = low, high
    while mode < top:
        x = np.floor(0.5 * (mode + top))
        rises = (u1 + v1 * x) * (total - x) > (x + 1) * (u2 + v2 * (total - x - 1))
        mode, top = (x + 1, top) if rises else (mode, x)

    # The terms, relative to the mode's, go upwards and then downwards. A draw takes two passes.
    goal = math.inf
    while True:
        mass, moment, digammas = 1.0, 0.0, 0.0
        x, term, digamma = mode, 1.0, 0.0
        while x < high and mass < goal and (term > 1e-17 or a1 < 1):
            term *= (u1 + v1 * x) * (total - x) / ((x + 1) * (u2 + v2 * (total - x - 1)))
            digamma += 1 / (a1 + x) if what == MEAN_DIGAMMA else 0.0
            x += 1
            mass, moment, digammas = (
                mass + term,
                moment + term * (x - mode),
                digammas + term * digamma,
            )
        if mass >= goal:
            return x
        x, term, digamma = mode, 1.0, 0.0
        while x > low and mass < goal and (term > 1e-17 or a1 < 1):
            x -= 1
            term *= (x + 1) * (u2 + v2 * (total - x - 1)) / ((u1 + v1 * x) * (total - x))
            digamma -= 1 / (a1 + x) if what == MEAN_DIGAMMA else 0.0
            mass, moment, digammas = (
                mass + term,
                moment + term * (x - mode),
                digammas + term * digamma,
            )
        if goal < math.inf:
            return x
        if what < 0:
            break
        goal = what * mass
    if what == LOG_MASS:
        return _log_mass(c1, a1, b1, mode) + _log_mass(c2, a2, b2, total - mode) + math.log(mass)
    if what == MEAN:
        return mode + moment / mass
    for k in range(int(mode)):
        digammas += mass / (a1 + k)
    return digammas / mass


@helper
def _beta_binomial_masses(n: float, a: float, b: float, most: int, out: Any) -> int:
    """From zero on; returns their number. They go by logarithms, as the first may underflow."""
    log_mass, stop = 0.0, int(min(n, most)) + 1
    for j in range(int(n)):
        log_mass -= math.log1p(a / (b + j))
    for k in range(stop):
        out[k] = math.exp(log_mass) if log_mass > math.log(_TINY) else 0.0
        log_mass += math.log((n - k) * (a + k) / ((k + 1) * (b + (n - k - 1)))) if k < n else 0.0
    return stop


@helper
def _beta_binomial_slopes(
    n: float, a: float, b: float, low: int, slopes: Any, chances: Any
) -> tuple[float, float]:
    """Those in alpha and beta, from the slopes in the masses of the counts from ``low`` on."""
    of_a = of_b = in_a = in_b = 0.0
    for j in range(int(n)):
        of_a, of_b = of_a - 1 / (a + b + j), of_b + 1 / (b + j) - 1 / (a + b + j)
    for k in range(int(min(n + 1, low + len(slopes)))):
        share = slopes[k - low] * chances[k - low] if k >= low else 0.0
        in_a, in_b = in_a + share * of_a, in_b + share * of_b
        of_a, of_b = of_a + 1 / (a + k), of_b - 1 / (b + (n - k - 1))
    return in_a, in_b


@helper
def _masses(code: float, params: Any, r: int, at: int, most: int, out: Any) -> tuple[int, int]:
    """Fill ``out`` with a law's masses. Returns the range that it wrote, which ends by ``most``."""
    if code == TABLE:
        stop = min(len(params) - at, most + 1)
        for k in range(stop):
            out[k] = params[at + k, r]
        return 0, stop
    a, b = params[at, r], params[at + 1, r]
    if code == BETA_BINOMIAL:
        return 0, _beta_binomial_masses(a, b, params[at + 2, r], most, out)
    if code == UNIFORM:
        start, stop = int(min(a, most + 1)), int(min(b, most)) + 1
        for k in range(start, stop):
            out[k] = 1 / (b - a + 1)
        return start, stop
    low, high, u, v = _recurrence(code, a, b)
    if low > most:
        return 0, 0
    start = low if u < 100 or low == high else min(np.floor(u / (1 - v)), most)
    first = math.exp(_log_mass(code, a, b, start))
    k, mass = int(start), first
    out[k] = mass
    while k < min(high, most) and mass > 0:
        mass *= (u + v * k) / (k + 1)
        k += 1
        out[k] = mass
        if mass < _TINY and u + v * k < k + 1:
            break
    stop, k, mass = k + 1, int(start), first
    while k > low and mass > _TINY:
        k -= 1
        mass *= (k + 1) / (u + v * k)
        out[k] = mass
    return k, stop


@inline_helper
def _is_valid(params: Any, r: int) -> bool:
    total = 0.0
    for i in range(len(params)):
        total += params[i, r]
    return abs(total) < math.inf


@helper
def _second_masses(code: float, params: Any, r: int, most: int, width: int, work: Any) -> int:
    """Lay them in ``work`` from ``width`` on, with zeros to either side. Returns where they end."""
    for k in range(most + 2 * width + CHUNK):
        work[k] = 0.0
    return _masses(code, params, r, SECOND, most, work[width:])[1]


_given_sum = helper(given_sum)


@vector_helper
def _recur(n: float, p: float, mean: float, low: int, high: int, out: Any) -> bool:
    """The masses of a binomial plus a Poisson from low to high, at those places in ``out``. Returns
    False if one at an end is too small to start from.

    With r the odds of p, ``(k + 1) f(k + 1) = (r (n - k) + mean) f(k) + r mean f(k - 1)``. Taken
    upwards to where its first term changes sign, and downwards to there, it never subtracts.
    """
    r, start = p / (1 - p), 0
    now, last = math.exp(n * math.log(1 - p) - mean), 0.0
    if now < _TINY:
        now = math.exp(_given_sum(LOG_MASS, float(low), BINOMIAL, n, p, POISSON, mean, 0.0))
        last = math.exp(_given_sum(LOG_MASS, low - 1.0, BINOMIAL, n, p, POISSON, mean, 0.0))
        if now < _TINY:
            return False
        start = low
    turn, out[start] = int(min(max(n + mean / r, start), high)), now
    for k in range(start, turn):
        scale = 1 / (k + 1)
        now, last = (r * (n - k) + mean) * scale * now + r * mean * scale * last, now
        out[np.uint64(k + 1)] = now
    if turn == high:
        return True

    # Downwards, they are first found in units of the last.
    now, scale = 1.0, 1 / (r * mean)
    last = mean / (high + 1 - _given_sum(MEAN, high + 1.0, BINOMIAL, n, p, POISSON, mean, 0.0))
    for k in range(high, turn, -1):
        out[np.uint64(k)] = now
        now, last = (r * (k - n) - mean) * scale * now + (k + 1) * scale * last, now
    unit = out[turn] / now
    for k in range(turn + 1, high + 1):
        out[np.uint64(k)] *= unit
    return unit >= _TINY


@kernel
def fill_rows(codes: Any, params: Any, rows: Any, table: Any, work: Any) -> None:
    """Each of ``rows`` is (start in the table, least value, number of values), and has a column of
    ``params``. ``work`` has two rows, of four times the span of any row's values and counts."""
    first, second = work[0], work[1]
    for r in range(len(rows)):
        start, width = rows[r, 0], rows[r, 2]
        for j in range(width):
            table[np.uint64(start + j)] = 0.0
        if not _is_valid(params, r):
            continue
        low = rows[r, 1] - int(params[OFFSET, r])
        most = low + width - 1
        if most < 0 or most + 2 * width + CHUNK > work.shape[1]:
            continue
        if codes[0] == BINOMIAL and codes[1] == POISSON and params[FIRST, r] >= _MANY_TRIALS:
            n, p, mean = params[FIRST, r], params[FIRST + 1, r], params[SECOND, r]
            if 1e-9 < p < 1 and mean > 1e-9 and _recur(n, p, mean, max(low, 0), most, first):
                for x in range(max(low, 0), most + 1):
                    table[np.uint64(start + x - low)] = first[np.uint64(x)]
                continue
        begin, stop = _masses(codes[0], params, r, FIRST, most, first)
        if codes[1] == POISSON and params[SECOND, r] == 0:
            for x in range(max(begin, low), stop):
                table[start + x - low] = first[x]
            continue
        end = _second_masses(codes[1], params, r, most, width, second)
        chunks = (width + CHUNK - 1) // CHUNK
        for x in range(max(begin, low - end + 1), stop):
            skipped = max(x - low, 0) // CHUNK
            j = skipped * CHUNK
            add_scaled(table, start + j, second, width + low - x + j, first[x], chunks - skipped)
        for j in range(width, chunks * CHUNK):
            table[start + j] = 0.0


def law_slope(which: float, code: float, a: float, b: float, x: float, digamma: float) -> float:
    """That of a sum's log-mass in one count's first parameter, or for ``which`` one its second.
    ``x`` and ``digamma`` are that count's `MEAN` and `MEAN_DIGAMMA`. At a bound it is zero."""
    if code == POISSON:
        return x / a - 1 if a > 0 and not which else 0.0
    if code == BINOMIAL:
        return (x - a * b) / (b * (1 - b)) if 0 < b < 1 and which else 0.0
    if code == NEGATIVE_BINOMIAL and b < 1:
        return a / b - x / (1 - b) if which else digamma + math.log(b)
    return 0.0


_law_slope = inline_helper(law_slope)


@vector_helper
def _moments(slopes: Any, chances: Any) -> tuple[float, float]:
    """The posterior mass of a row, and that times its mean place."""
    mass = total = 0.0
    for j in range(len(slopes)):
        share = slopes[j] * chances[j]
        mass, total = mass + share, total + share * np.int32(j)
    return mass, total


@kernel
def row_slopes(
    codes: Any, params: Any, rows: Any, table: Any, slopes: Any, work: Any, out: Any
) -> None:
    """From the ``slopes`` in the table's entries to those in the parameters. They must be zero in
    each row's first entry, and in its spare room."""
    first, second = work[0], work[1]
    for r in range(len(rows)):
        start, width = rows[r, 0], rows[r, 2]
        for i in range(len(params)):
            out[i, r] = 0.0
        mass, total = _moments(slopes[start : start + width], table[start : start + width])
        if not mass > 0:
            continue
        low = rows[r, 1] - int(params[OFFSET, r])
        total, most, n = total + low * mass, low + width - 1, (width + CHUNK - 1) // CHUNK
        if codes[0] == TABLE:
            for x in range(max(low, 0), min(len(params) - FIRST, most + 1)):
                out[FIRST + x, r] = slopes[start + x - low]
            continue
        if codes[0] == BETA_BINOMIAL:
            trials, a, b = params[FIRST, r], params[FIRST + 1, r], params[FIRST + 2, r]
            out[FIRST + 1, r], out[FIRST + 2, r] = _beta_binomial_slopes(
                trials, a, b, low, slopes[start : start + width], table[start : start + width]
            )
            continue
        digammas = 0.0
        if codes[1] == POISSON and codes[0] != NEGATIVE_BINOMIAL:  # k mass(k) = mu mass(k - 1)
            own = total - params[SECOND, r] * dot(slopes, start + 1, table, start, n)
        else:
            begin, stop = _masses(codes[0], params, r, FIRST, most, first)
            _second_masses(codes[1], params, r, most, width, second)
            own = digamma = 0.0
            for x in range(stop):
                if x >= begin:
                    share = first[x] * dot(slopes, start, second, width + low - x, n)
                    own += share * x
                    digammas += share * digamma
                if codes[0] == NEGATIVE_BINOMIAL:
                    digamma += 1 / (params[FIRST, r] + x)
        for code, at, x in ((codes[0], FIRST, own), (codes[1], SECOND, total - own)):
            law = code, params[at, r], params[at + 1, r], x / mass, digammas / mass
            out[at, r], out[at + 1, r] = mass * _law_slope(0.0, *law), mass * _law_slope(1.0, *law)


@inline_helper
def _mean(code: float, params: Any, r: int, at: int) -> float:
    if code == TABLE:
        total = 0.0
        for k in range(len(params) - at):
            total += k * params[at + k, r]
        return total
    a, b = params[at, r], params[at + 1, r]
    if code == BETA_BINOMIAL:
        return a * b / (b + params[at + 2, r])
    if code == UNIFORM:
        return 0.5 * (a + b)
    return a if code == POISSON else a * b if code == BINOMIAL else a * (1 - b) / b


@helper
def fill_tails(codes: Any, params: Any, rows: Any, table: Any, tails: Any) -> None:
    """The mass below each entry, and the mass above it. What a row lacks of one lies on the side
    that is nearer to its mean."""
    for r in range(len(rows)):
        start, last = rows[r, 0], rows[r, 0] + rows[r, 2] - 1
        below, above, outside = 0.0, 0.0, 1.0
        for j in range(start, last + 1):
            outside -= table[j]
        if _is_valid(params, r) and outside > 1e-11:
            mean = _mean(codes[0], params, r, FIRST) + _mean(codes[1], params, r, SECOND)
            if (
                params[OFFSET, r] + mean < rows[r, 1] + 0.5 * rows[r, 2]
                and table[start] >= table[last]
            ):
                below = outside
            else:
                above = outside
        for j in range(rows[r, 2]):
            tails[0, start + j], tails[1, last - j] = below, above
            below, above = below + table[start + j], above + table[last - j]
