"""Random numbers for kernels, and count quantiles for a block of particles at a time."""

import math
from typing import Any

import numpy as np

from pymc_popssm.kernels.jit import helper, inline_helper, kernel, vector_helper
from pymc_popssm.kernels.quantiles import (
    BINOMIAL,
    MAX_COUNT,
    NEGATIVE_BINOMIAL,
    POISSON,
    count_quantile,
    expansion,
)
from pymc_popssm.kernels.special import ndtr


def new_stream(rng: np.random.Generator) -> Any:
    """The state of a xoshiro256++ generator (Blackman and Vigna 2021), seeded from NumPy's."""
    # The odd factor fills all 64 bits even if NumPy's generator yields only 32.
    return rng.bit_generator.random_raw(4) * np.uint64(0x9E3779B97F4A7C15)


@inline_helper
def _rotate(x: Any, by: int) -> Any:
    return (x << np.uint64(by)) | (x >> np.uint64(64 - by))


@inline_helper
def _advance(a: Any, b: Any, c: Any, d: Any) -> tuple[Any, Any, Any, Any, Any]:
    """64 random bits, and the next state."""
    bits, c, d = _rotate(a + d, 23) + a, c ^ a, d ^ b
    return bits, a ^ d, b ^ c, c ^ (b << np.uint64(17)), _rotate(d, 45)


@inline_helper
def uniform(stream: Any) -> float:
    """A uniform number strictly between zero and one."""
    bits, stream[0], stream[1], stream[2], stream[3] = _advance(
        stream[0], stream[1], stream[2], stream[3]
    )
    return (np.int64(bits >> np.uint64(12)) + 0.5) * 2.0**-52


def _ziggurat_edges() -> Any:
    """The right edges of 256 layers of equal area under exp(-x^2 / 2), widest first."""
    tail = 3.6541528853610088
    height = math.exp(-0.5 * tail**2)
    area = tail * height + math.sqrt(math.pi / 2) * math.erfc(tail / math.sqrt(2))
    edges = [area / height, tail]
    while len(edges) < 256:
        edges.append(math.sqrt(-2 * math.log(area / edges[-1] + math.exp(-0.5 * edges[-1] ** 2))))
    return np.array([*edges, 0.0])


_EDGES = _ziggurat_edges()
_HEIGHTS = np.exp(-0.5 * _EDGES**2)


@helper
def _beyond_core(stream: Any, layer: int, x: float) -> float:
    """The value for a point that may lie outside the curve; NaN if it does."""
    if layer:
        low, high = _HEIGHTS[layer], _HEIGHTS[layer + 1]
        return x if low + uniform(stream) * (high - low) < math.exp(-0.5 * x * x) else math.nan
    while True:
        beyond = -math.log(uniform(stream)) / _EDGES[1]
        if beyond * beyond < -2.0 * math.log(uniform(stream)):
            return math.copysign(_EDGES[1] + beyond, x)


@helper
def fill_normal(stream: Any, out: Any) -> None:
    """Standard normal numbers, by Marsaglia and Tsang's (2000) ziggurat."""
    i, a, b, c, d = 0, stream[0], stream[1], stream[2], stream[3]  # kept in registers
    while i < len(out):
        bits, a, b, c, d = _advance(a, b, c, d)
        layer = np.int64(bits & np.uint64(255))
        x = (np.int64(bits) >> 11) * 2.0**-52 * _EDGES[layer]
        if abs(x) >= _EDGES[layer + 1]:
            stream[0], stream[1], stream[2], stream[3] = a, b, c, d
            x = _beyond_core(stream, layer, x)
            a, b, c, d = stream[0], stream[1], stream[2], stream[3]
            if math.isnan(x):
                continue
        out[i] = x
        i += 1
    stream[0], stream[1], stream[2], stream[3] = a, b, c, d


@kernel
def _fill(stream: Any, out: Any) -> None:
    fill_normal(stream, out)


def normals(shape: tuple[int, ...], rng: np.random.Generator) -> Any:
    """As NumPy's ``standard_normal``, but a few times faster."""
    out = np.empty(shape)
    _fill(new_stream(rng), out.reshape(-1))
    return out


# What follows gives the same counts as `count_quantile`, several at a time. Each method is quick,
# has no branches, and leaves NaN wherever it cannot be sure, for the caller to fill in.

_SCRATCH_ROWS, _TABLE_SIZE = 5, 4096
_DOUBT = 1e-6  # above the joint error of the two approximations below


@inline_helper
def _rough_phi(z: float) -> float:
    """Within 1.5e-7 of the normal distribution function (Abramowitz and Stegun 26.2.19)."""
    x = abs(z)
    high = 0.0000380036 + x * (0.0000488906 + x * 0.0000053830)
    t = 1.0 / (1.0 + x * (0.0498673470 + x * (0.0211410061 + x * (0.0032776263 + x * high))))
    t *= t
    t *= t
    t *= t
    return 1.0 - 0.5 * t * t if z > 0 else 0.5 * t * t


@inline_helper
def _rough_exp(x: float) -> float:
    """Within a relative 1e-8 of exp(x), for x from -40 to 0."""
    r = x * (1 / 256)
    t = 1 / 24 + r * (1 / 120 + r * (1 / 720 + r * (1 / 5040)))
    t = 1.0 + r * (1.0 + r * (0.5 + r * (1 / 6 + r * t)))
    t = (t * t) * (t * t)
    t = (t * t) * (t * t)
    t = (t * t) * (t * t)
    return (t * t) * (t * t)


@vector_helper
def _by_expansion(out: Any, z: Any, a: Any, b: Any, n: int, family: float) -> None:
    for i in range(n):
        p = b[i]
        if family == POISSON:
            mean, dispersion, valid = a[i], 1.0, True
        elif family == BINOMIAL:
            mean, dispersion, valid = a[i] * p, 1.0 - p, (a[i] == np.floor(a[i])) & (p > 0)
        else:
            mean, dispersion, valid = a[i] * (1.0 - p) / p, 1.0 / p, p > 0
        value, error = expansion(z[i], mean, dispersion)
        count = np.floor(value + 0.5)
        sure = valid & (a[i] > 0) & (a[i] <= MAX_COUNT) & (abs(value - count) + error < 0.5)
        out[i] = count if sure & (count <= MAX_COUNT) else math.nan


@vector_helper
def _by_summing(out: Any, z: Any, a: Any, b: Any, n: int, binomial: bool) -> None:
    """Add up the masses from zero, counting failures instead where successes are the likelier."""
    mass, left, rate, decline, nearest = n, 2 * n, 3 * n, 4 * n, 5 * n
    last, log_miss, odds = math.nan, -1.0, 1.0  # as for a Poisson
    for i in range(n):
        if binomial and b[i] != last:  # most often every particle has the same probability
            last, rarer = b[i], min(b[i], 1.0 - b[i])
            log_miss, odds = math.log1p(-rarer) if rarer >= 0 else math.nan, rarer / (1.0 - rarer)
        out[mass + i], out[decline + i] = log_miss, odds
    for i in range(n):
        size, odds = a[i], out[decline + i]
        log_mass, normal = size * out[mass + i], z[i] * (-1.0 if binomial & (b[i] > 0.5) else 1.0)
        valid = (size >= 0) & (size <= MAX_COUNT) & ((size == np.floor(size)) | (not binomial))
        usable = valid & (log_mass > -40.0) & (abs(normal) < 4.7)
        first = _rough_exp(log_mass)
        rest = _rough_phi(normal) - first
        first, rest = (first, rest) if usable else (0.0, 0.0)
        out[rate + i], out[decline + i] = size * odds, odds * binomial
        out[i], out[mass + i], out[left + i], out[nearest + i] = 0.0, first, rest, abs(rest)
    for k in range(0, 96, 6):
        going = 0
        for i in range(n):
            count, term, rest, gap = out[i], out[mass + i], out[left + i], out[nearest + i]
            for step in range(6):
                count += 1.0 if rest > 0 else 0.0
                term *= (out[rate + i] - (k + step) * out[decline + i]) * (1.0 / (k + step + 1))
                rest -= term
                gap = abs(rest) if abs(rest) < gap else gap
            out[i], out[mass + i], out[left + i], out[nearest + i] = count, term, rest, gap
            going += rest > _DOUBT
        if not going:
            break
    for i in range(n):
        count = a[i] - out[i] if binomial & (b[i] > 0.5) else out[i]
        out[i] = count if (out[nearest + i] > _DOUBT) & (out[left + i] < 0) else math.nan


@helper
def _by_table(out: Any, z: Any, n: int, size: float, p: float) -> None:
    """For negative binomials that all have the same parameters, such as a diffuse first year.

    The running sums stay in the working space for the next call, after their two parameters.
    """
    table = (1 + _SCRATCH_ROWS) * n + 2
    if out[table - 2] != size or out[table - 1] != p:
        out[table - 2], out[table - 1], mass, total = size, p, p**size, 0.0
        for k in range(_TABLE_SIZE):
            out[table + k] = total = total + mass
            mass *= (1.0 - p) * (size + k) / (k + 1)
    for i in range(n):
        level, count, stride = ndtr(z[i], 0), 0, _TABLE_SIZE // 2
        while stride:
            count += stride if out[table + count + stride - 1] < level else 0
            stride //= 2
        below = out[table + count - 1] if count else 0.0
        out[i] = count if below + 1e-11 < level < out[table + count] - 1e-11 else out[i]


def output_rows(n: int) -> int:
    """Rows of n numbers that `block_quantiles` writes: the counts, and then working space."""
    return 1 + _SCRATCH_ROWS + math.ceil((_TABLE_SIZE + 2) / n)


def block_quantiles(out: Any, z: Any, a: Any, b: Any, code: Any, rows: int, n: int) -> None:
    """The counts at n latent normals, for the family ``code[0]``."""
    family, n_small = code[0], 0
    for i in range(n):
        n_small += a[i] * (1.0 if family == POISSON else min(b[i], 1.0 - b[i])) < 7.0
    if family in (BINOMIAL, POISSON) and 8 * n_small > n:
        _by_summing(out, z, a, b, n, family == BINOMIAL)
    else:
        _by_expansion(out, z, a, b, n, family)
    if family == NEGATIVE_BINOMIAL and a[0] > 0 and 0 < b[0] < 1 and a[0] * math.log(b[0]) > -600:
        alike = True
        for i in range(n):
            alike &= (a[i] == a[0]) & (b[i] == b[0])
        if alike:
            _by_table(out, z, n, a[0], b[0])
    for i in range(n):
        if math.isnan(out[i]):
            out[i] = count_quantile(family, z[i], a[i], b[i])
